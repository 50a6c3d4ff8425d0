from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import as_arrays
from .._checks import Check, enforce
from .._compiling import compiled
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractProblem
from ..control._solver import AbstractSolver
from ._parameters import read_parameters, with_parameters
from ._steady_result import SteadyState
from ._steady_state import steady_state_and_checks

STATISTICS = ("price", "price_variance", "mean", "variance")


class Sensitivities(eqx.Module):
    """How a long-run figure moves with each parameter, the policy being re-optimised.

    Each entry has the figure's shape followed by the parameter's: for several firms,
    `derivative["cost"][i, j]` is how firm i's price moves with firm j's cost.

    Attributes:
        value: The figure itself, by default the steady price.
        derivative: By parameter name, d figure / d parameter.
        elasticity: By parameter name, the figure's change in per cent for 1% more of the
            parameter. It is 0 where the parameter is 0 or infinite, or the figure is 0.
        result: `RESULTS.successful`, or what went wrong.
    """

    value: Array
    derivative: dict[str, Array]
    elasticity: dict[str, Array]
    result: RESULTS


def sensitivities(
    problem: AbstractProblem,
    solver: AbstractSolver | None = None,
    *,
    of: str | Callable[[SteadyState], Array] = "price",
    throw: bool = True,
) -> Sensitivities:
    """Differentiate the steady price with respect to every parameter at once.

    Args:
        problem: A market, a game, or your own problem. Its floats are the parameters, and go by
            their field names, such as "slope" and "cost".
        solver: As in `solve`.
        of: "price", "price_variance", "mean", "variance", or a function of the `SteadyState`.
        throw: Whether failure raises. If not, look at `Sensitivities.result`.
    """
    if not callable(of) and of not in STATISTICS:
        raise InputError(f"`of` must be one of {STATISTICS} or a function, not {of!r}.")
    require_solver(problem, solver)
    found, checks = _differentiate(as_arrays(problem), as_arrays(solver), of)
    return enforce(found, checks, found.result) if throw else found


def require_solver(problem: AbstractProblem, solver: AbstractSolver | None) -> None:
    """Refuse what cannot be solved afresh, and differentiably, for new parameters."""
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"Expected a market or a control problem, not {type(problem).__name__}.")
    if solver is not None and not (isinstance(solver, AbstractSolver) and solver.compiles_whole):
        raise InputError(
            "The policy must follow the parameters, so `solver` must be one with gradients, such "
            f"as `Collocation()`; got {type(solver).__name__}."
        )


@compiled
def _differentiate(
    problem: AbstractProblem,
    solver: AbstractSolver | None,
    of: str | Callable[[SteadyState], Array],
) -> tuple[Sensitivities, list[Check]]:
    def figure(values: dict[str, Array]) -> tuple[Array, tuple[Array, RESULTS, list[Check]]]:
        changed = with_parameters(problem, values)
        state, checks = steady_state_and_checks(changed, solver, throw=False)
        value = of(state) if callable(of) else getattr(state, of)
        return value, (value, state.result, checks)

    parameters = read_parameters(problem)
    derivative, (value, result, checks) = jax.jacrev(figure, has_aux=True)(parameters)

    def elasticity(slope: Array, parameter: Array) -> Array:
        level = value.reshape(value.shape + (1,) * parameter.ndim)
        change = slope * jnp.where(jnp.isfinite(parameter), parameter, 0)
        return jnp.where(level == 0, 0, change / jnp.where(level == 0, 1, level))

    finite = jnp.stack([jnp.isfinite(slope).all() for slope in derivative.values()]).all()
    result = RESULTS.where((result == RESULTS.successful) & ~finite, RESULTS.nonfinite, result)
    elasticities = jax.tree.map(elasticity, derivative, parameters)
    return Sensitivities(value, derivative, elasticities, result), problem.checks(None) + checks
