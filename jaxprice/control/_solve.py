import dataclasses
from typing import Any

import jax.numpy as jnp

from .._arrays import as_arrays, as_float, is_traced
from .._checks import Check, enforce, first_failure
from .._compiling import compiled
from .._errors import InputError
from .._results import RESULTS
from ._features import require_honoured, require_shapes, unhonoured
from ._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ._solution import Horizon, Solution
from ._solver import AbstractSolver
from ._time import changes_with_time

# Each costs a compilation, and at least four times the work of the one before.
_MOST_REFINEMENTS = 2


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
            Outside `jit` and `vmap`, a default that misses its tolerance is refined and run again.
        horizon: A length of time, or a whole number of periods. `None` means for ever.
        throw: Whether failure raises. If not, look at `Solution.result`, which under `vmap` has
            one entry per member.
    """
    if not isinstance(problem, AbstractControlProblem | AbstractPeriodicProblem):
        raise InputError(
            f"`solve` needs a market or a control problem, not {type(problem).__name__}."
        )
    given, horizon = problem, as_horizon(problem, horizon)
    problem, retries = as_arrays(problem), _MOST_REFINEMENTS if solver is None else 0
    solver = _default_solver(problem, horizon) if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"`solver` must be an instance such as `ClosedForm()`, not {solver!r}.")
    solver = solver._sized_for(given)
    if throw and not solver.compiles_whole:
        problem = enforce(problem, problem.checks(horizon))
    run = _compiled_solve if solver.compiles_whole else _solve
    solution, checks = run(problem, as_arrays(solver), horizon)
    for _ in range(retries):
        # A finer grid is another program, so only a result that is known can call for one.
        if is_traced(solution.result) or RESULTS[solution.result] != RESULTS[RESULTS.not_converged]:
            break
        if (solver := solver._refined(problem, horizon, solution)) is None:
            break
        solution, checks = run(problem, as_arrays(solver), horizon)
    return enforce(solution, checks, solution.result) if throw else solution


def _default_solver(problem: Any, horizon: Horizon) -> AbstractSolver:
    solver = problem.default_solver(horizon)
    if not unhonoured(problem, solver._honoured(problem)):
        return solver
    # A market's exact solver no longer fits once a subclass adds seasons, say.
    periodic = isinstance(problem, AbstractPeriodicProblem)
    general: Any = AbstractPeriodicProblem if periodic else AbstractControlProblem
    return general.default_solver(problem, horizon)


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
    able = (
        "DynamicProgramming" if isinstance(problem, AbstractPeriodicProblem) else "FiniteDifference"
    )
    require_honoured(problem, solver._honoured(problem), type(solver).__name__, f"Use `{able}`.")
    if horizon is None and changes_with_time(problem):
        raise InputError(
            f"{type(problem).__name__} changes with time, so it needs a `horizon`. For seasons "
            "that repeat for ever, make the time of year a state."
        )
    require_shapes(problem)
    checks = [*problem.checks(horizon), *solver.checks()]
    solution = solver.solve(problem, horizon)
    stats = dict(solution.stats)
    checks += stats.pop("checks", [])
    silent_nan = (solution.result == RESULTS.successful) & ~jnp.isfinite(solution.residual)
    result = first_failure(checks, RESULTS.where(silent_nan, RESULTS.nonfinite, solution.result))
    return dataclasses.replace(solution, result=result, stats=stats), checks  # pyright: ignore


_compiled_solve = compiled(_solve)
