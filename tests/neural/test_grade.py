import equinox as eqx
import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.markets.helpers import linear_market
from tests.neural.helpers import KEY, exact, learned

MARKET = linear_market()


class Line(eqx.Module):
    base: float
    slope: float

    def __call__(self, state):
        return self.base + self.slope * state


def _best_line():
    base = float(exact().policy(0.0))
    return base, float(exact().policy(1.0)) - base


@pytest.mark.parametrize("excess", [0.05, 0.002, 0.0])
def test_overpricing_loses_what_theory_says(excess):
    # The Hamiltonian is a parabola in the price, with curvature slope + reference effect.
    base, slope = _best_line()
    grade = jp.grade(MARKET, Line(base + excess, slope), key=KEY)
    expected = 13 * excess**2 / 0.01
    assert abs(grade.value_lost - expected) < 4 * grade.standard_error + 1e-3 * expected + 1e-9
    assert grade.standard_error < 0.02 * expected + 1e-9
    assert grade.share_lost == pytest.approx(grade.value_lost / grade.best_value)

    steady = jp.steady_state(MARKET)
    assert np.mean(grade.states) == pytest.approx(float(steady.mean), rel=0.05)
    assert np.var(grade.states) == pytest.approx(float(steady.variance), rel=0.15)
    size = np.sqrt(steady.mean**2 + slope**2 * steady.variance)
    assert grade.policy_error == pytest.approx(excess / size, rel=0.02, abs=1e-12)
    assert grade.worst_policy_error == pytest.approx(float(grade.policy_error), abs=1e-12)


@pytest.mark.parametrize("rate", [0.01, 0.001])
def test_a_held_price_from_a_given_start(rate):
    # Profit is linear in the reference price, so a held price earns what it would with no noise.
    price, start = 0.6, 1.5
    earned = price * (10 - 8 * price) / rate + 5 * price * (start - price) / (0.5 + rate)
    market = linear_market(discount_rate=rate)
    grade = jp.grade(market, Line(price, 0.0), start=start, key=KEY)
    assert grade.best_value == pytest.approx(float(jp.solve(market).value(start)))
    assert abs(grade.value_lost - (grade.best_value - earned)) < 4 * grade.standard_error + 0.005
    assert grade.worst_policy_error > 2 * grade.policy_error


def test_a_jagged_policy_gets_no_bias_from_the_step():
    base, slope = _best_line()
    jagged = lambda state: base + slope * state + 0.002 * jax.numpy.sin(100 * state)
    expected = 13 * 0.002**2 / 2 / 0.01
    assert jp.grade(MARKET, jagged, key=KEY).value_lost == pytest.approx(expected, rel=0.03)


def test_a_periodic_market_with_a_horizon():
    weekly, price = linear_market(jp.PeriodicMarket, volatility=0.0), 0.6
    periods = np.arange(4)
    demands = 10 - 8 * price + 5 * (1 - price) * np.exp(-0.5 * periods)
    earned = price * demands @ np.exp(-0.01 * periods)
    grade = jp.grade(weekly, lambda state: price, start=1.0, horizon=4, key=KEY)
    assert grade.value_lost == pytest.approx(float(grade.best_value) - earned, rel=1e-7)
    assert grade.value_lost > 0.1


def test_bad_requests_are_refused():
    policy = Line(0.6, 0.0)
    failed = eqx.tree_at(lambda s: s.result, learned(jp.NeuralHJB), jp.RESULTS.diverged)
    for options, message in (
        ({"horizon": 3.0}, "Give a `start`"),
        ({"horizon": 3.0, "start": 1.0, "best": exact()}, "another `horizon`"),
        ({"start": [1.0, 2.0]}, "one state"),
        ({"best": exact().policy}, "must be a `Solution`"),
        ({"best": failed}, "no yardstick"),
        ({"paths": 1}, "`paths`"),
    ):
        with pytest.raises(jp.InputError, match=message):
            jp.grade(MARKET, policy, key=KEY, **options)
    with pytest.raises(jp.InputError, match="NaN"):
        jp.grade(MARKET, Line(np.nan, 0.0), key=KEY)
    with pytest.raises(jp.InputError, match="does not run under"):
        jax.jit(lambda: jp.grade(MARKET, policy, key=KEY))()
