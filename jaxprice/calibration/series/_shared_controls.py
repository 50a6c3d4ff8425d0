"""What a file's series teach each other about weekdays and covariates.

Ninety days of a slow seller say little about its Saturdays, and three hundred such sellers say a
lot. Each series' rough estimates give a common mean and a spread around it, which become the
priors of the exact fit. Where the series disagree, the spread is wide and little is borrowed.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..history._pilot import WALKS, make_regressors
from ._design import Design

Effects = Float[np.ndarray, "series effects"]

# Fewer series than this do not show how far they differ.
_LEAST_SERIES = 6
# The spreads that are tried, as shares of the default prior's.
_SPREADS = np.geomspace(0.02, 2, 24)
# A series this many standard errors from the others is let go its own way.
_APART = 2.5


def share_controls(designs: list[Design]) -> list[Design]:
    """The designs, with priors for weekdays and covariates learned from them all."""
    if len(designs) < _LEAST_SERIES:
        return designs
    layout = designs[0].layout
    first = 1 + 2 * layout.waves
    shared = slice(first, first + 7 * layout.weekdays + layout.covariates)
    if shared.start == shared.stop:
        return designs
    parts = (_rough_effects(design, shared) for design in designs)
    estimate, variance, size = map(np.array, zip(*parts, strict=True))
    # Effects are compared per unit of the file's own column.
    known = np.isfinite(estimate * variance)
    estimate, variance = np.where(known, estimate / size, 0), np.where(known, variance, 1) / size**2
    default = layout.spread[shared] / size
    mean, spread = _common_law(estimate, variance, known, np.median(default, axis=0))
    spread = np.sqrt(np.maximum(spread**2, known * ((estimate - mean) ** 2 - _APART**2 * variance)))
    useful = (known.sum(axis=0) >= _LEAST_SERIES) & (spread < default) & (abs(mean) < 3 * default)

    results = []
    for row, design in enumerate(designs):
        means, spreads = design.control_mean.copy(), design.control_spread.copy()
        means[shared] = useful[row] * mean * size[row]
        spreads[shared] = np.where(useful[row], spread[row] * size[row], spreads[shared])
        results.append(replace(design, control_mean=means, control_spread=spreads))
    return results


def _rough_effects(design: Design, shared: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates and their variances, NaN where a column never moved; and each column's unit."""
    history, layout = design.history, design.layout
    weight, controls = history.weight, design.controls(np.arange(len(design.price)))[:, :-1]
    columns, spread, *_ = make_regressors(
        np.log(design.price),
        controls,
        layout.spread,
        layout.is_yearly,
        weight > 0,
        layout.periods_per_year,
    ).with_level(WALKS[-1], trend=False)
    weighted, response = columns.T * (weight / history.usual_noise), design.responses()[-1]
    covariance = np.linalg.inv(weighted @ columns + np.diag(spread**-2.0))
    own = slice(shared.start - controls.shape[1], (shared.stop - controls.shape[1]) or None)
    estimate, variance = (covariance @ (weighted @ response))[own], np.diag(covariance)[own]
    size = np.append(np.ones(7 * layout.weekdays), history.extras.size[: layout.covariates])
    # The weekdays' sum is left to the prior, and is no part of the doubt about their differences.
    prior = spread[own] ** 2
    variance = variance - prior / 7 * (np.arange(len(prior)) < 7 * layout.weekdays)
    learned = np.where(variance < 0.7 * prior, 1 - variance / prior, np.nan)
    return estimate / learned, np.maximum(variance, 1e-12) / learned, size


def _common_law(
    estimate: Effects, variance: Effects, known: np.ndarray, default: Float[np.ndarray, " effects"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each effect's mean over the series, and the spread of a new series around that."""
    spreads = _SPREADS[:, None] * default
    weights = known / (variance + spreads[:, None] ** 2)
    total = weights.sum(axis=1) + default**-2
    means = np.sum(weights * estimate, axis=1) / total
    misfit = weights * (estimate - means[:, None]) ** 2 - np.log(np.where(known, weights, 1))
    height = -(misfit.sum(axis=1) + np.log(total)) / 2 + np.log(_SPREADS)[:, None]
    chance = np.exp(height - height.max(axis=0))
    chance /= chance.sum(axis=0)
    return np.sum(chance * means, axis=0), np.sqrt(np.sum(chance * (spreads**2 + 1 / total), 0))
