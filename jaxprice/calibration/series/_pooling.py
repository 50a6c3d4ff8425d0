"""Partial pooling: each series takes part of its prior from its peers.

Peers are the same product in other stores, and everything else in the file. The model is that
related series share form, kind and adaptation, and that their coefficients scatter around a
common mean. Nothing is assumed to be related. A series' peers predict its sales without seeing
them, and their prior gets the weight that such predictions earn against the default prior.

Batch axes are [group, member, form, kind, node].
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._candidates import ADAPTATION_NODES, USUAL_SPREAD
from ._evidence import Evidence
from ._gaussians import (
    Factor,
    Normal,
    as_factor,
    as_normal,
    diagonal,
    dot,
    invert,
    log_sum,
    merge,
    times,
)
from ._posterior import (
    CANDIDATE_AXES,
    Candidates,
    Posterior,
    against_no_response,
    alone,
    conclude,
    lift,
    likelihood,
    log_prior,
    prior,
    responds,
    update,
)

# More peers than this teach nothing more, so larger groups are split. That also bounds memory.
_BLOCK = 128
# A product in this many stores has no use for the rest of the file.
_ENOUGH_PEERS = 8
# How far related series' coefficients may differ, in elasticities.
_SCATTERS = np.array([0.12, 0.3, 0.7, 1.6])
_SCATTER_SHAPE = np.array([1.0, 1.0, 0.6])
# How many peers' worth of evidence about form, kind and adaptation a series may be handed.
_VOICES = np.array([0.0, 3.0, 25.0])


class _Grid(NamedTuple):
    """Linear interpolation along the last axis."""

    below: np.ndarray
    share: np.ndarray

    @staticmethod
    def between(nodes: np.ndarray, targets: np.ndarray) -> "_Grid":
        nodes, targets = np.broadcast_arrays(nodes, targets)
        below = np.sum(nodes[..., None, 1:-1] <= targets[..., None], axis=-1)
        low, high = (np.take_along_axis(nodes, below + side, axis=-1) for side in (0, 1))
        share = np.clip((targets - low) / (high - low), 0, 1)
        rows = np.arange(below[..., 0].size * 3).reshape(*below.shape[:-2], 3, 1)
        return _Grid(rows * nodes.shape[-1] + below, share)

    def __call__(self, factor: Factor) -> Factor:
        def interpolate(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(*values.shape[: -self.below.ndim], -1)
            low = flat.take(self.below, axis=-1)
            return low + self.share * (flat.take(self.below + 1, axis=-1) - low)

        return Factor(*map(interpolate, factor))


def infer(
    evidence: Evidence,
    first_periods: Int[np.ndarray, " series"],
    products: Sequence[Hashable] | None,
    candidates: Candidates,
) -> Posterior:
    """The posterior of each series; pooled if `products` says which product each one is."""
    count = len(first_periods)
    groups: dict[Hashable, list[int]] = {}
    for place, product in enumerate(products or ()):
        groups.setdefault(product, []).append(place)
    groupings = [list(groups.values())]
    if len(groups) > 1 and min(map(len, groups.values())) < _ENOUGH_PEERS:
        groupings.append([list(range(count))])

    shape = (count, *evidence.log_evidence.shape[1:])
    means, covariances, masses = (np.empty((*shape, *more)) for more in ((3,), (3, 3), ()))
    law = Normal(np.moveaxis(means, -1, 0), np.moveaxis(covariances, (-2, -1), (0, 1)), masses)
    blocks = np.array_split(np.arange(count), -(-count // _BLOCK))
    tests = np.empty((2, count))
    for block in blocks:
        own = likelihood(evidence, block)
        unpooled = alone(evidence, block, own, candidates)
        _put(law, block, unpooled)
        tests[:, block] = against_no_response(own, unpooled, candidates)
    responding = responds(tests, products is not None)

    # Each grouping competes with the mixture that came before it.
    unrelated = np.ones(count)
    for grouping in reversed(groupings):
        for block in _blocks(grouping):
            news = np.stack([_news(evidence, group, first_periods) for group in block])
            pooled, related = _pool(evidence, block, news, _take(law, block), candidates)
            _put(law, block, pooled)
            unrelated[block] *= 1 - related

    # The result takes the place of `law` block by block, so that memory holds only one of them.
    flags = np.empty((2, count), bool)
    for block in blocks:
        part = conclude(_take(law, block), 1 - unrelated[block], responding[block])
        masses[block], means[block], covariances[block] = part[:3]
        flags[:, block] = part.falls, part.rises
    return Posterior(masses, means, covariances, flags[0], flags[1], 1 - unrelated)


def _take(law: Normal, series: np.ndarray) -> Normal:
    return Normal(*(np.ascontiguousarray(field[..., series, :, :, :]) for field in law))


def _put(law: Normal, series: np.ndarray, part: Normal) -> None:
    for field, value in zip(law, part, strict=True):
        field[..., series, :, :, :] = value


def _blocks(groups: list[list[int]]) -> Iterator[Int[np.ndarray, "group member"]]:
    """Groups of equal size, stacked."""
    by_size: dict[int, list[np.ndarray]] = {}
    for group in groups:
        for part in np.array_split(group, -(-len(group) // _BLOCK)):
            by_size.setdefault(len(part), []).append(part)
    for size, parts in by_size.items():
        if size > 1:
            for first in range(0, len(parts), _BLOCK // size):
                yield np.stack(parts[first : first + _BLOCK // size])


def _news(
    evidence: Evidence, group: Int[np.ndarray, " member"], first_periods: np.ndarray
) -> Float[np.ndarray, " member"]:
    """For each member, the share of its peers' evidence that is independent of its own.

    Stores of one chain that share their promotions and their shocks repeat one experiment. The
    correlation of two series' errors is that of their sales surprises times that of their prices.
    """
    starts = first_periods[group] - first_periods[group].min()
    parts = [
        evidence.surprises[at][evidence.log_evidence[at].max(axis=(1, 2)).argmax()] for at in group
    ]
    length = max(start + part.shape[1] for start, part in zip(starts, parts, strict=True))
    surprises = np.zeros((2, len(group), length))
    for row, (start, part) in enumerate(zip(starts, parts, strict=True)):
        surprises[:, row, start : start + part.shape[1]] = part
    surprises /= np.linalg.norm(surprises, axis=2, keepdims=True) + 1e-30
    correlation = np.prod(surprises @ surprises.swapaxes(1, 2), axis=0)
    np.fill_diagonal(correlation, 1)

    peers, sums = len(group) - 1, correlation.sum(axis=1)
    with_peers = np.clip((sums - 1) / peers, 0, 1)
    among_peers = (sums.sum() - 2 * sums + 1) / peers**2
    added = (1 - with_peers) ** 2 / np.maximum(among_peers - with_peers**2, 1e-9)
    return np.minimum(added / peers, 1)


def _pool(
    evidence: Evidence,
    series: Int[np.ndarray, "group member"],
    news: Float[np.ndarray, "group member"],
    before: Normal,
    candidates: Candidates,
) -> tuple[Normal, Float[np.ndarray, "group member"]]:
    """The posterior under a mixture of the prior so far and the peers', and the peers' share."""
    own = likelihood(evidence, series)
    nodes = evidence.log_adaptation[series][..., None, :].astype(float)
    low, _, high = candidates.log_adaptation_range
    common = low + (high - low) * (np.arange(ADAPTATION_NODES) + 0.5) / ADAPTATION_NODES
    shared, to_own = _Grid.between(nodes, common)(own), _Grid.between(common, nodes)
    messages = [_about_the_mean(shared, scatter) for scatter in _SCATTERS]
    log_density = candidates.log_density(nodes)
    unpooled = log_sum(before.log_mass, CANDIDATE_AXES)

    news = news.reshape(unpooled.shape)
    related = np.ones(unpooled.shape)
    # The second round listens only to the peers that the first found to be related.
    for round_ in range(2):
        message, scatter = _best_scatter(messages, related, candidates.log_density(common))
        peers = to_own(
            Factor(*(news * (part.sum(axis=-4, keepdims=True) - part) for part in message))
        )
        mean = as_normal(peers, as_factor(prior(related, USUAL_SPREAD)))
        spread = diagonal(lift(_SCATTER_SHAPE**2, related) * scatter**2)
        law = update(mean._replace(covariance=mean.covariance + spread), own)

        heard = np.maximum(news * (related.sum(axis=1, keepdims=True) - related), 1e-6)
        log_masses = np.stack(
            [
                log_prior(
                    log_density + np.minimum(voices / heard, 1) * mean.log_mass, evidence, series
                )
                for voices in _VOICES
            ]
        )
        log_masses += law.log_mass
        predictions = np.concatenate([unpooled[None], log_sum(log_masses, CANDIDATE_AXES)])
        log_weights = np.log(_mixture_weights(predictions))
        related = -np.expm1(log_weights[0] + unpooled - log_sum(log_weights + predictions, 0)[0])
        if round_ == 1:
            law = law._replace(log_mass=log_sum(log_masses + log_weights[1:], 0)[0])
            before = merge([before._replace(log_mass=before.log_mass + log_weights[0]), law])
    return before, related[..., 0, 0, 0]


def _about_the_mean(own: Factor, scatter: float) -> Factor:
    """A series' likelihood of the group's mean, with its own coefficients integrated out."""
    tightness = lift((scatter * _SCATTER_SHAPE) ** -2, own.constant)
    covariance, log_determinant = invert(own.precision + diagonal(tightness))
    mean = times(covariance, own.shift)
    precision = diagonal(tightness) - covariance * (tightness[:, None] * tightness)
    constant = own.constant + (dot(mean, own.shift) - log_determinant + np.log(tightness).sum()) / 2
    return Factor(tightness * mean, precision, constant)


def _best_scatter(
    messages: list[Factor], related: np.ndarray, log_density: np.ndarray
) -> tuple[Factor, np.ndarray]:
    """Each group's scatter, and its members' weighted messages under it.

    Too little scatter does more harm than too much, so this takes the upper quartile.
    """
    evidence = []
    for message in messages:
        total = (np.einsum("...gmfkn,gm->...gfkn", part, related[..., 0, 0, 0]) for part in message)
        total = Factor(*(part[..., None, :, :, :] for part in total))
        mass = as_normal(total, as_factor(prior(related, USUAL_SPREAD))).log_mass
        evidence.append(log_sum(mass + log_density, CANDIDATE_AXES))
    evidence = np.stack(evidence)
    level = np.sum(np.cumsum(np.exp(evidence - log_sum(evidence, 0)), axis=0) < 0.75, axis=0)
    used = np.unique(level).tolist()
    parts = (
        np.sum([messages[at][field] * (related * (level == at)) for at in used], axis=0)
        for field in range(3)
    )
    return Factor(*parts), _SCATTERS[level]


def _mixture_weights(
    log_predictions: Float[np.ndarray, "prior group member 1 1 1"],
) -> Float[np.ndarray, "prior group 1 1 1 1"]:
    """The weights under which the priors best predict the members, by EM.

    One imagined member is unrelated, so a series can always overrule its peers.
    """
    predictions = np.exp(log_predictions - log_predictions.max(axis=0))
    imagined = np.array([1.0, *[0.2] * len(_VOICES)]).reshape(-1, 1, 1, 1, 1, 1)
    weights = imagined / imagined.sum()
    for _ in range(30):
        shares = weights * predictions
        counts = np.sum(shares / shares.sum(axis=0), axis=2, keepdims=True) + imagined
        weights = counts / counts.sum(axis=0)
    return weights
