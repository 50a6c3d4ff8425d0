"""The one sequence of controls that is best on average over a batch of periodic problems:

    maximise   mean over problems of  Σ β^t reward(x_t, u_t)  +  β^T terminal_reward(x_T)

Each problem follows its own state, so dynamic programming would need one state for each. The
search instead takes two steps, both linear in controls, periods and problems.

1. The best constant controls: a grid along each control, then gradient ascent in all together.
2. Each control's best sequence given the others, by a forward search over a lattice of values that
   keeps the best way to reach each value and state. It is global enough to find a cycle.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._numerics._loops import scan
from .._model import AbstractPeriodicModel
from ._plan_limits import Limits
from ._plan_parts import Controls, in_float32, mean_reward, over_problems, split, totals

# Values on the lattice in each period. An odd number keeps the best so far in the middle.
_LEVELS = 7
# Each pass narrows the lattice fourfold, so the last resolves 1/96 of the range.
_PASSES = 3
# Paths kept for the state that they reach, beside one for each value.
_STATE_BINS = 17
# Steps that halve at each overshoot reach about 1/1000 of the range in this many.
_ASCENT_STEPS = 20


def best_constant(
    problems: AbstractPeriodicModel, starts: Array, limits: Limits
) -> Float[Array, " n"]:
    """The best controls to hold in every period. `problems` and `starts` share a first axis."""
    low, high = limits.window(limits.last, 0)

    # Only the gradient's sign is used (Rprop), so controls need no common scale, and a kink or a
    # bound stops one control without slowing the rest.
    def climb(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, move = carry
        slope = jax.grad(lambda values: mean_reward(problems, starts, _held(values, limits)))(
            values
        )
        sign = jnp.sign(jnp.nan_to_num(slope))
        move = jnp.where(sign * move > 0, 1.2 * move, -0.5 * move)
        move = jnp.clip(move, (low - high) / 4, (high - low) / 4)
        return jnp.clip(values + jnp.abs(sign) * move, low, high), move

    spread = np.linspace(0, 1, _LEVELS, dtype=low.dtype)[:, None]
    grid = low + (high - low) * spread
    values = _best_option(problems, starts, limits, grid, jnp.clip(limits.last, low, high))
    values, _ = jax.lax.fori_loop(0, _ASCENT_STEPS, climb, (values, (high - low) / _LEVELS / 2))
    return values


def nearby_constant(
    problems: AbstractPeriodicModel, starts: Array, limits: Limits, values: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The best allowed constants near `values`, which may come from a simpler problem."""
    reach = np.array([0, -1, 1, -2, 2, -5, 5], values.dtype)[:, None]
    nearby = values + reach * jnp.maximum((limits.high - limits.low) / 100, limits.step / 2)
    # Ties go to the first option, so a control that does not matter stays where it is.
    return _best_option(problems, starts, limits, jnp.vstack([limits.last, nearby]), values)


def _held(values: Float[Array, " n"], limits: Limits) -> Controls:
    return jnp.broadcast_to(values, (limits.lowest_ratio.shape[-1], len(values)))


def _best_option(
    problems: AbstractPeriodicModel,
    starts: Array,
    limits: Limits,
    options: Float[Array, "options n"],
    others: Float[Array, " n"],
) -> Float[Array, " n"]:
    """For each control, the best of some constants while the other controls are held."""
    options = limits.nearest(options, limits.last, 0)
    sequences = jax.vmap(lambda option: _held(option, limits).T, out_axes=1)(options)
    earned = eqx.filter_vmap(totals)(split(problems, starts, _held(others, limits)), sequences)
    return options[jnp.argmax(earned.mean(-1), axis=1), np.arange(len(others))]


def best_sequence(
    problems: AbstractPeriodicModel,
    starts: Array,
    limits: Limits,
    first: Controls,
    pinned: ArrayLike = 0,
    most_free: int | None = None,
) -> Controls:
    """The best sequence. It never earns less than `first`, which should end on the best constant.

    The first `pinned` periods stay as they are. If at most `most_free` controls are not held, the
    search takes time in proportion to that number.
    """
    constant = first[-1]
    low, high, size = limits.low, limits.high, len(constant)
    fixed = jnp.where(jnp.arange(len(first)) < pinned, first.T, jnp.nan)
    offsets = np.arange(_LEVELS, dtype=low.dtype) - _LEVELS // 2

    free = jnp.argsort(limits.is_held)[:most_free]
    searched = lambda tree: jax.tree.map(lambda field: field[free], tree) if most_free else tree

    def improve(depth: Array, controls: Controls) -> Controls:
        spacing = jnp.maximum((high - low) / (_LEVELS - 1) / 4.0**depth, limits.step)
        corridor = controls.T[..., None] + spacing[:, None, None] * offsets
        # The first lattice spans the whole range, with the constant in place of its nearest value.
        whole = ((low + high) / 2)[:, None] + ((high - low) / (_LEVELS - 1))[:, None] * offsets
        distance = jnp.abs(whole - constant[:, None]).at[:, [0, -1]].set(jnp.inf)
        is_nearest = jnp.argmin(distance, axis=1)[:, None] == np.arange(_LEVELS)
        whole = jnp.where(is_nearest, constant[:, None], whole)
        lattice = jnp.where(depth == 0, whole[:, None], corridor)

        alone = split(problems, starts, controls)
        found = eqx.filter_vmap(_best_path)(*searched((alone, lattice, limits, fixed)))
        found = controls.T.at[free].set(found) if most_free else found
        before, after = eqx.filter_vmap(totals)(alone, jnp.stack([controls.T, found], 1)).mean(-1).T
        gain = jnp.where(limits.is_held | ~(after > before), 0, after - before)
        if size == 1:
            return jnp.where(gain > 0, found.T, controls)
        # Changes that each gain alone may clash, so only the best few may be made.
        rank = jnp.argsort(jnp.argsort(-gain))
        counts = np.array([0, 1, max(size // 3, 1), size])[:, None]
        options = jnp.where(((rank < counts) & (gain > 0))[:, None], found.T, controls)
        earned = jax.vmap(lambda option: mean_reward(problems, starts, option))(options)
        return options[jnp.argmax(earned)]

    return jax.lax.fori_loop(0, _PASSES, improve, first)


def _best_path(
    alone: Any, lattice: Float[Array, "periods levels"], limits: Limits, fixed: Array
) -> Float[Array, " periods"]:
    """One control's best path through a lattice, by dynamic programming forwards in time.

    Of all ways to go on, it keeps the best for each value and for each bin of the mean state.
    Paths are compared by their reward so far plus the terminal reward of their states.
    """
    periods, levels = lattice.shape
    kept, alone = levels + _STATE_BINS, in_float32(alone)

    def advance(carry: tuple[Any, Array, Array], period: Array) -> tuple[tuple, tuple]:
        states, earned, last = carry
        wanted = lattice[period][:, None]
        values = limits.nearest(wanted, last, period)  # [level, path]
        values = jnp.where(jnp.isnan(fixed[period]), values, fixed[period])

        def step(one: Any, state: Any, value: Array) -> tuple[Any, Array, Array, Array]:
            following, reward = in_float32(one.step(state, value, period))
            outlook = reward + one.worth(following, period + 1)
            return following, reward, outlook, jax.tree.leaves(following)[0].sum()

        # Without the barrier XLA works the limits out again for each problem, one at a time.
        tried = jax.lax.optimization_barrier(in_float32(values))
        arrive = lambda state, value: over_problems(
            lambda x: step(x[0], x[1], value), (alone, state)
        )
        states, *figures = jax.vmap(jax.vmap(arrive), (None, 0))(states, tried)
        reward, outlook, place = (figure.mean(-1).astype(values.dtype) for figure in figures)
        # Where limits keep a value out of reach, the paths that come closest compete for it.
        miss = jnp.abs(values - wanted)
        reaches = miss <= miss.min(axis=1, keepdims=True) + 1e-6 * wanted
        by_value = reaches & np.eye(levels, dtype=bool)[..., None]
        score = jnp.nan_to_num(earned + outlook, nan=-jnp.inf).ravel()
        for_value = _best_in_each(by_value.reshape(levels, -1).T, score[:, None])
        chosen = jnp.concatenate([for_value, _frontier(place.ravel(), score)])
        pick = lambda field: jax.lax.collapse(field, 0, 2)[chosen]
        states, earned, value = jax.tree.map(pick, (states, earned + reward, values))
        return (states, earned, value), (chosen % kept, value, score[chosen])

    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (kept, *x.shape)), alone.start)
    first = starts, jnp.zeros(kept, lattice.dtype), jnp.full(kept, limits.last)
    _, (parents, values, scores) = jax.lax.scan(advance, first, jnp.arange(periods))
    back = lambda at, period: (period[0][at], period[1][at])
    return scan(back, jnp.argmax(scores[-1]), (parents, values), reverse=True)[1]


def _frontier(place: Float[Array, " paths"], score: Float[Array, " paths"]) -> Array:
    """For each bin of `place`, the path that stands highest above the trend of the best scores.

    The highest score alone would always lie at a bin's cheap end, and slow climbs would be lost.
    """
    share = (place - place.min()) / (jnp.ptp(place) + jnp.finfo(place.dtype).tiny)
    bins = np.arange(_STATE_BINS)
    inside = jnp.round(share * (_STATE_BINS - 1))[:, None] == bins
    best = _best_in_each(inside, score[:, None])
    # The first and last bins are never empty.
    is_filled = inside[best, bins]
    below = jnp.max(jnp.where(is_filled & (bins < bins[:, None]), bins, 0), axis=1)
    above = jnp.min(jnp.where(is_filled & (bins > bins[:, None]), bins, bins[-1]), axis=1)
    rise, run = (field[best[above]] - field[best[below]] for field in (score, share))
    slope = jnp.nan_to_num(rise / run, posinf=0, neginf=0)
    return _best_in_each(inside, score[:, None] - slope * share[:, None])


def _best_in_each(inside: Bool[Array, "paths sets"], score: Array) -> Int[Array, " sets"]:
    """The first path with the highest score in each set. `argmax` takes five times as long."""
    score, paths = jnp.where(inside, score, -jnp.inf), np.arange(len(inside), dtype=score.dtype)
    is_best = score == score.max(axis=0)
    return jnp.min(jnp.where(is_best, paths[:, None], paths[-1]), axis=0).astype(int)
