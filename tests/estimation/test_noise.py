import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxprice as jp

UNITS = np.array([0.0, 1, 2, 7, 9, 40, 1_000, 250_000])[:, None]
MEANS = np.array([0.01, 0.9, 8.0, 45.0, 980.0, 251_000.0])
counts = jax.jit(lambda dispersion, *data: jp.CountNoise(dispersion).log_density(*data))


def test_normal_and_log_normal_densities_are_scipys():
    assert_allclose(
        jp.NormalNoise(3.0).log_density(UNITS, MEANS), stats.norm.logpdf(UNITS, MEANS, 3)
    )
    expected = stats.lognorm.logpdf(UNITS, 0.2, scale=MEANS)
    assert_allclose(jp.LogNormalNoise(0.2).log_density(UNITS, MEANS), expected)


@pytest.mark.parametrize("dispersion", [0.0, 1e-13, 1e-3, 0.0999, 0.1001, 4.0])
def test_counts_are_negative_binomial_down_to_poisson(dispersion):
    if dispersion < 1e-12:
        expected = stats.poisson.logpmf(UNITS, MEANS)
    else:
        expected = stats.nbinom.logpmf(UNITS, 1 / dispersion, 1 / (1 + dispersion * MEANS))
    assert_allclose(counts(dispersion, UNITS, MEANS), expected, rtol=1e-7)
    single = counts(*(np.float32(value) for value in (dispersion, UNITS, MEANS)))
    assert single.dtype == np.float32
    assert_allclose(single, expected, rtol=1e-4, atol=1e-6)


def test_counts_need_not_be_whole():
    expected = 2.5 * np.log(3) - 3 - special.gammaln(3.5)
    assert_allclose(counts(0.0, 2.5, 3.0), expected, rtol=1e-12)


def test_the_score_for_dispersion_is_right_at_poisson():
    score = jax.jit(jax.jacfwd(counts))(0.0, UNITS, MEANS)
    assert_allclose(score, ((UNITS - MEANS) ** 2 - UNITS) / 2, rtol=1e-9)


def test_impossible_units_have_no_density():
    units, means = np.array([0.0, 1, 1, -1]), np.array([0.0, 0, -1, 1])
    assert_allclose(counts(0.1, units, means), [0, -np.inf, -np.inf, -np.inf], atol=1e-14)
    assert np.all(jp.LogNormalNoise(0.1).log_density(units, means) == -np.inf)


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        (jp.NormalNoise(2.0), 20, 4),
        (jp.LogNormalNoise(0.3), 20 * np.exp(0.045), 400 * np.exp(0.09) * np.expm1(0.09)),
        (jp.CountNoise(0.0), 20, 20),
        (jp.CountNoise(0.1), 20, 60),
    ],
)
def test_samples_have_the_stated_moments(noise, mean, variance):
    units = np.asarray(noise.sample(np.full(20_000, 20.0), key=jax.random.key(0)))
    assert_allclose(units.mean(), mean, rtol=0.01)
    assert_allclose(units.var(), variance, rtol=0.05)
    assert_allclose(np.std(noise.standardise(units, 20.0)), 1, rtol=0.05)
