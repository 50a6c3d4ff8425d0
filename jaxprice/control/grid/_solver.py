"""What the solvers of continuous problems on a mesh share."""

import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import as_box, as_float, optional_array
from ..._checks import Check, first_failure, positive, require_count
from ..._errors import InputError
from ..._numerics._implicit import without_gradient
from ..._results import RESULTS
from .._accuracy import allowed_error, relative_error, usual_size
from .._integer_axes import WholeAxis
from .._model import AbstractContinuousModel, AbstractProblem
from .._options import optional_box, require_one_reward, require_options
from .._solution import Horizon, Scalar, Solution, make_solution
from .._solver import AbstractSolver
from .._time import frozen_at
from ._discretisation import AbstractDiscretisation, Nodal
from ._functions import GridPolicy, GridValue, Stationary
from ._hamiltonian import Chooser
from ._region import find_region
from ._time_stepping import History
from ._trial_solves import Pilot, run_pilot
from ._verification import examine


class AbstractGridSolver(AbstractSolver):
    _: KW_ONLY
    domain: tuple[Float[Array, "..."], Float[Array, "..."]] | None = eqx.field(
        converter=optional_box, default=None
    )
    tolerance: Scalar | None = eqx.field(converter=optional_array, default=None)
    time_steps: int | None = eqx.field(static=True, default=None)
    candidates: int = eqx.field(static=True, default=32)
    max_steps: eqx.AbstractVar[int]
    _whole: tuple[WholeAxis | None, ...] | None = eqx.field(static=True, default=None, repr=False)

    def checks(self) -> list[Check]:
        checks = [] if self.tolerance is None else [positive("tolerance", self.tolerance)]
        if self.domain is not None:
            low, high = self.domain
            wrong = ~(jnp.isfinite(low) & jnp.isfinite(high) & (low < high))
            checks.append(Check(wrong, "`domain` must be finite, with low < high."))
        return checks

    def _accept(self, problem: AbstractProblem, most_axes: int) -> AbstractContinuousModel:
        name = f"`{type(self).__name__}`"
        if not isinstance(problem, AbstractContinuousModel):
            raise InputError(
                f"{name} needs a problem in continuous time. For a periodic one, use "
                "`DynamicProgramming`."
            )
        shape = problem.state_shape
        size = math.prod(shape)
        if not 1 <= size <= 3 or size - len(problem.integer_axes) > most_axes:
            raise InputError(
                f"{name} takes a state of 1 to {most_axes} dimensions, not {size}. "
                "`Collocation` takes 3; `Riccati`, `NeuralHJB` and `PolicyGradient` take any."
            )
        require_options(problem, getattr(self, "controls", None), self.domain)
        require_count("candidates", self.candidates, 3)
        require_count("max_steps", self.max_steps, 1)
        require_one_reward(problem)
        return problem

    def _plan(
        self,
        problem: AbstractContinuousModel,
        horizon: Horizon,
        controls: Array | None,
        pilot_shape: tuple[int, ...],
        leak: Scalar,
        smooth: bool = False,
    ) -> tuple[Chooser, Pilot]:
        dtype = working_dtype(problem)
        ends = as_box(problem.state_bounds) if self.domain is None else self.domain
        wanted = jnp.stack([jnp.broadcast_to(end, problem.state_shape).ravel() for end in ends])
        controls = None if controls is None else controls.astype(dtype)
        length = None if horizon is None else jnp.asarray(horizon, dtype)
        problem = problem if length is None else frozen_at(problem, length / 2)
        chooser = Chooser(problem, controls, self.candidates, jnp.zeros((), dtype))
        whole = self._whole or (None,) * wanted.shape[1]
        region = find_region(chooser, wanted.astype(dtype), whole, smooth)
        leak = jnp.maximum(leak, jnp.finfo(dtype).eps).astype(dtype)
        pilot = run_pilot(chooser, region, discount_rate(problem), length, pilot_shape, leak)
        return Chooser(problem, controls, self.candidates, pilot.widening), pilot

    def _conclude(
        self,
        scheme: AbstractDiscretisation,
        table: Stationary | History,
        pilot: Pilot,
        errors: tuple[Nodal, Nodal, Scalar],
        tolerance: Scalar,
        stats: dict[str, Any],
        *,
        allow_corners: bool,
        bound_residual: bool = True,
    ) -> Solution:
        """`errors` are each node's doubt, as a share; its leakage, in the value's units; and the
        value's relative error by a second resolution.
        """
        chooser, shape = scheme.chooser, scheme.chooser.problem.state_shape
        value = GridValue(scheme.mesh, table)
        policy = GridPolicy(chooser, value)
        stationary = isinstance(table, Stationary)
        level, values = without_gradient(value.start())
        size = jnp.maximum(
            scheme.typical(values, level), usual_size(level + values, scheme.mesh.wanted())
        )
        leak, allowed = errors[1] / (jnp.abs(level + values) + size), allowed_error(tolerance)
        verdict = examine(
            policy,
            errors[0],
            leak,
            pilot.exhausted,
            tolerance,
            ~(errors[2] <= allowed),
            allow_corners=allow_corners,
            bound_residual=bound_residual,
        )
        checks = [Check(pilot.blocked > allowed, "", RESULTS.infeasible)]
        if chooser.controls is not None:
            checks.append(Check(~chooser.allowed().any(), "", RESULTS.infeasible))
        stats |= {
            "boundary_error": verdict.boundary_error,
            "value_error": errors[2] + verdict.boundary_error,
        }
        return make_solution(
            policy,
            value,
            state_shape=shape,
            horizon=None if stationary else table.horizon,
            residual=verdict.residual,
            result=first_failure(checks, verdict.result),
            domain=(verdict.domain[0].reshape(shape), verdict.domain[1].reshape(shape)),
            stats=stats,
        )


def difference(fine: GridValue, coarse: GridValue) -> Scalar:
    """How far apart two solutions are at time 0, as a share of the value."""
    fine, coarse = without_gradient((fine, coarse))
    (level, values), (rough_level, rough) = fine.start(), coarse.start()
    values = fine.mesh.resample(values, coarse.mesh)
    return relative_error(
        values - rough + (level - rough_level), level + values, coarse.mesh.wanted()
    )


def working_dtype(problem: AbstractContinuousModel) -> Any:
    return jnp.result_type(*as_box(problem.state_bounds), as_float(problem.discount_rate))


def discount_rate(problem: AbstractContinuousModel) -> Scalar:
    return jnp.asarray(problem.discount_rate, working_dtype(problem))
