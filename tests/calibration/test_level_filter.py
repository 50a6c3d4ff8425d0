"""The filter and the small linear algebra, against dense matrices and scipy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxprice._numerics._small_systems import invert
from jaxprice.calibration.series import _gaussians as gaussians
from jaxprice.calibration.series._candidates import WIDE_SPREAD
from jaxprice.calibration.series._evidence import _nested_fits
from jaxprice.estimation._level import Drift, Noise, kalman_filter, leave_one_out


@pytest.fixture(scope="module")
def case():
    random = np.random.default_rng(0)
    loading, white = random.uniform(0.5, 1.5, (2, 30))
    weight = 1.0 * (random.random(30) > 0.2)
    noise = Noise(Drift(*np.array([0.6, 0.97, 0.8, 0.5])), loading, white)
    lag = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    dense = np.outer(loading, loading) * 0.8 * 0.6**lag + 0.5 * 0.97**lag + np.diag(white)
    values = random.multivariate_normal(np.zeros(30), dense)
    return values, noise, weight, dense, jax.jit(kalman_filter)(values, noise, weight)


def test_likelihood_with_gaps_is_the_dense_gaussian(case):
    values, _, weight, dense, filtered = case
    seen = weight > 0
    ours = stats.norm.logpdf(filtered.surprise, scale=np.sqrt(filtered.variance))[seen].sum()
    exact = stats.multivariate_normal.logpdf(values[seen], cov=dense[seen][:, seen])
    assert ours == pytest.approx(exact, abs=1e-10)


def test_leave_one_out_conditions_on_all_other_periods(case):
    values, noise, weight, dense, filtered = case
    error, variance = np.array(jax.jit(leave_one_out)(filtered, noise, weight))
    for period in range(30):
        others = (weight > 0) & (np.arange(30) != period)
        weights = np.linalg.solve(dense[others][:, others], dense[others, period])
        assert error[period] == pytest.approx(values[period] - weights @ values[others])
        exact = dense[period, period] - weights @ dense[others, period]
        assert variance[period] == pytest.approx(exact)


def positive_definite(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size + 3, size))
    return root.T @ root


def test_inverses_match_lapack():
    for size, function in ((7, jax.jit(invert)), (3, lambda m: gaussians.invert(m[..., None]))):
        matrix = positive_definite(size)
        inverse, log_determinant = function(matrix)
        assert_allclose(np.squeeze(inverse), np.linalg.inv(matrix), atol=1e-12)
        assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])


def test_nested_fits_are_ridge_regressions():
    gram = positive_definite(4)
    squares, costs, fits = map(np.asarray, jax.jit(_nested_fits)(gram[..., None], 2.0))
    for size in (1, 2, 3):
        ridge = np.diag(2.0 / WIDE_SPREAD[:size] ** 2)
        matrix, target = gram[1 : size + 1, 1 : size + 1] + ridge, gram[0, 1 : size + 1]
        exact = np.linalg.solve(matrix, target)
        assert_allclose(fits[size - 1, :, 0], np.pad(exact, (0, 3 - size)), atol=1e-12)
        assert_allclose(squares[size - 1], gram[0, 0] - exact @ target)
        assert_allclose(costs[size - 1], np.log(np.linalg.det(matrix) / np.linalg.det(ridge)))


@pytest.mark.parametrize("mean", [-20.0, -3.0, 0.3, 5.0])
def test_truncation_has_the_moments_of_a_truncated_normal(mean):
    law = gaussians.Normal(np.array([[mean], [0], [0]]), 4 * np.eye(3)[..., None], np.zeros(1))
    kept = gaussians.truncate(law, np.array([[1.0], [0], [0]]), np.ones(1))
    exact = stats.truncnorm(-mean / 2, np.inf, mean, 2)
    assert_allclose(kept.mean[0], exact.mean(), rtol=1e-3)
    assert_allclose(kept.covariance[0, 0], exact.var(), rtol=1e-3)
    assert_allclose(kept.log_mass, stats.norm.logcdf(mean / 2), atol=1e-4)


def test_blurring_adds_covariance_and_keeps_the_centre():
    precision, extra, centre = positive_definite(3), positive_definite(3, 1), np.array([1, -2, 3.0])
    factor = gaussians.Factor((precision @ centre)[:, None], precision[..., None], np.zeros(1))
    law = gaussians.as_normal(gaussians.blur(factor, extra[..., None]))
    assert_allclose(law.mean[:, 0], centre)
    assert_allclose(law.covariance[..., 0], np.linalg.inv(precision) + extra, rtol=1e-3)
