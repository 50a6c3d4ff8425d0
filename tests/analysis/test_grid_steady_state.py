import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import rival_market
from tests.markets.helpers import linear_market


class Rule(eqx.Module):
    """price = base + follow · r, moved up to `inert` towards r, less `cut` from r = 0.7."""

    base: float = 0.4931859593185913
    follow: float = 0.2152431431321516
    inert: float = 0.0
    cut: float = 0.0

    def __call__(self, state):
        gap = self.base + (self.follow - 1) * state - self.cut * (state >= 0.7)
        return state + gap - jnp.clip(gap, -self.inert, self.inert)


class Wells(jp.AbstractControlProblem):
    """dx = (pull + u − x³ · stiffness) dt + (noise + growth · x) dW"""

    pull: float = 0.0
    stiffness: float = 1.0
    noise: float = 0.7
    growth: float = 0.0
    discount_rate: float = 0.1
    state_bounds: tuple = (-1.5, 1.5)
    control_bounds: tuple = (-np.inf, np.inf)

    def drift(self, state, control):
        return self.pull + control - self.stiffness * state**3

    def diffusion(self, state, control):
        return self.noise + self.growth * state

    def reward(self, state, control):
        return -(control**2)


@pytest.mark.parametrize("volatility", [0.0, 1e-3, 0.45, 1.5])
def test_fokker_planck_finds_the_gamma_law(volatility):
    state = jp.steady_state(linear_market(volatility=volatility), Rule())
    mean = Rule.base / (1 - Rule.follow)
    scale = volatility**2 / (1 - Rule.follow)
    assert_allclose([state.mean, state.price], mean, rtol=1e-6)
    assert_allclose(state.variance, mean * scale, rtol=1e-5)
    if volatility:
        exact, levels = scipy.stats.gamma(mean / scale, scale=scale), np.array([0.2, 0.5, 0.99])
        assert_allclose(state.quantile(levels), exact.ppf(levels), rtol=1e-4, atol=3e-5)
        assert_allclose(
            state.pdf(exact.ppf(levels[1:])), exact.pdf(exact.ppf(levels[1:])), rtol=2e-3
        )


def test_a_users_double_well_matches_quadrature():
    density = lambda x: np.exp(2 * (0.1 * x + x**2 / 2 - x**4 / 4) / 0.7**2)
    total, first, second = (
        scipy.integrate.quad(lambda x, k=k: x**k * density(x), -5, 5)[0] for k in range(3)
    )
    state = jp.steady_state(Wells(pull=0.1), Rule(0.0, 1.0))
    assert_allclose(state.mean, first / total, rtol=1e-5)
    assert_allclose(state.variance, second / total - (first / total) ** 2, rtol=1e-5)


def test_a_heavy_tail_keeps_its_variance():
    state = jp.steady_state(Wells(stiffness=0.0, noise=1.0, growth=0.7), Rule(0.0, -1.0))
    assert_allclose(state.variance, 1 / (2 - 0.7**2), rtol=1e-3)


@pytest.mark.parametrize(
    ("problem", "rule", "result"),
    [
        (Wells(stiffness=0.0), Rule(0.0, 0.2), "no_steady_state"),
        (Wells(stiffness=0.0), Rule(0.0, 0.0), "no_steady_state"),
        (Wells(stiffness=0.0, noise=0.0), Rule(0.1, 0.0), "no_steady_state"),
        (Wells(stiffness=0.0, noise=1.0, growth=1.6), Rule(0.0, -1.0), "no_steady_state"),
        (Wells(noise=0.0), Rule(0.0, 1.0), "several_attractors"),
        (Wells(stiffness=0.0, noise=0.0), Rule(50.0, -1.0), "successful"),
        (Wells(noise=0.0), Rule(0.0, -1.0), "successful"),
        (linear_market(), Rule(-0.3, 0.2), "state_leaves_region"),
    ],
)
def test_says_where_there_is_no_single_steady_state(problem, rule, result):
    assert jp.steady_state(problem, rule, throw=False).result == getattr(jp.RESULTS, result)


@pytest.mark.parametrize("kind", [jp.ReferencePriceMarket, jp.PeriodicMarket])
def test_a_band_is_reported_with_its_ends(kind):
    market, rule = linear_market(kind, volatility=0.0), Rule(0.5, 0.0, 0.05)
    assert_allclose(jp.steady_state(market, rule, throw=False).band, [0.45, 0.55], atol=5e-4)
    with pytest.raises(eqx.EquinoxRuntimeError, match="band"):
        jp.steady_state(market, rule)


@pytest.mark.parametrize("volatility", [0.0, 0.01, 0.3])
def test_the_periodic_chain_finds_the_exact_moments(volatility):
    market = linear_market(jp.PeriodicMarket, volatility=volatility)
    exact, policy = jp.steady_state(market), jp.solve(market).policy
    state = jp.steady_state(market, Rule(policy(0.0), policy(1.0) - policy(0.0)))
    assert_allclose([state.mean, state.variance], [exact.mean, exact.variance], rtol=1e-5)
    assert_allclose(state.quantile([0.2, 0.5, 0.99]), exact.quantile([0.2, 0.5, 0.99]), rtol=0.01)


def test_a_high_low_cycle_is_reported():
    market = linear_market(jp.PeriodicMarket, volatility=0.0, adaptation=np.log(2))
    state = jp.steady_state(market, Rule(1.0, 0.0, cut=0.6), throw=False)
    assert state.result == jp.RESULTS.steady_cycle and state.cycle_length == 2
    assert_allclose([*state.band, state.price, state.price_variance], [0.6, 0.8, 0.7, 0.09])


class Plane(eqx.Module):
    inert: float = 0.0

    def __call__(self, state):
        base = 0.5334888518789888 + 0.13004128386282493 * state[1]
        return Rule(base, 0.21414484140262308, self.inert)(state[0])


def test_two_dimensions_match_the_exact_covariance():
    exact = jp.steady_state(rival_market())
    state = jp.steady_state(rival_market(correlation=0.0), Plane())
    assert_allclose(state.mean, exact.mean, rtol=1e-5)
    assert_allclose(state.covariance, exact.covariance, rtol=1e-3)
    assert_allclose(state.quantile([0.05, 0.95]), exact.quantile([0.05, 0.95]), rtol=0.03)


@pytest.mark.parametrize("correlation", [-0.6, 1.0])
def test_correlated_noise_matches_simulation(correlation):
    market = rival_market(correlation=correlation)
    options = {"horizon": 16.0, "dt": 0.02, "paths": 20_000, "key": jax.random.key(0)}
    ends = np.asarray(jp.simulate(market, Plane(), start=np.full(2, 0.8), **options).final_state)
    assert_allclose(jp.steady_state(market, Plane()).covariance, np.cov(ends.T), rtol=0.05)


def test_two_dimensions_without_noise():
    market = rival_market(linear_market(volatility=0.0), correlation=0.0, rival_volatility=0.0)
    rest = (0.5334888518789888 + 0.13004128386282493 * 0.8) / (1 - 0.21414484140262308)
    assert_allclose(jp.steady_state(market, Plane()).mean, [rest, 0.8], rtol=1e-6)
    banded = jp.steady_state(market, Plane(0.05), throw=False)
    assert banded.result == jp.RESULTS.steady_band
    assert_allclose(np.array(banded.band)[:, 0], rest + np.array([-0.0636, 0.0636]), atol=5e-3)
