import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp


class Switch(jp.AbstractControlProblem):
    """A push of ±1 on the first variable, which pays if it is towards `target`."""

    target: float
    state_bounds: tuple
    discount_rate: float = 0.1
    control_bounds: tuple = (-1.0, 1.0)

    def drift(self, state, control):
        return control * np.eye(state.size)[0].reshape(state.shape) - state

    def diffusion(self, state, control):
        return jnp.eye(state.size).squeeze()

    def reward(self, state, control):
        return control * (self.target - state.reshape(-1)[0])


class Greedy(eqx.Module):
    target: jax.Array

    def __call__(self, state):
        return jnp.where(state.reshape(-1)[0] < self.target, 1.0, -1.0)


def exact_mean(target):
    """The density is exp(−x² − 2 |x − target|)."""
    points = target + np.linspace(-8, 8, 160_001)
    return np.average(points, weights=np.exp(-(points**2) - 2 * np.abs(points - target)))


# The 2-D grid has only 97 nodes an axis.
@pytest.mark.parametrize(("shape", "tolerance"), [((), 1e-3), ((2,), 3e-3)])
def test_the_gradient_follows_a_jump(shape, tolerance):
    def mean(target):
        problem = Switch(target, (np.full(shape, -3.0), np.full(shape, 3.0)))
        myopic = jp.Solution(
            Greedy(target), lambda state: 0 * state.sum(), jp.RESULTS.successful, 0, {}
        )
        return jp.steady_state(problem, myopic, throw=False).mean.reshape(-1)[0]

    value, slope = jax.jit(lambda target: jax.jvp(mean, (target,), (1.0,)))(0.3)
    assert_allclose(value, exact_mean(0.3), rtol=tolerance)
    assert_allclose(slope, (exact_mean(0.301) - exact_mean(0.299)) / 0.002, rtol=tolerance)
