"""The search over several controls, on peaks whose places are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprice._numerics._maximise_vector import search_stencils

LOW, HIGH = np.array([-3.0, 0.0]), np.array([4.0, 5.0])


def height(control, shape):
    """Highest at `top`, with a kink of the given slopes along each coordinate."""
    top, rising, falling, coupling, toll = shape
    gap = control - top
    smooth = jnp.sum(jnp.cosh(gap / 2)) + coupling * gap[0] * gap[1] / 4
    return (
        100 - smooth - jnp.sum(jnp.maximum(falling * gap, -rising * gap)) - toll * (control[1] > 0)
    )


@jax.jit
@jax.vmap
def search(shape):
    found = search_stencils(height, shape, LOW, HIGH, 16, jnp.zeros(2))
    return found, height(shape[0], shape) - height(found, shape)


def shapes(kinked, toll=0.0):
    random = np.random.default_rng(0)
    slopes = 10 ** random.uniform(-1, 2, (2, 200, 2)) * np.array(kinked)
    tops, couplings = random.uniform(LOW, HIGH, (200, 2)), random.uniform(-0.9, 0.9, 200)
    return tops, *slopes, couplings, np.full(200, toll)


@pytest.mark.parametrize("kinked", [(0, 0), (1, 0), (0, 1), (1, 1)], ids=str)
def test_it_reaches_the_top_whichever_coordinates_have_kinks(kinked):
    drawn = shapes(kinked)
    found, lost = search(drawn)
    assert lost.max() < (1e-4 if any(kinked) else 1e-11)
    assert np.abs(found - drawn[0]).max() < (1e-2 if any(kinked) else 1e-5)


def test_a_fixed_cost_is_paid_only_where_it_is_worth_it():
    tops, none, _, _, toll = shapes((0, 0), toll=0.5)
    found, _ = search((tops, none, none, 0 * toll, toll))
    worth_it = np.cosh(tops[:, 1] / 2) - 1 > 0.5
    np.testing.assert_allclose(found, tops * np.c_[np.ones(200), worth_it], atol=1e-3)
