from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import as_box, as_float, optional_array
from ..._errors import InputError
from ..._numerics._implicit import implicit, without_gradient
from ..._numerics._maximise import with_derivatives
from ..._numerics._splines import SplineGrid
from ..._results import RESULTS
from .._model import AbstractPeriodicModel, AbstractProblem
from .._search import ControlSearch
from .._solution import Horizon, Scalar, Solution, make_solution
from .._solver import AbstractSolver

_Values = Float[Array, " nodes"]
_Coefficients = Float[Array, " nodes+2"]


class DynamicProgramming(AbstractSolver):
    """Solves a periodic problem with one state and one control, on a grid of states.

    The search over controls is global, so it finds high-low cycles. With no horizon it uses policy
    iteration, whose cost does not grow as the discount factor nears 1. With a horizon it recurses
    backwards. Values between nodes are cubic splines.

    Attributes:
        nodes: The number of states on the grid.
        controls: The only controls allowed, such as a list of prices; those outside the problem's
            bounds are left out. By default any control within the bounds.
        candidates: The number of evenly spaced controls from which the search starts.
        domain: `(low, high)`, in place of the problem's `state_bounds`.
        tolerance: The largest `residual` that counts as success. That is the Bellman error
            between the nodes, as a share of the largest reward in one period.
        max_steps: The most policy iterations.
    """

    _: KW_ONLY
    nodes: int = eqx.field(static=True, default=256)
    controls: Float[Array, " controls"] | None = eqx.field(converter=optional_array, default=None)
    candidates: int = eqx.field(static=True, default=96)
    domain: Float[Array, " 2"] | None = eqx.field(converter=optional_array, default=None)
    tolerance: Scalar = eqx.field(converter=as_float, default=5e-3)
    max_steps: int = eqx.field(static=True, default=60)

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        if not isinstance(problem, AbstractPeriodicModel):
            raise InputError(
                "`DynamicProgramming` needs a periodic problem. In continuous time, use "
                "`FiniteDifference` or `Collocation`."
            )
        if problem.state_shape or problem.control_shape:
            raise InputError(
                "`DynamicProgramming` needs a state and a control of shape (). For more, use "
                "`PolicyGradient`."
            )
        if self.nodes < 8 or self.candidates < 3:
            raise InputError("`DynamicProgramming` needs at least 8 `nodes` and 3 `candidates`.")
        if self.controls is not None and (self.controls.ndim != 1 or not self.controls.size):
            raise InputError("`controls` must be a flat list of at least one control.")

        wanted = as_box(problem.state_bounds) if self.domain is None else tuple(self.domain)
        low, high = without_gradient(wanted)
        floor, ceiling = without_gradient(as_box(problem.state_limits()))
        # The margin keeps the grid's ends, where the value is cut off, away from what is wanted.
        width = high - low
        first, last = jnp.maximum(floor, low - 3 * width), jnp.minimum(ceiling, high + 3 * width)
        grid = SplineGrid(first, last, (low + high) / 2, width / 2, self.nodes)
        bellman = _Bellman(problem, self.controls, self.candidates, grid=grid)
        if horizon is None:
            continuation, steps = _iterate_policies(bellman, self.max_steps)
        else:
            continuation, steps = _recurse(bellman, int(horizon)), jnp.asarray(horizon)
        residual, result = _examine(without_gradient((bellman, continuation)), low, high)
        missed = (result == RESULTS.successful) & (residual > self.tolerance)
        return make_solution(
            _Policy(bellman, continuation),
            _Value(bellman, continuation),
            state_shape=(),
            horizon=horizon,
            residual=residual,
            result=RESULTS.where(missed, RESULTS.not_converged, result),
            domain=(jnp.maximum(first, low - width), jnp.minimum(last, high + width)),
            stats={"steps": steps},
        )


class _Bellman(ControlSearch):
    """The Bellman operator, for a next period's value given by spline coefficients."""

    grid: SplineGrid = eqx.field(kw_only=True)

    @property
    def discount_factor(self) -> Scalar:
        return jnp.exp(-self.problem.discount_rate)

    def worth(self, state: Scalar, control: Scalar, following: _Coefficients) -> Scalar:
        points, weights = self.problem.next_states(state, control)
        expected = jnp.sum(weights * self.grid.evaluate(following, points))
        return self.problem.reward(state, control) + self.discount_factor * expected

    def best_control(self, state: Scalar, following: _Coefficients, smooth: bool = True) -> Scalar:
        """`smooth` asks for the control's derivatives too, which cost time to compile."""
        args = (self, state, following)
        found = self.find(_worth, args, state, close_peaks=False)
        if self.controls is not None or not smooth:
            return found
        return with_derivatives(_worth, args, found, self.corners(state))

    def best_worth(self, state: Scalar, following: _Coefficients) -> Scalar:
        return self.worth(state, self.best_control(state, following), following)


def _worth(control: Scalar, args: tuple[_Bellman, Scalar, _Coefficients]) -> Scalar:
    bellman, state, following = args
    return bellman.worth(state, control, following)


class _Continuation(eqx.Module):
    """The next period's value, as level + spline, for each period; or for all, if stationary.

    The level grows as 1 / discount_rate. Keeping it apart keeps the spline's digits.
    """

    levels: Float[Array, " periods"]
    coefficients: Float[Array, "periods nodes+2"]
    is_stationary: bool = eqx.field(static=True)

    def at(self, time: Scalar) -> tuple[Scalar, _Coefficients]:
        if self.is_stationary:
            return self.levels[0], self.coefficients[0]
        period = jnp.clip(jnp.floor(time + 1e-3).astype(int), 0, self.levels.size - 1)
        return self.levels[period], self.coefficients[period]


class _Policy(eqx.Module):
    bellman: _Bellman
    continuation: _Continuation

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        return self.bellman.best_control(state, self.continuation.at(time)[1])


class _Value(eqx.Module):
    bellman: _Bellman
    continuation: _Continuation

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        level, following = self.continuation.at(time)
        value = self.bellman.best_worth(state, following) + self.bellman.discount_factor * level
        if self.continuation.is_stationary:
            return value
        ended = time + 1e-3 >= self.continuation.levels.size
        return jnp.where(ended, self.bellman.problem.terminal_reward(state), value)


def _iterate_policies(bellman: _Bellman, max_steps: int) -> tuple[_Continuation, Array]:
    """Solve for the value less its level, and for the reward per period that the level is worth.

    The unknowns are the values at the nodes less that at the anchor node, whose own slot holds the
    reward per period. That system stays well conditioned as the discount factor nears 1.
    """
    grid, frozen = bellman.grid, without_gradient(bellman)
    nodes, (monotone, sharp) = grid.nodes(), grid.fitting_matrices()
    is_anchor = jnp.arange(grid.size) == jnp.argmin(jnp.abs(nodes - grid.centre))
    relative = lambda unknowns: jnp.where(is_anchor, 0, unknowns)
    flow = lambda unknowns: jnp.sum(unknowns, where=is_anchor)

    def policy_system(controls: _Values, fitting: Array) -> Float[Array, "nodes nodes"]:
        points, probabilities = jax.vmap(frozen.problem.next_states)(nodes, controls)
        cells, weights = grid.basis(points)
        moves = jnp.zeros((grid.size, grid.size + 2), nodes.dtype)
        rows, columns = jnp.arange(grid.size)[:, None], cells + jnp.arange(4)[:, None, None]
        moves = moves.at[rows, columns].add(probabilities * jnp.stack(weights))
        moves = jnp.matmul(moves, fitting, precision="highest")
        identity = jnp.eye(grid.size, dtype=nodes.dtype)
        return jnp.where(is_anchor, 1, identity - frozen.discount_factor * moves)

    def improve(carry: dict[str, Array]) -> dict[str, Array]:
        fitting = jnp.where(carry["sharp"], sharp, monotone)
        following = fitting @ relative(carry["unknowns"])
        controls = jax.vmap(lambda x: frozen.best_control(x, following, smooth=False))(nodes)
        rewards = jax.vmap(frozen.problem.reward)(nodes, controls)
        system = policy_system(controls, fitting)
        error = jnp.abs(rewards - system @ carry["unknowns"])
        size = jnp.abs(rewards) + jnp.abs(carry["unknowns"]) + jnp.abs(flow(carry["unknowns"]))
        settled = ~jnp.any(error > jnp.finfo(nodes.dtype).eps ** 0.7 * size)
        unknowns = jnp.linalg.solve(system, rewards)
        # The monotone iteration always converges. Its answer starts the accurate one, and stands
        # if that does not converge too.
        keep = settled | ~carry["sharp"]
        latest = {"unknowns": unknowns, "system": system, "sharp": carry["sharp"]}
        return {
            "unknowns": unknowns,
            "sharp": carry["sharp"] | settled,
            "done": carry["sharp"] & settled,
            "steps": carry["steps"] + 1,
            "kept": jax.tree.map(lambda new, old: jnp.where(keep, new, old), latest, carry["kept"]),
        }

    zeros, no = jnp.zeros_like(nodes), jnp.asarray(False)
    kept = {"unknowns": zeros, "system": jnp.diag(zeros), "sharp": no}
    start = {"unknowns": zeros, "sharp": no, "done": no, "steps": jnp.asarray(0), "kept": kept}
    end = jax.lax.while_loop(lambda c: ~c["done"] & (c["steps"] < max_steps), improve, start)
    kept = end["kept"]
    fitting = jnp.where(kept["sharp"], sharp, monotone)

    def bellman_error(unknowns: _Values, args: tuple) -> _Values:
        bellman, nodes, fitting, is_anchor, _ = args
        relative = jnp.where(is_anchor, 0, unknowns)
        best = jax.vmap(bellman.best_worth, (0, None))(nodes, fitting @ relative)
        return relative + jnp.sum(unknowns, where=is_anchor) - best

    # By the envelope theorem the last policy's system is the Jacobian.
    solve = lambda _, args, target: jnp.linalg.solve(args[-1], target)
    args = bellman, nodes, fitting, is_anchor, kept["system"]
    unknowns = implicit(kept["unknowns"], args, bellman_error, solve)
    level = flow(unknowns) / -jnp.expm1(-bellman.problem.discount_rate)
    return _Continuation(level[None], (fitting @ relative(unknowns))[None], True), end["steps"]


def _recurse(bellman: _Bellman, periods: int) -> _Continuation:
    nodes, sharp = bellman.grid.nodes(), bellman.grid.fitting_matrices()[1]

    def step_back(carry: tuple[Scalar, _Values], _: None) -> tuple[Any, Any]:
        level, values = carry
        middle = values[values.size // 2]
        following = sharp @ (values - middle)
        values = jax.vmap(bellman.best_worth, (0, None))(nodes, following)
        return (bellman.discount_factor * (level + middle), values), (level + middle, following)

    terminal = jax.vmap(bellman.problem.terminal_reward)(nodes).astype(nodes.dtype)
    start = (jnp.zeros_like(nodes[0]), terminal)
    _, (levels, coefficients) = jax.lax.scan(step_back, start, length=periods, reverse=True)
    return _Continuation(levels, coefficients, False)


def _examine(
    solved: tuple[_Bellman, _Continuation], low: Scalar, high: Scalar
) -> tuple[Scalar, RESULTS]:
    """The Bellman error midway between nodes, and whether the grids held the answer."""
    bellman, continuation = solved
    problem, grid = bellman.problem, bellman.grid
    states = grid.state_at(jnp.arange(grid.size - 1, dtype=grid.low.dtype) + 0.5)
    wanted = (states >= low) & (states <= high)
    level, following = continuation.at(jnp.ones_like(low))
    controls = jax.vmap(lambda x: bellman.best_control(x, following, smooth=False))(states)
    best = jax.vmap(bellman.worth, (0, 0, None))(states, controls, following)
    if continuation.is_stationary:
        error = best + jnp.expm1(-problem.discount_rate) * level - grid.evaluate(following, states)
    else:
        if continuation.levels.size == 1:
            best, level = jax.vmap(problem.terminal_reward)(states), 0
        shift = bellman.discount_factor * level - continuation.levels[0]
        error = best + shift - grid.evaluate(continuation.coefficients[0], states)
    largest = lambda values: jnp.max(jnp.where(wanted, jnp.abs(values), 0))
    rewards = jax.vmap(problem.reward)(states, controls)
    # Where only the terminal reward counts, the value's own spread is the scale.
    scale = jnp.where(largest(rewards) > 0, largest(rewards), largest(best))
    residual = largest(error) / (scale + jnp.finfo(error.dtype).tiny)

    points, weights = jax.vmap(problem.next_states)(states, controls)
    slack = 1e-6 * (grid.high - grid.low)
    outside = (points < grid.low - slack) | (points > grid.high + slack)
    escapes = largest(jnp.sum(weights * outside, axis=1)) > 1e-4
    result = RESULTS.where(escapes, RESULTS.state_leaves_region, RESULTS.successful)
    if bellman.controls is not None:
        return residual, RESULTS.where(bellman.allowed().any(), result, RESULTS.infeasible)
    cramped = jax.vmap(bellman.is_cramped)(states, controls)
    return residual, RESULTS.where(jnp.any(cramped & wanted), RESULTS.unbounded, result)
