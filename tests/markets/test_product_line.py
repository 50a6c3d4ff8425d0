import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import CROSS, EXTENDED, STATES, two_firms
from tests.markets.helpers import linear_market


def test_matches_the_reference():
    policy = [
        [0.7392142565123466, 0.2308379075078993, 0.03197631249584911],
        [0.9696276189505544, 0.0763133922151104, 0.14400191234432538],
    ]
    value = [
        [164.82598559352468, 3.4714325745682393, 2.529951034411893],
        [3.4714325745682393, 0.6202186341298292, 0.11137456317044989],
        [2.529951034411893, 0.11137456317044994, 0.24024839171660092],
    ]
    solution = jp.solve(jp.ProductLine(products=two_firms(), cross_effects=CROSS))
    assert_allclose(solution.policy(STATES), EXTENDED @ np.transpose(policy), rtol=1e-10)
    assert_allclose(solution.value(STATES), np.sum(EXTENDED @ value * EXTENDED, 1), rtol=1e-10)


def test_unlinked_products_are_monopolies():
    line = jp.ProductLine(two_firms(), np.zeros((2, 2)))
    solution, alone = jp.solve(line), [jp.solve(product) for product in line.products]
    prices = [each.policy(own) for each, own in zip(alone, STATES.T, strict=True)]
    values = [each.value(own) for each, own in zip(alone, STATES.T, strict=True)]
    assert_allclose(solution.policy(STATES).T, prices, rtol=1e-10)
    assert_allclose(solution.value(STATES), np.sum(values, 0), rtol=1e-10)


def test_two_hundred_equal_products_act_as_one_with_a_flatter_demand():
    size = 200
    cross = 4.0 * (1 - np.eye(size)) / (size - 1)
    line = jp.ProductLine(linear_market(volatility=np.zeros(size)), cross)
    solution, one = jp.solve(line), jp.solve(linear_market(slope=4.0, volatility=0.0))
    assert_allclose(solution.policy(np.full(size, 0.9)), one.policy(0.9), rtol=1e-9)
    assert_allclose(solution.value(np.full(size, 0.9)), size * one.value(0.9), rtol=1e-9)


def test_simulation_agrees_with_the_value_and_the_steady_state():
    line = jp.ProductLine(two_firms(), CROSS)
    solution = jp.solve(line)
    state, start = jp.steady_state(line, solution), np.array([1.0, 1.0])
    run = jp.simulate(
        line,
        solution.policy,
        start=start,
        horizon=25.0,
        dt=0.05,
        paths=20_000,
        key=jax.random.key(0),
    )
    ends = np.asarray(run.final_state)
    profit = np.asarray(run.reward) + np.exp(-0.05 * 25) * np.asarray(solution.value(ends))
    assert abs(profit.mean() - solution.value(start)) < 4 * profit.std() / 20_000**0.5
    assert_allclose(state.mean, ends.mean(0), rtol=0.01)
    assert_allclose(state.covariance, np.cov(ends.T), rtol=0.04, atol=3e-3)
    assert_allclose(state.quantile([0.05, 0.95]), np.quantile(ends, [0.05, 0.95], 0), rtol=0.04)


@pytest.mark.parametrize(
    ("firms", "cross", "message"),
    [
        ({}, [[0, 9], [9, 0]], "outweigh the slopes"),
        ({}, [[1, 3], [2, 0]], "diagonal"),
        ({}, [[0, np.nan], [2, 0]], "cross_effects"),
        ({"discount_rate": 0.1}, CROSS, "one `discount_rate`"),
        ({"volatility": -0.1}, CROSS, "volatility"),
    ],
)
def test_bad_values_are_named(firms, cross, message):
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        jp.solve(jp.ProductLine(two_firms(**firms), cross))


def test_bad_shapes_and_kinds_are_named():
    with pytest.raises(jp.InputError, match="2 by 2"):
        jp.ProductLine(two_firms(), [[0, 1], [2]])
    with pytest.raises(jp.InputError, match="empty"):
        jp.ProductLine([], [])
    with pytest.raises(jp.InputError, match="PeriodicMarket"):
        jp.ProductLine([linear_market(jp.PeriodicMarket)], [[0]])
