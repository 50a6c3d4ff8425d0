"""A sensitivity that follows a linear model: its filter, smoother and path sampler."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._kalman import Belief, log_density, predict, update
from ..._numerics._loops import scan
from ._series import Series

Path = Float[Array, " day"]


class LinearModel(NamedTuple):
    """state[t] = persistence × state[t−1] + noise; the prior is for the day before the first."""

    persistence: Array | float
    state_variance: Array
    observation_variance: Array
    prior_mean: Array
    prior_variance: Array

    def next_day(self, belief: Belief) -> Belief:
        return predict(belief, lambda state: self.persistence * state, self.state_variance)


def _filter(model: LinearModel, gaps: Path, changes: Path) -> tuple[Belief, Belief]:
    """The belief after the last day, and on the eve of each."""

    def day(belief: Belief, observation: tuple[Array, Array]) -> tuple[Belief, Belief]:
        gap, change = observation
        ahead = model.next_day(belief)
        return update(ahead, gap, change - gap * ahead.mean, model.observation_variance)[0], belief

    return scan(day, Belief(model.prior_mean, model.prior_variance), (gaps, changes))


def run_filter(model: LinearModel, gaps: Path, changes: Path) -> Belief:
    """The prior, then the belief after each day. A day with a gap of 0 makes no update."""
    last, earlier = _filter(model, gaps, changes)
    return jax.tree.map(jnp.append, earlier, last)


def predictions(model: LinearModel, filtered: Belief) -> Belief:
    return jax.vmap(model.next_day)(Belief(filtered.mean[:-1], filtered.covariance[:-1]))


def log_likelihood(model: LinearModel, series: Series) -> Float[Array, ""]:
    gaps, changes = series.zeroed()
    mean, variance = predictions(model, run_filter(model, gaps, changes))
    spread = gaps**2 * variance + model.observation_variance
    return jnp.sum(log_density(changes - gaps * mean, spread), where=series.observed)


def _backward_terms(model: LinearModel, filtered: Belief) -> tuple[Path, Path, Path]:
    """Given the next state, each is normal with mean offset + gain × next, and this variance."""
    mean, variance = filtered
    ahead = jax.vmap(model.next_day)(filtered).covariance
    known = ahead == 0
    ahead = jnp.where(known, 1, ahead)
    last = jnp.arange(mean.size) == mean.size - 1
    kept = jnp.where(last | known, 1, model.state_variance / ahead)
    return kept * mean, jnp.where(last, 0, model.persistence * variance / ahead), kept * variance


def _run_backwards(offsets: Path, gains: Path) -> Path:
    def day(later: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        value = terms[0] + terms[1] * later
        return value, value

    return scan(day, jnp.zeros_like(offsets[0]), (offsets, gains), reverse=True)[1]


def smooth(model: LinearModel, filtered: Belief) -> Belief:
    """The Rauch–Tung–Striebel smoother, arranged so that no variance comes from a subtraction."""
    offset, gain, variance = _backward_terms(model, filtered)
    return Belief(_run_backwards(offset, gain), _run_backwards(variance, gain**2))


def sample_path(model: LinearModel, gaps: Path, changes: Path, normals: Path) -> Path:
    """One draw of all the states together, given standard normal numbers. The variances are > 0."""

    # Within the scan, a batch's arrays have the same layout as the filter's and need no transpose.
    def day(later: Array, terms: tuple[Belief, Array]) -> tuple[Array, Array]:
        (mean, variance), normal = terms
        precision = 1 / model.next_day(terms[0]).covariance
        pull = model.persistence * variance * precision * (later - model.persistence * mean)
        return mean + pull + jnp.sqrt(model.state_variance * precision * variance) * normal, later

    last, earlier = _filter(model, gaps, changes)
    end = last.mean + jnp.sqrt(last.covariance) * normals[-1]
    return jnp.append(*scan(day, end, (earlier, normals[:-1]), reverse=True))
