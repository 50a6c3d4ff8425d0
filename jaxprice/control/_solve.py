import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._arrays import as_arrays, as_float, is_traced
from .._checks import Check, enforce, first_failure
from .._errors import InputError
from .._results import RESULTS
from ._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ._solution import Horizon, Solution
from ._solver import AbstractSolver


def solve(
    problem: AbstractProblem,
    solver: AbstractSolver | None = None,
    *,
    horizon: Any = None,
    throw: bool = True,
) -> Solution:
    """Find the best policy and its value. Composes with `jit`, `vmap` and `grad`.

    Args:
        problem: A market, or your own `AbstractControlProblem` or `AbstractPeriodicProblem`.
        solver: By default the exact solution if there is one, else the best numerical method.
        horizon: A length of time, or a whole number of periods. `None` means for ever.
        throw: Whether failure raises. If not, look at `Solution.result`, which under `vmap` has
            one entry per member.
    """
    if not isinstance(problem, AbstractControlProblem | AbstractPeriodicProblem):
        raise InputError(
            f"`solve` needs a market or a control problem, not {type(problem).__name__}."
        )
    problem, horizon = as_arrays(problem), as_horizon(problem, horizon)
    solver = problem.default_solver(horizon) if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"`solver` must be an instance such as `ClosedForm()`, not {solver!r}.")
    solver = as_arrays(solver)
    if solver.compiles_whole:
        solution, checks = _compiled_solve(problem, solver, horizon)
    else:
        if throw:
            problem = enforce(problem, problem.checks(horizon))
        solution, checks = _solve(problem, solver, horizon)
    return enforce(solution, checks, solution.result) if throw else solution


def as_horizon(problem: AbstractProblem, horizon: Any) -> Horizon:
    """An array for a length of time, and a static integer for a number of periods."""
    if horizon is None:
        return None
    if not isinstance(problem, AbstractPeriodicProblem):
        return as_float(horizon)
    if is_traced(horizon) or not (float(horizon).is_integer() and horizon >= 1):
        raise InputError(
            "A periodic problem's `horizon` counts periods: give a whole number, 1 or more, that "
            "is not traced."
        )
    return int(horizon)


def _solve(
    problem: AbstractProblem, solver: AbstractSolver, horizon: Horizon
) -> tuple[Solution, list[Check]]:
    checks = [*problem.checks(horizon), *solver.checks()]
    solution = solver.solve(problem, horizon)
    silent_nan = (solution.result == RESULTS.successful) & ~jnp.isfinite(solution.residual)
    result = first_failure(checks, RESULTS.where(silent_nan, RESULTS.nonfinite, solution.result))
    return dataclasses.replace(solution, result=result), checks  # pyright: ignore


_compiled_solve = eqx.filter_jit(_solve)
