"""Policy iteration with no horizon, and backward recursion with one.

A value is held as a level and a spline. The level grows as 1 / discount_rate, and keeping it apart
keeps the spline's digits. Stopping compares whole values, so there the level is 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._implicit import implicit, without_gradient
from ..._numerics._krylov import solve_near_identity
from .._accuracy import usual_size
from .._solution import Scalar
from ._bellman import Bellman, Coefficients, Moves, Nodal

# Up to this many nodes a dense solve is quicker than an iterative one, and takes 3 MB.
_MOST_DENSE = 600
# From a monotone answer, the accurate iteration settles in three to five steps if it ever will.
_MOST_SHARP_STEPS = 12


class Continuation(eqx.Module):
    """The next period's value, as level + spline, for each period; or for all, if stationary."""

    levels: Float[Array, " periods"]
    coefficients: Float[Array, "periods coefficients"]
    is_stationary: bool = eqx.field(static=True)

    def at(self, time: Scalar) -> tuple[Scalar, Coefficients]:
        if self.is_stationary:
            return self.levels[0], self.coefficients[0]
        period = jnp.clip(period_of(time).astype(int), 0, self.levels.size - 1)
        return self.levels[period], self.coefficients[period]


def period_of(time: Scalar) -> Scalar:
    return jnp.floor(time + 1e-3)


class Solved(NamedTuple):
    """A solution on one grid. `level` and `values` are those of time 0.

    Attributes:
        found: The search's result at each node, for each period.
        controls: The controls that those stand for.
        hopeless: Where no control has a finite worth.
        sharp: Whether the spline is the accurate one, and not the monotone one.
    """

    continuation: Continuation
    level: Scalar
    values: Nodal
    found: Float[Array, "periods nodes *control"]
    controls: Float[Array, "periods nodes *control"]
    hopeless: Bool[Array, "periods nodes"]
    sharp: Bool[Array, ""]
    settled: Bool[Array, ""]
    steps: Int[Array, ""]


class System(NamedTuple):
    """x − discount · E x′ under one policy.

    Where there is an `anchor`, x is the value less that at the anchor node, whose own slot holds
    the reward per period that the level is worth. That stays well conditioned as the discount
    factor nears 1.
    """

    bellman: Bellman
    moves: Moves
    sharp: Any
    anchor: Bool[Array, " nodes"]

    def apply(self, unknowns: Nodal) -> Nodal:
        relative, flow = split(unknowns, self.anchor)
        ahead = self.moves.expected(self.bellman.grid.fit(relative, self.sharp))
        return relative + flow - self.bellman.discount_factor * ahead

    def solve(self, target: Nodal, sizes: Nodal, digits: float, transpose: bool = False) -> Nodal:
        grid = self.bellman.grid
        if grid.size <= _MOST_DENSE:
            identity = jnp.eye(grid.size, dtype=target.dtype)
            moves = jnp.zeros((grid.size, grid.coefficients), target.dtype)
            moves = jax.vmap(lambda row, *terms: row.at[terms[0]].add(terms[1]))(moves, *self.moves)
            matrix = identity - self.bellman.discount_factor * grid.on_values(moves, self.sharp)
            # In units of each node's size, so that a pole at a floor cannot mislead the pivoting.
            matrix = jnp.where(self.anchor, 1, matrix) * sizes / sizes[:, None]
            if transpose:
                return jnp.linalg.solve(matrix.T, target * sizes) / sizes
            return jnp.linalg.solve(matrix, target / sizes) * sizes

        def iterate(apply: Callable[[Nodal], Nodal], right: Nodal, sizes: Nodal) -> Nodal:
            return solve_near_identity(lambda x: x - apply(x), right, sizes, digits)

        if transpose:
            return iterate(lambda x: jax.linear_transpose(self.apply, x)(x)[0], target, 1 / sizes)
        forward = lambda apply, right: iterate(apply, right, sizes)
        backward = lambda apply, right: iterate(apply, right, 1 / sizes)
        return jax.lax.custom_linear_solve(self.apply, target, forward, backward)


def split(unknowns: Nodal, anchor: Array) -> tuple[Nodal, Scalar]:
    return jnp.where(anchor, 0, unknowns), jnp.sum(unknowns, where=anchor)


def anchor_of(bellman: Bellman, wanted: Array) -> Bool[Array, " nodes"]:
    middle = jnp.argmax(2 * jnp.cumsum(wanted) >= wanted.sum())
    return (jnp.arange(wanted.size) == middle) & (not bellman.can_stop)


def sizes_of(values: Nodal, wanted: Array) -> Nodal:
    values = jax.lax.stop_gradient(values)
    return jnp.abs(values) + usual_size(values, wanted)


def iterate_policies(
    bellman: Bellman,
    wanted: Array,
    guess: tuple[Scalar, Nodal, Array],
    sharp: Any,
    max_steps: int,
    accuracy: float,
) -> Solved:
    """From a `guess` at the level, the values and the controls, until a step is below `accuracy`.

    The monotone iteration always converges. Its answer starts the accurate one, and is finished
    instead if that does not converge too. A search over several controls is hasty until the value
    has nearly settled.
    """
    frozen, guess = without_gradient((bellman, guess))
    grid, anchor = frozen.grid, anchor_of(frozen, wanted)
    interest = -jnp.expm1(-jnp.asarray(bellman.problem.discount_rate, guess[1].dtype))
    accuracy = max(accuracy, float(jnp.finfo(interest.dtype).eps) ** 0.65)

    def improve(last: dict[str, Array]) -> dict[str, Array]:
        (relative, flow), sharp = split(last["unknowns"], anchor), last["stage"] == 1
        following = grid.fit(relative, sharp)
        slack = accuracy / 100 * (interest * sizes_of(relative, wanted) + jnp.abs(flow))
        found = frozen.sweep(following, last["found"], slack, last["hasty"])
        worths, controls, hopeless = frozen.backed_up(following, found)
        system = System(frozen, frozen.moves(controls, following), sharp, anchor)
        sizes = sizes_of(worths, wanted) + jnp.abs(flow)
        change = system.solve(worths - relative - flow, sizes, 1e-6)
        step, stage, count = jnp.max(jnp.abs(change) / sizes), last["stage"], last["count"] + 1
        settled = step <= jnp.where(stage == 0, max(accuracy, 1e-3), accuracy)
        # A search's own rounding may keep the last digits moving.
        settled |= (step < 30 * accuracy) & (step > last["step"] / 2)
        settled &= (stage == 0) | ~last["hasty"]
        failed = sharp & ~settled & ((count >= _MOST_SHARP_STEPS) | ~jnp.isfinite(step))
        closing = (stage > 0) & ((step < 0.01) | (count >= _MOST_SHARP_STEPS // 3))
        onward = ((stage == 0) & (settled | (2 * count >= max_steps))) | failed
        unknowns = jnp.where(failed, last["monotone"], last["unknowns"] + change)
        return {
            "unknowns": unknowns,
            "monotone": jnp.where(sharp, last["monotone"], unknowns),
            "found": found,
            "controls": controls,
            "hopeless": hopeless,
            "hasty": last["hasty"] & ~closing,
            "stage": stage + onward,
            "count": jnp.where(onward, 0, count),
            "steps": last["steps"] + 1,
            "step": jnp.where(onward, jnp.inf, step),
            "settled": settled & (stage > 0),
        }

    level, values, controls = guess
    shift = jnp.sum(values, where=anchor)
    first = jnp.where(anchor, (level + shift) * jax.lax.stop_gradient(interest), values - shift)
    start = {"unknowns": first, "monotone": first, "found": controls, "controls": controls}
    start |= {
        "hopeless": values != values,
        "hasty": jnp.array(bool(bellman.problem.control_shape) and bellman.controls is None),
        "stage": jnp.asarray(sharp, int),
        "settled": jnp.array(False),
    }
    start |= {"count": jnp.array(0), "steps": jnp.array(0), "step": jnp.full_like(shift, jnp.inf)}
    going = lambda now: ~now["settled"] & (now["steps"] < max_steps) & ~jnp.isnan(now["step"])
    end = jax.lax.while_loop(going, improve, start)

    sharp = end["stage"] == 1
    args = bellman, end["found"], sharp, anchor, wanted
    relative, flow = split(implicit(end["unknowns"], args, _error, _solve_jacobian), anchor)
    level, seen = flow / interest, (end[name][None] for name in ("found", "controls", "hopeless"))
    continuation = Continuation(level[None], bellman.grid.fit(relative, sharp)[None], True)
    return Solved(continuation, level, relative, *seen, sharp, end["settled"], end["steps"])  # pyright: ignore


def _error(unknowns: Nodal, args: tuple) -> Nodal:
    bellman, found, sharp, anchor, _ = args
    relative, flow = split(unknowns, anchor)
    return relative + flow - bellman.backed_up(bellman.grid.fit(relative, sharp), found)[0]


def _solve_jacobian(unknowns: Nodal, args: tuple, target: Nodal) -> Nodal:
    """By the envelope theorem, the Jacobian is the best policy's own system."""
    bellman, found, sharp, anchor, wanted = args
    following = bellman.grid.fit(split(unknowns, anchor)[0], sharp)
    moves = bellman.moves(bellman.backed_up(following, found)[1], following)
    return System(bellman, moves, sharp, anchor).solve(target, sizes_of(unknowns, wanted), 1e-11)


def recurse(bellman: Bellman, wanted: Array, periods: int) -> Solved:
    anchor, nodes = anchor_of(bellman, wanted), bellman.nodes()

    def step_back(carry: tuple[Scalar, Nodal, Array], period: Array) -> tuple[Any, Any]:
        (level, values, guesses), now = carry, bellman.at(period)
        middle = jnp.sum(values, where=anchor)
        following = now.grid.fit(values - middle, True)
        found = now.sweep(following, guesses, 1e-9 * sizes_of(values - middle, wanted))
        values, controls, hopeless = now.backed_up(following, found)
        earlier = now.discount_factor * (level + middle), values, found
        return earlier, (level + middle, following, found, controls, hopeless)

    terminal = jax.vmap(bellman.problem.terminal_reward)(nodes).astype(nodes.dtype)
    guesses = jnp.zeros(terminal.shape + bellman.problem.control_shape, nodes.dtype)
    start = jnp.zeros((), nodes.dtype), terminal, guesses
    (level, values, _), (levels, coefficients, *seen) = jax.lax.scan(
        step_back, start, jnp.arange(periods), reverse=True
    )
    yes, continuation = jnp.array(True), Continuation(levels, coefficients, False)
    return Solved(continuation, level, values, *seen, yes, yes, jnp.array(periods))  # pyright: ignore
