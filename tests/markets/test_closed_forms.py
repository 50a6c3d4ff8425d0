import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxprice as jp
from tests.markets.helpers import linear_market

STATES = np.array([0.0, 0.5, 1.0, 3.0])
PERIODIC = {"kind": jp.PeriodicMarket, "volatility": 0.05**0.5, "discount_rate": 0.05, "cost": 0.1}

# From independent NumPy and SciPy solvers: the value's Q, R, M and the price's p1, p0.
# fmt: off
REFERENCE = [
    (lambda: linear_market(),
     [0.5963217214359418, 5.645669884566752, 316.202107609699],
     [0.2152431431321516, 0.4931859593185913]),
    (lambda: linear_market(cost=0.3),
     [0.5963217214359418, 4.0040517084743925, 186.29697359390036],
     [0.2152431431321516, 0.6116163790091229]),
    (lambda: linear_market(volatility=0.0),
     [0.5963217214359418, 5.3492714301283, 308.9353663645764],
     [0.2152431431321516, 0.4874859890409289]),
    (lambda: linear_market().reviewed_every(1.0),
     [0.5868007620180322, 5.538748408084141, 313.4229133653465],
     [0.1779095751480361, 0.5143760613289736]),
    (lambda: linear_market(**PERIODIC),
     [0.8695417879744503, 5.481633139991416, 50.555825156503005],
     [0.2095562507976966, 0.5188829894456563]),
]
# fmt: on


@pytest.mark.parametrize(("market", "value", "price"), REFERENCE)
def test_matches_reference(market, value, price):
    solution = jp.solve(market())
    assert_allclose(solution.value(STATES), np.polyval(value, STATES), rtol=1e-10)
    assert_allclose(solution.policy(STATES), np.polyval(price, STATES), rtol=1e-10)
    assert solution.result == jp.RESULTS.successful
    assert solution.residual < 1e-12


@pytest.mark.parametrize("kind", [jp.ReferencePriceMarket, jp.PeriodicMarket])
@pytest.mark.parametrize("changes", [{"adaptation": 1e-9}, {"reference_effect": 1e-9}])
def test_small_parameters_do_not_cancel(kind, changes):
    assert jp.solve(linear_market(kind, **changes)).residual < 1e-12


def test_no_reference_effect_gives_the_static_price():
    solution = jp.solve(linear_market(reference_effect=0.0, cost=0.3))
    assert_allclose(solution.policy(STATES), (10 + 8 * 0.3) / 16, rtol=1e-14)


def test_frequent_review_meets_continuous_time():
    exact = jp.solve(linear_market()).value(STATES)
    errors = [
        np.max(exact - jp.solve(linear_market().reviewed_every(interval)).value(STATES))
        for interval in (0.02, 0.01)
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(("discount", "horizon"), [(0.05, 6.0), (0.0, 6.0), (0.01, 300.0)])
def test_finite_horizon_matches_the_riccati_equations(discount, horizon):
    def backwards(_, coefficients):
        quadratic, linear, constant = coefficients
        tilt, base = (5 + quadratic) / 26, (10 + 0.3 * 13 + linear / 2) / 26
        return [
            13 * tilt**2 - (1 + discount) * quadratic,
            26 * tilt * base - 1.5 + 0.2 * quadratic - (0.5 + discount) * linear,
            13 * base**2 - 3 - discount * constant,
        ]

    exact = solve_ivp(backwards, (0, horizon - 2), [0, 0, 0], "DOP853", rtol=1e-13, atol=1e-13)
    quadratic, linear, _ = exact.y[:, -1]
    solution = jp.solve(linear_market(cost=0.3, discount_rate=discount), horizon=horizon)
    price = (13.9 + linear / 2 + (5 + quadratic) * STATES) / 26
    assert isinstance(solution.policy, jp.TimeDependent)
    assert_allclose(solution.policy(STATES, time=2.0), price, rtol=1e-10)
    assert_allclose(
        solution.value(STATES, time=2.0), np.polyval(exact.y[:, -1], STATES), rtol=1e-10
    )
    assert solution.residual < 1e-10


def test_periodic_horizon_runs_from_myopic_to_stationary():
    market = linear_market(**PERIODIC)
    solution = jp.solve(market, horizon=800)
    assert_allclose(solution.value(STATES), jp.solve(market).value(STATES), rtol=1e-12)
    assert_allclose(solution.policy(STATES, time=799), (11.3 + 5 * STATES) / 26)
    assert_allclose(solution.value(STATES, time=800), 0)


@pytest.mark.parametrize("volatility", [0.2, 1.5])
def test_periodic_transition_has_the_exact_moments(volatility):
    market = linear_market(jp.PeriodicMarket, volatility=volatility)
    state, price, kept = 0.1, 0.4, np.exp(-0.5)
    mean = kept * state + (1 - kept) * price
    variance = volatility**2 * (kept * (1 - kept) * state + (1 - kept) ** 2 * price / 2) / 0.5
    noise = np.linspace(-9, 9, 200_001)
    density = np.exp(-(noise**2) / 2)
    sampled = jax.jit(jax.vmap(lambda shock: market.transition(state, price, shock)))(noise)
    quadrature = jax.jit(lambda: market.next_states(state, price))()
    for points, weights in (quadrature, (sampled, density / density.sum())):
        points, weights = np.asarray(points), np.asarray(weights)
        assert points.min() >= 0
        assert_allclose([weights @ points, weights @ (points - mean) ** 2], [mean, variance], 1e-6)
