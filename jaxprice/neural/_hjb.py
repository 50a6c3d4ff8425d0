import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from ..control._problem import AbstractControlProblem, AbstractProblem
from ..control._solution import Horizon
from ._functions import LearnedValue
from ._greedy import GreedyPolicy, greedy
from ._nash import LearnedNash
from ._policy_evaluation import can_polish, first_polished, fit, trainable
from ._population import roam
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
from ._training import AbstractNeuralSolver, checked_network, players_of
from ._verdict import Attempt, conclude

_UPDATES_PER_ROUND = 32
_POLISHING_ROUNDS = 8


class NeuralHJB(AbstractNeuralSolver):
    """Neural policy iteration on the HJB equation, for continuous problems in any dimension:

        discount_rate · V = max { reward + drift · V′ + ½ tr(diffusion diffusionᵀ V″) }

    Each round simulates the policy that is greedy for a value network, and fits the network to the
    equation at the states visited. The result is accurate where the state lives, and only an
    extrapolation elsewhere. `Solution.stats` holds the evidence for it, and the `"history"`.

    Attributes:
        key: A JAX random key.
        start: Where the answer is wanted: one state, or several along a leading axis. By default
            the steady state, and in few dimensions or with a horizon all of `state_bounds` too.
        steps: How many steps the optimiser takes, rounded up to whole rounds of 32.
        max_steps: Outside `jit` and `vmap`, a result that is in doubt is trained afresh for four
            times as long, up to this. If `steps` and `optimiser` are left alone, it is 12,800 for
            up to 32 states and 3,200 for up to 128. Otherwise it is `steps`.
        batch_size: States in each step, and paths simulated.
        learning_rate: The peak rate of the default optimiser, Adam with cosine decay.
        network: Your own value network: an Equinox module, twice differentiable, from a vector of
            scaled states to one number. With a horizon, two inputs for time follow the state's.
        optimiser: Your own optax optimiser, with its own learning rate.
        polish: Whether to take Levenberg–Marquardt steps too.
        exploration: The share of paths that keep restarting anywhere within `state_bounds`. By
            default 0.25, but above three dimensions only with a horizon and no `start`.
        tolerance: The largest misfit that counts as success: the standard deviation of the
            equation's residual on fresh states, as a share of that of the reward, or of a quarter
            of its mean. A simulation may differ from the value by half of this share.
        progress: Whether to show progress on standard error. By default, only on a terminal.
    """

    def _in_a_game(self, tolerance: Any) -> LearnedNash:
        return LearnedNash(self, NeuralHJB, tolerance)

    def attempt(self, problem: AbstractProblem, horizon: Horizon, steps: int) -> Attempt:
        if not isinstance(problem, AbstractControlProblem):
            raise InputError(
                "`NeuralHJB` solves problems in continuous time. For a periodic one use "
                "`PolicyGradient` or `DynamicProgramming`."
            )
        players, keys = math.prod(players_of(problem)), split(self.key, 6)
        network = checked_network("network", self.network, problem, horizon, players)
        value, population = self.begin(problem, horizon, network, keys[0])
        dtype, stepper = population.states.dtype, self.stepper
        rounds, stride = -(-steps // _UPDATES_PER_ROUND), np.asarray(TRAINING_STRIDE, dtype)
        opening, patiences, closing = self._patiences(value, rounds)

        def train(carry: tuple, inputs: tuple[Array, ...]) -> tuple[tuple, Record]:
            (old, population, diverged, memory), (patience, freedom, rates, keys) = carry, inputs
            policy = _roughly_greedy(old, patience)
            population, sample, survey = roam(problem, policy, population, stride, freedom, keys[0])
            assessment, value = assess(old, sample, survey, population.residents)
            value, memory = fit(
                value, sample, survey.variation, patience, stepper, memory, rates, keys[1]
            )
            value, diverged = unless_diverged(value, old, value.network.floats, diverged)
            return (value, population, diverged, memory), record_of(survey, assessment, diverged)

        with progress_bar("NeuralHJB", len(opening) + rounds + len(closing), self.progress) as show:
            start = begun(value, _roughly_greedy(value, 0.0), population, keys[1])
            start, before = polished(problem, _roughly_greedy, start, opening, keys[2], show)
            memory = eqx.filter_jit(stepper.init)(trainable(value))
            rates = self.rates(rounds, _UPDATES_PER_ROUND, dtype)
            freedoms = rising_freedom(rounds) if patiences[0] < 1 else patiences
            inputs = (
                patiences.astype(dtype),
                freedoms.astype(dtype),
                rates,
                split(keys[3], rounds, 2),
            )
            carry, records = repeat(train, (*start, memory), inputs, show)
            trained, after = polished(problem, _roughly_greedy, carry[:3], closing, keys[4], show)
            stages = [*before, Stage(records, _UPDATES_PER_ROUND), *after]
            policy = _roughly_greedy(trained[0], 1.0)
            return conclude(policy, trained, stages, self.tolerance, keys[5])

    def _patiences(
        self, value: LearnedValue, rounds: int
    ) -> tuple[list[float], np.ndarray, list[float]]:
        """The patience in each round of the three stages: polishing, optimiser, polishing."""
        ramp = rising_patience(rounds)
        if not (self.polish and can_polish(value)):
            return [], ramp, []
        if first_polished(value) == 0:
            # The first round wipes out whatever shape the user's network starts with.
            return [] if self.network is None else [0.0], ramp, [1.0] * _POLISHING_ROUNDS
        # Least squares gets a large network's last layer right at once, which spares the other
        # layers the noise of early steps. After Adam has cooled, it would only fit the sample.
        cooled = self.network is None and self.optimiser is None
        # Paths take several rounds to reach a horizon.
        patient = [1.0] * (2 if value.frame.horizon is None else 6)
        return [0.0, 0.25, 0.5, 0.75, *patient], np.ones(rounds), [] if cooled else [1.0, 1.0]


def _roughly_greedy(value: LearnedValue, patience: Any) -> GreedyPolicy:
    # The policy starts myopic, so that an untrained network cannot mislead it. An error in the
    # control enters the equation only by its square.
    return greedy(value, jnp.minimum(4 * patience, 1), tolerance=1e-4)
