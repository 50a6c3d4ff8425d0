"""Textbook problems in continuous time, against closed forms and independent solvers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from experiments import _classics as classics
from tests.control.helpers import outcome, quickly, solved

KEY = jax.random.key(0)
COARSE = jp.FiniteDifference(nodes=512, time_steps=200, candidates=3)


def test_two_incomes_and_a_borrowing_limit():
    # The third income does not exist, and must cost no iterations.
    solver, states = jp.FiniteDifference(nodes=(1024, 3)), np.array([[0.0, 0.0], [0.0, 1.0]])
    solution, values, consumption = outcome(classics.Huggett(), solver, states)
    assert solution.result == jp.RESULTS.successful and solution.stats["steps"] < 10, solution.stats
    assert_allclose(values, [-135.205, -133.533], rtol=1e-5)
    assert_allclose(consumption, [0.15413, 0.15914], rtol=1e-4)


def test_an_american_put_is_solved_and_simulated():
    solution, value, _ = outcome(classics.Put(), COARSE, 100.0, horizon=1.0)
    assert solution.result == jp.RESULTS.successful and value == pytest.approx(6.0904, rel=5e-4)
    assert solution.stops(np.array([79.0, 83.0, 190.0])).tolist() == [True, False, False]
    assert solution.stops(92.0, time=0.99)
    run = {"paths": 10_000, "key": KEY}
    found = jp.evaluate(classics.Put(), solution.policy, 100.0, 1.0, 0.02, **run)
    assert abs(found.estimate - 6.0904) < 4 * found.standard_error + 0.03
    with pytest.raises(jp.InputError, match="Stopping"):
        jp.evaluate(classics.Put(), lambda state: 0.0, 100.0, 1.0, 0.02, **run)


def test_a_perpetual_put_and_its_gradient():
    def exact(volatility):
        power = 2 * 0.05 / volatility**2
        edge = 100 * power / (1 + power)
        return (100 - edge) * (edge / 100) ** power

    @quickly
    def priced(volatility):
        solution = lambda volatility: jp.solve(classics.Put(volatility), throw=False)
        both = lambda found: (found.value(100.0), found)
        return jax.value_and_grad(lambda x: both(solution(x)), has_aux=True)(volatility)

    (value, solution), slope = priced(0.2)
    assert solution.result == jp.RESULTS.successful
    assert_allclose([value, slope], [exact(0.2), jax.grad(exact)(0.2)], rtol=2e-4)
    assert solution.stops(71.4286 * np.array([0.999, 1.001])).tolist() == [True, False]


def test_a_butterfly_under_uncertain_volatility():
    value, _ = solved(classics.Butterfly(), None, 100.0, horizon=0.25)
    assert -value == pytest.approx(2.2977, rel=3e-4)


def test_seasons():
    found = solved(classics.Seasons(), jp.FiniteDifference(nodes=256), 0.6, 8.0)
    assert_allclose(found, [18.528248, 0.601303], rtol=2e-4)


def test_liquidation_under_a_steep_penalty():
    solver = jp.FiniteDifference(nodes=128, time_steps=200)
    solution, value, _ = outcome(classics.Liquidation(), solver, 1e5, horizon=5.0)
    assert solution.result == jp.RESULTS.successful and value == pytest.approx(-15095, rel=3e-4)


def test_merton_with_a_horizon_and_two_controls():
    merton, wealth = classics.Merton(0.5, 0.05, 0.2, 0.1, (0.5, 4.0)), np.array([0.5, 1.0, 4.0])
    solver = jp.FiniteDifference(nodes=256, time_steps=48, candidates=8)
    values, shares = solved(merton, solver, wealth, 5.0)
    assert_allclose(values, merton.exact(wealth, 5.0), rtol=5e-4)
    assert_allclose(shares[:, 0], 0.05 / (0.5 * 0.2**2), rtol=5e-3)


def test_a_floor_that_binds_is_honoured_by_the_solver_and_the_simulator():
    problem = classics.Spender()
    solution, values, _ = outcome(problem, None, np.array([0.0, 1.0]))
    assert solution.result == jp.RESULTS.successful
    assert_allclose(values, [0, 0.75756], atol=2e-4)
    run = {"start": 1.0, "horizon": 12.0, "dt": 0.004, "paths": 2, "key": KEY}
    assert jp.evaluate(problem, solution.policy, **run).estimate == pytest.approx(0.75756, rel=2e-3)
    with pytest.raises(eqx.EquinoxRuntimeError, match="spends what is not there"):
        jp.evaluate(problem, lambda state: 5.0, **run)
    assert jp.steady_state(problem, solution).mean == pytest.approx(0, abs=1e-4)


def test_the_gradient_in_a_floor():
    @quickly
    @jax.grad
    def slope(floor):
        problem = classics.Spender(0.15, floor, 2, 0.05, (-0.15, 2.0), (1e-3, 2.0))
        return jp.solve(problem, throw=False).value(0.5)

    assert slope(-0.15) == pytest.approx(-18.732, rel=2e-4)


def test_a_floor_that_cannot_be_kept_is_infeasible():
    starving = classics.Spender(income=0.05)
    assert outcome(starving, None, np.array([0.0, 1.0]))[0].result == jp.RESULTS.infeasible


def test_noise_cannot_be_used_to_keep_above_a_floor():
    def verdict(least_consumption):
        investor = classics.Investor(control_bounds=((0.0, least_consumption), (20.0, 5.0)))
        return outcome(investor, jp.FiniteDifference(nodes=96, candidates=8), 1.0)[0].result

    assert verdict(1e-3) == jp.RESULTS.infeasible and verdict(1e-9) != jp.RESULTS.infeasible


def test_riccati_refuses_a_limit_only_where_it_binds():
    results = [
        outcome(classics.Floored(floor), jp.Riccati(), 0.0)[0].result for floor in (0.0, -2.0)
    ]
    assert results[0] == jp.RESULTS.limit_binds and results[1] == jp.RESULTS.successful


def test_collocation_solves_ramseys_problem():
    capital = (0.3 / 0.1) ** (1 / 0.7)
    value, consumption = solved(classics.Ramsey(), jp.Collocation(), capital)
    assert_allclose([consumption, -20 / value], capital**0.3 - 0.05 * capital, rtol=1e-7)


def test_the_shallow_lake_has_two_attractors():
    state = jp.steady_state(classics.Lake(), throw=False)
    assert state.result == jp.RESULTS.several_attractors
    assert_allclose([*state.attractors, *state.thresholds], [0.4530, 1.4370, 0.8184], rtol=1e-3)


@pytest.mark.parametrize("solver", [jp.Collocation(), jp.Riccati()])
@pytest.mark.parametrize("problem", [classics.Shelf(discount_rate=0.1), classics.Put()])
def test_a_solver_refuses_what_it_cannot_honour(solver, problem):
    with pytest.raises(jp.InputError, match="cannot honour.*FiniteDifference"):
        jp.solve(problem, solver)


def test_learned_solvers_do_not_stop():
    with pytest.raises(jp.InputError, match="cannot honour.*FiniteDifference"):
        jp.solve(classics.Put(), jp.NeuralHJB(key=KEY))


def test_time_needs_a_horizon():
    with pytest.raises(jp.InputError, match="horizon"):
        jp.solve(classics.Seasons())


def test_a_vector_of_noises_is_one_error_everywhere():
    class Vague(classics.Still):
        discount_rate: float = 0.1
        state_bounds: tuple = ((-1.0, -1.0), (1.0, 1.0))
        control_bounds: tuple = (-1.0, 1.0)

        def diffusion(self, state, control):
            return jnp.ones(2)

    solvers = jp.FiniteDifference(), jp.Riccati(), jp.NeuralHJB(key=KEY)
    calls = [lambda solver=solver: jp.solve(Vague(), solver) for solver in solvers]
    calls.append(lambda: jp.steady_state(Vague(), lambda state: 0.0))
    calls.append(lambda: jp.evaluate(Vague(), lambda x: 0.0, 0.0, 1.0, 0.5, paths=2, key=KEY))
    for call in calls:
        with pytest.raises(jp.InputError, match="jnp.diag"):
            call()
