import dataclasses
import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import annuity, as_box, as_float, optional_array
from ..._checks import Check, first_failure, positive, require_count
from ..._errors import InputError
from ..._numerics._implicit import without_gradient
from ..._numerics._points import even_points
from ..._results import RESULTS
from .._accuracy import allowed_error, coarse_over_fine, relative_error
from .._integer_axes import WholeAxis, coverage_check, whole_axes
from .._model import AbstractPeriodicModel, AbstractProblem, gives
from .._options import optional_box, optional_sizes, per_axis, require_one_reward, require_options
from .._search import ControlSearch
from .._solution import Control, Horizon, Scalar, Solution, State, make_solution, with_checks
from .._solver import AbstractSolver
from .._time import frozen_at
from ._bellman import Bellman, in_batches, uses_own_law
from ._extent import Extent, first_extent, guess_from, on_grid, resampled, run_trials
from ._iteration import (
    Continuation,
    Solved,
    System,
    anchor_of,
    iterate_policies,
    period_of,
    recurse,
    sizes_of,
    split,
)

# Along each axis, by the number of axes that are not integer ones.
_NODES = {1: 256, 2: 40, 3: 18}
# For each normal that the transition reads, if it reads one, two or three.
_QUADRATURE = (10, 6, 4)
# Beyond this error, grids that fit in memory will not be enough.
_MOST_REFINABLE = 0.5


class DynamicProgramming(AbstractSolver):
    """Solves a periodic problem with up to three states and any controls, on a grid of states.

    The search over one control is global, so it finds high-low cycles. With no horizon it uses
    policy iteration, whose cost does not grow as the discount factor nears 1. With a horizon it
    recurses backwards. Values between nodes are cubic splines, and memory is linear in the grid.
    Coarse trial solutions widen the grid until it holds the controlled state.

    `Solution.stats` has `steps` and `value_error`, an estimate of the value's largest relative
    error at time 0. That is the sum of `grid_error`, `quadrature_error` and `boundary_error`.

    Attributes:
        nodes: Along each axis: one number, or one for each. The default of 256 stands for 40 in 2
            dimensions and 18 in 3. An integer axis has a node for each value, and heeds only
            a tuple.
        controls: The only controls allowed, such as a list of prices; those outside the problem's
            bounds are left out. By default any control within the bounds.
        candidates: The number of evenly spread controls from which the search starts.
        domain: `(low, high)`, in place of the problem's `state_bounds`.
        tolerance: It bounds `value_error`; above 0.001 it allows that a tenth of it, or 0.001. With
            one state it also bounds the `residual`: the Bellman error between the nodes, as a
            share of the largest reward in one period.
        max_steps: The most policy iterations on one grid.
        quadrature: The points that stand for each normal that `transition` reads. By default 10,
            6 and 4 if it reads one, two and three.
    """

    honours = ("time", "integer_axes", "stopping_reward", "feasible_controls", "shocks")

    _: KW_ONLY
    nodes: int | tuple[int, ...] = eqx.field(static=True, converter=optional_sizes, default=256)
    controls: Float[Array, "controls *control"] | None = eqx.field(
        converter=optional_array, default=None
    )
    candidates: int = eqx.field(static=True, default=96)
    domain: tuple[Array, Array] | None = eqx.field(converter=optional_box, default=None)
    tolerance: Scalar = eqx.field(converter=as_float, default=5e-3)
    max_steps: int = eqx.field(static=True, default=60)
    quadrature: int | tuple[int, ...] | None = eqx.field(static=True, default=None)
    _whole: tuple[WholeAxis | None, ...] | None = eqx.field(static=True, default=None, repr=False)

    def checks(self) -> list[Check]:
        return [positive("tolerance", self.tolerance)]

    def _sized_for(self, problem: AbstractProblem) -> "DynamicProgramming":
        if not problem.integer_axes:
            return self
        return dataclasses.replace(self, _whole=whole_axes(problem, self.domain, self.nodes))  # pyright: ignore

    def _sizes(self, problem: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        size = math.prod(problem.state_shape)
        default = _NODES[max(size - len(problem.integer_axes), 1)]
        nodes = None if self.nodes == _NODES[1] else self.nodes
        if isinstance(nodes, tuple):
            nodes = tuple(8 if axis in problem.integer_axes else n for axis, n in enumerate(nodes))
        points = _QUADRATURE if self.quadrature is None else self.quadrature
        return per_axis("nodes", nodes, default, size, 8), per_axis("quadrature", points, 0, 3, 1)

    def _refined(self, problem: AbstractProblem, horizon: Horizon, missed: Solution) -> Any:
        (shape, points), stats = self._sizes(problem), missed.stats
        axes = max(len(shape) - len(problem.integer_axes), 1)
        if not stats["value_error"] < _MOST_REFINABLE:
            return None
        if stats["quadrature_error"] > stats["grid_error"]:
            points = points[0] * 10, max(2 * points[1], 20), points[2] + 4
            return dataclasses.replace(self, quadrature=points)  # pyright: ignore
        finer = tuple(round(n * {1: 4, 2: 2, 3: 1.5}[axes]) for n in shape)
        return dataclasses.replace(self, nodes=finer)  # pyright: ignore

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        problem = self._accept(problem)
        if problem.integer_axes and self._whole is None:
            return self._sized_for(problem).solve(problem, horizon)
        (shape, points), periods = self._sizes(problem), None if horizon is None else int(horizon)
        ends = as_box(problem.state_bounds) if self.domain is None else self.domain
        dtype = jnp.result_type(*as_box(problem.state_bounds), as_float(problem.discount_rate))
        box = jnp.stack([jnp.broadcast_to(end, problem.state_shape).ravel() for end in ends])
        controls = None if self.controls is None else self.controls.astype(dtype)
        zero, allowed = jnp.zeros((), dtype), allowed_error(self.tolerance)
        basics = frozen_at(problem, zero), controls, self.candidates, zero
        extent = first_extent(
            ControlSearch(*basics), box.astype(dtype), self._whole or (None,) * len(shape)
        )

        ratio = 2 if len(shape) - len(problem.integer_axes) <= 1 else 1.5
        rough = tuple(max(round(n / ratio), 5) for n in shape)
        bellman = Bellman(
            *basics,
            grid=extent.grid(rough),
            limits=extent.limits,
            widths=extent.widths,
            quadrature=points,
        )
        goal = jnp.maximum(
            jnp.minimum(allowed, 1e-3) / (1000 if ratio == 2 else 100), jnp.finfo(dtype).eps ** 0.7
        )
        trial = run_trials(bellman, extent, periods, self.max_steps, goal)
        # A limit that is a parameter moves the grid's end with it.
        extent = dataclasses.replace(trial.extent, limits=extent.limits)  # pyright: ignore
        coarse, bellman = trial.grid, on_grid(bellman, extent, shape, trial.widening)
        wanted = extent.marks(bellman.grid)
        if periods is None:
            guess = guess_from(trial.solved, coarse, bellman.grid)
            accuracy = 1e-5 if problem.control_shape else 1e-6
            solved = iterate_policies(
                bellman, wanted, guess, trial.solved.sharp, self.max_steps, accuracy
            )
        else:
            solved = recurse(bellman, wanted, periods)

        fixed, fine = without_gradient((bellman, solved))
        values = resampled(fine, fixed.grid, coarse)
        apart = values - trial.solved.values + (fine.level - trial.solved.level)
        errors = {
            "grid_error": relative_error(apart, fine.level + values, trial.extent.marks(coarse))
            / coarse_over_fine(ratio),
            "quadrature_error": _quadrature_error(fixed, fine, wanted, periods),
            # That is a mean over the wanted region, and the edges have more.
            "boundary_error": 10 * trial.leaked,
        }
        error, residual = sum(errors.values()), _residual(fixed, fine, trial.extent)
        plain = not (problem.state_shape or problem.integer_axes or bellman.can_stop)
        missed = ~fine.settled | ~(error <= allowed) | (plain & (residual > self.tolerance))
        failures = (
            (
                jnp.array(False) if controls is None else ~bellman.allowed().any(),
                RESULTS.infeasible,
            ),
            (~jnp.isfinite(fine.level + fine.values).all(), RESULTS.nonfinite),
            (
                (trial.cramped > allowed) | (trial.exhausted & (trial.leaked > 0.05)),
                RESULTS.unbounded,
            ),
            (trial.blocked > allowed, RESULTS.infeasible),
            (errors["boundary_error"] > allowed, RESULTS.state_leaves_region),
            (missed, RESULTS.not_converged if dtype == jnp.float64 else RESULTS.needs_float64),
        )
        (low, high), reach = trial.extent.ends()[0], jnp.minimum(extent.margins / 3, extent.widths)
        low = jnp.maximum(
            extent.wanted[0] - reach[0],
            jnp.where(trial.extent.ends()[1][0], low, (3 * low + extent.wanted[0]) / 4),
        )
        domain = low, jnp.minimum(extent.wanted[1] + reach[1], high)
        solution = make_solution(
            _Policy(bellman, solved.continuation),
            _Value(bellman, solved.continuation),
            state_shape=problem.state_shape,
            horizon=horizon,
            residual=residual,
            result=first_failure([Check(failed, "", result) for failed, result in failures]),
            domain=(domain[0].reshape(problem.state_shape), domain[1].reshape(problem.state_shape)),
            stats={
                "steps": solved.steps + (0 if periods else trial.solved.steps),
                "value_error": error,
            }
            | errors,
        )
        return with_checks(solution, _whole_checks(fixed, fine, extent, wanted))

    def _accept(self, problem: AbstractProblem) -> AbstractPeriodicModel:
        if not isinstance(problem, AbstractPeriodicModel):
            raise InputError(
                "`DynamicProgramming` needs a periodic problem. In continuous time, use "
                "`FiniteDifference` or `Collocation`."
            )
        if not 1 <= math.prod(problem.state_shape) <= 3:
            raise InputError(
                "`DynamicProgramming` takes a state of 1 to 3 dimensions. For more, use "
                "`PolicyGradient`."
            )
        require_count("candidates", self.candidates, 3)
        require_count("max_steps", self.max_steps, 1)
        require_one_reward(problem)
        require_options(problem, self.controls, self.domain)
        return problem


def _whole_checks(bellman: Bellman, solved: Solved, extent: Extent, wanted: Array) -> list[Check]:
    if not extent.is_whole.any():
        return []
    points, _ = jax.vmap(bellman.outcomes)(bellman.nodes(), solved.controls[0])
    between = (jnp.abs(points - jnp.round(points)) > 1e-4) & extent.is_whole & wanted[:, None, None]
    message = (
        "`transition` leaves an integer axis between whole values. Round it there, or give the "
        "solver a list of whole `controls`."
    )
    return [coverage_check(extent.whole, extent.wanted, extent.limits[0]), Check(between, message)]


def _quadrature_error(
    bellman: Bellman, solved: Solved, wanted: Array, periods: int | None
) -> Scalar:
    """How far the policy's value moves under a much finer rule for the noise."""
    problem, followings = bellman.problem, solved.continuation.coefficients
    states, values = bellman.nodes(), solved.level + solved.values
    points = jax.eval_shape(lambda: bellman.outcomes(states[0], solved.controls[0, 0])[1]).size
    if (
        points == 1
        and bellman.quadrature[0] > 1
        or gives(problem, "shocks")
        or uses_own_law(problem)
    ):
        return jnp.zeros((), values.dtype)
    one, two, three = bellman.quadrature
    finer = dataclasses.replace(bellman, quadrature=(4 * one + 82, 2 * two + 8, three + 4))  # pyright: ignore

    def change(period: Any) -> Array:
        def at(state: State, control: Control) -> Scalar:
            rough, fine = (
                each.at(period).worth(state, control, followings[period])
                for each in (bellman, finer)
            )
            return jnp.nan_to_num(fine - rough, posinf=0, neginf=0)

        return in_batches(at, states, solved.controls[period])

    if periods is not None:
        # The last period meets the terminal reward's kinks. The first stands for the others.
        first, last = jnp.abs(jax.lax.map(change, jnp.array([0, periods - 1])))
        others = first * annuity(jnp.asarray(problem.discount_rate, first.dtype), periods - 1.0)
        return relative_error(
            others + bellman.discount_factor ** (periods - 1) * last, values, wanted
        )
    anchor, moves = anchor_of(bellman, wanted), bellman.moves(solved.controls[0], followings[0])
    errors = System(bellman, moves, solved.sharp, anchor).solve(
        change(0), sizes_of(solved.values, wanted), 1e-3
    )
    relative, flow = split(errors, anchor)
    return relative_error(relative - flow / jnp.expm1(-problem.discount_rate), values, wanted)


def _residual(bellman: Bellman, solved: Solved, extent: Extent) -> Scalar:
    """The Bellman error at time 0, at states between the nodes, as a share of the rewards there."""
    grid, (level, following) = bellman.grid, solved.continuation.at(jnp.zeros(()))
    shares = jnp.asarray(
        even_points(96 if len(grid.axes) == 1 else 32, len(grid.axes)), level.dtype
    )
    points = extent.wanted[0] + shares * (extent.wanted[1] - extent.wanted[0])
    points = jnp.where(extent.is_whole, jnp.round(points), points)

    def at(state: State) -> tuple[Scalar, Scalar]:
        control = bellman.control(state, following, bellman.found(state, following))
        return bellman.worth(state, control, following), bellman.problem.reward(state, control)

    worths, rewards = jax.vmap(at)(points.reshape(-1, *bellman.problem.state_shape))
    shift = bellman.discount_factor * level - solved.level
    if solved.continuation.is_stationary:
        shift = jnp.expm1(-bellman.problem.discount_rate) * level
    errors = worths + shift - grid.evaluate(grid.fit(solved.values, solved.sharp), points)
    # Where only the terminal reward counts, the value's own spread is the scale.
    scale = jnp.where(jnp.any(rewards != 0), jnp.abs(rewards).max(), jnp.abs(worths).max())
    return jnp.abs(errors).max() / (scale + jnp.finfo(errors.dtype).tiny)


class _AbstractLookahead(eqx.Module):
    """Searches afresh at each state, so that jumps and kinks stay sharp."""

    bellman: Bellman
    continuation: Continuation

    def _look(self, state: State, time: Scalar) -> tuple[Control, Scalar, Scalar]:
        """The best control, the value of going on, and the reward for stopping."""
        state = state.astype(self.bellman.widths.dtype)
        now, (level, following) = self.bellman.at(period_of(time)), self.continuation.at(time)
        control = now.control(state, following, now.found(state, following))
        value = now.worth(state, control, following) + now.discount_factor * level
        if not self.continuation.is_stationary:
            ended = period_of(time) >= self.continuation.levels.size
            value = jnp.where(ended, now.problem.terminal_reward(state), value)
        return control, value, now.stopping_reward(state.reshape(1, -1), 0)[0]


class _Policy(_AbstractLookahead):
    def __call__(self, state: State, time: Scalar) -> Control:
        return self._look(state, time)[0]

    def stops(self, state: State, time: Scalar) -> Bool[Array, ""]:
        _, value, taken = self._look(state, time)
        return taken > value


class _Value(_AbstractLookahead):
    def __call__(self, state: State, time: Scalar) -> Scalar:
        _, value, taken = self._look(state, time)
        return jnp.where(taken > value, taken, value)
