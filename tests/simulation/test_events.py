"""Limits, jumps, stopping, schedules, and gradients near a boundary."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from experiments._classics import Put, Shelf, Still
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, Affine, assert_mean


def test_sales_are_poisson_and_their_rate_reaches_the_gradient():
    def rewards(price):
        options = {"paths": 20_000, "key": KEY, "throw": False}
        return jp.simulate(Shelf(), Affine(price), 2.0, 0.5, 0.1, **options).reward

    def exact(price):
        mean = 20 * jnp.exp(-price)
        return price * (2 - jnp.exp(-mean) * (2 + mean))

    values, slopes = jax.jit(lambda price: jax.jvp(rewards, (price,), (1.0,)))(2.5)
    assert_mean(values, exact(2.5))
    assert_mean(slopes, jax.grad(exact)(2.5))


def test_too_many_jumps_in_a_step_are_refused():
    with pytest.raises(eqx.EquinoxRuntimeError, match="Lower `dt`"):
        jp.evaluate(Shelf(), Affine(0.0), 20.0, 0.5, 0.25, paths=64, key=KEY)
    with pytest.raises(jp.InputError, match="cannot honour.*Euler"):
        jp.evaluate(
            Shelf(),
            Affine(0.0),
            20.0,
            1.0,
            0.5,
            paths=2,
            key=KEY,
            scheme=jp.Diffrax(diffrax.Heun()),
        )


def test_a_users_stopping_rule():
    policy = jp.Stopping(Affine(0.0), jp.TimeDependent(lambda state, time: time > 0.45))
    run = jp.simulate(Put(volatility=0.0), policy, 80.0, 1.0, 0.1, paths=2, key=KEY)
    np.testing.assert_allclose(run.reward, np.exp(-0.025) * (100 - 80 * 1.005**5))


class Reflected(Still):
    discount_rate: float = 0.0
    state_bounds: tuple = (0.0, 1.0)
    control_bounds: tuple = (0.0, 1.0)

    def state_limits(self):
        return 0.0, np.inf

    def diffusion(self, state, control):
        return 1.0


def test_noise_is_reflected_at_a_limit():
    run = jp.simulate(Reflected(), Affine(0.0), 0.0, 1.0, 0.1, paths=20_000, key=KEY)
    assert_mean(run.final_state, (2 / np.pi) ** 0.5)


class OwnRoot(Reflected):
    def drift(self, state, control):
        return 0.5 * (control - state)

    def diffusion(self, state, control):
        return 1.5 * jnp.sqrt(jnp.maximum(state, 0))


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (linear_market(volatility=1.5), None),
        (linear_market(volatility=1.5), jp.Euler()),
        (OwnRoot(), None),
    ],
)
def test_gradients_near_a_square_root_boundary_have_a_small_variance(problem, scheme):
    def moments(start):
        options = {"paths": 10_000, "key": KEY, "scheme": scheme}
        last = jp.simulate(problem, Affine(0.3), start, 4.0, 0.05, **options).final_state
        return jnp.stack([last, last**2], 1)

    found, kept = jp.mean_gradient(moments, 1.0), np.exp(-2)
    exact = np.array([kept, kept * (2 * (0.3 + 0.7 * kept) + 4.5 * (1 - kept))])
    np.testing.assert_array_less(found.standard_error, 0.08 * exact)
    np.testing.assert_array_less(np.abs(found.estimate - exact), 4 * found.standard_error)


def test_a_gradient_that_is_not_finite_names_the_remedy():
    class Unlimited(OwnRoot):
        state_limits = jp.AbstractControlProblem.state_limits

        def terminal_reward(self, state):
            return state

    mean = lambda x: jp.evaluate(Unlimited(), Affine(0.3), x, 2.0, 0.1, paths=64, key=KEY).estimate
    with pytest.raises(Exception, match="state_limits"):
        jax.grad(mean)(0.1)


def test_a_schedules_switching_time_has_a_gradient():
    def profit(switch):
        policy = jp.Schedule(switch, [0.9, 0.5])
        return jp.evaluate(
            linear_market(volatility=0.0), policy, 1.0, 4.0, 0.01, paths=2, key=KEY
        ).estimate

    assert jax.jit(jax.grad(profit))(2.0) == pytest.approx(-0.76412, rel=1e-3)


def test_heun_keeps_the_mean_where_paths_touch_the_floor():
    options = {"paths": 40_000, "key": KEY, "scheme": jp.Diffrax(diffrax.Heun())}
    run = jp.simulate(linear_market(volatility=2.0), Affine(0.3), 1.0, 5.0, 0.05, **options)
    assert_mean(run.final_state, 0.3 + 0.7 * np.exp(-2.5))
