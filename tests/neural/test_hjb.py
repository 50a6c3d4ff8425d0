import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaxprice as jp
from tests.markets.helpers import linear_market
from tests.neural.helpers import CENTRAL, KEY, Parabola, Regulator, exact, learned, market, worst


def test_matches_the_closed_form():
    solution = learned(jp.NeuralHJB)
    assert worst(solution.policy(CENTRAL), exact().policy(CENTRAL)) < 1e-4
    assert worst(solution.value(CENTRAL), exact().value(CENTRAL)) < 1e-4
    assert solution.residual < 1e-3
    assert all(eqx.is_array(leaf) for leaf in jax.tree.leaves(solution))


@pytest.mark.parametrize("changes", [{"discount_rate": 1e-5}, {"volatility": 0.0}])
def test_weak_discounting_and_no_noise(changes):
    solution = jp.solve(market(**changes), jp.NeuralHJB(key=KEY))
    best = jp.solve(linear_market(**changes))
    states = np.linspace(0.1, 1.25, 50)
    assert worst(solution.value(states), best.value(states)) < 1e-4
    assert worst(solution.policy(states), best.policy(states)) < 1e-4


def test_loss_aversion_with_bounds_matches_finite_differences():
    averse = market(2.0, 6.0, price_bounds=(0.55, 0.72))
    solution, best = jp.solve(averse, jp.NeuralHJB(key=KEY)), jp.solve(averse)
    prices = np.asarray(solution.policy(CENTRAL))
    assert worst(prices, best.policy(CENTRAL)) < 1e-2
    assert worst(solution.value(CENTRAL), best.value(CENTRAL)) < 1e-3
    assert (prices.min(), prices.max()) == (0.55, 0.72)
    assert (prices == CENTRAL).any()


def test_product_line_with_a_horizon_matches_riccati():
    products = [linear_market(discount_rate=0.05, intercept=b, volatility=0.3) for b in (10.0, 8.0)]
    line = jp.ProductLine(products, [[0, 3], [2, 0]])
    solution = jp.solve(line, jp.NeuralHJB(key=KEY), horizon=6.0)
    best = jp.solve(line, horizon=6.0)
    states = np.random.default_rng(0).uniform(0.4, 1.4, (30, 2))
    times = np.linspace(0, 5.8, 30)
    assert worst(solution.policy(states, times), best.policy(states, times)) < 2e-3
    assert worst(solution.value(states, times), best.value(states, times)) < 2e-3
    assert not np.any(solution.value(states, np.full(30, 6.0)))


def _regulator_policy(shake):
    """With V = −a x² − b x + c, the stable root of the Riccati equation, by hand."""
    a = brentq(lambda a: 1 + 0.9 * a - a**2 / (1 + a * shake**2), 0, 50)
    gain = a / (1 + a * shake**2)
    b = -2 * gain * a * 0.5 * shake / (0.1 - 0.5 + gain)
    return lambda x: -(a * x + b / 2 + a * 0.5 * shake) / (1 + a * shake**2)


def _own_solver(curvature):
    network = Parabola(jnp.array([0.0, curvature]))
    return jp.NeuralHJB(key=KEY, network=network, optimiser=_SGD)


_SGD = optax.chain(optax.clip(1.0), optax.sgd(0.05))


@pytest.mark.parametrize("shake", [0.0, 0.3])
@pytest.mark.parametrize("curvature", [-1.0, 0.0, 0.5, 3.0])
def test_own_network_finds_the_stable_root_from_any_start(curvature, shake):
    # A positive curvature is the side of the equation's other root.
    solution = jp.solve(Regulator(shake=shake), _own_solver(curvature))
    states = np.linspace(-2, 2, 50)
    np.testing.assert_allclose(solution.policy(states), _regulator_policy(shake)(states), atol=1e-5)


def test_a_state_that_cannot_be_held_is_reported():
    weak = Regulator(control_bounds=(-0.01, 0.01))
    solution = jp.solve(weak, _own_solver(0.0), throw=False)
    assert solution.result == jp.RESULTS.state_leaves_region


def test_own_network_is_saved_and_loaded(tmp_path):
    solution, path = jp.solve(Regulator(), _own_solver(0.0)), tmp_path / "own.npz"
    jp.save_solution(path, solution)
    loaded = jp.load_solution(path, Regulator(), network=Parabola(jnp.ones(2)))
    np.testing.assert_array_equal(loaded.policy(CENTRAL), solution.policy(CENTRAL))
    for network, message in (
        (None, "Pass one like it"),
        (Parabola(jnp.ones(3)), "shapes"),
        (Parabola(jnp.ones(2), power=3), "same activation"),
    ):
        with pytest.raises(jp.InputError, match=message):
            jp.load_solution(path, Regulator(), network=network)


def test_vmap_over_problems():
    solve = lambda shake: jp.solve(Regulator(shake=shake), _own_solver(0.0), throw=False)
    solutions = jax.jit(jax.vmap(solve))(jnp.array([0.0, 0.3]))
    controls = jax.vmap(lambda solution: solution.policy(1.0))(solutions)
    np.testing.assert_allclose(controls, [_regulator_policy(s)(1.0) for s in (0, 0.3)], atol=1e-5)


def test_gradients_are_refused_rather_than_wrong():
    value = lambda noise: jp.solve(Regulator(noise), _own_solver(0.0), throw=False).value(1.0)
    with pytest.raises(RuntimeError, match="no gradient"):
        jax.grad(value)(0.5)
