import functools
import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import as_box, as_float, optional_array
from ..._checks import Check, positive, require_count
from ..._errors import InputError
from ..._numerics._implicit import without_gradient
from .._model import AbstractProblem
from .._solution import Horizon, Scalar, Solution
from ._discretisation import Equation, differentiable, iterate_policies
from ._functions import Stationary
from ._interpolation import cubic_mesh
from ._solver import (
    AbstractGridSolver,
    discount_rate,
    optional_sizes,
    per_axis,
    working_dtype,
)
from ._stencil import PenalisedStencil, Stencil
from ._time_stepping import march
from ._trial_solves import MOST_PILOT_NODES, Pilot, central_node, leakage

# Nodes along each axis, by the number of axes and by whether there is a horizon.
_NODES = {(1, False): 4096, (1, True): 1024, (2, False): 128, (2, True): 48}
# More would only add rounding error to float32's differences.
_FLOAT32_NODES = {1: 384, 2: 96}
_TIME_STEPS = {1: 600, 2: 80}
_TOLERANCE = {1: 1e-2, 2: 5e-2}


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

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        problem = self._accept(problem, 2)
        controls, axes = self.controls, math.prod(problem.state_shape)
        if controls is not None and not (
            controls.ndim and controls.size and controls.shape[1:] == problem.control_shape
        ):
            raise InputError(
                f"`controls` must list at least one control, each of shape {problem.control_shape}."
            )
        default = _NODES[axes, horizon is not None]
        if working_dtype(problem) != jnp.float64:
            default = min(default, _FLOAT32_NODES[axes])
        shape = per_axis("nodes", self.nodes, default, axes, 8)
        coarse = tuple(
            min(max(n // 8 if axes == 1 else n // 3, 24), MOST_PILOT_NODES[axes]) for n in shape
        )
        tolerance = as_float(_TOLERANCE[axes]) if self.tolerance is None else self.tolerance
        leak = jnp.minimum(tolerance, _TOLERANCE[axes]) * 1e-5
        chooser, pilot = self._plan(problem, horizon, controls, coarse, leak)

        stencil = Stencil(chooser, cubic_mesh(pilot.layout, shape))
        scheme, rate = self._scheme(stencil, pilot), discount_rate(problem)
        stats: dict[str, Any] = {}
        if horizon is None:
            equation = Equation(scheme, rate, -rate * pilot.level, pilot.level)
            guess, leaked = pilot.on(stencil.mesh)
            solved = iterate_policies(equation, guess, self.max_steps, 1e-8)
            table = Stationary(pilot.level, differentiable(equation, solved))
            errors, stats["steps"] = (solved.doubt, leaked), solved.steps
            if axes > 1:
                sites, fixed = without_gradient((stencil.sites, problem))
                rows = jax.vmap(lambda cell, u: cell.is_monotone(fixed, u))(sites, solved.controls)
                stats["monotone_share"] = rows.mean(where=stencil.mesh.wanted())
        else:
            steps = _TIME_STEPS[axes] if self.time_steps is None else self.time_steps
            table, *errors, stats["steps"] = march(
                scheme,
                jnp.asarray(horizon, rate.dtype),
                require_count("time_steps", steps, 8),
                2,
                (self.max_steps, 1e-7),
                functools.partial(leakage, stencil, as_float(horizon)),
            )
        return self._conclude(
            scheme, table, pilot, (errors[0], errors[1]), tolerance, stats, allow_corners=True
        )


class FiniteDifference(_AbstractDifferences):
    """Monotone finite differences with policy iteration, for a state of 1 or 2 dimensions.

    Differences are central wherever that is monotone, which is second-order accurate, and upwind
    where drift outweighs noise, which is first-order. The search over controls is global. The
    grid's extent and spacing come from coarse trial solutions. A horizon is crossed by implicit,
    second-order steps.

    `Solution.stats` has `steps`, the number of policy iterations, and `boundary_error`, an
    estimate of the share of the value that is owed to where the grid stops. In 2 dimensions with
    no horizon it has `monotone_share`, which falls below 1 as a correlation nears ±1.

    Attributes:
        nodes: Along each axis: one number, or one for each. By default 4,096 in 1 dimension and
            128 in 2, and fewer with a horizon or in float32.
        domain: `(low, high)`, in place of the problem's `state_bounds`.
        tolerance: The largest `residual` that counts as success: by default 0.01 in 1 dimension
            and 0.05 in 2. The value's own error is smaller, and far smaller if noise prevails.
        time_steps: For a finite horizon. By default 600 in 1 dimension and 80 in 2.
        controls: The only controls allowed, such as a list of prices; those outside the problem's
            bounds are left out. By default any control within the bounds.
        candidates: The number of evenly spaced controls from which the search starts.
        max_steps: The most policy iterations, for each time step if there is a horizon.
    """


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
