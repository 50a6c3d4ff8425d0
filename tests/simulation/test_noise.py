import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxprice._numerics import _elementary as _series
from jaxprice.simulation._chunks import split
from jaxprice.simulation._noise import Noise, seed_from, threefry, to_normals
from jaxprice.simulation._plan import make_plan
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, Affine

PATHS = 2**15


@jax.jit
def draw(seed=0, high=0, step=0, stream=0):
    """Normals with axes (which of the pair, path, coordinate)."""
    words = seed_from(jax.random.key_data(jax.random.key(seed)))
    noise = Noise(words, jnp.arange(PATHS, dtype=jnp.uint32), jnp.uint32(high), step)
    return jnp.stack(noise.normals((2,), jnp.float32, stream)).swapaxes(1, 2)


@pytest.fixture(scope="module")
def normals():
    """Four million, with axes (step, path, coordinate)."""
    return np.concatenate([draw(0, 0, pair, 0) for pair in range(32)]).astype(float)


def assert_unrelated(first, second):
    for view in (lambda z: z, lambda z: (z**2 - 1) / 2**0.5):
        assert abs(np.mean(view(first) * view(second))) < 4.2 / first.size**0.5


def test_cipher_is_the_one_that_jax_uses():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    ours = threefry(tuple(key[:, None]), tuple(counter[:, None]))
    assert np.array_equal(np.ravel(ours), threefry_2x32(key, counter))


def test_distribution_and_tails(normals):
    flat = normals.ravel()
    counts = np.histogram(special.ndtr(flat), 1000, (0, 1))[0]
    assert stats.chisquare(counts).pvalue > 1e-3
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(flat**power) - moment) < 4 * (variance / flat.size) ** 0.5
    for reach in (3.0, 4.0, 4.5):
        for count in (np.sum(flat > reach), np.sum(flat < -reach)):
            assert stats.binomtest(count, flat.size, special.ndtr(-reach)).pvalue > 1e-3


@pytest.mark.parametrize(("axis", "lags"), [(0, (1, 2, 3, 8)), (1, (1, 2, 16, 1024)), (2, (1,))])
def test_no_correlation_across_steps_paths_or_coordinates(normals, axis, lags):
    along = np.moveaxis(normals, axis, 0)
    for lag in lags:
        assert_unrelated(along[lag:], along[:-lag])


def test_sums_over_steps_are_normal(normals):
    assert stats.kstest(normals.sum(0).ravel() / 8, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "other", [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 2**32, 0), (0, 1, 2**32, 0), (0, 0, 0, 1)]
)
def test_nothing_repeats_for_the_next_seed_or_stream_or_past_32_bits(other):
    first, second = np.asarray(draw(0, 0, 0, 0)), np.asarray(draw(*other))
    assert_unrelated(first, second)
    assert_unrelated(first[..., 1], second[..., 0])


def test_path_numbers_carry_into_a_second_word():
    plan = make_plan(linear_market(), Affine(1.0), 1.0, 1.0, 0.5, 2**34, KEY, None)
    chunks = split(plan, plan.paths, None, 1000)
    for first in (2**32 - chunks.size, 2**32, 3 * 2**32 + chunks.size):
        noise = chunks.paths(plan, jnp.asarray(first // chunks.size))[1]
        numbers = int(noise.path_high) * 2**32 + np.asarray(noise.path_low, np.int64)
        assert np.array_equal(numbers, first + np.arange(chunks.size))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_series_are_good_to_rounding(dtype):
    grid = np.linspace(0, 1, 2001)
    positive, angle = (10 ** (24 * grid - 12)).astype(dtype), (np.pi * (grid - 0.5)).astype(dtype)
    normal, exponent = (7.56 * grid - 0.9).astype(dtype), (4 * grid - 1.999).astype(dtype)
    words = np.array([[0, 1, 2**32 - 1], [0, 0, 2**31]], np.uint32)

    @jax.jit
    def ours(positive, angle, normal, exponent, words):
        return (
            _series.logarithm(positive),
            *_series.cosine_and_sine(angle),
            _series.normal_to_exponential(normal),
            _series.mean_decay(exponent),
            to_normals(*words, dtype)[0],
        )

    exact = (
        np.log(positive.astype(float)),
        np.cos(angle.astype(float)),
        np.sin(angle.astype(float)),
        -special.log_ndtr(-normal.astype(float)),
        special.exprel(-exponent.astype(float)),
        np.array([-1, 1, 0]) * (64 * np.log(2)) ** 0.5,
    )
    tolerance = 3e-6 if dtype == np.float32 else 1e-11
    for got, wanted in zip(ours(positive, angle, normal, exponent, words), exact, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=tolerance, atol=tolerance)
