"""Textbook problems in discrete time, against closed forms and independent solvers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxprice as jp
from experiments import _classics as classics
from experiments import _further_classics as further
from tests.control.helpers import outcome, quickly, solved


@pytest.mark.parametrize(
    ("problem", "state", "value", "control"),
    [
        (classics.Investment(), 1.0, 33.6505, 1.7536),
        (classics.Cake(), 1.0, -79.406, 0.05),
        (classics.Saver(), 1.0, -21.366221, 0.784724),
        (classics.Growth(), np.array([0.187, 0.0]), -20.441727, 0.342),
        (classics.PriceAndOrder(), np.array([0.9, 5.8]), 155.591, [4.216, 5.795]),
    ],
    ids=lambda case: type(case).__name__ if isinstance(case, jp.AbstractPeriodicProblem) else "",
)
def test_known_answers(problem, state, value, control):
    small = jp.DynamicProgramming(nodes=(24, 16), candidates=12)
    found = solved(problem, small if problem.state_shape else None, state)
    assert found[0] == pytest.approx(value, rel=2e-4)
    assert_allclose(found[1], control, rtol=2e-3)


def test_a_floor_is_found_where_the_feasible_controls_run_out():
    class Spoiling(further.Slices):
        spoilage: float = 0.0

        def transition(self, state, control, noise):
            return state - control - self.spoilage * (noise > 2)

    cakes = np.array([0.01, 1.0, 2.0])
    assert_allclose(solved(Spoiling(), None, cakes)[0], Spoiling().exact(cakes), rtol=1e-6)
    assert outcome(Spoiling(spoilage=0.1), None, cakes)[0].result == jp.RESULTS.infeasible


def test_a_pole_is_a_floor_though_all_is_finite_beyond_it():
    problem, wealth = further.Lifetime(), np.array([0.5, 1.0, 5.0])
    values, _ = solved(problem, jp.DynamicProgramming(candidates=8), wealth, 10)
    assert_allclose(values, problem.exact(wealth, 10), rtol=1e-4)


@pytest.mark.parametrize("problem", [further.Slices(), further.Adjuster()], ids=["root", "kink"])
def test_gradients_pass_a_control_that_rests_on_a_root_or_a_kink(problem):
    @quickly
    @jax.grad
    def slope(rate):
        changed = dataclasses.replace(problem, discount_rate=rate)
        solver = jp.DynamicProgramming(nodes=96, candidates=16)
        return jp.solve(changed, solver, throw=False).value(1.0)

    def exact(rate):
        factor = jnp.exp(-rate)
        worth = 0.2 / (1 - factor * 0.98)
        invested = worth + (factor * worth - 1) ** 2 / 2 / (1 - factor)
        return invested if problem.control_shape else (1 - factor**2) ** -0.5

    assert_allclose(slope(0.05), jax.grad(exact)(0.05), rtol=1e-3)


def test_a_step_in_the_noise_that_the_quadrature_misses_is_reported():
    solution = outcome(classics.Saver(threshold=0.4), None, 1.0)[0]
    assert solution.result == jp.RESULTS.not_converged
    assert solution.stats["quadrature_error"] > 0.01


def test_discrete_shocks_are_solved_simulated_and_differentiated():
    @quickly
    def worth(luck):
        both = lambda solution: (solution.value(1.0), solution)
        value = lambda luck: both(jp.solve(classics.CoinSaver(luck=luck), throw=False))
        return jax.value_and_grad(value, has_aux=True)(luck)

    (value, solution), slope = worth(0.5)
    assert value == pytest.approx(-21.366221, rel=2e-5)
    assert_allclose(slope, (worth(0.5001)[0][0] - worth(0.4999)[0][0]) / 2e-4, rtol=1e-4)

    def simulated(luck):
        options = {"control_variate": solution.value, "terminal_value": solution.value}
        options |= {"paths": 256, "key": jax.random.key(0)}
        return jp.evaluate(
            classics.CoinSaver(luck=luck), solution.policy, 1.0, 1, **options
        ).estimate

    # For one period, luck moves only the chances of the two next states.
    cash = 1.03 * (1 - solution.policy(1.0)) + np.array([0.5, 1.5])
    expected = value, 0.95 * np.diff(solution.value(cash))[0]
    assert_allclose(jax.jit(jax.value_and_grad(simulated))(0.5), expected, rtol=1e-5)


class JobSearch(jp.AbstractPeriodicProblem):
    """McCall: take the wage on offer for ever, or draw a benefit and another offer."""

    discount_rate: float = -np.log(0.9)
    state_bounds: tuple = (0.0, 20.0)
    control_bounds: tuple = (0.0, 0.0)

    def transition(self, state, control, noise):
        return 10 + 2 * noise

    def reward(self, state, control):
        return 5.0

    def stopping_reward(self, state):
        return state / 0.1


def test_a_default_solver_refines_its_quadrature_at_a_kink():
    best = lambda wage: (
        wage + 2 * stats.norm.pdf(wage / 2 - 5) + (10 - wage) * stats.norm.sf(wage / 2 - 5)
    )
    wage = optimize.brentq(lambda wage: 0.5 + 0.9 * best(wage) - wage, 0, 20)
    solution = jp.solve(JobSearch())
    assert_allclose(solution.value(np.array([3.0, 15.0])), [10 * wage, 150], rtol=3e-4)
    assert solution.stops(wage * np.array([0.999, 1.001])).tolist() == [False, True]


class Shop(jp.AbstractPeriodicProblem):
    """Whole units, a fixed cost of ordering, lost sales, and a price that rises with time."""

    discount_rate: float = 0.05
    state_bounds: tuple = (0.0, 8.0)
    control_bounds: tuple = (0.0, 8.0)
    integer_axes = (0,)

    def shocks(self):
        return jnp.arange(4.0), jnp.array([0.1, 0.4, 0.3, 0.2])

    def feasible_controls(self, state):
        return 0.0, 8 - state

    def transition(self, state, control, noise):
        return jnp.maximum(state + control - noise, 0)

    def reward(self, state, control, time):
        demand, chances = self.shocks()
        sold = jnp.minimum(state + control, demand) @ chances
        return (3 + 0.2 * time) * sold - control - 2 * (control > 0) - 0.1 * state


def test_whole_stocks_with_time_match_brute_force():
    stocks, values = np.arange(9), np.zeros(9)
    chances, demand = np.array([0.1, 0.4, 0.3, 0.2]), np.arange(4)
    for time in reversed(range(6)):
        left = np.maximum(stocks[:, None] - demand, 0)
        full = (
            (3 + 0.2 * time) * (stocks[:, None] - left) + np.exp(-0.05) * values[left]
        ) @ chances
        order = stocks - stocks[:, None]
        values = np.where(order >= 0, full - order - 2 * (order > 0), -np.inf).max(1) - 0.1 * stocks
    solution = jp.solve(Shop(), jp.DynamicProgramming(controls=stocks), horizon=6)
    assert_allclose(solution.value(stocks), values, rtol=1e-12)


def test_a_loss_averse_band_has_popescu_and_wus_ends():
    demand = jp.LinearDemand(10.0, 8.0, jp.GainLoss(2.0, 6.0))
    market = jp.PeriodicMarket(demand, 0.5, 0.0, 0.1, 0.1)
    memory, factor, effects = np.exp(-0.5), np.exp(-0.1), np.array([6.0, 2.0])
    ends = (10.8 * (1 - memory * factor) + 0.1 * effects * (1 - factor)) / (
        16 * (1 - memory * factor) + effects * (1 - factor)
    )
    state = jp.steady_state(market, throw=False)
    assert state.result == jp.RESULTS.steady_band
    assert_allclose(state.band, ends, rtol=1e-8)
