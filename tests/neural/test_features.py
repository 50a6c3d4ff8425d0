"""Starts, time, jumps and limits, on problems whose value is not quadratic."""

import functools
import re
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp

import jaxprice as jp
from experiments import _classics as classics
from jaxprice import tasks
from jaxprice.control._solution import as_pointwise
from jaxprice.neural._population import Population
from jaxprice.neural._trial import try_out
from tests.neural.helpers import KEY, learned, market

both = pytest.mark.parametrize("solver", [jp.NeuralHJB, jp.PolicyGradient])


@functools.cache
def trained(name, size, solver=jp.NeuralHJB):
    task = tasks.make(name, size=size)
    once = solver(key=KEY, start=task.start, max_steps=800)
    return task, jp.solve(task.problem, once, horizon=task.horizon)


def test_han_jentzen_e_from_its_start():
    task, solution = trained("han-jentzen-e", 20)
    assert_allclose(solution.value(task.start), task.best_value, rtol=2e-4)
    stats = solution.stats
    assert abs(stats["simulated_value"] - task.best_value) < stats["simulation_error"] < 0.02


def test_a_value_that_grows_exponentially():
    task, solution = trained("merton", 2)
    wealth = np.linspace(-2, 2, 9)
    assert_allclose(solution.value(wealth), task.solution.value(wealth), rtol=5e-3)
    assert_allclose(solution.policy(wealth), task.solution.policy(wealth), atol=5e-3)


@both
def test_limited_stock(solver):
    task, solution = trained("limited-stock", 2, solver)
    assert_allclose(solution.value(task.start), task.best_value, rtol=5e-3)
    stocks = np.array([[2.0, 3.0], [4.0, 4.0]])
    assert_allclose(solution.policy(stocks, 0.4), task.solution.policy(stocks, 0.4), rtol=0.06)


@pytest.mark.parametrize("name, size", [("han-jentzen-e", 20), ("merton", 2), ("limited-stock", 2)])
def test_every_kind_of_network_is_saved_whole(name, size, tmp_path):
    task, solution = trained(name, size)
    jp.save_solution(tmp_path / "policy", solution)
    assert eqx.tree_equal(jp.load_solution(tmp_path / "policy", task.problem), solution)


def test_other_jumps_are_another_problem(tmp_path):
    task, solution = trained("limited-stock", 2)
    jp.save_solution(tmp_path / "policy", solution)
    with pytest.raises(jp.InputError, match="another problem"):
        jp.load_solution(tmp_path / "policy", tasks.make(task.name, size=2, seed=1).problem)


def test_seasons():
    solution = jp.solve(classics.Seasons(), jp.NeuralHJB(key=KEY), horizon=8.0)
    assert_allclose([solution.value(0.6), solution.policy(0.6)], [18.528248, 0.601303], rtol=1e-3)


@pytest.mark.parametrize("solver, error", [(jp.NeuralHJB, 1e-3), (jp.PolicyGradient, 0.015)])
def test_a_floor_that_binds_is_kept(solver, error):
    solution = jp.solve(classics.Spender(), solver(key=KEY))
    assert_allclose(solution.value(np.array([0.0, 1.0])), [0, 0.75756], atol=error)
    assert solution.policy(0.0) <= 1 + 1e-12


@both
def test_a_floor_that_no_control_can_keep_is_reported(solver):
    short = solver(key=KEY, steps=64, polish=False)
    solution = jp.solve(classics.Spender(income=0.05), short, throw=False)
    assert solution.result == jp.RESULTS.limit_binds


def test_noise_is_reflected_at_a_limit():
    class Shaken(classics.Floored):
        def diffusion(self, state, control):
            return 0.7

    # 0.1 V = −(x + 1)² + V′² / 4 + 0.245 V″, with V′(0) = 0. The far end's slope dies out.
    slopes = lambda x, v: [v[1], (0.1 * v[0] + (x + 1) ** 2 - v[1] ** 2 / 4) / 0.245]
    grid = np.linspace(0, 8, 400)
    guess = np.stack([-20 - (grid + 1) ** 2, -2 * (grid + 1)])
    exact = solve_bvp(slopes, lambda a, b: [a[1], b[1] + 17.0], grid, guess, max_nodes=10**5)
    solution = jp.solve(Shaken(), jp.NeuralHJB(key=KEY, max_steps=800))
    states = np.array([0.0, 0.5, 1.0])
    assert_allclose(solution.value(states), exact.sol(states)[0], rtol=1e-2)


def test_the_simulation_exposes_a_value_that_the_policy_does_not_earn():
    solution = learned(jp.PolicyGradient)
    policy, value = as_pointwise(solution.policy), as_pointwise(solution.value)
    population = Population(np.linspace(0.3, 1.2, 256), np.zeros(256), None, None, 192)
    gap = lambda value: try_out(policy, value, population, value.frame.pace, KEY).gap
    # The misfit is blind to the flow, which only shifts the residual.
    assert gap(value) < 1e-3 and 0.03 < gap(value.replace(flow=1.05 * value.flow)) < 0.05


def test_a_result_in_doubt_is_trained_again_for_longer():
    short = functools.partial(jp.NeuralHJB, key=KEY, steps=32, polish=False)
    assert jp.solve(market(), short(), throw=False).result == jp.RESULTS.not_converged
    assert jp.solve(market(), short(max_steps=2048)).stats["history"]["step"][-1] > 32


def test_a_start_that_cannot_be_is_named():
    with pytest.raises(jp.InputError, match="`start` is one state"):
        jp.solve(market(), jp.NeuralHJB(key=KEY, start=np.ones((2, 2))))
    with pytest.raises(eqx.EquinoxRuntimeError, match="`start` lies where"):
        jp.solve(market(), jp.NeuralHJB(key=KEY, start=-1.0))


def _exact_code_run_by(function):
    """Tracing runs every line of Python that the compiled program would stand for."""
    codes, before = set(), sys.gettrace()
    sys.settrace(lambda frame, event, _: codes.add(frame.f_code))
    try:
        jax.eval_shape(function)
    finally:
        sys.settrace(before)
    names = {f"{code.co_filename}:{code.co_name}" for code in codes}
    return {name for name in names if re.search(r"riccati|_closed_forms|:closed_form", name)}


@pytest.mark.parametrize(
    "name, solver", [("price-timing", jp.PolicyGradient), ("product-line", jp.NeuralHJB)]
)
def test_no_closed_form_or_riccati_code_runs_in_training(name, solver):
    problem, short = tasks.make(name).problem, solver(key=KEY, steps=1, polish=False)
    assert not _exact_code_run_by(lambda: short.solve(problem, None).residual)
    assert _exact_code_run_by(lambda: problem.closed_form(None).residual)
