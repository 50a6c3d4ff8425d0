import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import EXTENDED, STATES, rival_market, timing_market

SOLD = np.array([0.0, 15.0, 40.0])


@pytest.mark.parametrize("solver", [None, jp.Riccati()])
def test_timing_matches_the_reference(solver):
    solution = jp.solve(timing_market(), solver)
    value = 77.23818302689921 - 4.993197402279735 * SOLD + 0.08250323002268599 * SOLD**2
    assert_allclose(solution.value(SOLD), value, rtol=1e-10)
    assert_allclose(
        solution.policy(SOLD), 11.163265367806535 - 0.25916989668935264 * SOLD, rtol=1e-10
    )


def test_timing_without_dynamics_is_the_static_price():
    solution = jp.solve(timing_market(state_effect=0.0, cost_learning=0.0))
    assert_allclose(solution.policy(SOLD), (20 + 1.5 * 4) / 3)
    assert_allclose(jp.static_price(20, 1.5, 4), (20 + 1.5 * 4) / 3)


def test_the_timing_steady_state_matches_simulation():
    market = timing_market(volatility=0.7)
    assert_allclose(jp.steady_state(timing_market()).mean, 29.260617680706265, rtol=1e-10)
    options = {"horizon": 100.0, "dt": 0.25, "paths": 20_000, "key": jax.random.key(0)}
    ends = np.asarray(
        jp.simulate(market, jp.solve(market).policy, start=30.0, **options).final_state
    )
    state, levels = jp.steady_state(market), [0.05, 0.5, 0.95]
    assert_allclose(state.variance, ends.var(), rtol=0.05)
    assert_allclose(state.quantile(levels), np.quantile(ends, levels), rtol=0.03)


@pytest.mark.parametrize(
    ("changes", "result", "message"),
    [
        ({"state_effect": 0.5}, "unbounded", "Profit is unbounded"),
        ({"state_effect": 0.5, "discount_rate": 2.0}, "no_steady_state", "no steady state"),
        ({"state_effect": 0.0, "cost_learning": 0.0}, "no_steady_state", "no steady state"),
        ({"state_effect": 0.0, "volatility": 3.0}, "no_steady_state", "no steady state"),
        ({"ceiling": 20.0}, "state_leaves_region", "leaves its region"),
        ({"ceiling": -1.0}, "invalid_parameter", "ceiling"),
    ],
)
def test_each_timing_failure_has_its_own_message(changes, result, message):
    market = timing_market(**changes)
    assert jp.steady_state(market, throw=False).result == getattr(jp.RESULTS, result)
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        jp.steady_state(market)


def test_a_short_horizon_bounds_a_profit_that_a_long_one_does_not():
    market = timing_market(state_effect=0.5, volatility=0.0)
    assert jp.solve(market, horizon=1.0).residual < 1e-8
    assert jp.solve(market, horizon=20.0, throw=False).result == jp.RESULTS.unbounded


def test_the_rival_market_matches_the_reference():
    value = [
        [77.92364098433495, 2.570710148853707, 1.8691366143556984],
        [2.570710148853707, 0.5677658764681995, 0.38107338043344813],
        [1.8691366143556984, 0.38107338043344813, 0.2586347783682277],
    ]
    policy = [0.5334888518789888, 0.21414484140262308, 0.13004128386282493]
    solution = jp.solve(rival_market())
    assert_allclose(solution.policy(STATES), EXTENDED @ policy, rtol=1e-10)
    assert_allclose(solution.value(STATES), np.sum(EXTENDED @ value * EXTENDED, 1), rtol=1e-10)


def test_a_rival_with_no_effect_leaves_a_monopoly():
    market = rival_market(cross_effect=0.0)
    solution, alone = jp.solve(market), jp.solve(market.market)
    assert_allclose(solution.policy(STATES), alone.policy(STATES[:, 0]), rtol=1e-10)
    assert_allclose(solution.value(STATES), alone.value(STATES[:, 0]), rtol=1e-10)


@pytest.mark.parametrize(
    "changes", [{}, {"volatility": 2.0}, {"discount_rate": 0.005, "volatility": 2.0}]
)
def test_the_timing_region_holds_the_steady_state_without_knowing_the_solution(
    changes, monkeypatch
):
    market = timing_market(**changes)
    lowest = jp.steady_state(market).quantile(1e-4)
    monkeypatch.delattr(jp.PriceTimingMarket, "_shadow_price")
    low, high = market.state_bounds
    assert low < lowest < high
    assert np.isfinite(market.control_window(low)).all()
