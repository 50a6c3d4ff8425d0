"""What a file's series teach each other about weekdays and covariates.

Ninety days of a slow seller say little about its Saturdays, and three hundred such sellers say a
lot. The effects are taken to follow a Student law over the series, whose centre and spreads are
fitted by EM to quick regressions, and then serve as priors. Where the series disagree the spreads
are wide, and a series far from the rest gets wider ones of its own. A product's other
stores then move its prior, as far as stores are found to agree.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from ..history._pilot import RESTLESS, make_regressors
from ._design import Design

Effects = Float[np.ndarray, "series effects"]

# Fewer series than this do not show how far they differ.
_LEAST_SERIES = 6
_DEGREES_OF_FREEDOM = 3.0
# The spreads start at this share of the default prior's, and one imagined series holds them there.
_FIRST_SPREAD = 0.4
_ROUNDS = 25
# How much of the variance between series one product's stores may have in common.
_SHARED_BY_STORES = np.array([0.01, 0.4, 0.7, 0.85])


def share_controls(designs: list[Design]) -> list[Design]:
    """The designs, with priors for weekdays and covariates learned from them all."""
    if len(designs) < _LEAST_SERIES:
        return designs
    layout = designs[0].layout
    first = 1 + 2 * layout.waves
    shared = slice(first, first + 7 * layout.weekdays + layout.covariates)
    if shared.start == shared.stop:
        return designs
    parts = (_likelihood(design, shared) for design in designs)
    precision, moment, size = map(np.array, zip(*parts, strict=True))
    broken = ~np.isfinite(precision.sum(axis=(1, 2)) + moment.sum(axis=1))
    precision[broken], moment[broken] = 0, 0
    # Effects are compared per unit of the file's own column, in one scale for all series.
    size /= np.median(size, axis=0)
    default = layout.spread[shared]
    moves = np.diagonal(precision, 0, 1, 2) * default**2 > 1e-3
    precision, moment = precision * size[:, None] * size[..., None], moment * size
    mean, spread = _common_law(precision, moment, default)
    names = [design.series.product or design.series.name for design in designs]
    product = np.unique(names, return_inverse=True)[1]
    if product.max() + 1 < len(designs):
        away, spread = _from_other_stores(precision, moment - precision @ mean, spread, product)
        mean = mean + away
    mean, spread = mean * size, spread * size
    useful = (moves.sum(axis=0) >= _LEAST_SERIES) & (spread < default) & (abs(mean) < 3 * default)

    results = []
    for row, design in enumerate(designs):
        means, spreads = design.control_mean.copy(), design.control_spread.copy()
        means[shared] = np.where(useful[row], mean[row], 0)
        spreads[shared] = np.where(useful[row], spread[row], default)
        results.append(replace(design, control_mean=means, control_spread=spreads))
    return results


def _likelihood(design: Design, shared: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effects' precision and moment with all else integrated out, and each column's unit."""
    history, layout = design.history, design.layout
    weight, controls = history.weight, design.controls(np.arange(len(design.price)))[:, :-1]
    columns, spread, *_ = make_regressors(
        np.log(design.price),
        controls,
        layout.spread,
        layout.is_yearly,
        weight > 0,
        layout.periods_per_year,
    ).with_level(RESTLESS, trend=False)
    own = np.zeros(len(spread), bool)
    own[-controls.shape[1] :][shared] = True
    rest, kept = columns[:, ~own], np.column_stack([columns[:, own], design.responses()[-1]])
    weight = weight / history.usual_noise
    mixed = rest.T * weight @ kept
    explained = np.linalg.solve(rest.T * weight @ rest + np.diag(spread[~own] ** -2.0), mixed)
    gram = kept.T * weight @ kept - mixed.T @ explained
    size = np.append(np.ones(7 * layout.weekdays), history.extras.size[: layout.covariates])
    return gram[:-1, :-1], gram[:-1, -1], size


def _common_law(
    precision: Float[np.ndarray, "series effects effects"],
    moment: Effects,
    default: Float[np.ndarray, " effects"],
) -> tuple[Float[np.ndarray, " effects"], Effects]:
    """The effects' centre, and each series' spreads around it."""
    count, effects = moment.shape
    imagined = (_FIRST_SPREAD * default) ** 2
    variance, looseness, identity = imagined, np.ones((count, 1)), np.eye(effects)
    mean = np.zeros(effects)
    for _ in range(_ROUNDS):
        tightness = 1 / (looseness * variance)
        covariance = np.linalg.inv(precision + tightness[..., None] * identity)
        kept = tightness[..., None] * covariance
        mean = np.linalg.solve(
            np.sum(kept @ precision, axis=0) + identity / default**2,
            np.einsum("sij,sj->i", kept, moment),
        )
        away = np.einsum("sij,sj->si", covariance, moment - precision @ mean)
        # MacKay's form of the update counts only what the data settle, and converges far sooner.
        settled = 1 - np.diagonal(kept, 0, 1, 2)
        variance = (np.sum(away**2 / looseness, axis=0) + imagined) / (settled.sum(axis=0) + 1)
        distance = np.sum(away**2 / variance, axis=1, keepdims=True)
        degrees = _DEGREES_OF_FREEDOM + settled.sum(axis=1, keepdims=True)
        looseness = (_DEGREES_OF_FREEDOM + distance) / degrees
    return mean, np.sqrt(np.maximum(looseness, 1) * variance * (1 + 1 / count))


def _from_other_stores(
    precision: Float[np.ndarray, "series effects effects"],
    moment: Effects,
    spread: Effects,
    product: Int[np.ndarray, " series"],
) -> tuple[Effects, Effects]:
    """Each series' mean and spreads, given its product's other stores. Effects are centred."""

    def by_product(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((product.max() + 1, *values.shape[1:]))
        np.add.at(sums, product, values)
        return sums

    variance, identity = (
        by_product(spread**2) / np.bincount(product)[:, None],
        np.eye(moment.shape[1]),
    )

    def given(share: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The log evidence, and each store's word on its product's effects."""
        own, common = (1 - share) * variance[product], share * variance
        kept = np.linalg.inv(identity + precision * own[:, None])
        told, says = kept @ precision, np.einsum("sij,sj->si", kept, moment)
        together, all_say = identity + by_product(told) * common[:, None], by_product(says)
        explained = np.sum(all_say * common * np.linalg.solve(together, all_say[..., None])[..., 0])
        cost = np.linalg.slogdet(together)[1].sum() - np.linalg.slogdet(kept)[1].sum()
        return (np.sum(moment * own * says) + explained - cost) / 2, told, says

    share = max(_SHARED_BY_STORES, key=lambda share: given(share)[0])
    _, told, says = given(share)
    variance = variance[product]
    others = by_product(told)[product] - told + identity / (share * variance[:, None])
    covariance = np.linalg.inv(others)
    mean = np.einsum("sij,sj->si", covariance, by_product(says)[product] - says)
    return mean, np.sqrt((1 - share) * spread**2 + np.diagonal(covariance, 0, 1, 2))
