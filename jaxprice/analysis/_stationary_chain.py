"""Stationary laws of Markov chains on grids.

A diffusion becomes a chain whose jumps have its drift and covariance, so that the chain's balance
equations are a discrete Fokker–Planck equation. The grid's edges reflect.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._banded import Bands, factorised, solve_banded, transposed
from .._numerics._polynomials import lagrange_weights

Nodes = Float[Array, " nodes"]
Outcomes = Float[Array, "nodes points"]
Table = Float[Array, "rows columns"]
# rates[a, b] is the rate of the jump by (a − 1, b − 1) nodes.
Stencil = Float[Array, "3 3 rows columns"]


def jump_rates(nodes: Nodes, drift: Array, variance: Array) -> tuple[Array, Array]:
    """The rates down and up the last axis: central, with noise added to keep them above 0."""
    gaps = jnp.diff(nodes)
    before, after = jnp.append(gaps[0], gaps), jnp.append(gaps, gaps[-1])
    tiny = jnp.finfo(nodes.dtype).tiny ** 0.4 * before * after
    raised = jnp.maximum(variance, 1.001 * jnp.maximum(drift * after, -drift * before)) + tiny
    down = (raised - drift * after) / (before * (before + after))
    up = (raised + drift * before) / (after * (before + after))

    def inwards(edge: int, sign: int) -> Array:
        push = sign * drift[..., edge] * gaps[edge]
        return (jnp.maximum(variance[..., edge] + push, -1e-3 * push) + tiny[edge]) / gaps[
            edge
        ] ** 2

    down = down.at[..., 0].set(0).at[..., -1].set(inwards(-1, -1))
    return down, up.at[..., -1].set(0).at[..., 0].set(inwards(0, 1))


def line_weights(nodes: Nodes, drift: Nodes, variance: Nodes) -> Nodes:
    """In one dimension the flows between neighbours balance pair by pair."""
    down, up = jump_rates(nodes, drift, variance)
    steps = jnp.log(up[:-1]) - jnp.log(down[1:])
    # Summing outwards from the mode keeps the digits where the mass is.
    past_mode = jnp.arange(steps.size) >= jnp.argmax(jnp.append(0, jnp.cumsum(steps)))
    rising = jax.lax.cumsum(jnp.where(past_mode, 0, steps), reverse=True)
    falling = jnp.cumsum(jnp.where(past_mode, steps, 0))
    return jax.nn.softmax(jnp.append(0, falling) - jnp.append(rising, 0))


def cubic_shares(nodes: Nodes, points: Outcomes, chances: Outcomes) -> tuple[Array, Array]:
    """Share each point's chance among four nodes so as to keep its moments: nodes and shares."""
    points = jnp.clip(points, nodes[0], nodes[-1])
    cells = jnp.searchsorted(nodes, points)
    targets = jnp.clip(cells - 2, 0, nodes.size - 4)[..., None] + jnp.arange(4)
    return targets, chances[..., None] * lagrange_weights(nodes[targets], points)


def periodic_weights(nodes: Nodes, points: Outcomes, chances: Outcomes) -> Nodes:
    """The stationary law of a chain that moves from each node to `points`."""
    size, (targets, shares) = nodes.size, cubic_shares(nodes, points, chances)
    origins = jnp.arange(size)[:, None, None]
    moves = jnp.zeros((size, size), nodes.dtype).at[targets, origins].add(shares)
    # A slight leak keeps the system regular where several laws are stationary.
    staying = (1 + 8 * jnp.finfo(nodes.dtype).eps) * jnp.eye(size, dtype=nodes.dtype)
    weights = jnp.linalg.solve(staying - moves + 1 / size, jnp.full_like(nodes, 1 / size))
    return weights / weights.sum()


def plane_rates(
    axes: Float[Array, "2 nodes"],
    drift: Float[Array, "rows columns 2"],
    covariance: Float[Array, "rows columns 2 2"],
) -> Stencil:
    """Central differences on nine points. With correlation two corners' rates are negative."""
    back, forth = (r.T for r in jump_rates(axes[0], drift[..., 0].T, covariance[..., 0, 0].T))
    left, right = jump_rates(axes[1], drift[..., 1], covariance[..., 1, 1])
    reach = jnp.pad(1 / (axes[:, 2:] - axes[:, :-2]), ((0, 0), (1, 1)))
    corner = covariance[..., 0, 1] * reach[0][:, None] * reach[1]
    leaving = -(back + forth + left + right)
    return jnp.array([[corner, back, -corner], [left, leaving, right], [-corner, forth, corner]])


def plane_weights(rates: Stencil, mode: Array) -> Table:
    """The stationary law, given the flat index of a node that holds mass.

    Killing the chain at that node and feeding it there keeps the law and makes the system regular.
    """
    source = jnp.zeros(rates[1, 1].size, rates.dtype).at[mode].set(1).reshape(rates[1, 1].shape)
    killing = -jax.lax.stop_gradient(rates[1, 1]) * source
    weights = solve_banded(_occupation_bands(rates, killing), source)
    return weights / weights.sum()


def plane_weights_from_corners(rates: Stencil, slow: Array) -> Float[Array, "rows columns 2"]:
    """The laws long after starting in the lowest and in the highest corner. `slow` is a rate."""
    sources = (
        jnp.zeros((*rates[1, 1].shape, 2), rates.dtype).at[0, 0, 0].set(1).at[-1, -1, 1].set(1)
    )
    eps = jnp.finfo(rates.dtype).eps
    solve = factorised(_occupation_bands(rates, slow * eps**0.5 - 4 * eps * rates[1, 1]))

    def advance(_: int, weights: Array) -> Array:
        weights = jax.vmap(solve, -1, -1)(weights)
        return weights / weights.sum((0, 1))

    return jax.lax.fori_loop(0, 3, advance, sources)


def _occupation_bands(rates: Stencil, killing: Table) -> Bands:
    """killing − generatorᵀ, whose inverse gives the time spent at each node from a source."""
    rates = -rates.at[1, 1].add(-killing)
    return transposed({(a - 1, b - 1): rates[a, b] for a in range(3) for b in range(3)})
