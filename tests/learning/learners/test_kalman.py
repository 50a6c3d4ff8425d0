import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice._results import RESULTS
from tests.learning.helpers import DYNAMICS, GAPS, REFERENCE, sensitivities

CASE = REFERENCE["kalman"]
CASE_GAPS, CASE_CHANGES = (np.array(CASE[key], float) for key in ("price_gap", "demand_change"))
KALMAN = ln.Kalman(0.04, 4.0, 0.0, 10.0)


def statsmodels(gaps, changes, state, noise, mean, variance):
    model = KalmanSmoother(1, 1, transition=[[1]], selection=[[1]], tolerance=0)
    model.bind(np.where(np.isnan(gaps), np.nan, changes))
    model["design"] = np.nan_to_num(gaps)[None, None]
    model["state_cov"], model["obs_cov"] = [[state]], [[noise]]
    model.initialize_known(np.array([mean]), np.array([[variance + state]]))
    return model


def test_reference_values():
    fit = ln.learn(CASE["price_gap"], CASE["demand_change"], KALMAN)
    for stage in ("predicted", "filtered", "smoothed"):
        assert_allclose(getattr(fit, f"{stage}_mean"), CASE[f"{stage}_mean"], 0, 1e-12)
        assert_allclose(getattr(fit, f"{stage}_variance"), CASE[f"{stage}_var"], 0, 1e-12)
    assert fit.log_likelihood == pytest.approx(CASE["loglik"], abs=1e-12)
    forecast = fit.forecast(5, level=0.95)
    assert_allclose(forecast.mean, CASE["forecast_mean"], 0, 1e-12)
    assert_allclose(forecast.variance, CASE["forecast_var"], 0, 1e-12)
    assert_allclose(forecast.upper - forecast.mean, 1.959964 * np.sqrt(forecast.variance), 1e-6)
    assert fit.to_polars()["day"].to_list() == list(range(1, 13))


def test_statsmodels_agrees_on_random_cases():
    rng = np.random.default_rng(0)
    gaps, changes = 5 * rng.normal(size=(2, 25, 40))
    gaps[rng.random(gaps.shape) < 0.1] = changes[rng.random(gaps.shape) < 0.1] = np.nan
    parameters = np.exp(2 * rng.normal(size=(25, 4)))
    fits = jax.jit(jax.vmap(lambda x, y, p: ln.learn(x, y, ln.Kalman(*p))))(
        gaps, changes, parameters
    )
    means, variances, likelihoods = map(
        np.asarray, (fits.smoothed_mean, fits.smoothed_variance, fits.log_likelihood)
    )
    for case in range(25):
        other = statsmodels(gaps[case], changes[case], *parameters[case]).smooth()
        assert_allclose(means[case], other.smoothed_state[0], atol=1e-9)
        assert_allclose(variances[case], other.smoothed_state_cov[0, 0], atol=1e-9)
        assert likelihoods[case] == pytest.approx(other.llf)
    assert fits.forecast(3).mean.shape == (25, 3)


@pytest.mark.parametrize("prior_variance", [1.0, 1e12, 1e200])
def test_many_weak_updates_under_any_prior(prior_variance):
    rng = np.random.default_rng(1)
    gaps = 1e-5 * rng.normal(size=10_000)
    changes = 2 * gaps + rng.normal(size=10_000)
    fit = ln.learn(gaps, changes, ln.Kalman(0.0, 1.0, 0.0, prior_variance))
    # A constant sensitivity is a Bayesian regression.
    variance = 1 / (1 / prior_variance + gaps @ gaps)
    assert_allclose(fit.smoothed_variance, variance, rtol=1e-10)
    assert_allclose(fit.smoothed_mean, variance * gaps @ changes, rtol=1e-9)


def test_wide_prior_in_float32():
    wide = ln.learn(CASE_GAPS, CASE_CHANGES, ln.Kalman(0.04, 4.0, 0.0, 1e20))
    with jax.enable_x64(False):
        narrow = ln.learn(CASE_GAPS, CASE_CHANGES, ln.Kalman(0.04, 4.0, 0.0, 1e20))
    assert narrow.smoothed_variance.dtype == np.float32
    assert_allclose(narrow.smoothed_variance, wide.smoothed_variance, rtol=1e-5)
    assert_allclose(narrow.smoothed_mean, wide.smoothed_mean, rtol=1e-5)


@pytest.fixture(scope="module")
def changes():
    rng = np.random.default_rng(2)
    paths = np.concatenate([sensitivities(name, 2, rng) for name in DYNAMICS])
    return (paths * GAPS + 2 * rng.normal(size=paths.shape))[:, :30]


def test_fitted_variances_maximise_the_likelihood(changes):
    fit = ln.learn(GAPS[:30], changes, ln.Kalman(prior_mean=0.0, prior_variance=10.0))
    for series, ours in zip(changes, np.asarray(fit.log_likelihood), strict=True):
        loss = lambda roots, y=series: -statsmodels(GAPS[:30], y, *roots**2, 0, 10).loglike()
        best = min(minimize(loss, start).fun for start in ([1, 1], [0.1, 15]))
        assert ours == pytest.approx(-best, abs=1e-6)


def test_defaults_do_not_depend_on_units(changes):
    fit, scaled = ln.learn(GAPS[:30], changes), ln.learn(GAPS[:30] / 100, changes * 1000)
    assert_allclose(scaled.smoothed_mean / 1e5, fit.smoothed_mean, atol=1e-4)
    exact = ln.learn(GAPS[:30], np.tile(3 * GAPS[:30], (12, 1)))
    assert_allclose(exact.smoothed_mean, 3, rtol=1e-6)


def test_gradient_passes_through_a_fitted_variance(changes):
    fitted = lambda noise: ln.learn(GAPS[:30], changes[0], ln.Kalman(None, noise)).state_variance
    both = jax.jit(jax.value_and_grad(fitted))
    assert_allclose(both(4.0)[1], (both(4.1)[0] - both(3.9)[0]) / 0.2, rtol=1e-2)


def test_one_bad_series_does_not_sink_the_rest(changes):
    broken = changes.copy()
    broken[3], broken[5, 7] = np.nan, np.inf
    with pytest.raises(eqx.EquinoxRuntimeError, match="Series 3: Fewer than 3 days"):
        ln.learn(GAPS[:30], broken)
    fit = ln.learn(GAPS[:30], broken, throw=False)
    assert np.flatnonzero(fit.result != RESULTS.successful).tolist() == [3, 5]
    with pytest.raises(eqx.EquinoxRuntimeError, match="never differs"):
        ln.learn(np.zeros(30), changes)


def test_bad_input_is_named():
    with pytest.raises(eqx.EquinoxRuntimeError, match="observation_variance"):
        ln.learn(CASE_GAPS, CASE_CHANGES, ln.Kalman(0.04, -4.0, 0.0, 10.0))
    with pytest.raises(InputError, match="same days"):
        ln.learn(CASE_GAPS, CASE_CHANGES[1:], KALMAN)
    with pytest.raises(InputError, match="must hold numbers"):
        ln.learn(["a"], [1.0], KALMAN)
    with pytest.raises(InputError, match="must be a learner"):
        ln.learn(CASE_GAPS, CASE_CHANGES, ln.Kalman)
    with pytest.raises(eqx.EquinoxRuntimeError, match="probability"):
        ln.learn(CASE_GAPS, CASE_CHANGES, KALMAN).forecast(5, level=90)


def test_gaps_and_changes():
    nan = np.nan
    prices, demand = [10, 12, 8, nan, 9, 9, 12], [5, 7, 4, 4, nan, 6, 9]
    history = ln.gaps_and_changes(prices, demand, window=2)
    assert_allclose(history.price_gaps, [nan, nan, 3, nan, nan, nan, -3])
    assert_allclose(history.demand_changes, [nan, 2, -3, 0, nan, nan, 3])
    history = ln.gaps_and_changes(prices, demand, past_prices=[14, 8], initial_demand=1)
    assert_allclose(history.reference_prices[:3], [11, 9, 11])
    assert history.demand_changes[0] == 4
    held = ln.gaps_and_changes(np.full(7, 0.1), demand, window=3)
    assert (held.price_gaps[3:] == 0).all()
    with pytest.raises(InputError, match="past_prices"):
        ln.gaps_and_changes(prices, demand, window=3, past_prices=[14, 8])
