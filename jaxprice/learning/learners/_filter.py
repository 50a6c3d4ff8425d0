"""Kalman recursions for a scalar state, arranged so that no variance comes from a subtraction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._series import Series

Path = Float[Array, " day"]


class Linear(NamedTuple):
    """state[t] = persistence × state[t−1] + noise; the prior is for the day before the first."""

    persistence: Array | float
    state_variance: Array
    observation_variance: Array
    prior_mean: Array
    prior_variance: Array


class Belief(NamedTuple):
    mean: Array
    variance: Array


def predict(model: Linear, belief: Belief) -> Belief:
    variance = model.persistence**2 * belief.variance + model.state_variance
    return Belief(model.persistence * belief.mean, variance)


def run_filter(model: Linear, gaps: Path, changes: Path) -> Belief:
    """The prior, then the belief after each day. A day with a gap of 0 makes no update."""

    def day(belief: Belief, observation: tuple[Array, Array]) -> tuple[Belief, Belief]:
        gap, change = observation
        mean, variance = predict(model, belief)
        spread = gap**2 * variance + model.observation_variance
        updated = Belief(
            mean + variance / spread * gap * (change - gap * mean),
            variance * (model.observation_variance / spread),
        )
        return updated, updated

    prior = Belief(model.prior_mean, model.prior_variance)
    _, beliefs = lax.scan(day, prior, (gaps, changes))
    return jax.tree.map(jnp.append, prior, beliefs)


def predictions(model: Linear, filtered: Belief) -> Belief:
    return predict(model, Belief(filtered.mean[:-1], filtered.variance[:-1]))


def log_likelihood(model: Linear, series: Series) -> Float[Array, ""]:
    gaps, changes = series.zeroed()
    mean, variance = predictions(model, run_filter(model, gaps, changes))
    spread = gaps**2 * variance + model.observation_variance
    terms = jnp.log(2 * jnp.pi * spread) + (changes - gaps * mean) ** 2 / spread
    return -jnp.sum(terms, where=series.observed) / 2


def _backward_terms(model: Linear, filtered: Belief) -> tuple[Path, Path, Path]:
    """Given the next state, each is normal with mean offset + gain × next, and this variance."""
    mean, variance = filtered
    ahead = predict(model, filtered).variance
    known = ahead == 0
    ahead = jnp.where(known, 1, ahead)
    last = jnp.arange(mean.size) == mean.size - 1
    kept = jnp.where(last | known, 1, model.state_variance / ahead)
    return kept * mean, jnp.where(last, 0, model.persistence * variance / ahead), kept * variance


def _run_backwards(offsets: Path, gains: Path) -> Path:
    def day(later: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        value = terms[0] + terms[1] * later
        return value, value

    return lax.scan(day, jnp.zeros_like(offsets[0]), (offsets, gains), reverse=True)[1]


def smooth(model: Linear, filtered: Belief) -> Belief:
    """The Rauch–Tung–Striebel smoother."""
    offset, gain, variance = _backward_terms(model, filtered)
    return Belief(_run_backwards(offset, gain), _run_backwards(variance, gain**2))


def sample_path(model: Linear, filtered: Belief, normals: Path) -> Path:
    """One draw of all the states together, given standard normal numbers."""
    offset, gain, variance = _backward_terms(model, filtered)
    return _run_backwards(offset + jnp.sqrt(variance) * normals, gain)
