import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from jaxprice.control._solver import AbstractSolver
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


class Hidden(eqx.Module):
    function: eqx.Module

    def __call__(self, state, time):
        return self.function(state, time)


class Disguised(AbstractSolver):
    """The closed form, with a policy that is not known to be affine."""

    def solve(self, problem, horizon):
        return eqx.tree_at(
            lambda s: s.policy.pointwise, problem.closed_form(None), replace_fn=Hidden
        )


def test_fokker_planck_along_the_plan_finds_the_exact_effect_of_noise():
    market = timing_market(volatility=1.5, cost_learning=0.1, discount_rate=0.5, ceiling=70)
    quiet = jp.solve(eqx.tree_at(lambda m: m.volatility, market, 0.0)).value(10.0)
    found = jp.solve(market).value(10.0) / (1 + jp.value_of_information(market, 10.0, Disguised()))
    assert_allclose(found - quiet, planned_value(market, 10.0) - quiet, rtol=0.01)


def test_a_periodic_plan_follows_the_noiseless_path():
    market = linear_market(jp.PeriodicMarket)
    quiet, state = jp.solve(linear_market(jp.PeriodicMarket, volatility=0.0)), 1.0
    plan = jp.open_loop_policy(market, state)
    for period in range(3):
        assert_allclose(plan(9.0, period), quiet.policy(state), rtol=1e-12)
        state += -np.expm1(-0.5) * (quiet.policy(state) - state)


def test_a_bad_start_is_named():
    with pytest.raises(eqx.EquinoxRuntimeError, match="`start`"):
        jp.value_of_information(linear_market(), -1.0)
    with pytest.raises(jp.InputError, match="one state"):
        jp.value_of_information(linear_market(), [1.0, 2.0])
