import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.simulation._chunks import split
from jaxprice.simulation._plan import make_plan
from jaxprice.simulation._products import over_paths
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY

RANDOM = np.random.default_rng(0)


def every_kind_of_product(matrix, state, number):
    inner = jax.jit(lambda x: jax.nn.relu(matrix @ x + matrix[:, 0]))(state)
    crossed = jnp.outer(inner, state) + matrix
    turned = jax.lax.cond(number > 0, lambda: inner @ matrix, lambda: -state)
    chosen = jnp.where(number > 0, turned, 0.5)[jnp.argmax(state)]
    return {"sums": crossed.sum(0) * number, "dot": state @ turned + chosen, "shared": matrix[0]}


# Where the grid's axes are as long as a vector, a wrong axis would still have the right shape.
@pytest.mark.parametrize("size, layer, grid", [(2, 3, (2, 3)), (6, 6, (1, 6)), (3, 7, (2, 4))])
def test_a_step_over_paths_and_its_gradient_are_those_of_vmap(size, layer, grid):
    inputs = [RANDOM.normal(size=shape) for shape in ((layer, size), (*grid, size), grid)]

    def outcome(mapped):
        def run(matrix, *paths):
            outputs = mapped(lambda *path: every_kind_of_product(matrix, *path), *paths)
            return sum(jnp.sin(leaf).sum() for leaf in outputs.values()), outputs

        return jax.tree.leaves(jax.jit(jax.grad(run, (0, 1, 2), has_aux=True))(*inputs))

    plain = outcome(lambda function, *paths: jax.vmap(jax.vmap(function))(*paths))
    for found, expected in zip(outcome(over_paths), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13, strict=True)


def test_a_chunk_shrinks_with_the_policys_widest_layer():
    size = lambda policy: (
        split(
            make_plan(linear_market(), policy, 1.0, 1.0, 0.5, 2**20, KEY, None), 2**20, None, None
        ).size
    )
    assert size(lambda state: state) == 64 * size(eqx.nn.MLP("scalar", "scalar", 64, 1, key=KEY))


def test_an_accelerators_unrolled_program_gives_the_same_paths(monkeypatch):
    # The gamma variates have a shape near 1, where the most tries are rejected.
    market = linear_market(jp.PeriodicMarket, volatility=0.6)
    run = lambda: jp.simulate(market, lambda state: 0.55, 1.0, 5, paths=4096, key=KEY).final_state
    expected = run()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(run(), expected, rtol=1e-9)
