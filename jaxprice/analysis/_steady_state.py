import dataclasses
from typing import Any, cast

import jax.numpy as jnp

from .._arrays import as_arrays
from .._checks import Check, enforce, first_failure
from .._compiling import compiled
from .._errors import InputError
from .._results import RESULTS
from ..control._features import require_honoured, require_shapes
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._quadratic import AffinePolicy
from ..control._solution import Solution, StateFunction, TimeDependent, as_pointwise
from ..control._solve import solve
from ..control._solver import AbstractSolver
from ..control.games._nash import Equilibrium
from ..markets._oligopoly import Oligopoly, equilibrium
from ._affine_steady_state import affine_steady_state
from ._closed_loop import ClosedLoop
from ._grid_steady_state import grid_steady_state
from ._steady_result import SteadyState, failure


def steady_state(
    problem: AbstractProblem, solver: Any = None, *, throw: bool = True
) -> SteadyState:
    """The long-run law of the state and the price. Composes with `jit`, `vmap` and `grad`.

    Under an exact, affine policy the mean and covariance are exact, in any dimension. Under any
    other policy the law solves the stationary Fokker–Planck equation on a grid, in one or two
    dimensions, or for a periodic problem is that of a Markov chain on a grid.

    Args:
        problem: A market, a game, or your own problem.
        solver: How to find the best policy, as in `solve`. Or a ready `Solution` or `Equilibrium`,
            or any policy that does not depend on time.
        throw: Whether failure raises. If not, look at `SteadyState.result`: `no_steady_state`,
            `steady_band`, `several_attractors`, `steady_cycle`, `state_leaves_region`, or the
            solver's own.
    """
    state, checks = steady_state_and_checks(problem, solver, throw=throw)
    return enforce(state, checks, state.result) if throw else state


def best_policy(
    problem: AbstractProblem, solver: AbstractSolver | None, **options: Any
) -> Solution | Equilibrium:
    """`solve`, or for a game `equilibrium`."""
    if isinstance(problem, Oligopoly):
        return equilibrium(problem, solver, **options)
    return solve(problem, solver, **options)


def steady_state_and_checks(
    problem: AbstractProblem, source: Any, *, throw: bool
) -> tuple[SteadyState, list[Check]]:
    """The steady state, and what to `enforce`. `throw` applies to the solver alone."""
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"Expected a market or a control problem, not {type(problem).__name__}.")
    if isinstance(problem, AbstractPeriodicProblem) and problem.state_shape:
        raise InputError(
            "A periodic problem's steady state needs a scalar state. Simulate instead."
        )
    require_honoured(problem, ("feasible_controls", "shocks"), "steady_state", "Use `simulate`.")
    problem = as_arrays(problem)
    if source is None or isinstance(source, AbstractSolver):
        source = best_policy(problem, source, throw=throw)
    if isinstance(source, Solution | Equilibrium):
        policy, value, result = source.policy, as_pointwise(source.value), source.result
    elif callable(source) and not isinstance(source, type):
        policy, value, result = source, None, RESULTS.successful
    else:
        raise InputError(
            "`solver` must be an instance such as `Collocation()`, a `Solution` or a policy, not "
            f"{source!r}."
        )
    if isinstance(policy, TimeDependent):
        raise InputError(
            "A policy that depends on time has no steady state. Solve with no horizon, or simulate."
        )
    domain = policy.domain if isinstance(policy, StateFunction) else None
    return _analyse(
        as_arrays(ClosedLoop(problem, as_pointwise(cast(Any, policy)), value, domain)), result
    )


@compiled
def _analyse(loop: ClosedLoop, solved: RESULTS) -> tuple[SteadyState, list[Check]]:
    require_shapes(loop.problem)
    if isinstance(loop.policy, AffinePolicy) or loop.size > 2:
        state, checks = affine_steady_state(loop)
    else:
        state, checks = grid_steady_state(loop)
    finite = jnp.isfinite(state.mean).all() & jnp.isfinite(state.covariance).all()
    checks.append(failure(~(finite & jnp.isfinite(state.price).all()), RESULTS.nonfinite))
    was_solved = solved == RESULTS.successful
    # A policy that failed explains whatever else looks wrong.
    checks = [Check(check.failed & was_solved, check.message, check.result) for check in checks]
    checks = [*loop.problem.parameter_checks(), *checks]
    return dataclasses.replace(state, result=first_failure(checks, solved)), checks  # pyright: ignore
