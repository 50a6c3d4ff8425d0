import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_box, as_float
from .._checks import require_count
from .._errors import InputError
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Horizon, Scalar, Solution
from ._equation import best_control, greedy, terms
from ._estimators import Rollout, pathwise_loss, score_loss
from ._functions import LearnedPolicy, LearnedValue, is_default
from ._network import pack, shallow_network, sharpened
from ._policy_evaluation import can_polish, descend, fit, trainable
from ._population import Sample, Survey, roam
from ._rounds import Record, progress_bar, repeat, split, unless_diverged
from ._stages import (
    TRAINING_STRIDE,
    Stage,
    assess,
    conclude,
    polished,
    record_of,
    rising_patience,
    scaled_to,
    settle,
)
from ._training import (
    AbstractNeuralSolver,
    checked_network,
    require_positive,
    undifferentiated,
)

_UPDATES_PER_ROUND = 16
_POLISHING_ROUNDS = 2
# The default step at the first and the last round, as a share of the state's time scale. Long
# steps look past a poor critic, and short ones shed Euler's bias once the critic is good.
_STRIDES = 0.12, 0.02
# The score estimator's blur at the first and the last round, in widths of the control.
_SPREADS = 0.5, 0.02
_JUDGED_STATES = 64
# With more inputs, a corner in a random direction is never where the policy has one.
_MOST_SHARP_INPUTS = 2


class PolicyGradient(AbstractNeuralSolver):
    """Trains a policy network on simulated reward, in continuous or periodic problems:

        maximise  E [ Σ discounted rewards over `rollout` steps + discounted critic(last state) ]

    The critic is a value network, fitted alongside to the policy's own equation. It becomes
    `Solution.value`. `Solution.stats` holds `"history"`, `"shortfall"`, `"misfit"`,
    `"state_mean"` and `"state_deviation"`.

    Attributes:
        key: A JAX random key.
        estimator: `"pathwise"` differentiates through the simulator. `"score"` only evaluates the
            problem, so it suits rewards and dynamics with jumps or with no derivative.
        steps: How many steps the optimiser takes, rounded up to whole rounds of 16.
        batch_size: States in each step of the critic. The policy's steps run a quarter as many
            paths.
        learning_rate: The peak rate of the default optimiser, Adam with cosine decay.
        network: Your own policy network: an Equinox module from a vector of scaled states to one
            number for each control. With a horizon, two inputs for time follow the state's.
        critic: Your own value network, as for `NeuralHJB`.
        optimiser: Your own optax optimiser, with its own learning rate. It serves both networks.
        rollout: Steps simulated before the critic takes over.
        dt: The length of a step in continuous time. By default it follows the state's time scale.
        polish: Whether to finish the critic with Levenberg–Marquardt steps.
        exploration: As for `NeuralHJB`.
        tolerance: The largest shortfall that counts as success: what the best control would add,
            by the critic's account, as a share of the reward.
        progress: Whether to show progress on standard error. By default, only on a terminal.
    """

    _: dataclasses.KW_ONLY
    estimator: Literal["pathwise", "score"] = "pathwise"
    critic: Callable[[Array], Array] | None = None
    rollout: int = 16
    dt: float | None = None

    def __check_init__(self) -> None:
        if self.estimator not in ("pathwise", "score"):
            raise InputError(f'`estimator` must be "pathwise" or "score", not {self.estimator!r}.')
        require_count("rollout", self.rollout, 1)
        if self.dt is not None:
            require_positive("dt", self.dt)

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        if isinstance(problem, AbstractPeriodicProblem) and self.dt is not None:
            raise InputError("A periodic problem moves one period at a time. Leave `dt` out.")
        problem, keys = undifferentiated(problem), split(self.key, 6)
        controls, smooth = math.prod(problem.control_shape), self.estimator == "pathwise"
        network = checked_network("network", self.network, problem, horizon, controls)
        critic = checked_network("critic", self.critic, problem, horizon, 1)
        value, population = self.begin(problem, horizon, critic, keys[0])
        dtype, stepper = population.states.dtype, self.stepper
        rounds = -(-self.steps // _UPDATES_PER_ROUND)
        closing = [1.0] * _POLISHING_ROUNDS if self.polish and can_polish(value) else []
        stride = np.asarray(TRAINING_STRIDE, dtype)
        dt = None if self.dt is None else as_float(self.dt)

        def train(carry: tuple, inputs: tuple[Array, ...]) -> tuple[tuple, Record]:
            (old, population, diverged, memories), (patience, share, spread, rates, keys) = (
                carry,
                inputs,
            )
            population, sample, survey = roam(problem, old[0], population, stride, keys[0])
            assessment, value = assess(old[1], sample, survey, population.residents)
            value, recalled = fit(
                value, sample, survey.variation, patience, stepper, memories[1], rates, keys[1]
            )
            settings = self.rollout, dt, share, None if smooth else spread
            policy, memory = _improve(
                old[0], value, sample, survey, settings, stepper, memories[0], rates, keys[2]
            )
            weights = policy.network.floats + value.network.floats
            new, diverged = unless_diverged((policy, value), old, weights, diverged)
            record = record_of(survey, assessment, diverged)
            return (new, population, diverged, (memory, recalled)), record

        with progress_bar("PolicyGradient", rounds + len(closing), self.progress) as show:
            policy = _first_policy(value, network, smooth, keys[1])
            population, _, survey, _ = settle(problem, policy, population, TRAINING_STRIDE, keys[2])
            scaled = scaled_to(value, survey)
            new = eqx.tree_at(lambda policy: policy.frame, policy, scaled.frame), scaled
            weights = policy.network.floats + value.network.floats
            new, diverged = unless_diverged(new, (policy, value), weights, np.array(False))
            memories = tuple(eqx.filter_jit(stepper.init)(trainable(part)) for part in new)
            inputs = (
                rising_patience(rounds).astype(dtype),
                np.geomspace(*_STRIDES, rounds).astype(dtype),
                np.geomspace(*_SPREADS, rounds).astype(dtype),
                self.rates(rounds, _UPDATES_PER_ROUND, dtype),
                split(keys[3], rounds, 3),
            )
            carry, history = repeat(train, (new, population, diverged, memories), inputs, show)
            (policy, value), population, diverged, _ = carry
            start = value, population, diverged
            trained, after = polished(problem, lambda *_: policy, start, closing, keys[4], show)
            stages = [Stage(history, _UPDATES_PER_ROUND), *after]
            judge = lambda value, sample: _shortfall(value, sample, population.residents, smooth)
            return conclude(problem, policy, trained, stages, self.tolerance, keys[5], judge)


@eqx.filter_jit
def _first_policy(
    value: LearnedValue, network: Any, smooth: bool, key: PRNGKeyArray
) -> LearnedPolicy:
    """A policy near the constant control that earns most in the middle of the state's bounds."""
    problem, frame, dtype = value.problem.open(), value.frame, value.scale.dtype
    state, shape = frame.centre.reshape(problem.state_shape), problem.control_shape
    cast = lambda bounds: (jnp.broadcast_to(bound, shape).astype(dtype) for bound in as_box(bounds))
    low, high = cast(problem.control_window(state))
    width = 0.1 * (high - low)
    reward = lambda control, args: args[0].reward(args[1], control)
    myopic = best_control(reward, (problem, state), problem, state, smooth and low.size > 1)
    if network is None:
        inputs = frame(state, jnp.zeros((), dtype)).size
        network = shallow_network(inputs, 32 + inputs // 4, low.size, dtype, key)
        network = sharpened(network) if inputs <= _MOST_SHARP_INPUTS else network
    centre = jnp.clip(myopic, low + width, high - width)
    width = jnp.where(width > 0, width, 1)
    return LearnedPolicy(pack(network), frame, centre, width, *cast(problem.control_bounds))


@eqx.filter_jit
def _improve(
    policy: LearnedPolicy,
    critic: LearnedValue,
    sample: Sample,
    survey: Survey,
    settings: tuple[int, Scalar | None, Scalar, Scalar | None],
    optimiser: Any,
    memory: Any,
    rates: Float[Array, " updates"],
    key: PRNGKeyArray,
) -> tuple[LearnedPolicy, Any]:
    steps, dt, share, spread = settings
    if isinstance(critic.problem.open(), AbstractPeriodicProblem):
        dt = jnp.ones_like(survey.pace)
    dt = share / survey.pace if dt is None else dt.astype(survey.pace.dtype)
    if is_default(policy):
        moved = policy.frame.moved(policy.network, survey.centre, survey.width, jnp.ones_like(dt))
        policy = eqx.tree_at(lambda policy: (policy.frame, policy.network), policy, moved)

    def loss(policy: LearnedPolicy, key: PRNGKeyArray) -> Scalar:
        keys = jax.random.split(key)
        rollout = Rollout(critic, sample.drawn(sample.times.shape[1] // 4, keys[0]), dt, steps)
        if spread is None:
            total = pathwise_loss(policy, rollout, keys[1])
        else:
            total = score_loss(policy, rollout, spread, keys[1])
        return total / (survey.variation * dt * steps)

    return descend(loss, policy, optimiser, memory, rates, key)


@eqx.filter_jit
def _shortfall(
    critic: LearnedValue, sample: Sample, residents: int, smooth: bool
) -> tuple[Scalar, Scalar]:
    """What the greedy control would add: the mean share of the reward, and the largest."""
    states, times, controls = (leaf[-1, : min(residents, _JUDGED_STATES)] for leaf in sample[:3])
    better = greedy(critic, smooth=smooth and controls[0].size > 1)
    both = jnp.stack([controls, jax.vmap(lambda x, t: better(x, t))(states, times)])
    each = jax.vmap(lambda *point: terms(critic, *point))
    own, best = jax.vmap(lambda controls: each(states, times, controls))(both)
    gain, tiny = jnp.maximum((best - own).sum(-1), 0), jnp.finfo(own.dtype).tiny
    # The critic's scale stands in where all of the reward comes at the horizon.
    size = jnp.maximum(jnp.abs(own[:, 0]).mean(), critic.scale * critic.frame.pace)
    return gain.mean() / (size + tiny), gain.max() / (jnp.abs(own).max() + tiny)
