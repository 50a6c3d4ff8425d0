import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprice as jp
from jaxprice.estimation._chi_square import log_noncentral_chi_square
from tests.estimation.helpers import assert_derivatives
from tests.markets.helpers import linear_market

STATES = np.array([1.0, 0.8, 0.85, 0.3, 0.02, 0.5])


class Pair(jp.AbstractControlProblem):
    second_noise: float = 0.2
    discount_rate: float = 0.1
    state_bounds: tuple = (np.zeros(2), np.ones(2))
    control_bounds: tuple = (0.0, 1.0)

    def drift(self, state, control):
        return jnp.array([control - state[0], state[0] * state[1]])

    def diffusion(self, state, control):
        return jnp.array([[0.3, 0.0], [0.1 * control, self.second_noise]])

    def reward(self, state, control):
        return 0.0


class Growth(jp.AbstractPeriodicProblem):
    volatility: float = 0.5
    discount_rate: float = 0.1
    state_bounds: tuple = (0.1, 2.0)
    control_bounds: tuple = (0.0, 1.0)

    def transition(self, state, control, noise):
        return (state + control) * jnp.exp(self.volatility * noise)

    def reward(self, state, control):
        return 0.0


def cox_ingersoll_ross(states, speed, level, volatility, dt):
    scale = volatility**2 * -np.expm1(-speed * dt) / (4 * speed)
    degrees, centrality = (
        4 * speed * level / volatility**2,
        states[:-1] * np.exp(-speed * dt) / scale,
    )
    return stats.ncx2.logpdf(states[1:], degrees, centrality, scale=scale)


def test_the_chi_square_density_is_scipys():
    degrees, centrality, share = np.meshgrid(
        [0.01, 1, 2, 7.5, 300, 2e4], [1e-6, 0.5, 12, 900, 1e6], [1e-6, 0.05, 0.5, 0.999]
    )
    value = stats.ncx2.ppf(share, degrees, centrality).clip(1e-20)
    with np.errstate(all="ignore"):
        expected = np.log(stats.ncx2.pdf(value, degrees, centrality))
    density = jax.jit(log_noncentral_chi_square)
    assert_allclose(density(value, degrees, centrality), expected, atol=1e-8)
    assert_allclose(density(*np.float32([value, degrees, centrality])), expected, atol=2e-3)


def test_an_affine_policy_has_its_exact_law_at_any_step():
    market, lengths = linear_market(), np.array([0.1, 0.1, 3.0, 0.5, 1.0])
    # The policy 0.5 + 0.2 r makes r revert to 0.625 at the speed 0.4.
    terms = cox_ingersoll_ross(STATES, 0.4, 0.625, 0.2**0.5, lengths)
    policy = lambda r: 0.5 + 0.2 * r
    likelihood = lambda states: jp.path_log_likelihood(market, policy, states, lengths)
    assert_allclose(likelihood(STATES), terms.sum(), rtol=1e-9)
    assert_allclose(likelihood(np.where(STATES == 0.85, np.nan, STATES)), terms[[0, 3, 4]].sum())
    assert likelihood(STATES * np.nan) == 0


def test_a_periodic_market_holds_each_price_and_paths_add_up():
    schedule = jp.TimeDependent(lambda r, time: 0.2 * r + 0.1 * time)
    paths = np.stack([STATES, STATES[::-1]])
    found = jp.path_log_likelihood(linear_market(jp.PeriodicMarket), schedule, paths, start_time=2)
    prices = 0.2 * paths[:, :-1] + 0.1 * np.arange(2, 7)
    assert_allclose(found, cox_ingersoll_ross(paths.T, 0.5, prices.T, 0.2**0.5, 1).sum())


def test_other_problems_take_eulers_normal_law():
    states = np.stack([STATES, STATES[::-1]], axis=1)
    means = states + 0.1 * np.stack([0.5 - STATES, states.prod(axis=1)], axis=1)
    surprises = states[1:] - means[:-1]
    covariance = 0.1 * np.array([[0.09, 0.015], [0.015, 0.0425]])
    policy = lambda state: 0.5
    expected = stats.multivariate_normal.logpdf(surprises, cov=covariance).sum()
    assert_allclose(jp.path_log_likelihood(Pair(), policy, states, 0.1), expected)

    with pytest.raises(eqx.EquinoxRuntimeError, match="no noise of its own"):
        jp.path_log_likelihood(Pair(second_noise=0.0), policy, states, 0.1)
    first = jp.path_log_likelihood(Pair(second_noise=0.0), policy, states, 0.1, coordinates=[0])
    assert_allclose(first, stats.norm.logpdf(surprises[:, 0], scale=0.009**0.5).sum())

    euler = jp.path_log_likelihood(linear_market(), policy, STATES, 0.1, scheme=jp.Euler())
    before = STATES[:-1]
    expected = stats.norm.logpdf(STATES[1:], before + 0.05 * (0.5 - before), (0.02 * before) ** 0.5)
    assert_allclose(euler, expected.sum())


def test_an_own_transition_is_inverted():
    likelihood = lambda x: jp.path_log_likelihood(Growth(x[0]), lambda _: x[1], STATES, throw=False)
    by_hand = lambda x: stats.lognorm.logpdf(STATES[1:], x[0], scale=STATES[:-1] + x[1]).sum()
    value, gradient = jax.jit(jax.value_and_grad(likelihood))(np.array([0.5, 0.1]))
    assert_allclose(value, by_hand([0.5, 0.1]))
    assert_derivatives(by_hand, gradient, [0.5, 0.1])


def test_time_and_discrete_shocks_are_honoured():
    class Seasonal(Growth):
        def transition(self, state, control, noise, time):
            return state + jnp.sin(time) + self.volatility * noise

    class Stock(Growth):
        def transition(self, state, control, noise):
            return jnp.maximum(state - noise, 0)

        def shocks(self):
            return np.arange(3.0), np.array([0.5, 0.3, 0.2])

    found = jp.path_log_likelihood(Seasonal(), jnp.abs, STATES, start_time=3)
    assert_allclose(found, stats.norm.logpdf(np.diff(STATES), np.sin(np.arange(3, 8)), 0.5).sum())
    found = jp.path_log_likelihood(Stock(), jnp.abs, [4, 2, 2, 1, 0, 0])
    assert_allclose(found, np.log(0.2 * 0.5 * 0.3 * 0.5))
    assert jp.path_log_likelihood(Stock(), jnp.abs, [4, 1, 1, 1, 1, 1], throw=False) == -np.inf


def test_jumps_are_refused():
    class Jumping(Pair):
        def jumps(self, state, control):
            return jp.Jumps(jnp.ones(1), state[None] / 2)

    with pytest.raises(jp.InputError, match="`jumps`"):
        jp.path_log_likelihood(Jumping(), jnp.sum, np.ones((3, 2)), 0.1)


def test_derivatives_are_those_of_scipys_density():
    def likelihood(x):
        market = linear_market(adaptation=x[0], volatility=x[1])
        return jp.path_log_likelihood(market, lambda r: x[2], gappy, 0.5, throw=False)

    gappy, point = np.append(STATES, np.nan), np.array([0.5, 0.9, 0.6])
    gradient = jax.jit(jax.grad(likelihood))
    by_hand = lambda x: cox_ingersoll_ross(STATES, x[0], x[2], x[1], 0.5).sum()
    assert_derivatives(by_hand, gradient(point), point)
    assert_derivatives(gradient, jax.jit(jax.jacfwd(gradient))(point), point)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"states": -STATES}, eqx.EquinoxRuntimeError, "cannot exist"),
        ({"states": STATES * (STATES > 0.1)}, eqx.EquinoxRuntimeError, "on the boundary"),
        ({"problem": linear_market(volatility=0.0)}, eqx.EquinoxRuntimeError, "volatility is 0"),
        ({"dt": -1.0}, eqx.EquinoxRuntimeError, "`dt`"),
        ({"dt": None}, jp.InputError, "needs `dt`"),
        ({"dt": np.ones(6)}, jp.InputError, "differ in length"),
        ({"states": STATES[:1]}, jp.InputError, "two or more rows"),
        ({"coordinates": [1]}, jp.InputError, "`coordinates`"),
        ({"scheme": jp.QuadraticExponential()}, jp.InputError, "no density"),
        ({"problem": Growth()}, jp.InputError, "Leave `dt` out"),
    ],
)
def test_bad_input_is_named(change, error, message):
    arguments = {"problem": linear_market(), "policy": jnp.abs, "states": STATES, "dt": 0.1}
    with pytest.raises(error, match=message):
        jp.path_log_likelihood(**arguments | change)
