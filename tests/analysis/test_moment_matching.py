import equinox as eqx
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.helpers import linear_market

NAMES = ["slope", "volatility"]


def test_recovers_parameters_from_far_off():
    variance = 0.2152431431321516**2 * 0.16016604866122558
    targets = {"price": 0.6284570246216312, "price_variance": variance}
    match = jp.match_moments(linear_market(slope=1.0, volatility=0.05), targets, NAMES)
    assert_allclose([match.parameters[name] for name in NAMES], [8, 0.2**0.5], rtol=1e-7)
    assert_allclose(jp.steady_state(match.problem).price_variance, variance, rtol=1e-7)


@pytest.mark.parametrize(
    ("market", "price", "message"),
    [
        (linear_market(cost=0.5), 0.1, "meet the targets"),
        (linear_market(volatility=0.0), 0.6, "`volatility` starts at 0"),
        (linear_market(reference_effect=0.0), 0.6, "do not determine"),
        (linear_market(adaptation=-1.0), 0.6, "adaptation"),
    ],
)
def test_failure_is_named(market, price, message):
    variance = 0.01 if market.demand.gain else 0.0
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        jp.match_moments(market, {"price": price, "price_variance": variance}, NAMES)


def test_unknown_names_are_listed():
    with pytest.raises(jp.InputError, match="reference_effect"):
        jp.match_moments(linear_market(), {"price": 0.6}, ["eta"])
    with pytest.raises(jp.InputError, match="price_variance"):
        jp.match_moments(linear_market(), {"median": 0.6}, ["slope"])
