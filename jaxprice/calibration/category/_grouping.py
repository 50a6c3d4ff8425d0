"""Which products might take sales from each other: a quick search that the regression checks.

Within a group, a product's unexplained sales should fall when the others' appeal rises, by a
common `substitution` times their shares. Groups are merged, and products then moved between them,
for as long as the evidence for that outweighs the number of ways to choose such a group.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._columns import PULL, Prior
from ._panel import Panel, numbered, sum_by
from ._whitening import Whitened, filter_level, mean_over_stores

# Among more products one rival's share is too small to see, and only the whole is tried.
_MOST_SEARCHED = 200
# In logs: the odds against any particular part of the products, before counting the ways.
_PART_PENALTY = 2.0
# Standard errors by which a link must exceed the largest that chance would give.
_LINK_MARGIN = 0.5
# The drift that is taken out of every appeal, as `filter_level` takes it.
_USUAL_DRIFT = np.array([0.5, 0.3, 0.3])


class _Sums(NamedTuple):
    """What a group's evidence depends on, besides `links`. Each is a sum over its products."""

    members: np.ndarray
    size: np.ndarray
    precision: np.ndarray
    variation: np.ndarray
    own_information: np.ndarray


def find_groups(
    panel: Panel, whitened: Whitened, coefficients: np.ndarray, prior: Prior, whole_odds: float
) -> list[Int[np.ndarray, " members"]]:
    """Groups of two or more. `whole_odds` is the log prior odds that all the products compete."""
    count = len(coefficients)
    if not 2 < count <= _MOST_SEARCHED:
        return [np.arange(count)] if count > 1 else []
    size = sum_by(panel.product, panel.size.mean(axis=1))
    size, precision = size / size.sum(), whitened.noise**-2
    appeal = mean_over_stores(panel, panel.appeal(coefficients))
    seen = np.minimum(sum_by(panel.product, panel.weight), 1)
    filtered = filter_level(appeal.T, seen.T, _USUAL_DRIFT, panel.layout.periods_per_year)
    moves = np.array([surprise for surprise, _ in filtered]).T
    links = (whitened.surprise * np.sqrt(precision)[:, None]) @ (moves * size[:, None]).T
    links = (links + links.T) * ~np.eye(count, dtype=bool)
    variation = size**2 * np.sum(moves**2, axis=1)
    each = np.array([np.ones(count), size, precision, variation, precision * variation])
    ways = np.array([math.log(math.comb(count, n)) + _PART_PENALTY for n in range(count + 1)])
    ways[:2], ways[-1] = 0, -whole_odds

    def evidence(sums: np.ndarray, linked: np.ndarray) -> np.ndarray:
        own, mean, variance = _Sums(*sums), prior.mean[PULL], prior.spread[PULL] ** 2
        score = linked / np.maximum(own.size, 1e-12)
        information = own.precision * own.variation - own.own_information
        information = np.maximum(information, 0) / np.maximum(own.size, 1e-12) ** 2
        best = np.minimum((score + mean / variance) / (information + 1 / variance), 0)
        fit = best * score - best**2 * information / 2 - (best - mean) ** 2 / variance / 2
        members = np.minimum(np.round(own.members), count).astype(int)
        return np.where(members > 1, fit - np.log1p(variance * information) / 2, 0) - ways[members]

    def summed(labels: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "groups groups"]]:
        return sum_by(labels, each.T).T, sum_by(labels, sum_by(labels, links).T)

    def total(labels: np.ndarray) -> float:
        sums, between = summed(labels)
        return float(evidence(sums, np.diag(between) / 2).sum())

    def merged(labels: np.ndarray) -> np.ndarray:
        sums, between = summed(labels)
        inside = np.diag(between) / 2
        # Merging goes by the evidence alone, since a large group must first be a costly small one.
        free = lambda sums, linked: (
            evidence(sums, linked) + ways[np.minimum(sums[0], count).astype(int)]
        )
        joined = free(sums[:, :, None] + sums[:, None], inside[:, None] + inside + between)
        gain = joined - free(sums, inside)[:, None] - free(sums, inside)
        np.fill_diagonal(gain, -np.inf)
        first, second = np.unravel_index(np.argmax(gain), gain.shape)
        return numbered(np.where(labels == second, first, labels))

    def moved(labels: np.ndarray) -> np.ndarray:
        for product in [*range(count)] * 3:
            labels[product] = count
            labels = numbered(labels)
            sums, between = summed(labels)
            inside = np.diag(between) / 2
            gain = evidence(sums + sums[:, -1:], inside + between[-1]) - evidence(sums, inside)
            labels[product] = np.argmax(np.append(gain[:-1], 0))
        return numbered(labels)

    def joined(labels: np.ndarray) -> np.ndarray | None:
        """Real categories have close and distant rivals. Any clear link makes two groups one."""
        sums, between = summed(labels)
        own = _Sums(*sums)
        information = np.outer(own.precision, own.variation)
        score = -between / np.sqrt(information + information.T + 1e-12)
        score *= (own.members[:, None] > 1) & ~np.eye(len(score), dtype=bool)
        first, second = np.unravel_index(np.argmax(score), score.shape)
        if score[first, second] < max(np.sqrt(2 * np.log(len(score))), 1) + _LINK_MARGIN:
            return None
        return numbered(np.where(labels == second, first, labels))

    path = [np.arange(count)]
    while path[-1].max() > 0:
        path.append(merged(path[-1]))
    labels = max([path[-1], moved(max(path[:-1], key=total).copy())], key=total)
    while (fewer := joined(labels)) is not None:
        labels = fewer
    return [np.flatnonzero(labels == group) for group in np.flatnonzero(np.bincount(labels) > 1)]
