"""A grid that moves and shrinks until it fits the stationary law."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics._points import tensor_points
from ..control._problem import AbstractPeriodicProblem
from ._closed_loop import ClosedLoop, Vector
from ._stationary_chain import (
    line_weights,
    periodic_weights,
    plane_rates,
    plane_weights,
    plane_weights_from_corners,
)

Axes = Float[Array, "n nodes"]

# A pass widens the grid fourfold, so these reach far beyond any law that has a variance.
_MAX_PASSES = 14
# As a share of the region. A narrower law is a point for every purpose but its variance.
_NARROWEST = 1e-3


class NodalLoop(eqx.Module):
    """The closed loop at every node. `offsets` are the nodes' distances from `centre`."""

    centre: Vector
    offsets: Axes
    controls: Float[Array, "*nodes m"]
    drift: Float[Array, "*nodes n"]
    covariance: Float[Array, "*nodes n n"]
    # For a periodic problem, the next states' offsets and their probabilities.
    next_states: tuple[Array, Array] | None

    @staticmethod
    def at(loop: ClosedLoop, centre: Vector, offsets: Axes) -> "NodalLoop":
        def one(state: Vector) -> tuple:
            control, following = loop.control(state), None
            if isinstance(loop.problem, AbstractPeriodicProblem):
                points, chances = loop.problem.next_states(loop.shaped(state), control)
                following = points - centre, chances
            moments = loop.drift(state, control), loop.covariance(state, control)
            return control.reshape(-1), *moments, following

        states = centre + tensor_points(offsets)
        tables = jax.vmap(one)(states.reshape(-1, loop.size))
        shaped = jax.tree.map(lambda x: x.reshape(*states.shape[:-1], *x.shape[1:]), tables)
        return NodalLoop(centre, offsets, *shaped)

    @property
    def noiseless(self) -> Bool[Array, ""]:
        return jnp.all(self.covariance == 0)

    def coarsened(self) -> "NodalLoop":
        """Every second node."""
        halve = (slice(None, None, 2),) * self.centre.size
        tables = self.controls, self.drift, self.covariance, self.next_states
        return NodalLoop(
            self.centre, self.offsets[:, ::2], *jax.tree.map(lambda x: x[halve], tables)
        )

    def weights(self, mode: Array | None = None) -> Float[Array, " *nodes"]:
        """Each node's stationary probability. In 2-D, `mode` is a node that holds mass."""
        if self.next_states is not None:
            return periodic_weights(self.offsets[0], *self.next_states)
        if mode is None:
            return line_weights(self.offsets[0], self.drift[:, 0], self.covariance[:, 0, 0])
        return plane_weights(plane_rates(self.offsets, self.drift, self.covariance), mode)


def marginals(weights: Float[Array, " *nodes"]) -> Axes:
    return weights[None] if weights.ndim == 1 else jnp.stack([weights.sum(1), weights.sum(0)])


class Box(NamedTuple):
    """Nodes crowd within about `scale` of `centre`, and at the edges, where a density may soar."""

    low: Vector
    high: Vector
    centre: Vector
    scale: Vector

    def offsets(self, count: int) -> Axes:
        ends = jnp.arcsinh((jnp.stack([self.low, self.high]) - self.centre) / self.scale)
        shares = ((1 - np.cos(np.linspace(0, np.pi, count))) / 2).astype(self.low.dtype)
        inner = self.scale[:, None] * jnp.sinh(
            ends[0, :, None] + (ends[1] - ends[0])[:, None] * shares
        )
        return inner.at[:, 0].set(self.low - self.centre).at[:, -1].set(self.high - self.centre)


class Survey(NamedTuple):
    """What one grid shows.

    Attributes:
        ends: The lowest and the highest long-run mean that a start can lead to.
        escaping: Whether mass presses on an edge beyond which the state can exist.
    """

    box: Box
    dynamics: NodalLoop
    weights: Float[Array, " *nodes"]
    ends: Float[Array, "2 n"]
    escaping: Bool[Array, ""]
    next_box: Box


def fit_grid(loop: ClosedLoop) -> Survey:
    """Start from the policy's region, and refit the grid to the law until it stays put."""
    low, high = loop.region()
    floor, ceiling = loop.limits()
    low, high = jnp.maximum(low, floor), jnp.minimum(high, ceiling)
    first = Box(low, high, (low + high) / 2, high - low)
    survey = lambda box: _survey(loop, box, _NARROWEST * (high - low))

    def moving(carry: tuple[Array, Survey]) -> Array:
        count, last = carry
        old, new = last.box, last.next_box
        shift = jnp.abs(new.low - old.low) + jnp.abs(new.high - old.high)
        unfit = (shift > 0.1 * (new.high - new.low)) | (old.scale > 1.5 * new.scale)
        return (count == 0) | ((count < _MAX_PASSES) & unfit.any())

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(survey, first))._replace(next_box=first)
    step = lambda carry: (carry[0] + 1, survey(carry[1].next_box))
    return jax.lax.while_loop(moving, step, (jnp.array(0), blank))[1]


def _node_count(loop: ClosedLoop, dtype: jnp.dtype) -> int:
    if loop.size == 2:
        return 97
    if isinstance(loop.problem, AbstractPeriodicProblem):
        return 385
    # In float32 the edge nodes of a finer grid would coincide.
    return 4097 if dtype == jnp.float64 else 513


def _survey(loop: ClosedLoop, box: Box, narrowest: Vector) -> Survey:
    dynamics = NodalLoop.at(loop, box.centre, box.offsets(_node_count(loop, box.low.dtype)))
    nodes, width = box.centre[:, None] + dynamics.offsets, box.high - box.low
    if loop.size == 2:
        rates = plane_rates(dynamics.offsets, dynamics.drift, dynamics.covariance)
        slow = jnp.max(jnp.abs(dynamics.drift) / width)
        by_start = plane_weights_from_corners(rates, slow)
        weights = by_start.mean(-1)
        ends = jnp.sort(jnp.sum(jax.vmap(marginals, -1)(by_start) * nodes, -1), 0)
        centre, spread, first, last, tail = jax.vmap(_extent)(nodes, _clean(marginals(weights)))
    else:
        weights = dynamics.weights()
        mass = weights if dynamics.next_states is None else _clean(weights)
        centre, spread, first, last, tail = _extent(nodes[0], mass)
        rest = _resting_range(nodes[0], dynamics.drift[:, 0])
        still = (rest.mean(), rest[1] - rest[0], *rest)
        centre, spread, first, last = (
            jnp.where(dynamics.noiseless, without, with_noise)[None]
            for without, with_noise in zip(still, (centre, spread, first, last), strict=True)
        )
        ends = jnp.where(dynamics.noiseless, rest[:, None], centre)

    floor, ceiling = loop.limits()
    # Each side's own reach, since a heavy tail on one side says nothing about the other.
    below = jnp.maximum(centre - first, narrowest / 2)
    above = jnp.maximum(last - centre, narrowest / 2)
    presses_low = (first - box.low < 0.03 * below) & (box.low > floor)
    presses_high = (box.high - last < 0.03 * above) & (box.high < ceiling)
    low = jnp.maximum(jnp.where(presses_low, box.low - 3 * width, centre - 1.15 * below), floor)
    high = jnp.minimum(
        jnp.where(presses_high, box.high + 3 * width, centre + 1.15 * above), ceiling
    )
    scale = jnp.maximum(2 * spread, narrowest / 4)
    next_box = Box(low, high, jnp.clip(centre, low, high), scale)
    escaping = jnp.any((presses_low | presses_high) & ((tail > 1e-3) | dynamics.noiseless))
    return Survey(box, dynamics, weights, ends, escaping, next_box)


def _clean(weights: Array) -> Array:
    """The sizes of weights that came from a linear solve, without its rounding noise."""
    return jnp.where(jnp.abs(weights) > 30 * jnp.finfo(weights.dtype).eps, jnp.abs(weights), 0)


def _extent(nodes: Array, mass: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The mean, the mean distance from it, the ends beyond which no variance is left, and the
    share of the variance that lies more than a quarter of the way to them.
    """
    eps = jnp.finfo(nodes.dtype).eps
    mass /= mass.sum()
    centre = jnp.sum(mass * nodes)
    distance = jnp.abs(nodes - centre)
    spread = jnp.sum(mass * distance)
    worth = mass * (distance**2 + spread**2 + jnp.finfo(nodes.dtype).tiny ** 0.5)
    negligible = eps**0.55 * worth.sum()
    first = jnp.sum(jnp.cumsum(worth) < negligible) - 1
    last = nodes.size - jnp.sum(jnp.cumsum(worth[::-1]) < negligible)
    first, last = nodes[jnp.maximum(first, 0)], nodes[jnp.minimum(last, nodes.size - 1)]
    far = (nodes <= (3 * centre + first) / 4) | (nodes >= (3 * centre + last) / 4)
    return centre, spread, first, last, jnp.sum(worth * far) / worth.sum()


def _resting_range(nodes: Array, drift: Array) -> Float[Array, " 2"]:
    """Without noise: the last node of the first rise, and the first node of the last fall."""
    still = jnp.finfo(nodes.dtype).eps ** 0.5 * jnp.abs(drift).max()

    def approach(nodes: Array, inward: Array) -> Array:
        stops = (jnp.cumsum(inward > still) > 0) & (inward <= still) | (inward < -still)
        index = jnp.where(stops.any(), jnp.argmax(stops) - 1, jnp.where(inward[-1] > still, -1, 0))
        return nodes[jnp.where(stops[0], 0, index)]

    return jnp.sort(jnp.stack([approach(nodes, drift), approach(nodes[::-1], -drift[::-1])]))
