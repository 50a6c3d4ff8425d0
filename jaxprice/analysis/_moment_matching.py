from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import as_arrays, as_float
from .._checks import Check, enforce, finite, first_failure
from .._compiling import compiled
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractProblem
from ..control._solver import AbstractSolver
from ._parameters import FreeParameters, choose_parameters, with_parameters
from ._sensitivities import STATISTICS, require_solver
from ._steady_state import steady_state_and_checks

# The relative miss that stands for parameters with no steady state, so that the search backs off.
_FAILED_MISS = 1e6
_NO_BOUNDS = (-jnp.inf, jnp.inf)


class MomentMatch(eqx.Module):
    """Parameters fitted to long-run targets.

    Attributes:
        problem: The problem with the fitted parameters.
        parameters: The fitted values, by name.
        moments: What they give for each target.
        error: The largest miss, relative to its target.
        result: `RESULTS.successful`, or what went wrong.
    """

    problem: AbstractProblem
    parameters: dict[str, Array]
    moments: dict[str, Array]
    error: Float[Array, ""]
    result: RESULTS


def match_moments(
    problem: AbstractProblem,
    targets: Mapping[str, Any],
    parameters: Sequence[str],
    solver: AbstractSolver | None = None,
    *,
    tolerance: float = 1e-4,
    max_steps: int = 100,
    throw: bool = True,
) -> MomentMatch:
    """Fit parameters so that the steady state under the best policy meets the targets.

    Levenberg–Marquardt minimises the squared relative misses, with gradients through the solver
    and the steady state. It scales each parameter, so a sign is kept and an entry of 0 stays 0.

    Args:
        problem: A market, a game, or your own problem. Its parameters are the starting point.
        targets: Values for any of "price", "price_variance", "mean" and "variance", the fields of
            `SteadyState`.
        parameters: The names to fit, as in `sensitivities`, such as `["slope", "volatility"]`.
        solver: As in `solve`.
        tolerance: The largest relative miss that counts as a match. With more targets than
            parameters, raise it to accept the best compromise.
        max_steps: The most steps of the search.
        throw: Whether failure raises. If not, look at `MomentMatch.result`.
    """
    require_solver(problem, solver)
    problem = as_arrays(problem)
    names = tuple(choose_parameters(problem, parameters, "parameters"))
    if not targets or not set(targets) <= set(STATISTICS):
        raise InputError(f"`targets` must name some of {STATISTICS}, not {list(targets)}.")
    goals = {name: as_float(target) for name, target in targets.items()}
    for name, goal in goals.items():
        shape = problem.control_shape if name.startswith("price") else problem.state_shape
        if goal.shape != shape:
            raise InputError(f'The target "{name}" must have shape {shape}; got {goal.shape}.')
    match, checks = _fit(problem, goals, names, as_arrays(solver), as_float(tolerance), max_steps)
    return enforce(match, checks, match.result) if throw else match


@compiled
def _fit(
    problem: AbstractProblem,
    goals: dict[str, Array],
    names: tuple[str, ...],
    solver: AbstractSolver | None,
    tolerance: Array,
    max_steps: int,
) -> tuple[MomentMatch, list[Check]]:
    import optimistix as optx

    values = choose_parameters(problem, names, "parameters")
    # An entry of 0 or infinity cannot be scaled, so it is fixed, unless all its parameter is 0.
    fixed = {n: ((v == 0) & jnp.any(v != 0)) | jnp.isinf(v) for n, v in values.items()}
    low, high = ({n: jnp.where(fixed[n], v, end) for n, v in values.items()} for end in _NO_BOUNDS)
    parameters = FreeParameters.of(values, dict.fromkeys(names, True), low, high)
    start, free = parameters.start, parameters.scaled
    goal, as_moments = ravel_pytree(goals)
    scale = jnp.where(goal == 0, 1, jnp.abs(goal))

    def scaled(logs: Array) -> dict[str, Array]:
        return parameters.by_name(parameters.values(jnp.where(free, logs, start)))

    def misses(logs: Array, _: None) -> tuple[Array, tuple[Array, RESULTS]]:
        changed = with_parameters(problem, scaled(logs))
        state, _checks = steady_state_and_checks(changed, solver, throw=False)
        moments = ravel_pytree({name: getattr(state, name) for name in goals})[0]
        solved = state.result == RESULTS.successful
        miss = jnp.where(solved, jnp.arcsinh((moments - goal) / scale), _FAILED_MISS)
        # Pinning the entries that cannot move keeps the Jacobian's columns independent.
        return jnp.append(miss, jnp.where(free, 0, logs)), (moments, state.result)

    precision = float(jnp.finfo(start.dtype).eps) ** 0.5
    method = optx.LevenbergMarquardt(rtol=precision, atol=precision)
    found = optx.least_squares(
        misses, method, jnp.zeros_like(start), has_aux=True, max_steps=max_steps, throw=False
    )
    moments, solved = found.aux
    error = jnp.max(jnp.abs(moments - goal) / scale)
    jacobian = jax.lax.stop_gradient(found.state.f_info.jac.as_matrix())
    strengths = jnp.linalg.svd(jacobian, compute_uv=False)
    usable = solved == RESULTS.successful
    checks = [
        *problem.checks(None),
        finite("targets", goal),
        *parameters.checks(),
        Check(
            usable & ~(error <= tolerance),
            "No values of these parameters were found that meet the targets. Free other "
            "parameters, start nearer, or raise `tolerance` to accept the closest.",
            RESULTS.not_converged,
        ),
        Check(
            usable & (strengths[-1] <= 10 * precision * strengths[0]),
            "The targets do not determine these parameters: other values meet them as well. Fit "
            "fewer parameters, or add a target.",
        ),
    ]
    fitted = scaled(found.value)
    result = first_failure(checks, solved)
    return MomentMatch(
        with_parameters(problem, fitted), fitted, as_moments(moments), error, result
    ), checks
