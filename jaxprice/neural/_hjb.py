import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from ..control._problem import AbstractControlProblem, AbstractProblem
from ..control._solution import Horizon, Solution
from . import _training as training
from ._equation import GreedyPolicy
from ._fit import fit, trainable
from ._rounds import Record, progress_bar, repeat, unless_diverged

_UPDATES_PER_ROUND = 32
_POLISHING_ROUNDS = 8
# The share of training over which the policy goes from myopic to far-sighted.
_RAMP = 0.15


class NeuralHJB(training.AbstractNeuralSolver):
    """Neural policy iteration on the HJB equation, for continuous problems in any dimension:

        discount_rate · V = max { reward + drift · V′ + ½ tr(diffusion diffusionᵀ V″) }

    Each round simulates the policy that is greedy for a value network, and fits the network to the
    equation at the states visited. The result is accurate where the state lives, and only an
    extrapolation elsewhere. `Solution.stats` holds `"history"`, `"misfit"`, `"state_mean"` and
    `"state_deviation"`.

    Attributes:
        key: A JAX random key.
        steps: How many steps the optimiser takes, rounded up to whole rounds of 32. By default it
            grows with the dimension.
        batch_size: States in each step, and paths simulated.
        learning_rate: The peak rate of the default optimiser, Adam with cosine decay.
        network: Your own value network: an Equinox module, twice differentiable, from a vector of
            scaled states to one number. With a horizon, two inputs for time follow the state's.
        optimiser: Your own optax optimiser, with its own learning rate.
        polish: Whether to finish with Levenberg–Marquardt steps.
        exploration: The share of paths that keep restarting anywhere within `state_bounds`. By
            default 0.25, but 0 for an infinite horizon in more than three dimensions.
        tolerance: The largest misfit that counts as success: the standard deviation of the
            equation's residual on fresh states, as a share of that of the reward.
        progress: Whether to show progress on standard error. By default, only on a terminal.
    """

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        if not isinstance(problem, AbstractControlProblem):
            raise InputError(
                "`NeuralHJB` solves problems in continuous time. For a periodic one use "
                "`PolicyGradient` or `DynamicProgramming`."
            )
        problem, keys = training.undifferentiated(problem), training.split(self.key, 5)
        network = training.checked_network("network", self.network, problem, horizon, 1)
        value, population = self.begin(problem, horizon, network, keys[0])
        dtype, size = population.states.dtype, math.prod(problem.state_shape)
        rounds = -(-(self.steps or 600 + 2 * size) // _UPDATES_PER_ROUND)
        polishing = training.polishing_rounds(value, _POLISHING_ROUNDS) if self.polish else 0
        stride, none, full = jax.device_put(list(np.array([training.TRAINING_STRIDE, 0, 1], dtype)))

        def train(carry: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, Record]:
            (old, population, diverged, memory), (foresight, rates, keys) = carry, inputs
            policy = GreedyPolicy(old, foresight)
            population, sample, survey = training.roam(problem, policy, population, stride, keys[0])
            assessment, value = training.assess(old, sample, survey, population.residents)
            value, memory = fit(
                value, sample, survey.variation, self.stepper, memory, rates, keys[1]
            )
            value, diverged = unless_diverged(value, old, value.network.floats, diverged)
            record = training.record_of(survey, assessment, diverged)
            return (value, population, diverged, memory), record

        with progress_bar("NeuralHJB", rounds + polishing, self.progress) as show:
            population, _, survey, _ = training.settle(
                problem, GreedyPolicy(value, none), population, training.TRAINING_STRIDE, keys[1]
            )
            value, diverged = unless_diverged(
                training.scaled_to(value, survey), value, value.network.floats, np.array(False)
            )
            # Policy iteration from the myopic policy heads for the stable solution, wherever the
            # network starts. The equation's other solutions send the state off to infinity.
            foresight = np.minimum(np.arange(rounds) / (_RAMP * rounds), 1).astype(dtype)
            rates = self.rates(rounds, _UPDATES_PER_ROUND, dtype)
            start = value, population, diverged, eqx.filter_jit(self.stepper.init)(trainable(value))
            inputs = foresight, rates, training.split(keys[2], rounds, 2)
            carry, history = repeat(train, start, inputs, show)
            greedy = lambda value: GreedyPolicy(value, full)
            trained, rest = training.polished(problem, greedy, carry[:3], polishing, keys[3], show)
            return training.conclude(
                problem,
                greedy,
                trained,
                (history, rest),
                _UPDATES_PER_ROUND,
                self.tolerance,
                keys[4],
            )
