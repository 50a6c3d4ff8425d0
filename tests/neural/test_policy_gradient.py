import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from tests.neural.helpers import CENTRAL, KEY, exact, learned, market, worst


def test_pathwise_matches_the_closed_form():
    solution = learned(jp.PolicyGradient)
    assert worst(solution.policy(CENTRAL), exact().policy(CENTRAL)) < 1e-2
    assert worst(solution.value(CENTRAL), exact().value(CENTRAL)) < 1e-3
    assert 0 <= solution.stats["shortfall"] < 1e-4


def test_bounds_bind_where_finite_differences_say():
    averse = market(2.0, 6.0, price_bounds=(0.55, 0.72))
    solution, best = jp.solve(averse, jp.PolicyGradient(key=KEY)), jp.solve(averse)
    prices = np.asarray(solution.policy(CENTRAL))
    assert (prices.min(), prices.max()) == (0.55, 0.72)
    assert worst(solution.value(CENTRAL), best.value(CENTRAL)) < 1e-3


def test_the_policy_follows_the_kinks_of_loss_aversion():
    averse = market(2.0, 6.0)
    solution, best = jp.solve(averse, jp.PolicyGradient(key=KEY)), jp.solve(averse)
    assert worst(solution.policy(CENTRAL), best.policy(CENTRAL)) < 2e-2
    assert worst(solution.value(CENTRAL), best.value(CENTRAL)) < 2e-4


@jax.custom_jvp
def _opaque(value):
    return value


@_opaque.defjvp
def _(primals, tangents):
    raise AssertionError("The problem was differentiated.")


class Tiers(jp.AbstractPeriodicProblem):
    """Effort u lifts the next state at a cost of u² / 2. It is billed in steps of 0.05."""

    discount_rate: float = 0.1
    state_bounds: tuple = (-3.0, 3.0)
    control_bounds: tuple = (-1.0, 2.0)

    def transition(self, state, control, noise):
        return _opaque(control + noise)

    def reward(self, state, control):
        return _opaque(jnp.tanh(state) - jnp.round(control * 20) ** 2 / 800)


def test_score_estimator_needs_no_derivative_and_heeds_the_horizon():
    solution = jp.solve(Tiers(), jp.PolicyGradient(key=KEY, estimator="score"), horizon=3)
    # Before the last period the best effort is the same at every state. In the last it is 0.
    efforts = np.linspace(0, 1, 1001)
    noise, weights = np.polynomial.hermite_e.hermegauss(61)
    bonus = np.tanh(efforts[:, None] + noise) @ weights / weights.sum()
    gains = np.exp(-0.1) * bonus - np.round(efforts * 20) ** 2 / 800
    states = np.linspace(-1, 2, 50)
    for time, effort in enumerate([efforts[gains.argmax()]] * 2 + [0]):
        np.testing.assert_allclose(solution.policy(states, time), effort, atol=0.08)
    expected = np.tanh(states) + gains.max() * (1 + np.exp(-0.1))
    np.testing.assert_allclose(solution.value(states, 0), expected, atol=0.04)


def test_periodic_problems_take_no_dt():
    with pytest.raises(jp.InputError, match="one period at a time"):
        jp.solve(Tiers(), jp.PolicyGradient(key=KEY, dt=0.1))
    with pytest.raises(jp.InputError, match="PolicyGradient"):
        jp.solve(Tiers(), jp.NeuralHJB(key=KEY))
