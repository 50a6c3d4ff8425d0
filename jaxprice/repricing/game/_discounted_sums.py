"""Discounted sums along the chain that a pair of strategies induces.

Each solver is differentiated through its linear equation, never through its iterations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics._loops import steps_in_a_turn

# Up to this many unknowns a dense factorisation is affordable, and its time does not depend on
# the discount factor.
DENSE_UNKNOWNS = 3000
# Enough for float64 at a discount factor of 0.99998.
_MOST_TERMS = 2_000_000

Step = Callable[[Array, Array], Array]


def take(values: Array, index: Array) -> Array:
    """`values[index]` for places known to be on the grid."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_along_path(
    reward: Float[Array, " states"], successor: Int[Array, " states"], discount: Float[Array, ""]
) -> Float[Array, " states"]:
    """Solve v = reward + discount × v[successor], doubling the length summed at each pass."""
    negligible = jnp.finfo(reward.dtype).eps / 16

    def push(values: Array, index: Array) -> Array:
        return jnp.zeros_like(values).at[index].add(values)

    def by_doubling(move: Step) -> Callable[[object, Array], Array]:
        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            total, index, factor = state
            # A turn of the loop costs more than a pass.
            for _ in range(6 * steps_in_a_turn(2)):
                total, index, factor = (
                    total + factor * move(total, index),
                    take(index, index),
                    factor**2,
                )
            return total, index, factor

        unfinished = lambda state: (state[2] > negligible) & (state[2] < 1)
        return lambda _, terms: lax.while_loop(unfinished, double, (terms, successor, discount))[0]

    equation = lambda values: values - discount * take(values, successor)
    return lax.custom_linear_solve(equation, reward, by_doubling(take), by_doubling(push))


def sum_backwards(step: Step, rewards: Float[Array, "stages states"], last: Array) -> Array:
    """Every x[t] = rewards[t] + step(t, x[t + 1]), given the x after the last stage."""

    def back(later: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        now = stage[1] + step(stage[0], later)
        return now, now

    return lax.scan(back, last, (jnp.arange(len(rewards)), rewards), reverse=True)[1]


def sum_around_cycle(step: Step, rewards: Float[Array, "stages states"]) -> Array:
    """Solve x[t] = rewards[t] + step(t, x[t + 1]), where the first stage follows the last.

    `step` is linear, and takes a vector or the columns of a matrix.
    """
    stages, size = rewards.shape

    def lap(values: Array) -> Array:
        back = lambda later, stage: (step(stage, later), None)
        return lax.scan(back, values, jnp.arange(stages), reverse=True)[0]

    one_lap = rewards[0] if stages == 1 else sum_backwards(step, rewards, jnp.zeros(size))[0]
    if size <= DENSE_UNKNOWNS:
        first = jnp.linalg.solve(jnp.eye(size) - lap(jnp.eye(size)), one_lap)
    else:
        first = _sum_series(lap, one_lap)
    return first[None] if stages == 1 else sum_backwards(step, rewards, first)


def _sum_series(lap: Callable[[Array], Array], reward: Array) -> Array:
    """Solve x = reward + lap(x) term by term, in memory that is linear in the unknowns.

    Iterating x itself, as `fixed_point` does, can stall: around a price cycle, rounding leaves a
    change of up to ε / (1 − discount) for ever. The terms shrink to nothing.
    """
    negligible = jnp.finfo(reward.dtype).eps / 16

    def by_terms(apply: Callable[[Array], Array]) -> Callable[[object, Array], Array]:
        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            total, term, count = state
            return (jnp.abs(term).max() > negligible * jnp.abs(total).max()) & (count < _MOST_TERMS)

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            term = apply(state[1])
            return state[0] + term, term, state[2] + 1

        def solve(_: object, terms: Array) -> Array:
            total, _, count = lax.while_loop(unfinished, add, (terms, terms, jnp.array(0)))
            return jnp.where(count < _MOST_TERMS, total, jnp.nan)

        return solve

    transposed = lambda values: jax.vjp(lap, jnp.zeros_like(values))[1](values)[0]
    equation = lambda values: values - lap(values)
    return lax.custom_linear_solve(equation, reward, by_terms(lap), by_terms(transposed))
