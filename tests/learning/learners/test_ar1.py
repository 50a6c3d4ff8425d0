import warnings
from dataclasses import fields

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice.learning.learners._diagnostics import effective_sample_size, r_hat
from jaxprice.learning.learners._imputation import first_guess, impute
from jaxprice.learning.learners._sampler import median, redraw_variance
from jaxprice.learning.learners._series import Series

pytestmark = pytest.mark.filterwarnings("ignore::jaxprice.learning.ConvergenceWarning")

RUNS, DAYS, AHEAD, WINDOW, KEPT = 400, 16, 3, 2, 39
SAMPLER = ln.AR1(
    key=jax.random.key(0),
    chains=1,
    sweeps=60 + 8 * KEPT,
    burn_in=60,
    thinning=8,
    prior_mean=1.0,
    prior_variance=0.5,
    persistence_prior=(0.6, 0.04),
    state_variance_prior=(4, 0.6),
    observation_variance_prior=(4, 3),
)


@pytest.fixture(scope="module")
def truth():
    """Parameters from the sampler's priors, and data from those parameters."""
    rng = np.random.default_rng(0)
    persistence = rng.normal(0.6, 0.2, RUNS)
    state, noise = 0.6 / rng.gamma(4, size=RUNS), 3 / rng.gamma(4, size=RUNS)
    path = [rng.normal(1, 0.5**0.5, RUNS)]
    for _ in range(DAYS + AHEAD):
        path.append(rng.normal(persistence * path[-1], np.sqrt(state)))
    path = np.transpose(path[1:])
    prices = rng.normal(20, 2.5, (RUNS, WINDOW + DAYS))
    gaps = (prices[:, :-2] + prices[:, 1:-1]) / 2 - prices[:, 2:]
    changes = rng.normal(path[:, :DAYS] * gaps, np.sqrt(noise)[:, None])
    return {
        "persistence": persistence,
        "state_variance": state,
        "observation_variance": noise,
        "sensitivity": path,
        "prices": prices,
        "demand": 100 + changes.cumsum(axis=1),
    }


def fit_without(truth, prices=(), demand=(), sampler=SAMPLER):
    known_prices, known_demand = truth["prices"][:, WINDOW:].copy(), truth["demand"].copy()
    known_prices[:, list(prices)] = known_demand[:, list(demand)] = np.nan
    return ln.gaps_and_changes(
        known_prices, known_demand, past_prices=truth["prices"][:, :WINDOW], initial_demand=100
    ).learn(sampler)


@pytest.mark.parametrize("missing", [(), (3, 4, 9, 15)])
def test_simulation_based_calibration(truth, missing):
    """The truth's rank among posterior draws is uniform if the sampler is exact."""
    draws = {name: np.asarray(x)[:, 0] for name, x in fit_without(truth, (), missing).draws.items()}
    pairs = [(draws[name], truth[name]) for name in draws if name != "sensitivity"]
    pairs += [(draws["sensitivity"][..., t], truth["sensitivity"][:, t]) for t in (0, 4, 15)]
    for sample, true in pairs:
        ranks = (sample < true[:, None]).sum(axis=1)
        assert stats.chisquare(np.bincount(ranks // 5, minlength=8)).pvalue > 0.002


def test_forecast_intervals_cover(truth):
    fit = fit_without(truth)
    forecast, future = fit.forecast(AHEAD, level=0.8), truth["sensitivity"][:, DAYS:]
    # Quantiles of 39 paths hold 0.8 × 38/40 of the probability.
    assert np.mean((forecast.lower < future) & (future < forecast.upper)) == pytest.approx(
        0.76, abs=0.04
    )
    powers = np.asarray(fit.persistence)[:, None] ** np.arange(1, AHEAD + 1)
    assert_allclose(
        forecast.mean, powers * np.median(fit.draws["sensitivity"][..., -1], (1, 2))[:, None]
    )


def test_combined_does_not_follow_an_explosion_past_the_tested_days(truth):
    member = jax.tree.map(lambda leaf: leaf[0], fit_without(truth))
    member = eqx.tree_at(lambda fit: fit.persistence, member, np.array(2.0))
    shared = {field.name: getattr(member, field.name) for field in fields(ln.AbstractFit)}
    one = np.ones(1)
    fit = ln.CombinedFit(**shared, members=(member,), weights=one, rolling_errors=one, _holdout=10)
    last = np.median(member.draws["sensitivity"][..., -1])
    assert_allclose(fit.forecast(30).mean, last * 2.0 ** np.minimum(np.arange(1, 31), 10))


def test_imputations_are_calibrated(truth):
    fit = fit_without(truth, prices=(2, 11, 12), demand=(7,))
    true = {"prices": truth["prices"][:, WINDOW:], "demand": truth["demand"]}
    for name, days in [("prices", [2, 11, 12]), ("demand", [7])]:
        error = np.asarray(fit.imputed[name]) - true[name]
        variance = np.asarray(fit.imputed_variance[name])
        covered = np.mean(error[:, days] ** 2 < 1.645**2 * variance[:, days])
        assert covered == pytest.approx(0.9, abs=0.05)
        assert_allclose(np.delete(error, days, axis=1), 0, atol=1e-9)
        assert_allclose(np.delete(variance, days, axis=1), 0, atol=1e-9)


def test_missing_prices_have_their_joint_normal_distribution():
    rng, lost = np.random.default_rng(0), [4, 5, 7]
    prices, path, changes = rng.normal(20, 3, 12), rng.uniform(0.5, 2, 10), rng.normal(size=10)
    to_gaps = np.eye(10, 12) / 2 + np.eye(10, 12, 1) / 2 - np.eye(10, 12, 2)
    prices[lost] = 0
    design, rest = path[:, None] * to_gaps[:, lost], changes - path * (to_gaps @ prices)
    prices[lost] = np.nan
    spread = np.nanvar(prices) * 10 / 6
    covariance = np.linalg.inv(design.T @ design / 4 + np.eye(3) / spread)
    mean = covariance @ (design.T @ rest / 4 + np.nanmean(prices) / spread)

    @jax.jit
    def chain(series, normals):
        step = lambda filled, normals: (impute(series, filled, path, 4.0, normals),) * 2
        return jax.lax.scan(step, first_guess(series), normals)[1].prices

    history = ln.gaps_and_changes(prices[2:], changes, past_prices=prices[:2])
    series = Series(history.price_gaps, changes, prices)
    draws = np.asarray(chain(series, rng.normal(size=(20_000, 22))))[:, lost]
    assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())


def test_disagreeing_chains_warn(truth):
    with pytest.warns(ln.ConvergenceWarning, match=f"of {RUNS} series"):
        fit = fit_without(truth)
    worst = np.max([np.reshape(value, (RUNS, -1)).max(axis=1) for value in fit.r_hat.values()], 0)
    assert_allclose(fit.converged, worst <= 1.1)
    assert 20 < np.median(fit.effective_sample_size["persistence"]) < 60


def test_diagnostics_on_chains_with_known_correlation():
    noise = np.random.default_rng(0).normal(size=(40, 10_000))
    chains = signal.lfilter([1], [1, -0.8], noise)
    assert jax.jit(effective_sample_size)(chains) == pytest.approx(400_000 * 0.2 / 1.8, rel=0.1)
    assert jax.jit(r_hat)(chains) == pytest.approx(1, abs=0.005)
    assert jax.jit(r_hat)(noise + np.linspace(0, 3, 10_000)) > 1.15
    assert jax.jit(median)(chains[:3, :999]) == np.median(chains[:3, :999])


@pytest.mark.parametrize("overshoot", [0.0, 0.9])
def test_variance_step_keeps_its_distribution(overshoot):
    rng, law = np.random.default_rng(0), stats.invgamma(1.5, scale=3)
    prior = np.array([1.0, 2.0])
    step = lambda current, normals: redraw_variance(current, prior, 1, 2.0, normals, overshoot)
    before = law.rvs(50_000, random_state=rng)
    after = np.asarray(jax.jit(jax.vmap(step))(before, rng.normal(size=(50_000, 3))))
    assert stats.kstest(after, law.cdf).pvalue > 0.01
    assert np.mean(after != before) > 0.95
    assert stats.spearmanr(before, after).statistic == pytest.approx(-overshoot, abs=0.1)


def test_chains_that_start_far_below_the_prior_reach_it(truth):
    # The data's own scale, from which the chains start, is about 1.
    far = eqx.tree_at(lambda ar1: ar1.state_variance_prior, SAMPLER, jax.numpy.array([1e3, 1e7]))
    with warnings.catch_warnings(action="ignore", category=ln.ConvergenceWarning):
        fit = fit_without(truth, sampler=far)
    assert_allclose(fit.state_variance, 1e4, rtol=0.05)


def test_bad_options_are_named():
    with pytest.raises(InputError, match="fewer than 8 draws"):
        ln.AR1(key=jax.random.key(0), sweeps=100, burn_in=100)
    with pytest.raises(InputError, match="random key"):
        ln.AR1(key=0)
    with pytest.raises(InputError, match="pair"):
        ln.AR1(key=jax.random.key(0), state_variance_prior=0.04)
