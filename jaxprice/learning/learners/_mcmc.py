"""Run Markov chains side by side, imputing missing data between their sweeps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from ...simulation._noise import seed_from, threefry, to_normals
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


def _pairs(key: PRNGKeyArray, shape: tuple[int, int]) -> Complex[Array, " pairs"]:
    """Standard normals, two to a complex number, by the simulator's generator, which is faster."""
    blocks = jnp.arange(-(-math.prod(shape) // 2), dtype=jnp.uint32)
    first, second = seed_from(jax.random.key_data(key))
    words = threefry((first, second), (blocks, jnp.uint32(0)))
    return lax.complex(*to_normals(*words, jnp.result_type(float)))


def _unpaired(pairs: Complex[Array, " pairs"], shape: tuple[int, int]) -> Array:
    return jnp.concatenate([pairs.real, pairs.imag])[: math.prod(shape)].reshape(shape)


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
    discarded, shape = sweeps - kept * thinning, (chains, kernel.normals)
    guess, counted = first_guess(series), informative(series)
    # Moments are taken about the first guess, so that known values stay exact.
    origin = report(series, guess)

    def fill(index: Array, state: State, filled: Filled, shift: State, square: State) -> tuple:
        wanted = chains, guess.prices.size + guess.gaps.size
        normals = _unpaired(_pairs(keys[index, 1], wanted), wanted)
        filled = jax.vmap(impute, (None, 0, 0, 0, 0))(
            series, filled, state["sensitivity"], state["observation_variance"], normals
        )
        moved = jax.tree.map(jnp.subtract, jax.vmap(report, (None, 0))(series, filled), origin)
        weight = jnp.where(index >= discarded, 1 / (chains * kept * thinning), 0)
        shift = jax.tree.map(lambda total, new: total + weight * new.sum(0), shift, moved)
        square = jax.tree.map(lambda total, new: total + weight * (new**2).sum(0), square, moved)
        return filled, shift, square

    def step(index: Array, carry: tuple) -> tuple:
        state, draws, imputation, pairs = carry
        filled = imputation[0]
        # The first guess at the missing data is too crude to learn from.
        used = jnp.where(index == 0, series.observed, counted)
        gaps, changes = jnp.where(used, filled.gaps, 0), jnp.where(used, filled.changes, 0)
        state = jax.vmap(kernel.sweep, (0, 0, 0, None, 0))(
            state, gaps, changes, used.sum(), _unpaired(pairs, shape)
        )
        imputation = lax.cond(
            incomplete, lambda: fill(index, state, *imputation), lambda: imputation
        )
        # A sweep that is not kept is overwritten by the next one that is.
        slot = (jnp.maximum(index - discarded, 0) // thinning).astype(jnp.uint32)
        write = lambda store, new: lax.dynamic_update_index_in_dim(store, new, slot, 1)
        # Made a sweep ahead, both normals of a pair come from one of XLA's loops.
        return state, jax.tree.map(write, draws, state), imputation, _pairs(keys[index, 0], shape)

    first, second = jax.vmap(lambda key: _pairs(key, shape))(jax.random.split(keys[-1, 0]))
    state = jax.vmap(kernel.start)(_unpaired(first, shape))
    draws = jax.tree.map(lambda x: jnp.zeros((chains, kept, *x.shape[1:]), x.dtype), state)
    filled = jax.tree.map(lambda value: jnp.tile(value, (chains, 1)), guess)
    zeros = jax.tree.map(jnp.zeros_like, origin)
    _, draws, (_, shift, square), _ = lax.fori_loop(
        0, sweeps, step, (state, draws, (filled, zeros, zeros), second)
    )
    variance = jax.tree.map(lambda mean, square: jnp.maximum(square - mean**2, 0), shift, square)
    return draws, jax.tree.map(jnp.add, origin, shift), variance
