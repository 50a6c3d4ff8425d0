"""Tests share these sizes and types so that they share compiled code."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp

KEY = jax.random.key(7)
PATHS, STEPS = 20_000, 41


class Affine(eqx.Module):
    base: float
    slope: float = 0.0

    def __call__(self, state):
        return self.base + self.slope * state


def run_market(market, policy, start, horizon, scheme=None, save_at=None):
    save_at = np.array([0, 10 / STEPS, 1]) * horizon if save_at is None else save_at
    options = {"paths": PATHS, "key": KEY, "scheme": scheme, "save_at": save_at}
    return jp.simulate(market, policy, start, horizon, horizon / STEPS, **options)


def square_root_moments(start, level, speed, volatility, time):
    kept = np.exp(-speed * time)
    variance = volatility**2 / speed * (1 - kept) * (start * kept + level * (1 - kept) / 2)
    return level + (start - level) * kept, variance


def assert_mean(samples, expected, bias=0.0):
    """Within four standard errors, and any allowance for bias."""
    samples = np.asarray(samples)
    error = samples.std(0) / len(samples) ** 0.5
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), 4 * error + bias + 1e-12)


class Drifting(jp.AbstractControlProblem):
    """Brownian coordinates whose drift is the control. Each is a player, paid its own square."""

    loading: np.ndarray
    discount_rate: np.ndarray
    state_bounds: tuple = (-np.ones(2), np.ones(2))
    control_bounds: tuple = (-np.ones(2), np.ones(2))

    def drift(self, state, control):
        return control

    def diffusion(self, state, control):
        return self.loading

    def reward(self, state, control):
        return state**2

    def terminal_reward(self, state):
        return 2 * state


class Autoregression(jp.AbstractPeriodicProblem):
    discount_rate: float = 0.0
    state_bounds: tuple = (-1.0, 1.0)
    control_bounds: tuple = (-jnp.inf, jnp.inf)

    def transition(self, state, control, noise):
        return 0.5 * state + control + noise

    def reward(self, state, control):
        return state**2
