"""A mixed derivative that stays monotone under any correlation.

Diagonal neighbours can carry a correlation only up to the ratio of the two axes' noises, each
measured in cells. Beyond that, the shared noise jumps along its own direction, past the nearest
neighbours, and each landing is shared among the nodes around it. Sharing adds a little variance,
which is counted exactly, and which vanishes as the jumps span more cells of a finer grid.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics._points import tensor_points
from .._solution import Scalar, State
from ._hamiltonian import Chooser, axis_pairs, dynamics
from ._interpolation import Mesh, Nodal


class Slant(eqx.Module):
    """At each node, Σ weight · (V(landing) − V) ≈ sign · V_xy + Σ spent · V_ii / 2.

    Attributes:
        sign: Of the covariance that it can carry, or 0 if none.
        spent: For each of the two axes, the variance that goes with a unit of covariance.
        needed: The same, less what the sharing adds.
    """

    landings: Int[Array, "nodes k"]
    weights: Float[Array, "nodes k"]
    sign: Nodal
    spent: list[Nodal]
    needed: list[Nodal]

    def mixed(self, values: Nodal, curvatures: list[Nodal]) -> Nodal:
        along = jnp.sum(self.weights * (values[self.landings] - values[:, None]), 1)
        return self.sign * (along - sum(map(jnp.multiply, self.spent, curvatures)) / 2)


def slant_of(chooser: Chooser, mesh: Mesh, pair: tuple[int, int]) -> Slant:
    """The jumps follow the noise under one control. Any others must leave its direction alone."""
    size, problem, nodes = len(mesh.shape), chooser.problem, mesh.axis_states()
    points = tensor_points(nodes).reshape(-1, size)
    most = [max(mesh.shape[axis].bit_length() - 4, 1) for axis in pair]

    def at(state: State, place: list[Array]) -> Slant:
        low, high = chooser.window(state)
        _, variances, covariances = jax.lax.stop_gradient(
            dynamics(problem, state, low + 0.37 * (high - low))
        )
        covariance = covariances[axis_pairs(size).index(pair)]
        inner = [(place[i] > 0) & (place[i] < mesh.shape[i] - 1) for i in pair]
        usable = (covariance != 0) & inner[0] & inner[1]
        noises = [jnp.sqrt(jnp.where(usable, variances[i], 1)) for i in pair]
        signs = jnp.ones((), int), jnp.where(covariance < 0, -1, 1)

        def reach(k: int, cells: Array | int) -> Scalar:
            """How far along the noise the k-th axis has crossed this many cells."""
            axis = pair[k]
            there = jnp.take(nodes[axis], jnp.maximum(place[axis] + cells, 0), mode="clip")
            return jnp.abs(there - state[axis]) / noises[k]

        widths = [reach(k, 1) + reach(k, -1) for k in (0, 1)]
        # The slower axis moves by whole cells, enough for the faster one to afford the sharing.
        correlation = jnp.minimum(jnp.abs(covariance) / (noises[0] * noises[1]), 1 - 1e-6)
        wide = jnp.sqrt(correlation / (1 - correlation)) / 2
        whole = jnp.ceil(wide * jnp.minimum(*widths) / jnp.maximum(*widths))
        whole = jnp.maximum(jnp.where(usable, whole, 1).astype(int), 1)
        cells = [
            jnp.where(widths[k] >= widths[1 - k], jnp.minimum(whole, most[k]), 2 * most[k] + 1)
            for k in (0, 1)
        ]
        lengths = jnp.stack(
            [jnp.minimum(*(reach(k, way * signs[k] * cells[k]) for k in (0, 1))) for way in (1, -1)]
        )
        lengths = jnp.where(usable, lengths, 1) * jnp.array([1, -1], state.dtype)
        direction = (
            jnp.zeros_like(state)
            .at[jnp.array(pair)]
            .set(jnp.stack([noises[0], signs[1] * noises[1]]) * usable)
        )
        index, shares = jax.vmap(mesh.corners)(state + lengths[:, None] * direction)
        # These rates give the two jumps a mean of 0 and a covariance of 1.
        rates = usable / (jnp.abs(lengths) * jnp.abs(lengths).sum() * noises[0] * noises[1])
        index, weights = index.ravel(), (rates[:, None] * shares).ravel()
        spent = [jnp.sum(weights * (points[index, i] - state[i]) ** 2) for i in pair]
        needed = [noises[0] / noises[1], noises[1] / noises[0]]
        return Slant(index, weights, (usable * signs[1]).astype(state.dtype), spent, needed)

    places = [mesh.spread(jnp.arange(count), axis) for axis, count in enumerate(mesh.shape)]
    return jax.vmap(at)(mesh.states(problem.state_shape), places)
