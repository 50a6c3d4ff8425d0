"""Run Markov chains side by side, imputing missing data between their sweeps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ._imputation import Filled, first_guess, impute, informative, report
from ._series import Series

State = dict[str, Array]


class Kernel(NamedTuple):
    """How a chain starts and moves. Each function ends with `normals` standard normal numbers.

    `sweep` takes a state, the gaps, the changes, and the number of days that count.
    """

    start: Callable[[Array], State]
    sweep: Callable[[State, Array, Array, Array, Array], State]
    normals: int


class Schedule(NamedTuple):
    chains: int
    sweeps: int
    kept: int
    thinning: int


def run_chains(
    kernel: Kernel,
    schedule: Schedule,
    series: Series,
    incomplete: Bool[Array, ""],
    keys: PRNGKeyArray,
) -> tuple[State, State, State]:
    """The draws, `[chain, draw]`, and the posterior mean and variance of the data.

    `keys` has a pair for each sweep, and a last pair whose first key starts the chains.
    """
    chains, sweeps, kept, thinning = schedule
    discarded = sweeps - kept * thinning
    guess, counted = first_guess(series), informative(series)
    # Moments are taken about the first guess, so that known values stay exact.
    origin = report(series, guess)

    def fill(index: Array, state: State, filled: Filled, shift: State, square: State) -> tuple:
        normals = jax.random.normal(keys[index, 1], (chains, guess.prices.size + guess.gaps.size))
        filled = jax.vmap(impute, (None, 0, 0, 0, 0))(
            series, filled, state["sensitivity"], state["observation_variance"], normals
        )
        moved = jax.tree.map(jnp.subtract, jax.vmap(report, (None, 0))(series, filled), origin)
        weight = jnp.where(index >= discarded, 1 / (chains * kept * thinning), 0)
        shift = jax.tree.map(lambda total, new: total + weight * new.sum(0), shift, moved)
        square = jax.tree.map(lambda total, new: total + weight * (new**2).sum(0), square, moved)
        return filled, shift, square

    def step(index: Array, carry: tuple) -> tuple:
        state, draws, imputation = carry
        filled = imputation[0]
        # The first guess at the missing data is too crude to learn from.
        used = jnp.where(index == 0, series.observed, counted)
        gaps, changes = jnp.where(used, filled.gaps, 0), jnp.where(used, filled.changes, 0)
        normals = jax.random.normal(keys[index, 0], (chains, kernel.normals))
        state = jax.vmap(kernel.sweep, (0, 0, 0, None, 0))(
            state, gaps, changes, used.sum(), normals
        )
        imputation = lax.cond(
            incomplete, lambda: fill(index, state, *imputation), lambda: imputation
        )
        # A sweep that is not kept is overwritten by the next one that is.
        slot = (jnp.maximum(index - discarded, 0) // thinning).astype(jnp.uint32)
        write = lambda store, new: lax.dynamic_update_index_in_dim(store, new, slot, 1)
        return state, jax.tree.map(write, draws, state), imputation

    state = jax.vmap(kernel.start)(jax.random.normal(keys[-1, 0], (chains, kernel.normals)))
    draws = jax.tree.map(lambda x: jnp.zeros((chains, kept, *x.shape[1:]), x.dtype), state)
    filled = jax.tree.map(lambda value: jnp.tile(value, (chains, 1)), guess)
    zeros = jax.tree.map(jnp.zeros_like, origin)
    _, draws, (_, shift, square) = lax.fori_loop(
        0, sweeps, step, (state, draws, (filled, zeros, zeros))
    )
    variance = jax.tree.map(lambda mean, square: jnp.maximum(square - mean**2, 0), shift, square)
    return draws, jax.tree.map(jnp.add, origin, shift), variance
