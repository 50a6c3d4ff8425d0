import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxprice as jp
from jaxprice.simulation import _kernel
from jaxprice.simulation._derivative_mode import MOST_FORWARD_PARAMETERS
from jaxprice.simulation._gamma import _with_derivative
from jaxprice.simulation._step import step
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, Autoregression, assert_mean, square_root_moments


def central_differences(function, point, bump=1e-6):
    shifts = bump * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in shifts]) / (2 * bump)


def test_gradient_in_the_market_policy_and_start():
    def profit(values):
        market = linear_market(adaptation=values[0], volatility=values[1], discount_rate=values[2])
        policy = lambda state: values[3] + 0.2 * state
        return jp.evaluate(market, policy, values[4], 1.0, 0.2, paths=200, key=KEY).estimate

    both = jax.jit(jax.value_and_grad(profit))
    # Away from the floor, each path's derivative is exact.
    point = np.array([0.5, 0.2, 0.1, 0.5, 1.0])
    bumped = central_differences(lambda values: both(values)[0], point)
    np.testing.assert_allclose(both(point)[1], bumped, rtol=1e-5)
    assert np.all(np.isfinite(both(np.array([0.5, 0.0, 0.0, 0.0, 0.0]))[1]))


def test_many_parameters_in_reverse_and_forward_mode(monkeypatch):
    monkeypatch.setattr(_kernel, "_MOST_STORED_STATES", 0)

    def score(weights):
        policy = lambda state: 0.5 + jnp.mean(jnp.tanh(weights * state))
        options = {"paths": 50, "key": KEY, "scheme": jp.Euler(), "chunk_size": 20}
        market = linear_market(volatility=0.15)
        run = jp.simulate(market, policy, 0.3, 1.3, 0.1, save_at=[0.5], **options)
        return run.reward.mean() + (run.states**2).mean()

    point = np.linspace(-0.5, 1, MOST_FORWARD_PARAMETERS + 4)
    both = jax.jit(jax.value_and_grad(score))
    bumped = central_differences(lambda weights: both(weights)[0], point)
    np.testing.assert_allclose(both(point)[1], bumped, rtol=1e-5)
    assert jax.jvp(score, (point,), (point,))[1] == pytest.approx(bumped @ point, rel=1e-5)


@jax.custom_vjp
def reverse_only(value):
    return value


reverse_only.defvjp(lambda value: (value, None), lambda _, cotangent: (cotangent,))


def test_policy_with_a_reverse_derivative_only():
    def reward(control):
        policy = lambda state: reverse_only(control + 0 * state)
        return jp.simulate(Autoregression(), policy, 0.0, 1, paths=4, key=KEY).final_state.mean()

    assert jax.grad(reward)(0.5) == pytest.approx(1.0)


def test_reverse_mode_stores_the_square_root_of_the_steps():
    def stored(steps):
        def profit(weights):
            policy = lambda state: jnp.mean(weights) * state
            options = {"paths": 1000, "key": KEY, "scheme": jp.Euler(), "throw": False}
            return jp.evaluate(linear_market(), policy, 1.0, 1.0, 1 / steps, **options).estimate

        gradient = jax.jit(jax.grad(profit)).lower(np.ones(100)).compile()
        return gradient.memory_analysis().temp_size_in_bytes / (1000 * 8)

    assert stored(20_000) < 10 * 20_000**0.5


def test_exact_transition_gradient_is_unbiased_on_both_sides_of_one_degree():
    def squares(values):
        market = linear_market(jp.PeriodicMarket, volatility=values[0])
        run = jp.simulate(market, lambda state: values[1], values[2], 2, paths=10_000, key=KEY)
        return run.final_state**2

    def exact(values):
        mean, variance = square_root_moments(values[2], values[1], 0.5, values[0], 2)
        return mean**2 + variance

    slopes = jax.jit(jax.jacfwd(squares))
    for volatility in (0.05, 0.7, 2.0):
        point = np.array([volatility, 1.0, 0.8])
        assert_mean(slopes(point), central_differences(exact, point))


def test_gamma_derivative_follows_the_quantile():
    shape, level = (x.ravel() for x in np.meshgrid([0.1, 3, 49, 51, 1e4], [0.01, 0.5, 0.99]))
    quantile = lambda shape: special.gammaincinv(shape, level) / shape
    slope = jax.jit(jax.vmap(jax.grad(_with_derivative)))(shape, quantile(shape))
    bumped = (quantile(shape * 1.00001) - quantile(shape * 0.99999)) / (2e-5 * shape)
    np.testing.assert_allclose(slope * shape, bumped * shape, rtol=1e-4, atol=3e-4)


def test_reverse_gradient_of_many_scanned_paths_of_a_vector_state():
    line, dt = jp.ProductLine([linear_market()] * 2, np.zeros((2, 2))), 0.1

    def last_state(price):
        move = lambda state, _: (step(line, state, price * state, jnp.ones(2), dt).carry, None)
        return jax.lax.scan(move, jnp.ones(2), length=2)[0].sum()

    total, prices = jax.jit(lambda prices: jax.vmap(last_state)(prices).sum()), np.full(3, 0.5)
    difference = (total(prices + 1e-6) - total(prices - 1e-6)) / 6e-6
    np.testing.assert_allclose(jax.jit(jax.grad(total))(prices), difference, rtol=1e-6)
