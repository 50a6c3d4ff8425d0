"""Problems and trained solutions that the tests share, since each new kind costs a compilation."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp
from tests.markets.helpers import linear_market

KEY = jax.random.key(0)
# The central 98% of the linear market's steady state.
CENTRAL = np.linspace(0.08, 1.95, 50)


def market(gain=5.0, loss=5.0, price_bounds=(0.0, np.inf), **changes):
    """One type for every case. By default it equals the linear market, with no closed form."""
    effect = jp.GainLoss(gain, loss)
    return linear_market(reference_effect=effect, price_bounds=price_bounds, **changes)


@functools.cache
def exact():
    return jp.solve(linear_market())


@functools.cache
def learned(solver):
    return jp.solve(market(), solver(key=KEY))


def worst(found, expected):
    return np.abs(np.asarray(found) / np.asarray(expected) - 1).max()


class Regulator(jp.AbstractControlProblem):
    """dx = (x / 2 + u) dt + (noise + shake · u) dW, at the cost x² + u². Left alone, x explodes."""

    noise: float = 0.5
    shake: float = 0.0
    discount_rate: float = 0.1
    state_bounds: tuple = (-2.0, 2.0)
    control_bounds: tuple = (-np.inf, np.inf)

    def drift(self, state, control):
        return state / 2 + control

    def diffusion(self, state, control):
        return self.noise + self.shake * control

    def reward(self, state, control):
        return -(state**2) - control**2


class Landing(Regulator):
    """dx = u dt + noise dW, with the cost 2 x² at the horizon too."""

    discount_rate: float = 0.0

    def drift(self, state, control):
        return control

    def terminal_reward(self, state):
        return -2 * state**2


class Parabola(eqx.Module):
    """A user's network, which can hold either solution of the regulator's equation exactly."""

    weights: jax.Array
    power: int = 2

    def __call__(self, inputs):
        return self.weights @ jnp.stack([inputs[0], inputs[0] ** self.power])
