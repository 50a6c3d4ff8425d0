"""A panel's cross products, once drifts and the shocks that stores share are allowed for.

    log units = columns · coefficients + shock[product, period] + noise[store, product, period]

A product's mean over stores carries the shared shock, and the stores' departures from that mean do
not. So the two are independent experiments, each with its own drifting level. However many stores
there are, a promotion that all of them ran counts once.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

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
# This bounds the memory, and keeps one period's columns in the processor's cache.
_SERIES_AT_ONCE = 1024

Table = Float[np.ndarray, "periods columns products stores"]
Weights = Float[np.ndarray, "periods products stores"]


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
    year, product = panel.layout.periods_per_year, panel.product
    stores, (_, periods, width) = np.bincount(product), panel.columns.shape
    is_chain = sum_by(product, 1 * (panel.weight > 0)) > 1
    edges = _edges(np.sum((panel.weight > 0) * is_chain[product], axis=0))
    shared = np.empty((periods, width + 1, len(stores), 1))
    within = np.zeros((len(stores), BLOCKS, width, width))
    for products, rows, is_real in _rectangles(product):
        columns = np.empty((periods, width + 1, *rows.shape))
        columns[:, :-1] = panel.columns[rows].transpose(2, 3, 0, 1)
        columns[:, -1] = errors[rows].transpose(2, 0, 1)
        weight = np.ascontiguousarray((panel.weight[rows] * is_real[..., None]).transpose(2, 0, 1))
        shared[:, :, products] = mean = _take_out_means(columns, weight)
        if rows.shape[1] > 1:
            columns -= mean
            weight *= is_chain[products].T[..., None]
            within[products] = _whiten(columns, weight, edges, year).grams

    weight = sum_by(product, panel.weight) / stores[:, None]
    # A shared shock does not shrink with the number of stores that report.
    weight = np.where(stores[:, None] > 1, 2 * weight / (1 + weight), weight)
    between = _whiten(shared, weight.T[..., None], _edges(np.sum(weight > 0, axis=0)), year)
    share = np.minimum(stores - 1, _MOST_STORES) / stores
    return between._replace(grams=between.grams + share[:, None, None, None] * within)


def mean_over_stores(panel: Panel, values: ByPeriod) -> Float[np.ndarray, "products periods"]:
    """Of `values` less each series' own mean."""
    means = np.empty((panel.product.max() + 1, values.shape[1]))
    for products, rows, is_real in _rectangles(panel.product):
        weight = (panel.weight[rows] * is_real[..., None]).transpose(2, 0, 1)
        columns = values[rows].transpose(2, 0, 1)[:, None]
        means[products] = _take_out_means(columns, weight)[:, 0, :, 0].T
    return means


def _rectangles(product: Labels) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Products with like numbers of stores, their [product, store] rows, and which are real."""
    stores, by_product = np.bincount(product), np.argsort(product, kind="stable")
    firsts, left = np.cumsum(stores) - stores, np.argsort(-stores, kind="stable")
    while len(left):
        most = int(stores[left[0]])
        count = min(np.sum(2 * stores[left] > most), max(_SERIES_AT_ONCE // most, 1))
        products, left = left[:count], left[count:]
        is_real = np.arange(most) < stores[products, None]
        yield products, by_product[firsts[products, None] + np.arange(most) * is_real], is_real


def _take_out_means(columns: Table, weight: Weights) -> Table:
    """Centre each series in place, which absorbs how stores differ for good. Gives their mean."""
    columns -= np.einsum("tcps,tps->cps", columns, weight / np.maximum(weight.sum(axis=0), 1e-12))
    shares = weight / np.maximum(weight.sum(axis=-1, keepdims=True), 1e-12)
    return np.einsum("tcps,tps->tcp", columns, shares)[..., None]


def _edges(counts: Int[np.ndarray, " periods"]) -> Int[np.ndarray, " edges"]:
    """Blocks hold equal shares of the evidence, wherever the gaps lie."""
    shares = np.cumsum(counts)
    return np.searchsorted(shares, np.arange(1, BLOCKS) * shares[-1] / BLOCKS)


def _whiten(columns: Table, weight: Weights, edges: np.ndarray, year: float) -> Whitened:
    """The last column holds the errors. `surprise` is that of each product's first store."""
    count = np.sum(weight > 0, axis=(0, 2))
    squares = log_variance = np.zeros((len(_DRIFTS), *weight.shape[1:]))
    for surprise, variance in filter_level(
        columns[:, -1], weight, _DRIFTS.T[..., None, None], year
    ):
        squares, log_variance = squares + surprise**2, log_variance + np.log(variance)
    squares = squares.sum(axis=-1) + 1e-9
    best = np.argmin(count * np.log(squares) + log_variance.sum(axis=-1), axis=0)
    # About six periods go to fitting the coefficients.
    variance = squares[best, np.arange(len(best))] / np.maximum(count - 6, np.maximum(count, 1) / 3)
    noise = np.sqrt(variance + 1e-6)

    periods, width, products, stores = columns.shape
    rows = np.empty((products, width, periods, stores))
    for period, (row, _) in enumerate(
        filter_level(columns, weight, _DRIFTS[best].T[..., None], year)
    ):
        rows[:, :, period] = row.swapaxes(0, 1)
    blocks = np.split(rows.reshape(products, width, -1)[:, :-1], edges * stores, axis=-1)
    grams = np.stack([block @ block.mT for block in blocks], axis=1)
    return Whitened(
        grams / noise[:, None, None, None] ** 2, rows[:, -1, :, 0] / noise[:, None], noise
    )


def filter_level(
    values: np.ndarray, weight: np.ndarray, drifts: np.ndarray, year: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each period's standardised surprises, and their variances before that. Periods come first."""
    persistence, fast, slow = drifts
    drift = Drift(persistence, slow_persistence(year), fast, slow)
    level, seen = Level.at_start(drift, 0.0), weight > 0
    for row, is_seen, white in zip(values, seen, 1 / np.where(seen, weight, 1), strict=True):
        with_fast, with_slow, variance = level.covariances(1, white)
        surprise, precision = row - level.fast - level.slow, is_seen / variance
        level = level.advance(drift, with_fast, with_slow, precision, surprise)
        yield surprise * np.sqrt(precision), np.where(is_seen, variance, 1)
