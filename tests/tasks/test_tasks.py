import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxprice as jp
from jaxprice import tasks
from jaxprice.tasks._limited_stock import solve_limited_stock

KEY = jax.random.key(0)


def hamiltonian(task, state, time=0.0):
    """The HJB equation's terms as a function of the control. Their maximum must be 0."""
    problem, state = task.problem, jnp.asarray(state)
    value = lambda x, t: task.solution.value(x, time=t) if task.horizon else task.solution.value(x)
    terms = lambda *at: (value(*at), jax.grad(value, (0, 1))(*at), jax.hessian(value)(*at))
    level, (slope, ageing), curvature = jax.jit(terms)(state, time)

    def total(control):
        loading = jnp.reshape(problem.diffusion(state, control), (state.size, -1))
        noise = jnp.sum(loading @ loading.T * curvature) / 2
        motion = jnp.sum(problem.drift(state, control) * slope) + noise + ageing
        return problem.reward(state, control) + motion - problem.discount_rate * level

    return jax.jit(total)


@pytest.mark.parametrize("name, state", [("merton", 0.3), ("han-jentzen-e-10", [0.5, -1.0, 2.0])])
def test_closed_forms_solve_their_equation(name, state):
    task = tasks.make(name, size=3, seed=1)
    total = hamiltonian(task, state, 0.4)
    policy = task.solution.policy
    ours = policy(np.array(state), time=0.4) if task.horizon else policy(state)
    bounds = np.transpose(task.problem.control_bounds)
    found = optimize.minimize(lambda u: -float(total(u)), 0.8 * ours, bounds=bounds, tol=1e-13)
    assert found.fun == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(found.x, ours, atol=1e-4)


@pytest.mark.parametrize("strength, suffix", [(1, ""), (10, "-10"), (50, "-50")])
def test_han_jentzen_e_against_the_chi_squared_law(strength, suffix):
    task, squares = tasks.make("han-jentzen-e" + suffix), np.arange(1e-3, 400, 1e-3)
    terms = stats.chi2.logpdf(squares, 100) - strength * np.log((1 + 2 * squares) / 2)
    exact = (np.logaddexp.reduce(terms) + np.log(1e-3)) / strength
    assert task.best_value == pytest.approx(exact, abs=1e-6)
    assert strength > 1 or task.best_value == pytest.approx(-4.5902, abs=5e-5)
    state = np.linspace(-3, 3, 100)
    assert task.solution.value(state, time=1.0) == pytest.approx(
        task.problem.terminal_reward(state)
    )


def test_the_rotated_line_is_solved_in_its_own_coordinates():
    task, state = tasks.make("loss-averse-line", size=2), np.array([0.1, -0.15])
    total, best = hamiltonian(task, state), task.solution.policy(state)
    assert total(best) == pytest.approx(0, abs=1e-3)
    assert all(
        total(best + step) < total(best) for step in 0.01 * np.vstack([np.eye(2), -np.eye(2)])
    )


def test_the_grade_of_a_wrong_portfolio_is_its_exact_loss():
    task = tasks.make("merton", size=2)
    best = task.solution.policy(0.0)
    held = best.at[:-1].multiply(0.5)
    # Under a constant control, 1 / wealth is a geometric Brownian motion.
    problem = task.problem
    decay = problem.discount_rate + problem.drift(0.0, held) - problem.diffusion(0.0, held) ** 2 / 2
    exact = 1 / (held[-1] * decay) / -task.best_value - 1
    assert task.grade(lambda state: held, key=KEY).share_lost == pytest.approx(
        float(exact), rel=0.1
    )


def test_limited_stock_earns_its_value_as_an_environment():
    task = tasks.make("limited-stock", size=2)
    shelf = type(task.problem)([40.0, 40.0], [1.0, 1.0])
    published = solve_limited_stock(shelf).value(np.array([1.0, 5.0]))
    assert published == pytest.approx(2.754627 + 9.031026)
    environment, policy = task.environment(), task.solution.policy

    def episode(key):
        def play(now, key):
            now = environment.step(now, policy(now.state, now.time), key)
            return now, now.reward

        last, rewards = jax.lax.scan(play, environment.reset(key), jax.random.split(key, 100))
        return rewards.sum(), last.state

    totals, left = jax.device_get(jax.jit(jax.vmap(episode))(jax.random.split(KEY, 2000)))
    assert totals.mean() == pytest.approx(float(task.best_value), abs=4 * totals.std() / 2000**0.5)
    assert left.min() == 0 and (left % 1 == 0).all()
    fixed = np.array([1.5, 2.0]) / task.problem.sensitivity
    # At a fixed price, sales are a Poisson count cut off at the stock.
    demand, counts = task.problem.traffic * np.exp([-1.5, -2.0]), np.arange(100)[:, None]
    sold = (stats.poisson.pmf(counts, demand) * np.minimum(counts, task.start)).sum(0)
    grade = task.grade(lambda state: fixed, key=KEY)
    assert grade.value_lost == pytest.approx(float(task.best_value - sold @ fixed), rel=0.15)


def test_gymnasium_makes_tasks_by_name():
    many = gymnasium.make_vec("jaxprice/han-jentzen-e-v0", 4, size=3, dt=0.5)
    assert not many.reset(seed=0)[0].any()
    assert [many.step(np.zeros((4, 3)))[2].all() for _ in range(2)] == [False, True]
    assert {f"jaxprice/{name}-v0" for name in tasks.names()} <= set(gymnasium.registry)


def test_every_task_builds_and_bad_requests_are_named():
    for name in tasks.names():
        task = tasks.make(name)
        assert task.start.shape == task.problem.state_shape
    with pytest.raises(jp.InputError, match="Choose from linear-market"):
        tasks.make("nothing")
    with pytest.raises(jp.InputError, match="Leave out `size`"):
        tasks.make("linear-market", size=3)
