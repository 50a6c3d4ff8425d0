import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import timing_market
from tests.markets.helpers import linear_market


def planned_value(market, start):
    return jp.solve(market).value(start) / (1 + jp.value_of_information(market, start))


def simulated_value(market, start, **options):
    plan = jp.open_loop_policy(market, start)
    return jp.evaluate(market, plan, start=start, key=jax.random.key(0), **options)


def test_with_linear_demand_the_plan_earns_the_noiseless_value():
    noisy = 0.5963217214359418 + 5.645669884566752 + 316.202107609699
    quiet = 0.5963217214359418 + 5.3492714301283 + 308.9353663645764
    assert_allclose(jp.value_of_information(linear_market(), 1.0), noisy / quiet - 1, rtol=1e-10)
    times, rest = np.array([0.0, 2.0, 1e4]), 0.6211936662606575
    path = rest + (1 - rest) * np.exp(-0.5 * (1 - 0.2152431431321516) * times)
    plan = jp.open_loop_policy(linear_market(), 1.0)
    assert_allclose(plan(5.0, times), 0.4874859890409289 + 0.2152431431321516 * path, rtol=1e-10)


def test_noise_changes_what_a_timing_plan_earns():
    market = timing_market(volatility=1.5, cost_learning=0.1, discount_rate=0.5, ceiling=70)
    mean = simulated_value(market, 10.0, horizon=25.0, dt=0.02, paths=20_000)
    quiet = jp.solve(eqx.tree_at(lambda m: m.volatility, market, 0.0)).value(10.0)
    assert abs(planned_value(market, 10.0) - mean.estimate) < 4 * mean.standard_error
    assert abs(quiet - mean.estimate) > 10 * mean.standard_error


@pytest.mark.parametrize("effect", [jp.GainLoss(2, 6), jp.GainLoss(4, 2)])
def test_a_periodic_plan_under_asymmetric_demand_matches_simulation(effect):
    market = linear_market(
        jp.PeriodicMarket, reference_effect=effect, volatility=0.2, discount_rate=0.1
    )
    mean = simulated_value(market, 1.0, horizon=130, paths=20_000)
    assert abs(planned_value(market, 1.0) - mean.estimate) < 4 * mean.standard_error


def test_a_bad_start_is_named():
    with pytest.raises(eqx.EquinoxRuntimeError, match="`start`"):
        jp.value_of_information(linear_market(), -1.0)
    with pytest.raises(jp.InputError, match="one state"):
        jp.value_of_information(linear_market(), [1.0, 2.0])
