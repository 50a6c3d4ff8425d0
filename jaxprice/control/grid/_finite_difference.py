import dataclasses
import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import as_box, as_float, optional_array
from ..._checks import Check, positive, require_count
from ..._numerics._implicit import without_gradient
from .._accuracy import allowed_error, coarse_over_fine
from .._integer_axes import coverage_check, whole_axes
from .._model import AbstractProblem, gives, possible_jumps
from .._options import optional_sizes, per_axis
from .._solution import Horizon, Scalar, Solution, with_checks
from ._discretisation import differentiable
from ._functions import GridValue, Stationary
from ._hamiltonian import dynamics
from ._interpolation import cubic_mesh
from ._penalty import PenalisedStencil
from ._resolutions import solve_coarsely, solve_finely
from ._solver import (
    AbstractGridSolver,
    difference,
    discount_rate,
    working_dtype,
)
from ._stencil import Stencil
from ._time_stepping import march
from ._trial_solves import MOST_PILOT_NODES, Pilot, carry_over, central_node

# Nodes along each axis, by the number of axes and by whether there is a horizon.
_NODES = {(1, False): 4096, (1, True): 1024, (2, False): 128, (2, True): 48}
# More would only add rounding error to float32's differences.
_FLOAT32_NODES = {1: 384, 2: 96}
_TIME_STEPS = {1: 600, 2: 80}
_TOLERANCE = {1: 1e-2, 2: 5e-2}
# A search over several controls costs about this many times that over one.
_VECTOR_LOAD = 3
# The monotone scheme is corrected unless its error is this many times below what is allowed.
_SAFETY = 10
# Beyond this error, grids that fit in memory will not be enough.
_MOST_REFINABLE = 0.3


class _AbstractDifferences(AbstractGridSolver):
    _: KW_ONLY
    nodes: int | tuple[int, ...] | None = eqx.field(
        static=True, converter=optional_sizes, default=None
    )
    controls: Float[Array, "controls *control"] | None = eqx.field(
        converter=optional_array, default=None
    )
    max_steps: int = eqx.field(static=True, default=200)

    def _scheme(self, stencil: Stencil, pilot: Pilot) -> Stencil:
        return stencil

    def _sized_for(self, problem: AbstractProblem) -> "_AbstractDifferences":
        if not problem.integer_axes:
            return self
        return dataclasses.replace(self, _whole=whole_axes(problem, self.domain, self.nodes))  # pyright: ignore

    def _sizes(self, problem: Any, horizon: Horizon) -> tuple[tuple[int, ...], int]:
        """The nodes along each axis that is not an integer one, and the time steps."""
        size = math.prod(problem.state_shape)
        axes = max(size - len(problem.integer_axes), 1)
        nodes, steps = _NODES[axes, horizon is not None], _TIME_STEPS[axes]
        if working_dtype(problem) != jnp.float64:
            nodes = min(nodes, _FLOAT32_NODES[axes])
        levels = math.prod(whole.levels for whole in self._whole or () if whole is not None)
        # Several controls, or many whole values, multiply the work at each node.
        load = levels * (_VECTOR_LOAD if problem.control_shape and horizon is not None else 1)
        if size > len(problem.integer_axes) and load > 2:
            nodes = min(nodes, max(round(2 * nodes / load ** (0.7 / axes)), 48 // axes))
            steps = min(steps, max(round(steps / load**0.5), 80))
        given = self.nodes
        if isinstance(given, tuple):
            given = tuple(8 if axis in problem.integer_axes else n for axis, n in enumerate(given))
        steps = steps if self.time_steps is None else self.time_steps
        return per_axis("nodes", given, nodes, size, 8), require_count("time_steps", steps, 8)

    def _refined(self, problem: AbstractProblem, horizon: Horizon, missed: Solution) -> Any:
        shape, steps = self._sizes(problem, horizon)
        axes = len(shape) - len(problem.integer_axes)
        if not 1e-3 < missed.stats["value_error"] < _MOST_REFINABLE or (axes > 1 and self.nodes):
            return None
        factor = 4 if axes == 1 and horizon is None else 2
        return dataclasses.replace(self, nodes=factor * max(shape), time_steps=2 * steps)  # pyright: ignore

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        problem = self._accept(problem, 2)
        controls = self.controls
        if problem.integer_axes and self._whole is None:
            return self._sized_for(problem).solve(problem, horizon)
        shape, steps = self._sizes(problem, horizon)
        axes = max(len(shape) - len(problem.integer_axes), 1)
        trial = tuple(
            min(max(n // 8 if axes == 1 else n // 3, 24), MOST_PILOT_NODES[axes]) for n in shape
        )
        tolerance = as_float(_TOLERANCE[axes]) if self.tolerance is None else self.tolerance
        leak = jnp.minimum(tolerance, _TOLERANCE[axes]) * 1e-5
        chooser, pilot = self._plan(problem, horizon, controls, trial, leak)
        rate = discount_rate(problem)
        length = None if horizon is None else jnp.asarray(horizon, rate.dtype)

        ratio = 4 if axes == 1 and min(shape) >= 512 else 2
        mesh = cubic_mesh(pilot.layout, [max(n // ratio, 6) for n in shape])
        goal = ratio * allowed_error(tolerance) / _SAFETY
        coarse = solve_coarsely(
            Stencil(chooser, mesh, corrected=True),
            pilot,
            rate,
            length,
            max(steps // ratio, 4),
            self.max_steps,
            goal,
        )
        chooser = dataclasses.replace(chooser, widening=coarse.widening)  # pyright: ignore
        stencil = Stencil(chooser, cubic_mesh(pilot.layout, shape), corrected=True)
        scheme, stats = self._scheme(stencil, pilot), {}
        if length is None:
            guess = mesh.resample(coarse.values, stencil.mesh)
            equation, solved, sharpness = solve_finely(scheme, coarse, guess, rate, self.max_steps)
            table = Stationary(coarse.level, differentiable(equation, solved), solved.rows.stopped)
            doubt, leaked, stats["steps"] = solved.doubt, pilot.on(stencil.mesh)[1], solved.steps
            if axes > 1:
                sites, fixed = without_gradient((stencil.sites, problem))
                rows = jax.vmap(lambda cell, u: cell.is_monotone(fixed, u))(sites, solved.controls)
                stats["monotone_share"] = rows.mean(where=stencil.mesh.wanted())
        else:
            sharpness = coarse.sharpness
            marched = march(scheme, length, steps, 2, (self.max_steps, 1e-7), sharpness)
            table, doubt, stats["steps"] = marched[:3]
            leaked = carry_over(mesh, coarse.leaked, stencil.mesh)
        apart = difference(
            GridValue(stencil.mesh, table), GridValue(mesh, Stationary(coarse.level, coarse.values))
        )
        # Against a corrected coarse grid, all of the difference may be a monotone fine grid's.
        error = apart / jnp.where(sharpness < coarse.sharpness, 1, coarse_over_fine(ratio))
        error = jnp.maximum(error, coarse.uncorrected / ratio)
        solution = self._conclude(
            scheme,
            table,
            pilot,
            (doubt, leaked, error),
            tolerance,
            stats,
            allow_corners=True,
            bound_residual=self.tolerance is not None and not gives(problem, "stopping_reward"),
        )
        checks = (
            _event_checks(without_gradient(stencil))
            if problem.integer_axes or gives(problem, "jumps")
            else []
        )
        return with_checks(solution, checks)


def _event_checks(stencil: Stencil) -> list[Check]:
    chooser, region = stencil.chooser, stencil.mesh.layout.region

    def at(state: Array) -> tuple[Array, Array]:
        low, high = chooser.window(state)
        control = low + 0.37 * (high - low)
        drifts, variances, _ = dynamics(chooser.problem, state, control)
        moves = (jnp.stack(drifts) != 0) | (jnp.stack(variances) != 0)
        if not gives(chooser.problem, "jumps"):
            return jnp.any(moves & region.is_whole), jnp.array(False)
        jumps = possible_jumps(chooser.problem, state, control)
        landed = jumps.states.reshape(len(jumps.rates), -1)
        return jnp.any((moves | (landed != jnp.round(landed))) & region.is_whole), jnp.any(
            jumps.rates < 0
        )

    between, negative = (
        flags & stencil.mesh.wanted() for flags in jax.vmap(at)(stencil.sites.state)
    )
    return [
        coverage_check(region.whole, region.wanted, region.limits[0]),
        Check(
            between,
            "An integer axis moves only by jumps, to whole values. Give it no drift or diffusion.",
        ),
        Check(
            negative,
            "A rate in `jumps` is negative. Keep it at 0 or above, within `control_bounds`.",
        ),
    ]


class FiniteDifference(_AbstractDifferences):
    """Monotone finite differences with policy iteration, for a state of 1 or 2 dimensions.

    Differences are central wherever that is monotone, and upwind where drift outweighs noise. If
    upwinding would cost accuracy, it is corrected to second order wherever the value is smooth.
    The search over controls is global. The grid's extent and spacing come from coarse trial
    solutions. A horizon is crossed by implicit, second-order steps. Integer axes may bring the
    state to 3 dimensions.

    `Solution.stats` has `steps`, the number of policy iterations; `value_error`, an estimate of
    the value's largest relative error at time 0; and `boundary_error`, the part of that which is
    owed to where the grid stops. In 2 dimensions with no horizon it has `monotone_share`, which
    is below 1 only where the control turns the direction of strongly correlated noise.

    Attributes:
        nodes: Along each axis: one number, or one for each. By default 4,096 in 1 dimension and
            128 in 2, and fewer with a horizon or in float32. An integer axis has a node for each
            value, and heeds only a tuple.
        domain: `(low, high)`, in place of the problem's `state_bounds`.
        tolerance: By default `value_error` may be 0.001 in 1 dimension and 0.005 in 2. A tolerance
            bounds both that and the `residual`; above 0.001 it allows the value a tenth of it.
        time_steps: For a finite horizon. By default 600 in 1 dimension and 80 in 2.
        controls: The only controls allowed, such as a list of prices; those outside the problem's
            bounds are left out. By default any control within the bounds.
        candidates: The number of evenly spaced controls from which the search starts.
        max_steps: The most policy iterations, for each time step if there is a horizon.
    """

    honours = ("time", "jumps", "integer_axes", "stopping_reward", "feasible_controls")


class Penalty(_AbstractDifferences):
    """Witte and Reisinger's penalty method, on the grids of `FiniteDifference`.

    With Aᵤ V = fᵤ the discrete equation of holding the control u, and u₀ one fixed control:

        Aᵤ₀ V − fᵤ₀ − penalty · Σᵤ max(fᵤ − Aᵤ V, 0) = 0

    The sum is over `controls`. If there are none, its place is taken by the largest term over all
    controls within the bounds. Newton's method on the active set solves it, and the result is
    within a constant times 1 / penalty of `FiniteDifference`'s.

    Attributes:
        penalty: The weight ρ, a pure number. Rows are rescaled, so a large one costs no accuracy.
        nodes: This and the remaining arguments are those of `FiniteDifference`.
    """

    honours = ("time", "stopping_reward", "feasible_controls")

    _: KW_ONLY
    penalty: Scalar = eqx.field(converter=as_float, default=1e8)

    def checks(self) -> list[Check]:
        return [*super().checks(), positive("penalty", self.penalty)]

    def _scheme(self, stencil: Stencil, pilot: Pilot) -> Stencil:
        # Any control will do. A sensible one keeps the constant in the error small.
        fixed = pilot.solved.controls[central_node(pilot.mesh, pilot.layout.centre)]
        low, high = as_box(stencil.chooser.problem.control_bounds)
        held = jnp.clip(fixed, low, high).astype(fixed.dtype)
        return PenalisedStencil(stencil, held, self.penalty.astype(fixed.dtype))
