"""The minimum of a negative log-likelihood within a box.

BFGS runs until it stalls or converges. The exact Hessian, which the standard errors need anyway,
then confirms the minimum or restarts it. optimistix's own `BFGS` takes no bounds and no starting
Hessian, and estimates often lie on a bound, as a volatility of 0 does; so the step is ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Int

from .._arrays import Scalar, tree_where
from .._numerics._small_systems import invert
from ._curvature import Box, Curvature, Square, Vector, curvature

# No step scales a parameter by more than exp(this): a likelihood is flat far out in a rate.
_LONGEST_LOG_STEP = 1.0
# A change of the log-likelihood that no inference would notice.
_NEGLIGIBLE = 1e-3
# At a kink, or through a grid solver, the gradient need not vanish. A search that can get no
# further has succeeded if it expects to gain less than this: a third of a standard error.
_GAIN_AT_A_KINK = 0.05


class Minimum(NamedTuple):
    point: Vector
    cost: Scalar
    gradient: Vector
    hessian: Square
    shape: Curvature
    steps: Int[Array, ""]
    stalled: Bool[Array, ""]

    def is_sharp(self, box: Box) -> Bool[Array, ""]:
        return 2 * self.shape.gain <= box.tolerance**2

    def converged(self, box: Box) -> Bool[Array, ""]:
        # A direction that curves down but leads nowhere is reported as unidentified instead.
        gain = self.shape.gain - jnp.any(self.shape.escape != 0) / 2
        return self.is_sharp(box) | (self.stalled & (gain <= _GAIN_AT_A_KINK))


def hessian_of(cost: Callable[[Vector], Scalar], point: Vector) -> Square:
    """Row by row, so that memory stays that of a gradient."""
    row = lambda unit: jax.jvp(jax.grad(cost), (point,), (unit,))[1]
    rows = jax.lax.map(row, jnp.eye(point.size, dtype=point.dtype))
    return (rows + rows.T) / 2


def minimise(cost: Callable[[Vector], Scalar], start: Vector, box: Box, max_steps: int) -> Minimum:
    """While the other coordinates are far off, a logarithm can stray to where it has no effect and
    no gradient to bring it back. It then gets a second chance from its start."""

    def strayed(found: Minimum) -> Array:
        return box.logged & ~found.shape.identified & (jnp.abs(found.point - start) > 1)

    def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        count, best = state
        found = _descend(cost, jnp.where(strayed(best), start, best.point), box, max_steps)
        better = (count == 0) | (found.cost < best.cost - _NEGLIGIBLE)
        steps = best.steps + found.steps
        return count + 1, tree_where(better, found, best)._replace(steps=steps)

    def wanted(state: tuple[Array, Minimum]) -> Array:
        count, best = state
        return (count == 0) | ((count == 1) & jnp.any(strayed(best)))

    return jax.lax.while_loop(wanted, attempt, (jnp.zeros((), int), _unexplored(start)))[1]


def _unexplored(start: Vector) -> Minimum:
    zeros, flags = jnp.zeros_like(start), jnp.zeros(start.shape, bool)
    blank = Curvature(flags, jnp.diag(zeros), jnp.diag(zeros), flags, zeros, zeros[0])
    return Minimum(start, zeros[0], zeros, blank.inverse, blank, jnp.zeros((), int), flags[0])


def _descend(cost: Callable[[Vector], Scalar], start: Vector, box: Box, max_steps: int) -> Minimum:
    def unfinished(found: Minimum) -> Array:
        usable = jnp.isfinite(found.cost) & jnp.isfinite(found.shape.gain)
        going = usable & ~found.stalled & ~found.is_sharp(box) & (found.steps < max_steps)
        return (found.steps == 0) | going

    def one_round(last: Minimum) -> Minimum:
        options = {"box": box, "shape": last.shape, "informed": last.steps > 0}
        # BFGS needs a few steps for each coordinate to learn a Hessian. If this many do not
        # finish, the exact one is the better buy.
        patience = min(40 + 8 * start.size, max_steps)
        run = optx.minimise(
            lambda point, _: cost(point),
            _BoundedBFGS(),
            last.point,
            options=options,
            max_steps=patience,
            throw=False,
        )
        point, value, gradient = run.state.point, run.state.cost, run.state.gradient
        hessian = hessian_of(cost, point)
        wanted = jnp.minimum(last.shape.gain / 10, _NEGLIGIBLE)
        stalled = (last.steps > 0) & (last.cost - value < wanted)
        shape = curvature(point, gradient, hessian, box)
        steps = last.steps + run.stats["num_steps"]
        return Minimum(point, value, gradient, hessian, shape, steps, stalled)

    return jax.lax.while_loop(unfinished, one_round, _unexplored(start))


class _State(NamedTuple):
    """The best point so far, and the line along which the next trial lies."""

    point: Vector
    cost: Scalar
    gradient: Vector
    hessian: Square
    direction: Vector
    length: Scalar
    first: Bool[Array, ""]
    done: Bool[Array, ""]


class _BoundedBFGS(optx.AbstractMinimiser):
    """Projected BFGS with backtracking. Each step takes one value and gradient."""

    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable = optx.max_norm

    def init(self, fn: Any, y: Vector, args: Any, options: dict, *_: Any) -> _State:  # pyright: ignore
        zeros, yes = jnp.zeros_like(y), jnp.asarray(True)
        return _State(y, zeros[0], zeros, options["shape"].positive, zeros, zeros[0], yes, ~yes)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, fn: Any, y: Vector, args: Any, options: dict, state: _State, tags: Any
    ) -> tuple[Vector, _State, Any]:
        box = options["box"]
        trial = jnp.clip(state.point + state.length * state.direction, box.low, box.high)
        (cost, aux), gradient = jax.value_and_grad(fn, has_aux=True)(trial, args)
        move, rise = trial - state.point, cost - state.cost
        before, after = jnp.sum(state.gradient * move), jnp.sum(gradient * move)
        finite = jnp.isfinite(cost) & jnp.all(jnp.isfinite(gradient))
        # Near the minimum the values drown in rounding, but the slopes still tell progress.
        drowned = rise < _NEGLIGIBLE + 10 * box.rounding * jnp.abs(cost)
        flatter = jnp.abs(after) < -0.8 * before
        accepted = finite & ((rise < jnp.minimum(1e-4 * before, 0)) | (drowned & flatter))

        # With no Hessian yet, the first step changes each coordinate by a fraction of its size.
        guess = jnp.diag(jnp.maximum(2 * jnp.sum(jnp.abs(gradient) * box.size), 1) / box.size**2)
        hessian = jnp.where(options["informed"], state.hessian, guess)
        learned = _learn(state.hessian, move, gradient - state.gradient)
        hessian = jnp.where(state.first, hessian, learned)
        direction = _direction(trial, gradient, hessian, box)
        direction += jnp.where(state.first, options["shape"].escape, 0)
        longest = jnp.max(jnp.where(box.logged, jnp.abs(direction), 0))
        length = _LONGEST_LOG_STEP / jnp.maximum(longest, _LONGEST_LOG_STEP)
        # Stopping well within the tolerance lets the exact Hessian agree the first time.
        close = ~state.first & (-jnp.sum(gradient * direction) < box.tolerance**2 / 100)
        broken = ~(finite & jnp.all(jnp.isfinite(direction)))
        no = jnp.asarray(False)
        moved = _State(trial, cost, gradient, hessian, direction, length, no, close | broken)

        # The minimum of the parabola through what is known, within the usual safeguards.
        shrink = jnp.where(finite & (before < 0), -before / (2 * (rise - before)), 0.25)
        stuck = jnp.sum(move[:, None] * state.hessian * move) < box.tolerance**2 / 100
        stayed = state._replace(length=state.length * jnp.clip(shrink, 0.1, 0.5), done=stuck)
        state = tree_where(accepted | state.first, moved, stayed)
        return state.point, state, aux

    def terminate(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, fn: Any, y: Vector, args: Any, options: dict, state: _State, tags: Any
    ) -> tuple[Bool[Array, ""], optx.RESULTS]:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Vector, aux: Any, *_: Any) -> tuple[Vector, Any, dict]:  # pyright: ignore
        return y, aux, {}


def _learn(hessian: Square, move: Vector, change: Vector) -> Square:
    """The BFGS update, for a `change` of the gradient over a `move`."""
    expected = jnp.sum(hessian * move, axis=1)
    guessed, seen = jnp.sum(expected * move), jnp.sum(change * move)
    # Powell's damping keeps the matrix positive where the function curves down.
    share = jnp.where(seen < guessed / 5, 0.8 * guessed / (guessed - seen), 1)
    change = share * change + (1 - share) * expected
    seen = jnp.sum(change * move)
    # BFGS is slow to soften a matrix that is too stiff, as one from far off is (Al-Baali, 1998).
    soften = jnp.clip(seen / guessed, 0.2, 1)
    kept = soften * (hessian - expected[:, None] * expected / guessed)
    return jnp.where(guessed > 0, kept + change[:, None] * change / seen, hessian)


def _direction(point: Vector, gradient: Vector, hessian: Square, box: Box) -> Vector:
    """Newton's step. A coordinate that would cross its bound unaided goes to it (Bertsekas)."""
    # This term keeps one vague logarithm from using up the step, and vanishes at the minimum.
    hessian += jnp.diag(jnp.where(box.logged, jnp.abs(gradient) / _LONGEST_LOG_STEP, 0))
    alone = point - gradient / jnp.diagonal(hessian)
    free = (alone >= box.low) & (alone <= box.high) & (box.low < box.high)
    inverse, _ = invert(jnp.where(free[:, None] & free, hessian, jnp.diag(~free)))
    newton = -jnp.sum(inverse * gradient, axis=1)
    return jnp.where(free, newton, jnp.clip(alone, box.low, box.high) - point)
