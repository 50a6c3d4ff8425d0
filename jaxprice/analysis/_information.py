from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_arrays, as_float
from .._checks import Check, enforce
from .._compiling import compiled
from .._errors import InputError
from ..control._features import require_honoured
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._quadratic import AffinePolicy
from ..control._solution import Scalar, Solution, State, StateFunction, TimeDependent, as_pointwise
from ..control._solve import solve
from ..control._solver import AbstractSolver
from ..markets._oligopoly import Oligopoly
from ._closed_loop import ClosedLoop
from ._noiseless import without_noise
from ._open_loop import AffinePlan, TabulatedPlan, affine_noise_worth, tabulated_noise_worth


def open_loop_policy(
    problem: AbstractProblem, start: Any, solver: AbstractSolver | None = None
) -> TimeDependent:
    """The prices that would be best with no noise, as a plan that never looks at the state.

    Args:
        problem: A market or your own problem.
        start: The state at time 0.
        solver: As in `solve`, for the problem without its noise.

    Returns:
        A policy for `simulate` and `evaluate`. `policy(start, time)` reads off the plan.
    """
    problem, start = _prepare(problem, start)
    plan, checks = _plan(problem, solve(without_noise(problem), solver), start)
    return TimeDependent(_Plan(enforce(plan, checks)))


def value_of_information(
    problem: AbstractProblem, start: Any, solver: AbstractSolver | None = None
) -> Float[Array, ""]:
    """What a firm gains by watching the state, as a share of what it earns if it cannot:

        (V(start) − V_open(start)) / |V_open(start)|

    V_open is the expected profit of `open_loop_policy` under the noise. With linear, symmetric
    demand that equals the value with no noise; otherwise the noise changes it, which is allowed
    for. Composes with `jit`, `vmap` and `grad`.

    Args:
        problem: An affine-quadratic problem, or any problem with one state variable.
        start: The state at time 0.
        solver: As in `solve`.
    """
    problem, start = _prepare(problem, start)
    informed, blind = solve(problem, solver), solve(without_noise(problem), solver)
    return enforce(*_compare(problem, informed, blind, start))


class _Plan(eqx.Module):
    """Takes Python numbers, as a solution's policy does."""

    plan: AffinePlan | TabulatedPlan

    def __call__(self, state: Any, time: Any) -> Array:
        return self.plan(state, as_float(time))


def _prepare(problem: AbstractProblem, start: Any) -> tuple[AbstractProblem, State]:
    if not isinstance(problem, AbstractProblem) or isinstance(problem, Oligopoly):
        raise InputError(f"Expected one decision maker's problem, not {type(problem).__name__}.")
    require_honoured(problem, ("feasible_controls", "shocks"), "open_loop_policy", "Use `compare`.")
    problem, start = as_arrays(problem), as_float(start)
    if start.shape != problem.state_shape:
        raise InputError(
            f"`start` must be one state, of shape {problem.state_shape}; got {start.shape}. For "
            "several, use `jax.vmap`."
        )
    return problem, start


def _loop(problem: AbstractProblem, solution: Solution) -> ClosedLoop:
    assert isinstance(solution.policy, StateFunction)
    return ClosedLoop(problem, as_pointwise(solution.policy), None, solution.policy.domain)


def _start_check(loop: ClosedLoop, start: State) -> Check:
    low, high = loop.limits() if loop.domain is None else loop.region()
    return Check(
        ~(jnp.isfinite(start) & (start >= low) & (start <= high)),
        "`start` is not a possible state, or lies outside the region solved. Move it, or give the "
        "solver a wider `domain`.",
    )


@compiled
def _plan(
    problem: AbstractProblem, blind: Solution, start: State
) -> tuple[AffinePlan | TabulatedPlan, list[Check]]:
    loop = _loop(problem, blind)
    checks, start = [_start_check(loop, start)], start.reshape(-1)
    if isinstance(loop.policy, AffinePolicy) and not isinstance(problem, AbstractPeriodicProblem):
        return AffinePlan.of(loop, start), checks
    plan = TabulatedPlan.of(loop, start)
    unsettled = Check(
        ~(plan.unsettled_share(problem.discount_rate) < 1e-2),
        "The planned path neither rests nor repeats while it still matters. Simulate the problem "
        "without its noise over the horizon that interests you.",
    )
    return plan, [*checks, unsettled]


@compiled
def _compare(
    problem: AbstractProblem, informed: Solution, blind: Solution, start: State
) -> tuple[Scalar, list[Check]]:
    loop, watching = _loop(problem, blind), _loop(problem, informed)
    checks = [_start_check(loop, start), _start_check(watching, start)]
    if isinstance(watching.policy, AffinePolicy):
        # The only periodic problem with an affine policy has a reward that is linear in the state.
        periodic = isinstance(problem, AbstractPeriodicProblem)
        noise_worth = 0 if periodic else affine_noise_worth(loop, start.reshape(-1))
    elif loop.size == 1:
        plan, more = _plan(problem, blind, start)
        assert isinstance(plan, TabulatedPlan)
        noise_worth, checks = tabulated_noise_worth(loop, plan), checks + more
    else:
        raise InputError(
            "With several state variables `value_of_information` needs an exact solution. "
            "Otherwise estimate the plan's profit: `evaluate(problem, open_loop_policy(...), ...)`."
        )
    now = jnp.zeros((), start.dtype)
    planned = as_pointwise(blind.value)(start, now) + noise_worth
    share = (as_pointwise(informed.value)(start, now) - planned) / jnp.abs(planned)
    undefined = "The plan's value is 0 or not finite, so a gain cannot be given as a share of it."
    return share, [*checks, Check(~jnp.isfinite(share), undefined)]
