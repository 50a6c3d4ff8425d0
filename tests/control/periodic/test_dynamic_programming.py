import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.helpers import linear_market

STATES = np.array([0.3, 0.65, 1.2])


def periodic(**changes):
    defaults = {"volatility": 0.05**0.5, "discount_rate": 0.05, "cost": 0.1}
    return linear_market(jp.PeriodicMarket, **(defaults | changes))


def elastic(volatility=0.1, discount_rate=0.02):
    demand = jp.ConstantElasticityDemand(3, 2.5, 1.5)
    return jp.PeriodicMarket(demand, 0.4, volatility, discount_rate, 0.6, (0.7, 1.4))


@pytest.mark.parametrize(
    "changes", [{}, {"volatility": 0.0}, {"volatility": 1.0}, {"discount_rate": 1e-4}]
)
def test_matches_the_closed_form(changes):
    market = periodic(**changes)
    exact, solution = jp.solve(market), jp.solve(market, jp.DynamicProgramming())
    assert_allclose(solution.value(STATES), exact.value(STATES), rtol=1e-6)
    assert_allclose(solution.policy(STATES), exact.policy(STATES), rtol=1e-5)


def test_a_far_bound_changes_nothing():
    solution = jp.solve(periodic(price_bounds=(0, 1e4)))
    assert_allclose(solution.policy(STATES), jp.solve(periodic()).policy(STATES), rtol=1e-5)


def test_finite_horizon_matches_the_closed_form():
    exact = jp.solve(periodic(), horizon=6)
    solution = jp.solve(periodic(), jp.DynamicProgramming(nodes=96), horizon=6)
    times = np.array([[0], [5], [6]])
    assert_allclose(solution.value(STATES, times), exact.value(STATES, times), rtol=1e-5)
    assert_allclose(solution.policy(STATES, times), exact.policy(STATES, times), rtol=1e-5)


def test_constant_elasticity_matches_reference():
    solution, states = jp.solve(elastic()), np.array([0.8, 1.0, 1.2])
    assert_allclose(solution.value(states), [427.17, 432.72, 439.6], rtol=1e-3)
    assert_allclose(solution.policy(states), [1.4, 1.4, 0.87], atol=0.01)
    with pytest.raises(jp.InputError, match="wider `domain`"):
        solution.policy(50.0)


@pytest.mark.parametrize("volatility", [0.0, 0.1])
def test_patience_costs_few_more_steps(volatility):
    steps = [jp.solve(elastic(volatility, -np.log(f))).stats["steps"] for f in (0.9, 0.9999)]
    assert steps[1] <= steps[0] + 4


def test_a_price_grid_matches_brute_force():
    prices = [0.7, 0.9, 1.4]
    solver = jp.DynamicProgramming(controls=[*prices, 3.0])
    solution = jp.solve(elastic(volatility=0.0), solver, horizon=7)
    plans = np.array(list(itertools.product(prices, repeat=7)))
    reference, profit = np.ones(len(plans)), 0
    for period, price in enumerate(plans.T):
        units = np.exp(3) * price**-2.5 * (reference / price) ** 1.5
        profit += np.exp(-0.02 * period) * (price - 0.6) * units
        reference = price + np.exp(-0.4) * (reference - price)
    best = plans[profit.argmax()]
    assert len(set(best)) > 1
    assert solution.value(1.0) == pytest.approx(profit.max(), rel=1e-4)
    assert solution.policy(1.0) == best[0]
    with pytest.raises(eqx.EquinoxRuntimeError, match="Widen the bounds"):
        jp.solve(elastic(), jp.DynamicProgramming(controls=[2.0, 3.0, 4.0, 5.0]), horizon=7)


def test_gradients_match_the_closed_form():
    def outputs(market, solver):
        solution = jp.solve(market, solver, throw=False)
        return solution.value(0.7) + 100 * solution.policy(0.7)

    gradient = jax.jit(jax.grad(outputs))
    exact = jax.tree.leaves(gradient(periodic(), jp.ClosedForm()))
    found = jax.tree.leaves(gradient(periodic(), jp.DynamicProgramming(nodes=128)))
    assert_allclose(found, exact, rtol=1e-4)


class Tracking(jp.AbstractPeriodicProblem):
    discount_rate: float = 0.1
    state_bounds: tuple = (-2.0, 2.0)
    control_bounds: tuple = (-jnp.inf, jnp.inf)

    def transition(self, state, control, noise):
        return state + control + 0.3 * noise

    def reward(self, state, control):
        return -(state**2) - control**2


def test_a_users_problem_matches_its_riccati_equation():
    factor = np.exp(-0.1)
    curvature = max(np.roots([factor, 1 - 2 * factor, -1]))
    value = -curvature * (STATES**2 + factor * 0.09 / (1 - factor))
    assert_allclose(jp.solve(Tracking()).value(STATES), value, rtol=1e-5)
    coarse = jp.solve(Tracking(), jp.DynamicProgramming(tolerance=1e-14), throw=False)
    assert coarse.result == jp.RESULTS.not_converged
