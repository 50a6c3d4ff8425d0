import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.helpers import linear_market

NAMES = [
    "intercept",
    "slope",
    "reference_effect",
    "adaptation",
    "volatility",
    "discount_rate",
    "cost",
]
VALUES = dict(zip(NAMES, [10.0, 8.0, 5.0, 0.5, 0.3, 0.05, 0.1], strict=True))


@pytest.mark.parametrize(
    ("changes", "mean", "variance"),
    [
        ({}, 0.6284570246216312, 0.16016604866122558),
        ({"cost": 0.3}, 0.7793705447190733, 0.1986272659864934),
        ({"volatility": 0.0}, 0.6211936662606575, 0.0),
    ],
)
def test_moments_match_the_reference(changes, mean, variance):
    state = jp.steady_state(linear_market(**changes))
    assert_allclose([state.mean, state.price, state.variance], [mean, mean, variance], rtol=1e-10)


@pytest.mark.parametrize("volatility", [1e-4, 0.02, 0.45, 1.5])
def test_the_law_is_gamma(volatility):
    state = jp.steady_state(linear_market(volatility=volatility))
    mean, variance = float(state.mean), float(state.variance)
    exact = scipy.stats.gamma(mean**2 / variance, scale=variance / mean)
    levels = np.array([0.05, 0.5, 0.99])
    points = exact.ppf(levels)
    assert_allclose(state.quantile(levels), points, rtol=1e-8)
    assert_allclose(state.cdf(points), levels, rtol=1e-6)
    assert_allclose(state.pdf(points), exact.pdf(points), rtol=1e-6)


def test_without_noise_the_law_is_a_point():
    state = jp.steady_state(linear_market(volatility=0.0))
    assert_allclose(state.quantile([0.05, 0.5, 0.99]), state.mean)
    assert state.cdf([0.5, 0.6, 0.7]).tolist() == [0, 0, 1]
    assert state.pdf([0.5, 0.6, 0.7]).tolist() == [0, 0, 0]


def test_periodic_law_matches_the_exact_chain():
    market = linear_market(jp.PeriodicMarket, **VALUES | {"volatility": 0.05**0.5})
    state = jp.steady_state(market)
    assert_allclose(state.mean, 0.6564451802791791, rtol=1e-10)
    generator, states = np.random.default_rng(0), np.full(100_000, 0.65)
    scale = 0.05 * -np.expm1(-0.5) / (4 * 0.5)
    for _ in range(30):
        prices = 0.5188829894456563 + 0.2095562507976966 * states
        states = scale * generator.noncentral_chisquare(40 * prices, states * np.exp(-0.5) / scale)
    assert_allclose(state.variance, states.var(), rtol=0.015)
    assert_allclose(state.price_variance, prices.var(), rtol=0.015)
    levels = [0.05, 0.5, 0.95]
    assert_allclose(state.quantile(levels), np.quantile(states, levels), rtol=0.01)


@pytest.mark.parametrize("kind", [jp.ReferencePriceMarket, jp.PeriodicMarket])
@pytest.mark.parametrize("volatility", [0.0, 0.3])
def test_sensitivities_match_finite_differences(kind, volatility):
    values = VALUES | {"volatility": volatility}
    found = jp.sensitivities(linear_market(kind, **values))
    assert set(found.derivative) == set(NAMES)
    for name, value in values.items():
        up, down = (
            jp.steady_state(linear_market(kind, **values | {name: abs(value + step)})).price
            for step in (1e-6, -1e-6)
        )
        slope = (up - down) / 2e-6
        assert_allclose(found.derivative[name], slope, rtol=1e-5, atol=1e-9)
        assert_allclose(found.elasticity[name], slope * value / found.value, rtol=1e-5, atol=1e-9)


def test_grad_and_vmap_compose():
    def mean(volatility):
        return jp.steady_state(linear_market(volatility=volatility)).mean

    slopes = eqx.filter_jit(jax.vmap(jax.grad(mean)))(np.array([0.0, 0.2**0.5]))
    # The mean is linear in volatility².
    rise = 0.6284570246216312 - 0.6211936662606575
    assert_allclose(slopes, [0, 2 * rise / 0.2**0.5], rtol=1e-9, atol=1e-14)


def test_takes_a_ready_solution_or_its_policy():
    solution = jp.solve(linear_market())
    assert_allclose(jp.steady_state(linear_market(), solution).mean, 0.6284570246216312)
    assert_allclose(jp.steady_state(linear_market(), solution.policy).mean, 0.6284570246216312)


def test_bad_input_is_named():
    for call in (jp.steady_state, jp.sensitivities):
        with pytest.raises(eqx.EquinoxRuntimeError, match="volatility"):
            call(linear_market(volatility=-1.0))
        failed = call(linear_market(discount_rate=0.0), throw=False)
        assert failed.result == jp.RESULTS.invalid_parameter
    with pytest.raises(jp.InputError, match="depends on time"):
        jp.steady_state(linear_market(), jp.TimeDependent(lambda state, time: state))
    with pytest.raises(jp.InputError, match="must follow the parameters"):
        jp.sensitivities(linear_market(), jp.solve(linear_market()))
    with pytest.raises(eqx.EquinoxRuntimeError, match="between 0 and 1"):
        jp.steady_state(linear_market()).quantile(5)
