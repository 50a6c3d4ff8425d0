"""What a file's series teach each other about how levels drift, and how large seasons are.

Two months of one product cannot tell a moving level from noise, and so its forecast lags. A
catalogue can. A sample of it is filtered under a grid of drifts, and the few that together predict
it best become the prior of every series.
"""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...estimation._level import Drift, Level
from ..history._pilot import price_terms
from ._candidates import DEFAULT_DRIFT, SEASONS, DriftPrior, slow_persistence
from ._design import Design

# Fewer series than this do not show what is usual.
_LEAST_SERIES = 6
# The sample holds about this many periods, and no more than the latest so many of one series.
_SAMPLE = 9000
_LONGEST = 400
# The default prior counts as this many series.
_IMAGINED = 4.0
# However large the file, each series' own peak keeps this much of the prior.
_OWN_PEAK = 0.25
# The fast level's persistence, and the variances of the fast and slow levels over the white one.
_GRID = np.array(
    [
        (*fast, slow)
        for fast, slow in itertools.product(
            [(0.5, 0.02), (0.4, 0.6), (0.4, 3.0), (0.8, 0.6), (0.6, 12.0), (0.85, 12.0)],
            [0.02, 0.5, 2.0, 6.0, 18.0],
        )
    ]
)


def share_drift(designs: list[Design]) -> list[Design]:
    """The designs, with a prior for the drift and the season that is learned from them all."""
    if len(designs) < _LEAST_SERIES:
        return designs
    length = min(max(design.end for design in designs), _LONGEST)
    places = np.linspace(0, len(designs) - 1, min(_SAMPLE // length, len(designs)))
    heights, residuals = _log_likelihoods([designs[round(at)] for at in places], length)
    finite = np.isfinite(heights).all(axis=(0, 1))
    heights, repeats = heights[..., finite], _repeats(residuals[finite])
    if finite.sum() < _LEAST_SERIES * repeats / 2:
        return designs
    prior = _common_prior(np.exp(heights - heights.max(axis=(0, 1))) + 1e-12, _IMAGINED * repeats)
    return [replace(design, drift_prior=prior) for design in designs]


def _log_likelihoods(
    designs: list[Design], length: int
) -> tuple[Float[np.ndarray, "season drift series"], Float[np.ndarray, "series periods"]]:
    """Of log units, with price terms, controls and the noise's scale free; and some residuals."""
    parts = zip(*(_latest(design, length) for design in designs), strict=True)
    columns, weight, white, jump = (np.stack(part, axis=1) for part in parts)
    persistence, fast, slow = _GRID.T[..., None, None]
    kept = slow_persistence(designs[0].layout.periods_per_year)
    drift, total = Drift(persistence, kept, fast, slow), 1 + fast + slow
    level, log_variance = Level.at_start(drift, 0.0), np.zeros((len(_GRID), len(designs)))
    whitened = np.empty((len(_GRID), len(designs), length, columns.shape[-1]))
    for period, row in enumerate(columns):
        level = level.after_jump(jump[period] * total)
        with_fast, with_slow, variance = level.covariances(1, white[period])
        surprise, precision = row - level.fast - level.slow, weight[period] / variance
        whitened[:, :, period] = surprise * np.sqrt(precision)
        log_variance += (weight[period] * np.log(variance))[..., 0]
        level = level.advance(drift, with_fast, with_slow, precision, surprise)

    gram, count = whitened.swapaxes(2, 3) @ whitened, weight.sum(axis=0)[:, 0]
    is_yearly = np.append(designs[0].layout.is_yearly, False)
    is_yearly = np.pad(is_yearly, (gram.shape[-1] - 1 - len(is_yearly), 1))
    scale = np.array([design.history.usual_noise for design in designs])
    ridge = scale[:, None] * np.where(is_yearly, SEASONS[:, None, None, None] ** -2.0, 1)
    ridge[..., -1] = 1e-8
    # The response is the last column, so the last pivot is its sum of squares.
    root = np.linalg.cholesky(gram + ridge[..., None] * np.eye(len(is_yearly)))
    pivots = 2 * np.log(np.diagonal(root, 0, -2, -1))
    cost = np.sum(pivots[..., :-1] - np.log(ridge[..., :-1]), axis=-1)
    # The last row of the inverse root takes the regressors out of the response.
    middle = len(_GRID) // 2
    residuals = whitened[middle] @ np.linalg.inv(root[-1, middle])[:, -1, :, None]
    return -(count * pivots[..., -1] + log_variance + cost) / 2, residuals[..., 0]


def _repeats(residuals: Float[np.ndarray, "series periods"]) -> float:
    """How many series say what one does. Stores that share their shocks repeat one history."""
    count = max(len(residuals), 1)
    scaled = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)
    by_chance = (scaled**2) @ (scaled**2).T
    shared = (scaled @ scaled.T) ** 2 - by_chance
    return 1 + max(float(shared.sum() - shared.trace()), 0) / count


def _latest(design: Design, length: int) -> list[Float[np.ndarray, "periods columns"]]:
    """Regressors of unit prior variance and the response; weight, white variance and jumps."""
    periods, history = np.arange(len(design.price)), design.history
    prices, spread = price_terms(np.log(design.price), history.weight > 0)
    controls = design.controls(periods)
    response = design.responses()[-1] - controls @ design.control_mean
    columns = np.column_stack([prices * spread, controls * design.control_spread, response])
    weight = design.trusted() * ~history.outliers * (periods < design.end)
    parts = [columns, *(own[:, None] for own in (weight, design.noise()[-1], design.jumps()))]
    latest = np.arange(design.end - length, design.end)
    parts = [part[np.maximum(latest, 0)] for part in parts]
    parts[1][latest < 0] = 0
    return parts


def _common_prior(
    likelihoods: Float[np.ndarray, "season drift series"], imagined: float
) -> DriftPrior:
    count, default = likelihoods.shape[-1], DEFAULT_DRIFT
    trust = count / (count + imagined)
    anyhow = np.ones(len(_GRID)) / len(_GRID)
    spread_out = _mixture(np.tensordot(default.seasons, likelihoods, 1), anyhow, imagined)
    seasons = _mixture(np.tensordot(spread_out, likelihoods, (0, 1)), default.seasons, imagined)
    by_drift = np.tensordot(seasons, likelihoods, 1)

    # Each drift that joins is the one that adds most to those before it.
    chosen, mixed = [], 0.05 * spread_out @ by_drift
    for _ in default.drifts:
        gains = np.log(mixed + by_drift).sum(axis=1)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        mixed = mixed + by_drift[chosen[-1]]
    weights = _mixture(by_drift[chosen], np.ones(len(chosen)) / len(chosen), imagined)
    persistence, fast, slow = _GRID[chosen].T
    total, share = 1 + fast + slow, default.drifts[:, 3].sum()
    share += trust**2 * (1 - _OWN_PEAK - share)
    centre = weights @ np.log(np.maximum(_GRID[chosen, 1:], 0.05))
    return DriftPrior(
        np.column_stack([persistence, fast / total, slow / total, share * weights]),
        trust * centre + (1 - trust) * default.centre,
        seasons,
    )


def _mixture(
    likelihoods: Float[np.ndarray, "options series"],
    default: Float[np.ndarray, " options"],
    imagined: float,
) -> Float[np.ndarray, " options"]:
    """The weights under which the options best predict the series, by EM."""
    weights = default
    for _ in range(40):
        shares = weights[:, None] * likelihoods
        counts = np.sum(shares / shares.sum(axis=0), axis=1) + imagined * default
        weights = counts / counts.sum()
    return weights
