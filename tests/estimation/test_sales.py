import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprice as jp
from tests.estimation.helpers import assert_derivatives, grid_filter, history, market

NOISE = jp.LogNormalNoise(0.1)
PRICES, REFERENCES, UNITS = history(0)


def likelihood(model, prices=PRICES, units=UNITS, **options):
    return jp.log_likelihood(model, prices, units, **{"noise": NOISE, "reference": 1.0} | options)


class Saturating(jp.AbstractDemand):
    intercept: float = 50.0
    slope: float = 2.0
    reference_effect: float = 1.0

    def __call__(self, price, reference_price):
        return self.intercept / (
            1 + self.slope * price + self.reference_effect * price / reference_price
        )

    def static_price(self, cost):
        return 1.0


class Linked(jp.AbstractPeriodicProblem):
    """Two products with a linear, normal state: the Kalman filter is exact."""

    discount_rate: float = 0.1
    state_bounds: tuple = (-np.ones(2), np.ones(2))
    control_bounds: tuple = (np.zeros(2), np.full(2, 2.0))
    memory = np.array([[0.7, 0.2], [0.0, 0.5]])
    loading = np.array([[0.3, 0.0], [0.1, 0.2]])
    effects = np.array([[4.0, -1.0], [2.0, 3.0]])

    def transition(self, state, control, noise):
        return self.memory @ state + 0.3 * control + self.loading @ noise

    def units(self, state, prices):
        return 20 - 5 * prices + self.effects @ state

    def reward(self, state, control):
        return control @ self.units(state, control)


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (jp.NormalNoise(2.0), lambda units, mean: stats.norm.logpdf(units, mean, 2)),
        (NOISE, lambda units, mean: stats.lognorm.logpdf(units, 0.1, scale=mean)),
        (jp.CountNoise(0.25), lambda units, mean: stats.nbinom.logpmf(units, 4, 4 / (4 + mean))),
    ],
)
def test_a_known_reference_price_gives_scipys_densities(noise, density):
    # Half of each gap closes in a period. The price of 0.8 is held through the missing one.
    prices, units = np.array([np.nan, 0.8, np.nan, 1.2, 1.0]), np.array([np.nan, 15, np.nan, 9, 14])
    price, reference = np.array([0.8, 1.2, 1.0]), np.array([1.0, 0.85, 1.025])
    expected = density(units[[1, 3, 4]], 50 / (1 + 2 * price + price / reference)).sum()
    own = market(adaptation=np.log(2), demand=Saturating())
    assert_allclose(likelihood(own, prices, units, noise=noise), expected, rtol=1e-12)


def test_constant_elasticity_with_log_normal_noise_gives_scipys_density():
    median = np.exp(5) * PRICES**-2 * (PRICES / REFERENCES) ** -1.5
    found = likelihood(market(demand=jp.ConstantElasticityDemand(5.0, 2.0, 1.5)))
    assert_allclose(found, stats.lognorm.logpdf(UNITS, 0.1, scale=median).sum(), rtol=1e-12)


@pytest.mark.parametrize(("volatility", "gap"), [(0.1, 0.05), (0.45, 0.7)])
def test_the_filter_agrees_with_brute_force(volatility, gap):
    prices, _, units = history(1, volatility=volatility)
    mean = lambda t, r: np.exp(5 - 2 * prices[t] - 1.5 * (prices[t] - r))
    density = lambda t, r: np.exp(-50 * np.log(units[t] / mean(t, r)) ** 2) / units[t] / 0.2506628
    total, means = grid_filter(prices, density, 0.4, volatility, cells=200)
    found = jp.filter_reference(market(volatility), prices, units, noise=NOISE, reference=1.0)
    assert abs(found.log_likelihoods.sum() - total) < gap
    assert_allclose(found.mean, means, atol=volatility / 20)
    assert_allclose(found.next_mean, prices[-1] + np.exp(-0.4) * (found.mean[-1] - prices[-1]))


def test_an_own_linear_market_gets_the_joint_normal_density():
    generator, own, periods = np.random.default_rng(0), Linked(), 6
    prices, units = generator.uniform(0.5, 1.5, (periods, 2)), generator.normal(17, 2, (periods, 2))
    units[2, 0] = units[4] = np.nan
    state, shocks, means, rows = np.array([0.5, 0.0]), np.zeros((2, 2 * periods)), [], []
    for period, price in enumerate(prices):
        means.append(own.units(state, price))
        rows.append(own.effects @ shocks)
        state, shocks = own.transition(state, price, np.zeros(2)), own.memory @ shocks
        shocks[:, 2 * period : 2 * period + 2] = own.loading
    seen = ~np.isnan(units.ravel())
    rows = np.concatenate(rows)[seen]
    covariance = rows @ rows.T + np.diag(np.tile([0.25, 1.0], periods)[seen])
    expected = stats.multivariate_normal.logpdf(
        units.ravel()[seen], np.ravel(means)[seen], covariance
    )
    found = likelihood(own, prices, units, noise=jp.NormalNoise([0.5, 1.0]), reference=[0.5, 0.0])
    assert_allclose(found, expected, rtol=1e-10)


def test_an_own_market_may_have_covariates_and_discrete_shocks():
    class Displayed(jp.AbstractPeriodicProblem):
        displays: jax.Array
        discount_rate: float = 0.1
        state_bounds: tuple = (0.0, 2.0)
        control_bounds: tuple = (0.0, 2.0)

        def transition(self, state, control, noise, time):
            return control + time + noise

        def shocks(self):
            return np.array([0.0, 0.5]), np.array([0.8, 0.2])

        def units(self, state, prices, time):
            return 9 + state + self.displays[time.astype(int)]

        def reward(self, state, control):
            return 0.0

    own, units = Displayed(jnp.array([0.0, 5.0, 0.0])), np.array([10.0, 16.0, 11.0])
    found = likelihood(own, np.ones(3), units, noise=jp.NormalNoise(1.0))
    # The filter keeps the shocks' mean of 0.1 and their variance of 0.04.
    assert_allclose(
        found, stats.norm.logpdf(units, [10, 15.1, 11.1], np.sqrt([1, 1.04, 1.04])).sum()
    )


def test_a_category_is_its_products_until_they_compete():
    histories = [history(seed, 40, 0.15) for seed in (4, 5)]
    prices, _, units = np.stack(histories, axis=-1)
    units[5, 0] = np.nan
    products = [market(0.15), market(0.1, adaptation=0.8)]
    alone = sum(likelihood(products[i], prices[:, i], units[:, i]) for i in range(2))
    shelf = jp.CategoryMarket(products, [1.0, 1.0])
    assert_allclose(likelihood(shelf, prices, units, reference=shelf.usual_state), alone)

    # With competition, a particle filter on the market's own `transition` is the yardstick.
    shelf, count = jp.CategoryMarket(products, [1.0, 1.0], 0.4, 0.3), 20_000
    generator, states = np.random.default_rng(0), np.tile(shelf.usual_state, (count, 1))
    sell = jax.jit(jax.vmap(shelf.units, (0, None)))
    move = jax.jit(jax.vmap(shelf.transition, (0, None, 0)))
    truth, total = states.copy(), 0
    for period, price in enumerate(prices):
        units[period] = sell(truth, price)[0] * np.exp(0.1 * generator.normal(size=2))
        weights = stats.lognorm.pdf(units[period], 0.1, scale=sell(states, price)).prod(axis=1)
        total += np.log(weights.mean())
        states = np.asarray(states)[generator.choice(count, count, p=weights / weights.sum())]
        truth, states = (move(x, price, generator.normal(size=x.shape)) for x in (truth, states))
    assert abs(likelihood(shelf, prices, units, reference=shelf.usual_state) - total) < 0.3


def test_derivatives_match_differences_and_hold_as_volatility_vanishes():
    def of(x):
        model = market(x[0], x[1], jp.ExponentialDemand(5.0, 2.0, x[2]))
        return likelihood(model, prices, units, noise=jp.LogNormalNoise(x[3]), throw=False)

    prices, _, units = history(2, periods=30, volatility=0.2)
    units[7] = np.nan
    both = jax.jit(lambda x, move: jax.jvp(jax.value_and_grad(of), (x,), (move,)))
    value, gradient = (lambda x, i=i: both(x, x)[0][i] for i in range(2))
    hessian = lambda x: np.array([both(x, move)[1][1] for move in np.eye(4)])
    point = np.array([0.2, 0.4, 1.5, 0.1])
    assert_derivatives(value, gradient(point), point)
    assert_derivatives(gradient, hessian(point), point)

    zero, near = np.array([0.0, 0.4, 1.5, 0.1]), np.array([1e-5, 0.4, 1.5, 0.1])
    known = likelihood(market(), prices, units)
    assert_allclose([value(zero), value(near)], known, rtol=1e-7)
    assert_allclose(hessian(zero)[0, 0], 2 * (value(near) - known) / 1e-10, rtol=1e-3)


@pytest.mark.parametrize("volatility", [0.0, 0.1])
def test_ragged_panels_map_in_either_precision(volatility):
    padded = lambda values: np.stack([values, values * np.where(np.arange(150) < 100, 1, np.nan)])
    panel = jax.vmap(lambda prices, units: likelihood(market(volatility), prices, units))
    terms = jp.filter_reference(market(volatility), PRICES, UNITS, noise=NOISE, reference=1.0)
    single = panel(np.float32(padded(PRICES)), np.float32(padded(UNITS)))
    assert single.dtype == np.float32
    assert_allclose(single, np.cumsum(terms.log_likelihoods)[np.array([-1, 99])], rtol=1e-5)
    if not volatility:
        assert_allclose(terms.mean, REFERENCES)


LEVEL = jp.DriftingLevel(0.12, 0.6, 0.08, 0.97)


def level_covariance(periods, white, fast=0.12, slow=0.08):
    lag = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    return fast**2 * 0.6**lag + slow**2 * 0.97**lag + white**2 * np.eye(periods)


def test_a_drifting_level_gives_the_joint_normal_density():
    units = np.where(np.arange(150) % 7 == 3, np.nan, UNITS)
    seen, median = ~np.isnan(units), np.exp(5 - 2 * PRICES - 1.5 * (PRICES - REFERENCES))
    joint = lambda residuals, *scales: stats.multivariate_normal.logpdf(
        residuals[seen], cov=level_covariance(150, *scales)[seen][:, seen]
    )
    in_logs = joint(np.log(units / median), 0.1) - np.log(units[seen]).sum()
    assert_allclose(likelihood(market(), units=units, level=LEVEL), in_logs, rtol=1e-12)
    # The filter for a hidden reference price carries the level too.
    assert_allclose(likelihood(market(1e-6), units=units, level=LEVEL), in_logs, atol=0.01)

    shelf, both = jp.CategoryMarket([market()] * 2, [1.0, 1.0]), lambda x: np.stack([x, x], axis=1)
    level, noise = jp.DriftingLevel([3.0, 1.0], 0.6, 2.0, 0.97), jp.NormalNoise(2.0)
    options = {"noise": noise, "level": level, "reference": shelf.usual_state}
    in_units = joint(units - median, 2, 3, 2) + joint(units - median, 2, 1, 2)
    assert_allclose(likelihood(shelf, both(PRICES), both(units), **options), in_units, rtol=1e-12)


def test_counts_around_a_drifting_level_agree_with_a_particle_filter():
    generator, prices, count = np.random.default_rng(0), PRICES[:40], 20_000
    means = np.exp(5 - 2 * prices - 1.5 * (prices - REFERENCES[:40]))
    scales, kept = np.array([0.3, 0.2]), np.array([0.6, 0.97])
    parts, units, total = scales * generator.normal(size=(count + 1, 2)), [], 0
    for mean in means:
        rates = mean * np.exp(parts.sum(axis=1))
        units.append(generator.poisson(rates[0]))
        weights = stats.poisson.pmf(units[-1], rates[1:])
        total += np.log(weights.mean())
        parts[1:] = parts[1:][generator.choice(count, count, p=weights / weights.sum())]
        parts = kept * parts + scales * np.sqrt(1 - kept**2) * generator.normal(size=parts.shape)
    level = jp.DriftingLevel(0.3, 0.6, 0.2, 0.97)
    assert (
        abs(likelihood(market(), prices, units, noise=jp.CountNoise(), level=level) - total) < 0.3
    )


def changed(values, value):
    return np.where(np.arange(len(values)) == 3, value, values)


@pytest.mark.parametrize(
    ("change", "message", "result"),
    [
        ({"units": changed(UNITS, -1)}, "negative", "invalid_data"),
        ({"units": changed(UNITS, 0)}, "CountNoise", "invalid_data"),
        ({"prices": changed(PRICES, np.nan)}, "price is NaN", "invalid_data"),
        ({"prices": changed(PRICES, -1)}, "`prices` has a negative", "invalid_data"),
        ({"market": market(demand=jp.LinearDemand(5, 8, 1))}, "at or below 0", "impossible_data"),
        ({"market": market(adaptation=-1.0)}, "`adaptation`", "invalid_parameter"),
        ({"noise": jp.LogNormalNoise(0.0)}, "`scale`", "invalid_parameter"),
        ({"level": jp.DriftingLevel(0.1, 1.0)}, "`fast_persistence`", "invalid_parameter"),
        ({"reference": -1.0}, "`reference`", "invalid_parameter"),
    ],
)
def test_bad_values_are_named(change, message, result):
    good = {"market": market(), "prices": PRICES, "units": UNITS, "noise": NOISE, "reference": 1.0}
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        jp.log_likelihood(**good | change)
    assert jp.log_likelihood(**good | change, throw=False) == -jnp.inf
    assert jp.filter_reference(**good | change, throw=False).result == getattr(jp.RESULTS, result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"units": UNITS[1:]}, "differ in length"),
        ({"prices": PRICES[None], "units": UNITS[None]}, "vmap"),
        ({"units": np.stack([UNITS, UNITS], axis=1)}, "needs the shape"),
        ({"units": ["many"] * 150}, "numbers"),
        ({"model": market().within_period()}, "reviewed_every"),
        ({"noise": 0.1}, "`noise`"),
        ({"noise": jp.NormalNoise([1.0, 2.0])}, "each product"),
        ({"level": 0.1}, "`level`"),
        ({"level": jp.DriftingLevel([0.1, 0.2], 0.5)}, "`level` must be one number"),
        ({"reference": PRICES}, "whole state"),
    ],
)
def test_bad_shapes_and_types_are_named(change, message):
    with pytest.raises(jp.InputError, match=message):
        likelihood(**{"model": market()} | change)
