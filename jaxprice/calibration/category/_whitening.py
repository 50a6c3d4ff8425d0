"""A panel's cross products, once drifts and the shocks that stores share are allowed for.

    log units = columns · coefficients + shock[product, period] + noise[store, product, period]

A product's mean over stores carries the shared shock, and the stores' departures from that mean do
not. So the two are independent experiments, each with its own drifting level. However many stores
there are, a promotion that all of them ran counts once.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...estimation._level import Drift, Level
from ..series._candidates import slow_persistence
from ._columns import ByPeriod
from ._panel import Labels, Panel, sum_by

# Stretches of time, each of which is held out in turn.
BLOCKS = 8
# The fast level's persistence, and the fast and slow levels' variances over the white noise's.
_DRIFTS = np.array(
    [
        (*fast, slow)
        for fast, slow in itertools.product(
            [(0.5, 0.02), (0.5, 0.6), (0.8, 0.6), (0.5, 10), (0.8, 10)], [0.3, 0.03, 2.5]
        )
    ]
)
# Stores' prices differ for reasons of their own, such as local rivals and coupons, and those biases
# do not average out. So all the departures together count as this many stores at most.
_MOST_STORES = 8


class Whitened(NamedTuple):
    """What a regression needs of a panel.

    Attributes:
        grams: Cross products, scaled so that errors have variance 1.
        surprise: The errors of each product's mean over stores, standardised.
        noise: The standard deviation that was divided out of those.
    """

    grams: Float[np.ndarray, "products blocks columns columns"]
    surprise: Float[np.ndarray, "products periods"]
    noise: Float[np.ndarray, " products"]


def whiten(panel: Panel, errors: ByPeriod) -> Whitened:
    """The noise is judged from the `errors` of an earlier fit."""
    columns = np.concatenate([panel.columns, errors[..., None]], axis=-1)
    year, product = panel.layout.periods_per_year, panel.product
    stores, shared = np.bincount(product), mean_over_stores(panel, columns)
    weight = sum_by(product, panel.weight) / stores[:, None]
    # A shared shock does not shrink with the number of stores that report.
    weight = np.where(stores[:, None] > 1, 2 * weight / (1 + weight), weight)
    between = _whiten(shared, weight, np.arange(len(stores)), year)
    if stores.max() == 1:
        return between
    is_chain = (sum_by(product, 1 * (panel.weight > 0)) > 1)[product]
    apart = _centred(panel, columns) - shared[product]
    within = _whiten(apart, panel.weight * is_chain, product, year)
    share = np.minimum(stores - 1, _MOST_STORES) / stores
    return between._replace(grams=between.grams + share[:, None, None, None] * within.grams)


def mean_over_stores(panel: Panel, values: Float[np.ndarray, "series periods n"]) -> np.ndarray:
    weight = panel.weight[..., None]
    total = sum_by(panel.product, weight * _centred(panel, values))
    return total / np.maximum(sum_by(panel.product, weight), 1e-12)


def _centred(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Less each series' own mean, which absorbs how stores differ for good."""
    weight = panel.weight[:, None]
    return values - weight @ values / np.maximum(weight.sum(-1, keepdims=True), 1e-12)


def _whiten(columns: np.ndarray, weight: ByPeriod, product: Labels, year: float) -> Whitened:
    """The last column holds the errors."""
    count = sum_by(product, np.sum(weight > 0, axis=1))

    surprises, variances = filter_level(columns[..., -1:], weight, _DRIFTS.T[:, None], year)
    squares = sum_by(product, np.sum(surprises**2, axis=1)) + 1e-9
    misfit = count[:, None] * np.log(squares) + sum_by(product, np.log(variances).sum(axis=1))
    best = np.argmin(misfit, axis=1)
    # About six periods go to fitting the coefficients.
    variance = squares[np.arange(len(best)), best] / np.maximum(count - 6, np.maximum(count, 1) / 3)
    noise = np.sqrt(variance + 1e-6)

    rows = filter_level(columns, weight, _DRIFTS[best[product]].T[..., None], year)[0]
    rows /= noise[product, None, None]
    # Blocks hold equal shares of the evidence, wherever the gaps lie.
    shares = np.cumsum(np.sum(weight > 0, axis=0))
    edges = np.searchsorted(shares, np.arange(1, BLOCKS) * shares[-1] / BLOCKS)
    grams = [sum_by(product, block.mT @ block) for block in np.split(rows[..., :-1], edges, axis=1)]
    return Whitened(np.stack(grams, axis=1), rows[..., -1], noise)


def filter_level(
    columns: np.ndarray, weight: ByPeriod, drifts: np.ndarray, year: float
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised one-step surprises of every column, and their variances before that."""
    persistence, fast, slow = drifts
    drift = Drift(persistence, slow_persistence(year), fast, slow)
    level, surprises, variances = Level.at_start(drift, 0.0), [], []
    for row, own in zip(columns.swapaxes(0, 1), weight.T[..., None], strict=True):
        with_fast, with_slow, variance = level.covariances(1, 1 / np.where(own > 0, own, 1))
        surprise, precision = row - level.fast - level.slow, (own > 0) / variance
        level = level.advance(drift, with_fast, with_slow, precision, surprise)
        surprises.append(surprise * np.sqrt(precision))
        variances.append(np.where(own > 0, variance, 1))
    return np.stack(surprises, axis=1), np.stack(variances, axis=1)
