"""How far any policy is from the best one."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import as_arrays, as_box, as_float, is_traced
from .._checks import enforce, require_count
from .._errors import InputError
from .._results import RESULTS
from ..control._features import require_honoured
from ..control._model import gives, possible_jumps
from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Scalar, Solution, TimeDependent
from ..control._solve import solve
from ..control._time import frozen_at
from ..simulation._dynamics import Dynamics
from ..simulation._evaluate import compare
from ..simulation._plan import as_function
from ..simulation._simulate import simulate
from ._population import pace_of, spread_over
from ._regret import regrets
from ._rounds import split
from ._training import AbstractNeuralSolver, players_of, require_positive

# A step as a share of the state's time scale, and the steps between looks at the steady state.
_STRIDE = 0.2
_SEGMENT = 32
_MOST_SEGMENTS = 256
# Paths run until this much discounting has built up, or for the most steps. Later losses are
# taken to repeat.
_DISCOUNTING = 4.0
_MOST_STEPS = 1024
_FEWEST_STATES = 2048


class Grade(eqx.Module):
    """How far a policy is from the best one.

    Attributes:
        value_lost: The best policy's mean discounted reward, less this policy's.
        standard_error: Of `value_lost`.
        best_value: The best value, averaged over the starts.
        share_lost: `value_lost` as a share of the size of `best_value`.
        share_standard_error: Of `share_lost`.
        policy_error: The root mean square of the control's error over `states`, as a share of the
            root mean square of the best control.
        worst_policy_error: The largest error over the central 98% of `states`, on the same scale.
        states: A sample of the best policy's steady state. With a horizon or no steady state, a
            sample of the states that it visits from `start`.
    """

    value_lost: Scalar
    standard_error: Scalar
    best_value: Scalar
    share_lost: Scalar
    share_standard_error: Scalar
    policy_error: Scalar
    worst_policy_error: Scalar
    states: Float[Array, "points *state"]


def grade(
    problem: AbstractProblem,
    policy: Callable[..., Any] | Solution,
    *,
    key: PRNGKeyArray,
    best: Solution | None = None,
    start: ArrayLike | None = None,
    horizon: float | None = None,
    paths: int = 256,
    dt: float | None = None,
) -> Grade:
    """Measure a policy against the best available solution.

    The loss is measured directly, not as a difference of two noisy estimates, so a millionth of
    the value can be told from 0. It picks its own step and length from what it sees,
    so it does not run under `jit` or `vmap`; `compare` does.

    Args:
        problem: A market or your own problem, with one decision maker.
        policy: A JAX function of one state, a `TimeDependent`, or a `Solution`.
        key: A JAX random key.
        best: The solution to measure against. By default `solve(problem, horizon=horizon)`.
        start: Where value is measured from. By default the best policy's steady state. A problem
            with a horizon, or with no steady state, needs one.
        horizon: When the problem ends. `None` means never.
        paths: How many paths measure the value lost.
        dt: The length of a step in continuous time. By default a fifth of the state's time scale.
    """
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"`grade` needs a market or a problem, not {type(problem).__name__}.")
    require_honoured(problem, AbstractNeuralSolver.honours, "grade", "Use `compare`.")
    if is_traced((problem, policy, best, start, key, jnp.zeros(()))):
        raise InputError("`grade` does not run under `jit`, `vmap` or `grad`. Use `compare` there.")
    if horizon is not None and start is None:
        raise InputError("With a `horizon` there is no steady state. Give a `start`.")
    if start is not None and np.shape(start) not in ((), problem.state_shape):
        raise InputError(
            f"`start` is one state, of shape {problem.state_shape}: {np.shape(start)}."
        )
    require_count("paths", paths, 2)
    if dt is not None:
        require_positive("dt", dt)
    problem, keys = as_arrays(problem), split(key, 6)
    periodic = isinstance(problem, AbstractPeriodicProblem)
    policy = policy.policy if isinstance(policy, Solution) else policy
    best = _checked_best(problem, best, horizon)
    rules = [as_function("policy", rule, horizon or 0.0) for rule in (policy, best.policy)]
    value = as_function("best.value", best.value, 0.0)
    count = max(paths, _FEWEST_STATES)
    states = _anywhere(problem, count, keys[0])
    step_for = lambda states, *rules: _step_length(problem, states, rules, horizon)

    steady = None if horizon is not None else _steady(problem, best, rules[1], states, keys[1])
    if steady is None and start is None:
        raise eqx.EquinoxRuntimeError(
            "The best policy has no steady state to start from. Give `grade` a `start`."
        )
    if dt is None and not periodic:
        dt = step_for(states if steady is None else steady, *rules)
    rate, step = float(problem.discount_rate), dt or 1.0
    length = horizon or step * _rounded(min(_DISCOUNTING / rate / step, _MOST_STEPS))
    first = np.asarray(steady)[:paths] if start is None else as_float(start)
    run: dict[str, Any] = {"horizon": length, "dt": dt, "paths": paths}

    def loss(policy: Any, start: Any, key: PRNGKeyArray) -> np.ndarray:
        if isinstance(problem, AbstractControlProblem):
            times = np.linspace(0, length, math.ceil(length / step * (1 - 1e-9)) + 1)
            followed = simulate(problem, policy, start, **run, key=key, save_at=times)
            each = np.asarray(regrets(problem, rules[1], value, followed))
            if not np.isfinite(each).all():
                raise InputError("`best` gave NaN or infinity at states that the policy reaches.")
            return np.array([each.mean(), each.std(ddof=1) / math.sqrt(paths)])
        tail = None if horizon else best.value
        options: dict[str, Any] = {
            "key": key,
            "control_variate": best.value,
            "terminal_value": tail,
        }
        found = compare(problem, best.policy, policy, start, **run, **options).difference
        return np.array([found.estimate, found.standard_error])

    early, left = loss(policy, first, keys[2]), math.exp(-rate * length)
    if horizon:
        lost, error = early
    elif left < 1.01 * math.exp(-_DISCOUNTING):
        lost, error = early / (1 - left)
    else:
        # Most of the value lies beyond the last step, so measure again once the start is forgotten.
        settled = simulate(problem, policy, first, **run, key=keys[4]).final_state
        onward = TimeDependent(_Later(rules[0], length))
        late = loss(onward, settled, keys[5]) * left / (1 - left)
        lost, error = early[0] + late[0], np.hypot(early[1], late[1])

    if steady is None:
        states, times = _visited(problem, best, first, length, dt, horizon is None, keys[3])
    else:
        # A policy that watches the clock is judged in the long run.
        states, times = steady, np.linspace(length / 2, length, count, dtype=steady.dtype)
    origins = states if start is None else jnp.broadcast_to(first, (1, *problem.state_shape))
    worth, typical, worst = _errors(problem, rules, value, origins, states, times)
    size = np.abs(np.asarray(worth))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = [np.where(amount == 0, 0, amount / size) for amount in (lost, error)]
    return Grade(*jax.device_put([lost, error, worth, *shares, typical, worst, states]))


class _Later(eqx.Module):
    rule: Any
    delay: float

    def __call__(self, state: Array, time: Scalar) -> Array:
        return self.rule(state, time + self.delay)


def _checked_best(problem: AbstractProblem, best: Solution | None, horizon: Any) -> Solution:
    if players_of(problem):
        raise InputError("A game has no one best policy. Use `compare` to price a deviation.")
    if best is None:
        try:
            return solve(problem, horizon=horizon)
        except InputError as error:
            raise InputError(f"{error} Then give that solution to `grade` as `best`.") from error
    if not isinstance(best, Solution):
        raise InputError(f"`best` must be a `Solution`, not {type(best).__name__}.")
    solved_to = (
        getattr(best.value.fn, "horizon", None) if isinstance(best.value, TimeDependent) else None
    )
    if not math.isclose(float(0 if solved_to is None else solved_to), horizon or 0, rel_tol=1e-6):
        raise InputError("`best` was solved for another `horizon`. Give both the same one.")
    if best.result != RESULTS.successful:
        raise InputError(f"`best` is no yardstick, as its solver failed: {RESULTS[best.result]}")
    return enforce(best, problem.checks(None if horizon is None else as_float(horizon)))


def _rounded(steps: float) -> int:
    """One of a few sizes, none below `steps`, so that similar problems share compiled code."""
    return max(_SEGMENT, round(2 ** (math.ceil(2 * math.log2(steps)) / 2)))


@eqx.filter_jit
def _anywhere(problem: AbstractProblem, count: int, key: PRNGKeyArray) -> Array:
    low = as_box(problem.state_bounds)[0]
    return spread_over(problem, jax.random.uniform(key, (count, *low.shape), low.dtype))


def _step_length(problem: AbstractProblem, states: Array, rules: Any, horizon: Any) -> float:
    last = None if horizon is None else as_float(horizon)
    paces = [float(_pace(problem, rule, states, last)) for rule in rules]
    if not all(map(math.isfinite, paces)):
        raise InputError("A policy gave NaN or infinity at states where the problem lives.")
    return min(_STRIDE / max(paces), math.inf if horizon is None else horizon / _SEGMENT)


@eqx.filter_jit
def _pace(problem: AbstractProblem, rule: Any, states: Array, horizon: Scalar | None) -> Scalar:
    states, times = states[:256], jnp.zeros(256, states.dtype)
    controls = jax.vmap(lambda *at: Dynamics(problem, rule).control(*at))(states, times)
    pace = pace_of(problem, states, times, controls, horizon)
    if not gives(problem, "jumps"):
        return pace
    # A step of `simulate` has room for only a few jumps.
    rate = lambda *at: possible_jumps(frozen_at(problem, times[0]), *at).rates.sum()
    return jnp.maximum(pace, _STRIDE * jax.vmap(rate)(states, controls).max())


def _steady(
    problem: AbstractProblem, best: Solution, rule: Any, states: Array, key: PRNGKeyArray
) -> Array | None:
    """Run the best policy until doubling the time changes nothing. `None` if that never comes."""
    low, high = map(np.asarray, as_box(problem.state_bounds))
    periodic, before = isinstance(problem, AbstractPeriodicProblem), np.asarray(states)
    for done, draw in enumerate(split(key, _MOST_SEGMENTS), 1):
        dt = None if periodic else _step_length(problem, states, [rule], None)
        length, paths = _SEGMENT * (dt or 1), len(states)
        run = simulate(problem, best.policy, states, length, dt, paths=paths, key=draw, throw=False)
        states, now = run.final_state, np.asarray(run.final_state)
        if not np.all(np.abs(np.median(now, 0) - (low + high) / 2) < 5 * (high - low)):
            return None
        if done & (done - 1) == 0:
            # Sampling alone moves these quantiles by about 2 deviations / √paths.
            noise = 10 * now.std(0) / math.sqrt(paths) + 1e-6 * (high - low)
            shift = np.quantile(now, [0.2, 0.8], 0) - np.quantile(before, [0.2, 0.8], 0)
            if done > 1 and np.all(np.abs(shift) < noise):
                return states
            before = now
    return None


def _visited(
    problem: AbstractProblem,
    best: Solution,
    start: Any,
    length: float,
    dt: float | None,
    endless: bool,
    key: PRNGKeyArray,
) -> tuple[Array, np.ndarray]:
    """States along the best policy's paths: evenly to a horizon, or else as discounting weighs."""
    shares, rate = (np.arange(_SEGMENT) + 0.5) / _SEGMENT, float(problem.discount_rate)
    times = -np.log1p(shares * math.expm1(-rate * length)) / rate if endless else shares * length
    times, paths = np.floor(times) if dt is None else times, _FEWEST_STATES // _SEGMENT
    run = simulate(problem, best.policy, start, length, dt, paths=paths, key=key, save_at=times)
    return run.states.reshape(-1, *problem.state_shape), np.tile(run.times, paths)


@eqx.filter_jit
def _errors(
    problem: AbstractProblem,
    rules: list[Any],
    value: Any,
    origins: Array,
    states: Array,
    times: Any,
) -> tuple[Scalar, Scalar, Scalar]:
    """The mean best value, and the policy's typical and worst errors."""
    controls = lambda rule: jax.vmap(lambda *at: Dynamics(problem, rule).control(*at))(
        states, times
    )
    own, best = (controls(rule).reshape(len(states), -1) for rule in rules)
    squares = jnp.sum((own - best) ** 2, 1)
    size = jnp.sum(best**2, 1).mean()
    squares = jnp.where(squares == 0, 0, squares / size)
    flat = states.reshape(len(states), -1)
    if flat.shape[1] == 1:
        low, high = jnp.quantile(flat, jnp.array([0.01, 0.99]))
        central = (low <= flat[:, 0]) & (flat[:, 0] <= high)
    else:
        distance = jnp.nansum(((flat - flat.mean(0)) / flat.std(0)) ** 2, 1)
        central = distance <= jnp.quantile(distance, 0.98)
    worth = jax.vmap(lambda state: value(state, jnp.zeros((), state.dtype)))(origins).mean()
    return worth, jnp.sqrt(squares.mean()), jnp.sqrt(jnp.max(squares * central))
