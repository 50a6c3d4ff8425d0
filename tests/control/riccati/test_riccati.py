import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.control import problems
from tests.markets.helpers import linear_market


class Regulator(jp.AbstractControlProblem):
    """A textbook regulator with three states, two controls and additive noise."""

    dynamics: np.ndarray
    lever: np.ndarray
    state_cost: np.ndarray
    control_cost: np.ndarray
    control_bounds: tuple = (np.full(2, -np.inf), np.full(2, np.inf))
    quartic: float = 0.0
    noise_growth: float = 0.0
    discount_rate: float = 0.1
    state_bounds: tuple = (-np.ones(3), np.array([1.0, 2.0, 30.0]))

    def drift(self, state, control):
        return self.dynamics @ state + self.lever @ control

    def diffusion(self, state, control):
        return jnp.array([[0.3], [0.1], [-0.2]]) * (1 + self.noise_growth * state[0])

    def reward(self, state, control):
        costs = state @ self.state_cost @ state + control @ self.control_cost @ control
        return -costs - self.quartic * state[1] ** 4


def regulator(**changes):
    values = {
        "dynamics": np.array([[0.4, 2.0, 0.0], [-2.0, 0.3, 1.0], [0.0, 0.5, -1.0]]),
        "lever": np.array([[1.0, 0.0], [0.0, 0.0], [0.5, 2.0]]),
        "state_cost": np.diag([1.0, 2.0, 0.1]),
        "control_cost": np.array([[1.0, 0.2], [0.2, 0.5]]),
    }
    return Regulator(**values | changes)


def test_an_unstable_oscillator_matches_scipy():
    problem, state = regulator(), np.array([0.3, -0.7, 2.0])
    root = scipy.linalg.solve_continuous_are(
        problem.dynamics - 0.05 * np.eye(3), problem.lever, problem.state_cost, problem.control_cost
    )
    noise = np.array([0.3, 0.1, -0.2])
    gain = np.linalg.solve(problem.control_cost, problem.lever.T @ root)
    solution = jp.solve(problem, jp.Riccati())
    assert_allclose(solution.policy(state), -gain @ state, rtol=1e-10)
    value = -state @ root @ state - noise @ root @ noise / 0.1
    assert_allclose(solution.value(state), value, rtol=1e-10)
    closed = problem.dynamics - problem.lever @ gain
    covariance = scipy.linalg.solve_continuous_lyapunov(closed, -np.outer(noise, noise))
    assert_allclose(jp.steady_state(problem, solution).covariance, covariance, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "result"),
    [
        ({"quartic": 1e-3}, "not_affine_quadratic"),
        ({"noise_growth": 0.1}, "not_affine_quadratic"),
        ({"control_bounds": (-np.ones(2), np.ones(2))}, "not_affine_quadratic"),
        ({"control_bounds": (np.full(2, -1e3), np.full(2, 1e3))}, "successful"),
        ({"control_cost": np.diag([1.0, -1.0])}, "unbounded"),
        ({"state_cost": -10 * np.eye(3)}, "unbounded"),
        ({"lever": np.zeros((3, 2))}, "unbounded"),
        # A stabilising root exists, but letting the state explode earns without limit.
        (
            {"dynamics": 2 * np.eye(3) - np.diag([0, 3, 3]), "state_cost": -1e-3 * np.eye(3)},
            "unbounded",
        ),
        ({"state_cost": np.zeros((3, 3))}, "no_steady_state"),
        ({"discount_rate": 0.0}, "invalid_parameter"),
    ],
)
def test_says_what_it_cannot_solve(changes, result):
    solution = jp.solve(regulator(**changes), jp.Riccati(), throw=False)
    assert solution.result == getattr(jp.RESULTS, result)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"reference_effect": 0.0},
        {"adaptation": 1e-4, "volatility": 0.005},
        {"slope": 1e-3, "reference_effect": 1e-3},
    ],
)
def test_matches_the_closed_form(changes):
    market, states = linear_market(**changes), np.array([0.0, 0.6, 2.0])
    found, exact = jp.solve(market, jp.Riccati()), jp.solve(market)
    assert_allclose(found.policy(states), exact.policy(states), rtol=1e-10)
    assert_allclose(found.value(states), exact.value(states), rtol=1e-10)


@pytest.mark.parametrize("horizon", [0.01, 12.0, 2000.0])
def test_a_finite_horizon_matches_the_closed_form(horizon):
    market, times = linear_market(cost=0.1), horizon * np.array([0.0, 0.5, 0.999])
    found, exact = (jp.solve(market, way, horizon=horizon) for way in (jp.Riccati(), None))
    assert_allclose(found.policy(0.8, times), exact.policy(0.8, times), rtol=1e-9)
    assert_allclose(found.value(0.8, times), exact.value(0.8, times), rtol=1e-9)


def test_gradients_match_those_of_the_closed_form():
    @eqx.filter_jit
    @eqx.filter_grad
    def slopes(market, solver):
        solution = jp.solve(market, solver, throw=False)
        return solution.value(0.0) + 100 * solution.policy(1.0)

    for market in (linear_market(cost=0.1), linear_market(volatility=0.0)):
        found, exact = (jax.tree.leaves(slopes(market, way)) for way in (jp.Riccati(), None))
        assert_allclose(found, exact, rtol=1e-8, atol=1e-10)


def test_refuses_a_periodic_problem():
    with pytest.raises(jp.InputError, match="continuous time"):
        jp.solve(linear_market(jp.PeriodicMarket), jp.Riccati())


def test_a_cheap_control_is_never_called_unbounded():
    class Cheap(problems.Regulator):
        def reward(self, state, control):
            return -(state @ state + 1e-8 * control**2)

    random, box = np.random.default_rng(0), (-np.ones(3), np.ones(3))
    for _ in range(100):
        motion, push = random.normal(size=(3, 3)), random.normal(size=3)
        solution = jp.solve(Cheap(motion, push, np.zeros((3, 1)), box), jp.Riccati(), throw=False)
        assert jp.RESULTS[solution.result] == ""
        shifted = motion - 0.1 * np.eye(3)
        cost = scipy.linalg.solve_continuous_are(shifted, push[:, None], np.eye(3), [[1e-8]])
        assert solution.value(np.ones(3)) == pytest.approx(-cost.sum(), rel=1e-4)
