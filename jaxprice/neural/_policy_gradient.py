import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_float
from .._checks import require_count
from .._errors import InputError
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._search import ControlSearch
from ..control._solution import Horizon, Scalar
from ._equation import reward_rate
from ._estimators import Rollout, pathwise_loss, score_loss
from ._functions import LearnedPolicy, LearnedValue, is_default
from ._greedy import best_control, greedy
from ._hjb import NeuralHJB
from ._nash import LearnedNash
from ._network import pack, shallow_network, sharpened
from ._policy_evaluation import can_polish, descend, fit, trainable
from ._population import Sample, Survey, roam, step_length
from ._rounds import Record, progress_bar, repeat, split, unless_diverged
from ._stages import (
    TRAINING_STRIDE,
    Stage,
    assess,
    begun,
    polished,
    record_of,
    rising_freedom,
    rising_patience,
)
from ._training import (
    AbstractNeuralSolver,
    checked_network,
    knots_for,
    players_of,
    require_positive,
)
from ._verdict import Attempt, conclude

_UPDATES_PER_ROUND = 16
_POLISHING_ROUNDS = 2
# The default step at the first and the last round, as a share of the state's time scale. Long
# steps look past a poor critic, and short ones shed Euler's bias once the critic is good.
_STRIDES = 0.12, 0.02
# The score estimator's blur at the first and the last round, in widths of the control.
_SPREADS = 0.5, 0.02
# With more inputs, a corner in a random direction is never where the policy has one.
_MOST_SHARP_INPUTS = 2


class PolicyGradient(AbstractNeuralSolver):
    """Trains a policy network on simulated reward, in continuous or periodic problems:

        maximise  E [ Σ discounted rewards over `rollout` steps + discounted critic(last state) ]

    The critic is a value network, fitted alongside to the policy's own equation. It becomes
    `Solution.value`. `Solution.stats` holds the evidence for both, and the `"history"`.

    Attributes:
        key: A JAX random key.
        start: As for `NeuralHJB`.
        estimator: `"pathwise"` differentiates through the simulator. `"score"` only evaluates the
            problem, so it suits rewards and dynamics with jumps or with no derivative.
        steps: How many steps the optimiser takes, rounded up to whole rounds of 16.
        max_steps: As for `NeuralHJB`.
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
            by the critic's account, as a share of the reward. A simulation may differ from the
            critic by half of this share.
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

    def _in_a_game(self, tolerance: Any) -> LearnedNash:
        return LearnedNash(self, NeuralHJB, tolerance)

    def attempt(self, problem: AbstractProblem, horizon: Horizon, steps: int) -> Attempt:
        if isinstance(problem, AbstractPeriodicProblem) and self.dt is not None:
            raise InputError("A periodic problem moves one period at a time. Leave `dt` out.")
        players, keys = math.prod(players_of(problem)), split(self.key, 6)
        controls, smooth = math.prod(problem.control_shape), self.estimator == "pathwise"
        network = checked_network("network", self.network, problem, horizon, controls)
        critic = checked_network("critic", self.critic, problem, horizon, players)
        value, population = self.begin(problem, horizon, critic, keys[0])
        dtype, stepper = population.states.dtype, self.stepper
        rounds = -(-steps // _UPDATES_PER_ROUND)
        closing = [1.0] * _POLISHING_ROUNDS if self.polish and can_polish(value) else []
        stride = np.asarray(TRAINING_STRIDE, dtype)
        dt = None if self.dt is None else as_float(self.dt)

        def train(carry: tuple, inputs: tuple[Array, ...]) -> tuple[tuple, Record]:
            old, population, diverged, memories = carry
            patience, freedom, share, spread, rates, keys = inputs
            population, sample, survey = roam(problem, old[0], population, stride, freedom, keys[0])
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
            value, population, diverged = begun(value, policy, population, keys[2])
            new = eqx.tree_at(lambda policy: policy.frame, policy, value.frame), value
            memories = tuple(eqx.filter_jit(stepper.init)(trainable(part)) for part in new)
            inputs = (
                rising_patience(rounds).astype(dtype),
                rising_freedom(rounds).astype(dtype),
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
            return conclude(policy, trained, stages, self.tolerance, keys[5], smooth)


@eqx.filter_jit
def _first_policy(
    value: LearnedValue, network: Any, smooth: bool, key: PRNGKeyArray
) -> LearnedPolicy:
    """A policy near the constant control that earns most in the middle of the state's bounds."""
    problem, frame, dtype = value.problem.open(), value.frame, value.scale.dtype
    state, time = frame.centre.reshape(problem.state_shape), jnp.zeros((), dtype)
    low, high, *kinks = corners = ControlSearch(problem).corners(state)
    if value.scale.ndim:
        myopic = greedy(value, 0.0)(state, time)
    else:
        reward = lambda control, args: reward_rate(args[0].open(), args[1], args[2], control)
        myopic = best_control(
            reward, (value.problem, state, time), corners, smooth and low.size > 1
        )
    if network is None:
        inputs, outputs = frame(state, time).size, low.size * (len(kinks) + 1)
        parts, knots = int(frame.horizon is not None), knots_for(problem, inputs)
        network = shallow_network(inputs, 32 + inputs // 4, outputs, dtype, key, parts, knots)
        network = (
            sharpened(network) if inputs <= _MOST_SHARP_INPUTS and not (knots or kinks) else network
        )
    width = 0.1 * (high - low)
    centre = jnp.clip(myopic, low + width, high - width)
    return LearnedPolicy(
        pack(network), frame, centre, jnp.where(width > 0, width, 1), value.problem
    )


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
    if dt is None:
        dt = step_length(critic.problem.open(), share, survey.pace, None)
    dt = dt.astype(survey.pace.dtype)
    if is_default(policy):
        moved = policy.frame.moved(policy.network, survey.centre, survey.width, jnp.ones_like(dt))
        policy = eqx.tree_at(lambda policy: (policy.frame, policy.network), policy, moved)

    def loss(policy: LearnedPolicy, key: PRNGKeyArray) -> Scalar:
        keys = jax.random.split(key)
        starts = sample.drawn(sample.times.shape[1] // 4, keys[0])
        if critic.sign:
            sizes = jnp.abs(jax.vmap(critic.relative)(*starts[:2])) * survey.pace
            starts = starts._replace(weights=survey.variation / sizes)
        rollout = Rollout(critic, starts, dt, steps)
        if spread is None:
            total = pathwise_loss(policy, rollout, keys[1])
        else:
            total = score_loss(policy, rollout, spread, keys[1])
        return total / (survey.variation.mean() * dt * steps)

    return descend(loss, policy, optimiser, memory, rates, key)
