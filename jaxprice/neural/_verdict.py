"""The end of training: the value's constant, and the evidence on states that training never saw."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box, as_float, is_traced
from .._results import RESULTS
from ..control._model import watches_limits
from ..control._solution import Scalar, Solution, make_solution
from ..simulation._step import noise_shape, step
from ._equation import Payoff, reward_rate
from ._functions import LearnedValue
from ._greedy import GreedyPolicy, greedy
from ._limits import excess
from ._policy_evaluation import unexplained
from ._population import Population, Sample, Survey
from ._rounds import Record, split
from ._stages import Assessment, Policy, Stage, assess, settle
from ._trial import Trial, try_out

# Steps of the population are shorter at the end, so that the steady state has little bias.
_FINAL_STRIDE = 0.1
# The discounted share of paths that may run far outside `state_bounds`.
_MOST_LOST = 0.1
# The share of a state's motion that may press on a limit, and of states at which more may.
_MOST_BLOCKED = 0.01
_DIVERGED_MISFIT = 10.0
_JUDGED_STATES = 64


class Attempt(NamedTuple):
    """One whole run of training.

    Attributes:
        points: States, times and controls of the residents at its end.
        doubt: The worst piece of evidence. Above 1, longer training is worth a try.
    """

    solution: Solution
    points: tuple[Array, Array, Array]
    doubt: Scalar


def conclude(
    policy: Policy,
    trained: tuple[LearnedValue, Population, Array],
    stages: list[Stage],
    tolerance: Any,
    key: PRNGKeyArray,
    smooth: bool = True,
) -> Attempt:
    """`smooth` says whether the problem may be differentiated."""
    (value, population, diverged), keys = trained, split(key, 2)
    problem, residents = value.problem.open(), population.residents

    def look(sample: Sample, survey: Survey) -> tuple[Assessment, Scalar, Array]:
        return assess(value, sample, survey, residents)[0], survey.lost, sample.times

    population, sample, survey, looks = settle(
        problem, policy, population, _FINAL_STRIDE, 1.0, keys[0], look
    )
    value, points = _levelled(value, looks[0].errors, looks[2], sample, residents)
    trial = try_out(policy, value, population, survey.pace, keys[1])
    own = not isinstance(policy, GreedyPolicy)
    shortfall = _shortfall(value, points, smooth) if own else None
    blocked = _presses_on_a_limit(value, points) if watches_limits(problem) else np.array(False)
    result, residual, stats, doubt = _verdict(
        looks, survey, trial, shortfall, blocked, diverged, as_float(tolerance)
    )
    solution = make_solution(
        policy if own else greedy(value),
        value,
        state_shape=problem.state_shape,
        horizon=value.frame.horizon,
        residual=residual,
        result=result,
        stats=stats | {"history": _history(stages)},
    )
    return Attempt(solution, points, doubt)


@eqx.filter_jit
def _levelled(
    value: LearnedValue, errors: Array, times: Array, sample: Sample, residents: int
) -> tuple[LearnedValue, tuple[Array, Array, Array]]:
    times, shape = times[..., :residents].ravel(), value.flow.shape
    amounts = unexplained(value, times, errors.reshape(-1, *shape), jnp.ones_like(times))[1]
    value = value.levelled(jnp.where(jnp.isfinite(amounts), amounts, 0).reshape(*shape, -1))
    states, times, controls = (leaf[-1, : min(residents, _JUDGED_STATES)] for leaf in sample[:3])
    return value, (states, times, controls)


@eqx.filter_jit
def _verdict(
    looks: tuple[Assessment, Float[Array, " rounds"], Array],
    survey: Survey,
    trial: Trial,
    shortfall: tuple[Scalar, Scalar] | None,
    blocked: Array | np.ndarray,
    diverged: Array,
    tolerance: Scalar,
) -> tuple[RESULTS, Scalar, dict[str, Any], Scalar]:
    misfit, residual, lost = looks[0].misfit.mean(), looks[0].residual.max(), looks[1].mean()
    stats = {
        "misfit": misfit,
        "state_mean": survey.centre,
        "state_deviation": survey.deviation,
        "claimed_value": trial.claimed,
        "simulated_value": trial.simulated,
        "simulation_error": trial.error,
        "value_gap": trial.gap,
    }
    # A residual that is small beside the reward itself can cost little of the value.
    beside_reward = 4 * misfit * jnp.max(survey.variation / jnp.abs(survey.reward))
    rough = jnp.clip(beside_reward, misfit / 10, misfit)
    # A loss of value is worth more training long before it counts as a failure.
    error, doubt = jnp.maximum(rough, 2 * trial.gap), jnp.maximum(rough, 20 * trial.gap)
    if shortfall is not None:
        # The critic is only the judge here, so it may be rougher than the policy.
        error = jnp.max(jnp.stack([shortfall[0], misfit / 10, 2 * trial.gap]))
        doubt = jnp.max(jnp.stack([20 * shortfall[0], rough / 4, 20 * trial.gap]))
        stats["shortfall"], residual = shortfall[0], jnp.maximum(residual, shortfall[1])
    result = RESULTS.successful
    for failed, code in (
        (~(error <= tolerance), RESULTS.not_converged),
        (blocked, RESULTS.limit_binds),
        (lost > _MOST_LOST, RESULTS.state_leaves_region),
        (diverged | ~(misfit < _DIVERGED_MISFIT), RESULTS.diverged),
        (~diverged & jnp.isnan(survey.reward).any(), RESULTS.nonfinite),
    ):
        result = RESULTS.where(failed, code, result)
    return result, residual, stats, doubt / tolerance


def gains(better: GreedyPolicy, points: tuple[Array, Array, Array]) -> Float[Array, "points ..."]:
    """What `better` would add to the rate of reward at each point, by its own value's account."""
    return jnp.maximum(jax.vmap(lambda *point: better.gain(*point))(*points), 0)


@eqx.filter_jit
def _shortfall(
    critic: LearnedValue, points: tuple[Array, Array, Array], smooth: bool
) -> tuple[Scalar, Scalar]:
    """What the greedy control would add: the mean share of the reward, and the largest."""
    gain = gains(greedy(critic, smooth=smooth and points[2][0].size > 1), points)
    rewards = jnp.abs(jax.vmap(lambda *at: reward_rate(critic.problem.open(), *at))(*points))
    # The critic's scale stands in where all of the reward comes at the horizon.
    size: Payoff = jnp.maximum(rewards.mean(0), critic.scale * critic.frame.pace)
    return jnp.max(gain.mean(0) / size), jnp.max(gain.max(0) / jnp.maximum(rewards.max(0), size))


@eqx.filter_jit
def _presses_on_a_limit(value: LearnedValue, points: tuple[Array, Array, Array]) -> Array:
    """Whether the control pushes the state beyond a limit, for want of one that does not."""
    problem, instant = value.problem.open(), value.frame.instant
    low, high = as_box(problem.state_bounds)

    def motions(state: Array, time: Scalar, control: Array) -> tuple[Array, Array]:
        calm = jnp.zeros(noise_shape(problem), state.dtype)
        moved = step(problem, state, control, calm, instant, time).carry - state
        pushed = jnp.maximum(excess(problem, state, time, control, instant), 0)
        return pushed, jnp.abs(moved) / (high - low)

    pushed, moved = jax.vmap(motions)(*points)
    blocked = pushed > _MOST_BLOCKED * moved + jnp.finfo(moved.dtype).eps ** 0.75
    return jnp.any(blocked.mean(0) > _MOST_BLOCKED)


def _history(stages: list[Stage]) -> Record:
    join = jnp.concatenate if is_traced(stages) else np.concatenate
    history = {name: join([s.records[name] for s in stages]) for name in ("reward", "misfit")}
    updates = np.concatenate([np.full(len(s.records["reward"]), s.updates) for s in stages])
    return jax.device_put(history | {"step": updates.cumsum() - updates, "polishing": updates == 0})
