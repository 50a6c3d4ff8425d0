"""The grid solvers on problems that tell them nothing but drift, diffusion and reward."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxprice as jp
from jaxprice.control.grid._discretisation import Rows
from jaxprice.control.grid._stencil import Stencil
from tests.control.helpers import CASES, STATES, error, outcome, quickly, solved
from tests.control.problems import Merton, Regulator, Retailer, regulator
from tests.markets.competitors import rival_market


def test_collocation_solves_mertons_problem():
    wealth = np.array([0.5, 1.3, 4.0])
    for merton in (Merton(), Merton(power=-2.0)):
        values, shares = solved(merton, jp.Collocation(), wealth)
        np.testing.assert_allclose(values, merton.exact(wealth)[0], rtol=1e-8)
        np.testing.assert_allclose(shares / merton.exact(wealth)[1], 1, rtol=1e-8)
    patient = outcome(Merton(discount_rate=0.02), jp.Collocation(), wealth)[0]
    assert patient.result == jp.RESULTS.unbounded


@quickly
@jax.jacfwd
def _derivatives(loss):
    solution = jp.solve(Retailer(2.0, loss), throw=False)
    return solution.value(STATES), solution.policy(STATES), jax.grad(solution.policy)(0.65) * loss


@pytest.mark.parametrize("case", ["loss averse", "gain seeking"])
def test_kinks_and_limits_need_not_be_declared(case):
    changes, values, prices = CASES[case]
    found = solved(Retailer(**changes))
    np.testing.assert_allclose(found[0], values, rtol=5e-7)
    np.testing.assert_allclose(found[1], prices, atol=1e-5)


def test_gradients_on_an_undeclared_kink():
    *found, pass_through = _derivatives(6.0)
    above, below = solved(Retailer(2.0, 6.001)), solved(Retailer(2.0, 5.999))
    np.testing.assert_allclose(found, np.subtract(above, below) / 0.002, rtol=1e-4, atol=1e-6)
    assert float(pass_through) == pytest.approx(1, abs=1e-5)


def test_an_unbounded_problem_is_not_cut_down_to_a_bounded_one():
    assert outcome(Retailer(12.0, 0.0, slope=1.0))[0].result == jp.RESULTS.unbounded
    assert outcome(Retailer(6.0, 0.0, slope=1.0))[0].result == jp.RESULTS.successful


@pytest.mark.parametrize("correlation", [0.0, 0.5, -0.7, 1.0])
def test_two_dimensions_with_correlated_noise(correlation):
    problem, states = regulator(2, correlation), np.array([[0, 0], [0.5, -0.3], [-0.8, 0.6]])
    solution, *found = outcome(problem, jp.FiniteDifference(nodes=(72, 64)), states)
    assert solution.result == jp.RESULTS.successful
    # This drift is strong enough for upwinding, which must be corrected.
    value_error, policy_error = map(error, found, problem.exact(states))
    assert value_error < 1e-4 and policy_error < 1e-3
    assert solution.stats["monotone_share"] == 1


@pytest.mark.parametrize("correlation", [0.9, -0.99])
def test_strong_correlation_leaves_every_rate_positive(correlation):
    noise = np.array([[0.5, 0], [0.2 * correlation, 0.2 * np.sqrt(1 - correlation**2)]])
    box, states = (-np.ones(2), np.ones(2)), np.array([[0, 0], [0.5, -0.3], [-0.8, 0.6]])
    problem = Regulator(-0.2 * np.eye(2), np.zeros(2), noise, box, bump=0.7)
    solution, values, _ = outcome(problem, jp.FiniteDifference(nodes=(72, 64)), states)

    def earned(time):
        spread = 0.49 * np.eye(2) - np.expm1(-0.4 * time) / 0.4 * noise @ noise.T
        law = stats.multivariate_normal(np.zeros(2), spread)
        return np.exp(-0.2 * time) * 2 * np.pi * 0.49 * law.pdf(np.exp(-0.2 * time) * states)

    assert solution.result == jp.RESULTS.successful
    assert error(values, integrate.quad_vec(earned, 0, 100)[0]) < solution.stats["value_error"]
    lowest, highest = _rates_between_nodes(solution.policy.pointwise)
    assert lowest > -1e-12 * highest


@quickly
def _rates_between_nodes(policy):
    """The extremes of the generator off its diagonal, in every 23rd column."""
    stencil = Stencil(policy.chooser, policy.value.mesh, corrected=True)
    zeros = jnp.zeros(len(stencil.sites.state))
    _, coefficients = stencil.rows(stencil.locals(zeros, 0.0), zeros, zeros)
    flow = lambda values: stencil.flow(Rows(coefficients, None, None, zeros), values)
    units = jax.nn.one_hot(np.arange(0, zeros.size, 23), zeros.size)
    rates = jax.vmap(flow)(units) * (1 - units)
    return rates.min(), rates.max()


@pytest.mark.parametrize("solver", [jp.FiniteDifference(nodes=64), jp.Collocation(degree=4)])
def test_the_rival_market_against_its_exact_solution(solver):
    states = np.array([[0.3, 0.5], [0.8, 0.8], [1.5, 1.2]])
    exact = jp.solve(rival_market())
    found = solved(rival_market(), solver, states)
    assert max(map(error, found, (exact.value(states), exact.policy(states)))) < 1e-4


def test_three_dimensions():
    problem = regulator(3, 0.4)
    states = np.random.default_rng(0).uniform(-1, 1, (5, 3))
    found = solved(problem, jp.Collocation(degree=4), states)
    assert max(map(error, found, problem.exact(states))) < 1e-9


def test_what_does_not_fit_says_so():
    with pytest.raises(jp.InputError, match="Collocation"):
        jp.solve(regulator(3, 0.0), jp.FiniteDifference())
    with pytest.raises(jp.InputError, match="Riccati"):
        jp.solve(regulator(4, 0.0))

    class Flat(Regulator):
        def diffusion(self, state, control):
            return state

    with pytest.raises(jp.InputError, match="`diffusion`"):
        jp.solve(Flat(np.eye(2), np.ones(2), np.ones(2), (-np.ones(2), np.ones(2))))
