import equinox as eqx
import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice._checks import enforce
from tests.markets.helpers import linear_market

BAD = [
    ("discount_rate", 0.0),
    ("volatility", -0.1),
    ("adaptation", 0.0),
    ("slope", -8.0),
    ("intercept", np.nan),
    ("reference_effect", -1.0),
    ("cost", np.inf),
    ("cost", 2.0),
]


@pytest.mark.parametrize(("name", "value"), BAD)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(eqx.EquinoxRuntimeError, match=f"`{name}`"):
        jp.solve(linear_market(**{name: value}))


def test_a_bad_parameter_is_named_under_jit():
    price = eqx.filter_jit(lambda market: jp.solve(market).policy(1.0))
    with pytest.raises(eqx.EquinoxRuntimeError, match="`volatility`"):
        price(linear_market(volatility=-1.0))


def test_each_batch_member_has_its_own_result():
    solve = lambda slope: jp.solve(linear_market(slope=slope), throw=False)
    solutions = jax.vmap(solve)(np.array([8.0, -1.0]))
    assert (solutions.result == jp.RESULTS.successful).tolist() == [True, False]
    with pytest.raises(jp.InputError, match="under `vmap`"):
        solutions.policy(1.0)
    prices = jax.vmap(lambda solution: solution.policy(1.0))(solutions)
    assert prices[0] == pytest.approx(0.7084291024507429)


@pytest.mark.parametrize(
    ("demand", "changes", "message"),
    [
        (jp.ExponentialDemand(3, 2, 1), {}, "unbounded.*pumps"),
        (jp.ConstantElasticityDemand(3, 2, 1), {}, "unbounded.*pumps"),
        (jp.ConstantElasticityDemand(3, 0.9, 0), {}, "unbounded.*`slope`"),
        (jp.ConstantElasticityDemand(3, 2, 1), {"cost": 0, "price_bounds": (0, 2)}, "falls to 0"),
        (jp.ExponentialDemand(3, 2, 30), {"price_bounds": (0, 2)}, "unbounded.*no mean"),
        (jp.LinearDemand(10, 1, jp.GainLoss(8, 0)), {}, "unbounded.*gain seeking"),
        (jp.LinearDemand(10, 8, 5), {"price_bounds": (2, 1)}, "`price_bounds` are crossed"),
    ],
)
@pytest.mark.parametrize("kind", [jp.ReferencePriceMarket, jp.PeriodicMarket])
def test_an_ill_posed_market_is_refused(kind, demand, changes, message):
    market = kind(demand, 0.5, 0.2, 0.05, **({"cost": 0.5} | changes))
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        enforce(None, market.checks(None))


def test_what_has_no_closed_form_says_so():
    with pytest.raises(jp.InputError, match="no solver"):
        jp.solve(linear_market(price_bounds=(0.5, 0.7)), jp.ClosedForm())
    with pytest.raises(jp.InputError, match="PeriodicMarket"):
        linear_market(reference_effect=jp.GainLoss(2, 6)).reviewed_every(1.0)
    with pytest.raises(jp.InputError, match="whole number"):
        jp.solve(linear_market(jp.PeriodicMarket), horizon=2.5)


def test_new_values_do_not_recompile():
    price = eqx.debug.assert_max_traces(lambda m: jp.solve(m).policy(1.0), max_traces=1)
    price = eqx.filter_jit(price)
    assert price(linear_market(cost=0)) < price(linear_market(cost=np.float64(0.3)))
