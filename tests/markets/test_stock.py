"""The markets that hold stock."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprice as jp
from tests.control.helpers import quickly, solved


def gallego_and_van_ryzin(stock, traffic):
    return jnp.log(sum((traffic / np.e) ** i / math.factorial(i) for i in range(stock + 1)))


def test_clearance_and_its_gradient_match_the_closed_form():
    @quickly
    def worth(traffic):
        def value(traffic):
            market = jp.ClearanceMarket(jp.ExponentialDemand(jnp.log(traffic), 1.0), 20)
            solution = jp.solve(market, horizon=1.0, throw=False)
            return solution.value(5.0), (solution, market)

        return jax.value_and_grad(value, has_aux=True)(traffic)

    (_, (solution, market)), slope = worth(40.0)
    exact = np.array([gallego_and_van_ryzin(stock, 40.0) for stock in range(21)])
    assert solution.result == jp.RESULTS.successful
    assert_allclose(solution.value(np.arange(21)), exact, rtol=2e-5, atol=1e-10)
    assert_allclose(solution.policy(np.arange(1, 21)), 1 + np.diff(exact), rtol=1e-4)
    assert_allclose(slope, jax.grad(gallego_and_van_ryzin, 1)(5, 40.0), rtol=1e-4)
    run = {"paths": 128, "key": jax.random.key(0), "control_variate": solution.value}
    found = jp.evaluate(market, solution.policy, 5.0, 1.0, 0.01, **run)
    assert found.standard_error < 0.01 and found.estimate == pytest.approx(exact[5], rel=3e-3)


def test_clearance_with_a_reference_price_and_ample_stock_is_the_market_without_stock():
    demand = jp.LinearDemand(2.0, 1.0, 0.8)
    market = jp.ClearanceMarket(demand, 10, cost=0.1, salvage=0.2, adaptation=1.0)
    solver = jp.FiniteDifference(nodes=96, time_steps=48)
    found = solved(market, solver, np.array([10.0, 1.2]), horizon=1.0)
    exact = jp.solve(jp.ReferencePriceMarket(demand, 1.0, 0.0, 0.0, 0.3), horizon=1.0)
    assert_allclose([found[0] - 2, found[1]], [exact.value(1.2), exact.policy(1.2)], rtol=1e-3)


def test_clearance_names_what_is_wrong():
    with pytest.raises(jp.InputError, match="`stock`"):
        jp.ClearanceMarket(jp.LinearDemand(2.0, 1.0), 2.5)
    pumped = jp.ClearanceMarket(jp.ExponentialDemand(1.0, 1.0, 1.0), 3, adaptation=1.0)
    assert any(check.failed and "upper price" in check.message for check in pumped.checks(1.0))


def test_where_stock_never_piles_up_the_price_is_that_of_the_market_without_stock():
    market = jp.PeriodicMarket(
        jp.LinearDemand(10.0, 1.0, 0.5), -np.log(0.6), 0.1, -np.log(0.9), 2.0
    )
    solver = jp.DynamicProgramming(nodes=(24, 14), candidates=16, quadrature=4)
    _, (order, price) = solved(
        jp.InventoryMarket(market, 0.2, 2.0, 1.0), solver, np.array([0.9, 5.8])
    )
    assert_allclose(price, jp.solve(market).policy(5.8), rtol=1e-3)
    left = 0.9 + order - market.demand(price, 5.8)
    assert left == pytest.approx(stats.norm.ppf((2 - 0.2) / 2.2), abs=5e-3)
