import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxprice as jp
from tests.estimation.helpers import history, market, references
from tests.markets.helpers import linear_market

TRUTH = {"intercept": 5.0, "slope": 2.0, "reference_effect": 1.5, "adaptation": 0.4, "scale": 0.1}
FAR = market(adaptation=2.0, demand=jp.ExponentialDemand(1.0, 0.2, 0.0)), jp.LogNormalNoise(1.0)


def fit_sales(prices, units, start=FAR, free=tuple(TRUTH), **options):
    def likelihood(model):
        return jp.log_likelihood(model[0], prices, units, noise=model[1], reference=1.0)

    return jp.maximise_likelihood(likelihood, start, free, **options)


class Line(eqx.Module):
    weights: jax.Array
    spread: float = 1.0
    unused: float = 1.0


REGRESSORS = np.random.default_rng(0).normal(size=(40, 3))
VALUES = REGRESSORS @ [1.0, -2.0, 0.5] + np.random.default_rng(1).normal(size=40)


def fit_line(regressors=REGRESSORS, values=VALUES, weights=(0.0, 0.0, 0.0), **options):
    def likelihood(line):
        return jp.NormalNoise(line.spread).log_density(values, regressors @ line.weights).sum()

    options = {"free": ["weights", "spread"], "positive": ["spread"]} | options
    return jp.maximise_likelihood(likelihood, Line(jnp.asarray(weights, values.dtype)), **options)


def least_squares(regressors, values):
    weights, (squares,), *_ = np.linalg.lstsq(regressors, values)
    variance = squares / len(values)
    return weights, variance**0.5, variance * np.linalg.inv(regressors.T @ regressors)


@pytest.mark.parametrize("units", [1.0, 1e4])
def test_a_regression_gets_least_squares_and_its_covariance(units):
    fit = fit_line(values=units * VALUES)
    weights, spread, covariance = least_squares(REGRESSORS, units * VALUES)
    assert_allclose(fit.model.weights, weights, rtol=1e-9)
    assert_allclose(fit.covariance["weights"]["weights"], covariance, rtol=1e-4)
    assert fit.covariance["weights"]["spread"].shape == (3,)
    assert_allclose(fit.parameters["spread"].standard_error, spread / 80**0.5, rtol=1e-4)
    factors = np.exp(stats.norm.interval(0.9, scale=80**-0.5))
    assert_allclose(fit.parameters["spread"].interval, spread * factors, rtol=1e-5)
    assert_allclose(fit.log_likelihood, -20 * np.log(2 * np.pi * np.e * spread**2))


def test_new_data_are_used_and_do_not_compile_again(caplog):
    likelihood = lambda model: -jnp.sum((values + shift - model["mean"]) ** 2) / 2
    values, shift = VALUES, 0.25
    jp.maximise_likelihood(likelihood, {"mean": 0.0}, ["mean"])
    values, shift = VALUES + 0.5, 0.5
    with jax.log_compiles():
        same = jp.maximise_likelihood(likelihood, {"mean": 5.0}, ["mean"])
        fresh = jp.maximise_likelihood(lambda model: likelihood(model), {"mean": 0.0}, ["mean"])
    assert "Compiling" not in caplog.text
    assert_allclose([same.model["mean"], fresh.model["mean"]], VALUES.mean() + 1)


def test_bounds_hold_and_equal_bounds_fix_an_entry():
    fit = fit_line(weights=(0.0, 0.0, 0.3), bounds={"weights": ([-9, -1, 0.3], [9, 9, 0.3])})
    rest = VALUES - REGRESSORS[:, 1:] @ [-1, 0.3]
    found = fit.parameters["weights"]
    assert_allclose(found.estimate, [least_squares(REGRESSORS[:, :1], rest)[0][0], -1, 0.3])
    assert found.at_bound.tolist() == [False, True, True]
    assert found.standard_error[2] == 0 < found.standard_error[1] < np.inf
    assert found.interval[0][1] == -1


def test_a_bound_holds_a_weight_for_which_another_can_nearly_stand_in():
    twins = REGRESSORS + 2000 * REGRESSORS[:, :1] * [0, 1, 0]
    free = least_squares(twins, VALUES)
    floor = free[0][1] + free[2][1, 1] ** 0.5
    bounds = {"weights": ([-1e9, floor, -1e9], None)}
    found = fit_line(twins, weights=(0.0, floor + 1, 0.0), bounds=bounds).parameters["weights"]
    assert found.estimate[1] == floor
    assert_allclose(found.standard_error, np.diag(free[2]) ** 0.5, rtol=0.05)


def test_the_fit_is_differentiable_in_the_data():
    def summary(values):
        fit = fit_line(values=values, throw=False)
        return jnp.stack(
            [fit.model.weights[0], fit.parameters["weights"].standard_error[0], fit.log_likelihood]
        )

    weights, spread, covariance = least_squares(REGRESSORS, VALUES)
    pull = (VALUES - REGRESSORS @ weights) / spread**2
    expected = [np.linalg.pinv(REGRESSORS)[0], covariance[0, 0] ** 0.5 * pull / 40, -pull]
    assert_allclose(jax.jit(jax.jacrev(summary))(VALUES), expected, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_collinear_weights_are_not_identified_but_the_rest_are(dtype):
    twins = REGRESSORS[:, [0, 1, 1]] * [1, 1, 3]
    with jax.enable_x64(dtype == np.float64):
        fit = fit_line(dtype(twins), dtype(VALUES), throw=False)
        assert fit.result == jp.RESULTS.unidentified
    assert fit.unidentified == ("weights",)
    error = least_squares(twins[:, :2], VALUES)[2][0, 0] ** 0.5
    assert_allclose(fit.parameters["weights"].standard_error, [error, np.inf, np.inf], rtol=2e-3)


def test_several_starts_find_the_higher_peak_and_a_curved_ridge_is_named():
    def peaks(model):
        return -((model["x"] ** 2 - 4) ** 2) + model["x"] - 50 * (model["a"] * model["b"] - 6) ** 2

    start, free = {"x": -1.0, "a": 1.0, "b": 1.0}, ["x", "a", "b"]
    fit = lambda **options: jp.maximise_likelihood(peaks, start, free, **options)
    assert fit(starts={"x": [-3.0] * 15}, throw=False).model["x"] < 0
    assert fit(starts={"x": [-3.0] * 14 + [1.0]}, throw=False).model["x"] > 0
    scattered = fit(starts=16, key=jax.random.key(0), throw=False)
    assert_allclose(scattered.model["x"], max(np.roots([-4, 0, 16, 1])))
    with pytest.raises(eqx.EquinoxRuntimeError, match="cannot identify `a`, `b`:"):
        fit(starts=16, key=jax.random.key(0))


@pytest.fixture(scope="module")
def catalogue():
    """200 histories, then one whose price never moves and one with negative units."""
    prices, _, units = map(np.array, zip(*map(history, range(202)), strict=True))
    prices[200], units[201, 5] = 1.0, -1.0
    fits = jax.jit(jax.vmap(lambda *data: fit_sales(*data, throw=False)))(prices, units)
    return prices, units, fits


def test_intervals_cover_from_a_far_start(catalogue):
    fits = jax.tree.map(lambda leaf: leaf[:200], catalogue[2])
    assert np.all(fits.result == jp.RESULTS.successful)
    for name, truth in TRUTH.items():
        low, high = fits.parameters[name].interval
        assert 0.85 <= np.mean((low < truth) & (truth < high)) <= 0.95, name


def test_the_maximum_is_scipys(catalogue):
    (prices, *_), (units, *_), fits = catalogue

    def misses(x):
        seen = references(None, prices, x[3], 0)
        return x[0] - x[1] * prices - x[2] * (prices - seen) - np.log(units)

    best = optimize.least_squares(misses, [5, 2, 1.5, 0.4], ftol=1e-14, xtol=1e-14)
    found = [fits.parameters[name].estimate[0] for name in TRUTH]
    assert_allclose(found, [*best.x, np.std(best.fun)], rtol=1e-6)


def test_each_member_of_a_batch_fails_alone(catalogue):
    flat, negative = (jax.tree.map(lambda leaf, i=i: leaf[i], catalogue[2]) for i in (200, 201))
    assert flat.result == jp.RESULTS.unidentified
    assert set(flat.unidentified) == set(TRUTH) - {"scale"}
    assert negative.result == jp.RESULTS.nonfinite


def test_volatility_is_estimated_from_sales_alone_even_from_0():
    prices, _, units = history(3, periods=400, volatility=0.2)
    fit = fit_sales(prices, units, (market(), jp.LogNormalNoise(0.1)), ["volatility", "scale"])
    found = fit.parameters["volatility"]
    assert abs(found.estimate - 0.2) < 2.5 * found.standard_error < 0.04
    low, high = found.interval
    assert_allclose(low, found.estimate - 1.645 * found.standard_error, rtol=1e-4)
    assert_allclose(high, found.estimate * np.exp(1 - low / found.estimate), rtol=1e-3)


@pytest.mark.parametrize("effect", [5.0, jp.GainLoss(2.0, 8.0)], ids=["closed form", "grid"])
def test_a_firms_cost_is_recovered_from_its_behaviour(effect):
    solver = jp.FiniteDifference(nodes=101) if isinstance(effect, jp.GainLoss) else jp.ClosedForm()
    firm = lambda cost: linear_market(reference_effect=effect, cost=cost, volatility=0.2)
    policy = jp.solve(firm(0.4), solver).policy
    run = jp.simulate(
        firm(0.4),
        policy,
        0.8,
        1000.0,
        0.5,
        paths=1,
        key=jax.random.key(0),
        save_at=np.arange(2001) / 2,
    )

    def likelihood(model):
        return jp.path_log_likelihood(model, jp.solve(model, solver).policy, run.states, 0.5)

    found = jp.maximise_likelihood(likelihood, firm(0.05), ["cost"]).parameters["cost"]
    assert abs(found.estimate - 0.4) < 3 * found.standard_error < 0.12


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"free": ["wieghts"], "positive": []}, jp.InputError, "'weights'.*not .'wieghts'"),
        ({"bounds": {"unused": (0, 1)}}, jp.InputError, "the free parameters are"),
        ({"bounds": {"weights": 1.0}}, jp.InputError, "must be .low, high."),
        ({"starts": 4}, jp.InputError, "key="),
        ({"starts": {"spread": 2.0}}, jp.InputError, "a list of values"),
        ({"bounds": {"spread": (2, 3)}}, eqx.EquinoxRuntimeError, "`spread` starts outside"),
        ({"values": VALUES * np.nan}, eqx.EquinoxRuntimeError, "not finite at `start`"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit_line(**options)


def test_an_error_at_the_start_is_the_likelihoods_own():
    prices, _, units = history(0)
    start = market(demand=jp.LinearDemand(5.0, 8.0, 1.0)), jp.LogNormalNoise(0.1)
    with pytest.raises(eqx.EquinoxRuntimeError, match="Demand is at or below 0"):
        fit_sales(prices, units, start, ["scale"])
    with pytest.raises(jp.InputError, match="Sum the series"):
        jp.maximise_likelihood(lambda noise: noise.log_density(units, 1.0), start[1], ["scale"])
