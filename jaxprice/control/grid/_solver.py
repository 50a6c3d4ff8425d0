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
from .._model import AbstractContinuousModel, AbstractProblem
from .._solution import Horizon, Scalar, Solution, make_solution
from .._solver import AbstractSolver
from ._discretisation import AbstractDiscretisation, Nodal
from ._functions import GridPolicy, GridValue, Stationary
from ._hamiltonian import Chooser
from ._region import find_region
from ._time_stepping import History
from ._trial_solves import Pilot, run_pilot
from ._verification import examine

# A finite horizon's pilot ends at random, at this many times the horizon's inverse.
_PAYOUT = 2.0


def optional_box(value: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]] | None:
    if value is None:
        return None
    try:
        return as_box(value)
    except (TypeError, ValueError):
        raise InputError(f"`domain` must be (low, high) or None, not {value!r}.") from None


def optional_sizes(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


class AbstractGridSolver(AbstractSolver):
    _: KW_ONLY
    domain: tuple[Float[Array, "..."], Float[Array, "..."]] | None = eqx.field(
        converter=optional_box, default=None
    )
    tolerance: Scalar | None = eqx.field(converter=optional_array, default=None)
    time_steps: int | None = eqx.field(static=True, default=None)
    candidates: int = eqx.field(static=True, default=32)
    max_steps: eqx.AbstractVar[int]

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
        if len(shape) > 1 or len(problem.control_shape) > 1:
            raise InputError("The bounds must give the state and the control shape () or (n,).")
        if not 1 <= math.prod(shape) <= most_axes:
            raise InputError(
                f"{name} takes a state of 1 to {most_axes} dimensions, not {math.prod(shape)}. "
                "`Collocation` takes 3; `Riccati`, `NeuralHJB` and `PolicyGradient` take any."
            )
        if self.domain is not None and self.domain[0].shape not in ((), shape):
            raise InputError(f"`domain` must be (low, high), each of the state's shape, {shape}.")
        require_count("candidates", self.candidates, 3)
        require_count("max_steps", self.max_steps, 1)
        _require_shapes(problem)
        return problem

    def _plan(
        self,
        problem: AbstractContinuousModel,
        horizon: Horizon,
        controls: Array | None,
        pilot_shape: tuple[int, ...],
        leak: Scalar,
    ) -> tuple[Chooser, Pilot]:
        dtype = working_dtype(problem)
        ends = as_box(problem.state_bounds) if self.domain is None else self.domain
        wanted = jnp.stack([jnp.broadcast_to(end, problem.state_shape).ravel() for end in ends])
        controls = None if controls is None else controls.astype(dtype)
        chooser = Chooser(problem, controls, self.candidates, jnp.zeros((), dtype))
        region = find_region(chooser, wanted.astype(dtype))
        payout_rate = None if horizon is None else jnp.asarray(_PAYOUT / horizon, dtype)
        leak = jnp.maximum(leak, jnp.finfo(dtype).eps).astype(dtype)
        pilot = run_pilot(chooser, region, discount_rate(problem), payout_rate, pilot_shape, leak)
        return Chooser(problem, controls, self.candidates, pilot.widening), pilot

    def _conclude(
        self,
        scheme: AbstractDiscretisation,
        table: Stationary | History,
        pilot: Pilot,
        errors: tuple[Nodal, Nodal],
        tolerance: Scalar,
        stats: dict[str, Any],
        *,
        allow_corners: bool,
    ) -> Solution:
        """`errors` are each node's doubt, as a share, and its leakage, in the value's units."""
        chooser, shape = scheme.chooser, scheme.chooser.problem.state_shape
        value = GridValue(scheme.mesh, table)
        policy = GridPolicy(chooser, value)
        stationary = isinstance(table, Stationary)
        level, values = without_gradient(
            (table.level, table.values) if stationary else (table.levels[-1], table.values[-1])
        )
        leak = errors[1] / (jnp.abs(level + values) + scheme.typical(values, level))
        verdict = examine(
            policy, errors[0], leak, pilot.exhausted, tolerance, allow_corners=allow_corners
        )
        checks = []
        if chooser.controls is not None:
            checks.append(Check(~chooser.allowed().any(), "", RESULTS.infeasible))
        return make_solution(
            policy,
            value,
            state_shape=shape,
            horizon=None if stationary else table.horizon,
            residual=verdict.residual,
            result=first_failure(checks, verdict.result),
            domain=(verdict.domain[0].reshape(shape), verdict.domain[1].reshape(shape)),
            stats=stats | {"boundary_error": verdict.boundary_error},
        )


def working_dtype(problem: AbstractContinuousModel) -> Any:
    return jnp.result_type(*as_box(problem.state_bounds), as_float(problem.discount_rate))


def discount_rate(problem: AbstractContinuousModel) -> Scalar:
    return jnp.asarray(problem.discount_rate, working_dtype(problem))


def per_axis(name: str, sizes: Any, default: int, axes: int, least: int) -> tuple[int, ...]:
    """A size for each axis, from one for all, one for each, or `None`."""
    sizes = default if sizes is None else sizes
    sizes = sizes if isinstance(sizes, tuple) else (sizes,) * axes
    if len(sizes) != axes:
        raise InputError(f"`{name}` must be one number, or one for each of the {axes} axes.")
    return tuple(require_count(name, size, least) for size in sizes)


def _require_shapes(problem: AbstractContinuousModel) -> None:
    shape = problem.state_shape
    state, control = (jnp.zeros(s, working_dtype(problem)) for s in (shape, problem.control_shape))
    functions = (problem.reward, problem.drift, problem.diffusion)
    reward, drift, noise = eqx.filter_eval_shape(
        lambda: [jnp.asarray(function(state, control)) for function in functions]
    )
    if reward.shape:
        raise InputError(
            f"`reward` must return shape (), not {reward.shape}. For a game, use `equilibrium`."
        )
    if drift.shape != shape:
        raise InputError(f"`drift` must return the state's shape, {shape}, not {drift.shape}.")
    if math.prod(shape) > 1 and (noise.ndim != 2 or noise.shape[0] != shape[0]):
        raise InputError(
            f"`diffusion` must return shape ({shape[0]}, independent noises), not {noise.shape}. "
            "For one noise on each axis, use `jnp.diag`."
        )
