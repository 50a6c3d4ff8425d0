import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from tests.estimation.helpers import market
from tests.estimation.test_paths import Growth, Pair
from tests.markets.helpers import linear_market


def fitting(x):
    shelf, sales = jp.CategoryMarket([market(0.1)] * 2, [1.0, 1.0]), x + np.ones((2, 5, 2))
    options = {"noise": jp.CountNoise(x), "reference": shelf.usual_state}
    likelihood = lambda model: jp.log_likelihood(model, *sales, **options)
    return jp.maximise_likelihood(likelihood, shelf, ["substitution"], throw=False).parameters


def paths(x):
    cases = [(linear_market(), (5,)), (Pair(), (5, 2)), (Growth(), (5,))]
    return sum(
        jp.path_log_likelihood(problem, jnp.sum, x + np.ones(shape), 1.0, throw=False)
        for problem, shape in cases
    )


@pytest.mark.parametrize("function", [fitting, jax.grad(paths)], ids=["fitting", "paths"])
def test_float32_lowers_for_cuda_with_no_host_callback_and_exact_products(function):
    with jax.enable_x64(False):
        text = jax.jit(function).trace(0.1).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"@\w*(callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
