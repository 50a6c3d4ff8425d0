import copy
import multiprocessing
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv

import jaxprice as jp
from tests.markets.helpers import linear_market
from tests.neural.helpers import KEY

MARKET = linear_market()


def test_vmapped_episodes_have_the_euler_schemes_moments():
    environment = jp.Environment(MARKET, dt=0.1, max_steps=10, start=2.0)

    def episode(key):
        step = lambda now, key: (following := environment.step(now, 1.0, key), following)
        return jax.lax.scan(step, environment.reset(key), jax.random.split(key, 10))[1]

    steps = jax.jit(jax.vmap(episode))(jax.random.split(KEY, 20_000))
    means = 1 + 0.95 ** np.arange(11)
    variance = 0.2 * 0.1 * means[:10] @ 0.95 ** (2 * np.arange(10)[::-1])
    rewards = (2 + 5 * (means[:10] - 1)) * -np.expm1(-0.001) / 0.01
    np.testing.assert_allclose(np.mean(steps.state, 0), means[1:], atol=0.015)
    np.testing.assert_allclose(np.mean(steps.reward, 0), rewards, atol=0.01)
    assert np.var(np.asarray(steps.state)[:, -1]) == pytest.approx(variance, rel=0.05)
    assert np.asarray(steps.truncated)[0].tolist() == [False] * 9 + [True]
    assert not np.any(steps.terminated)


class Salvage(jp.AbstractPeriodicProblem):
    discount_rate: float = float(np.log(2))
    state_bounds: tuple = (0.0, 1.0)
    control_bounds: tuple = (0.0, 1.0)

    def transition(self, state, control, noise):
        return state + control

    def reward(self, state, control):
        return -control

    def terminal_reward(self, state):
        return 10 * state


def test_a_horizon_terminates_pays_and_is_observed():
    environment = jp.gymnasium_environment(Salvage(), horizon=2, start=0.0)
    environment.reset(seed=0)
    first, second = environment.step([5.0]), environment.step(0.5)
    assert (first[0].tolist(), *first[1:4]) == ([1, 1], -1, False, False)
    assert (second[0].tolist(), *second[1:4]) == ([1.5, 2], pytest.approx(7), True, False)
    assert environment.discount == pytest.approx(0.5)
    with pytest.raises(jp.InputError, match="finite number"):
        environment.step([np.nan])
    assert copy.deepcopy(environment).reset(seed=0)[0].tolist() == [0, 0]


def test_copies_in_mid_episode_go_on_alike_under_any_generator():
    environment = jp.gymnasium_environment(MARKET, dt=0.1)
    first = environment.reset(seed=0)[0]
    environment.step(1.0)
    copies = [environment, copy.deepcopy(environment), pickle.loads(pickle.dumps(environment))]
    with jax.default_prng_impl("rbg"):
        assert len({one.step(1.0)[0].item() for one in copies}) == 1
        assert copies[1].reset(seed=0)[0] == first
        plain = environment.environment
        now = plain.reset(jax.random.key(0))
        assert plain.step(now, 1.0, jax.random.key(1)).state != now.state


def test_the_vector_environment_restarts_each_copy_on_the_step_after_its_end():
    many = jp.gymnasium_vector_environment(Salvage(), 3, horizon=2)
    start, _ = many.reset(seed=0)
    assert start in many.observation_space and len(set(start[:, 0])) == 3
    actions = np.array([[0.0], [0.5], [5.0]])
    steps = [many.step(actions) for _ in range(4)]
    np.testing.assert_allclose(steps[0][0], start + [[0, 1], [0.5, 1], [1, 1]], rtol=1e-6)
    np.testing.assert_allclose(steps[1][1], 5 * start[:, 0] + [0, 4.5, 9], rtol=1e-6)
    assert [step[2].all() for step in steps] == [False, True, False, False]
    assert not steps[2][1].any() and not steps[2][0][:, 1].any()
    assert len({*steps[2][0][:, 0], *start[:, 0]}) == 6
    assert (pickle.loads(pickle.dumps(many)).step(actions)[0] == many.step(actions)[0]).all()
    with pytest.raises(jp.InputError, match="each of 3 copies"):
        many.step([0.0])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore")
def test_forked_workers_fail_at_once_with_the_remedy():
    make = lambda: jp.gymnasium_environment(linear_market(), dt=0.1)
    workers = AsyncVectorEnv([make], context="fork")
    try:
        workers.reset_async(seed=0)
        with pytest.raises(jp.InputError, match="spawn"):
            workers.reset_wait(timeout=60)
    finally:
        workers.close(terminate=True)


def _game():
    return jp.Oligopoly([MARKET] * 2, [[0, 1], [2, 0]])


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*symmetric and normalized")
@pytest.mark.parametrize("kind", ["continuous", "periodic", "line"])
def test_check_env(kind):
    problem, options = {
        "continuous": lambda: (MARKET, {"dt": 0.1}),
        "periodic": lambda: (linear_market(jp.PeriodicMarket), {"horizon": 5}),
        "line": lambda: (jp.ProductLine([MARKET] * 2, [[0, 1], [2, 0]]), {"dt": 0.1}),
    }[kind]()
    check_env(jp.gymnasium_environment(problem, **options), skip_render_check=True)


def test_one_firm_of_a_game():
    rivals = lambda state: jnp.full(2, 0.5)
    environment = jp.gymnasium_environment(_game(), dt=0.1, start=1.0, firm=1, rivals=rivals)
    environment.reset(seed=0)
    assert environment.action_space.shape == (1,)
    profit = 0.8 * (10 - 8 * 0.8 + 5 * 0.2 + 2 * 0.5)
    assert environment.step([0.8])[1] == pytest.approx(profit * -np.expm1(-0.001) / 0.01)
    with pytest.raises(jp.InputError, match="Give `firm`"):
        jp.gymnasium_environment(_game(), dt=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": None},
        {"dt": -1.0},
        {"horizon": np.inf},
        {"max_steps": 0},
        {"start": [1.0, 2.0]},
        {"action_bounds": (0, np.inf)},
        {"firm": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(jp.InputError, match=f"`{next(iter(options))}`"):
        jp.gymnasium_environment(MARKET, **{"dt": 0.1} | options)


def test_everything_else_imports_without_gymnasium():
    program = (
        "import sys; sys.modules['gymnasium'] = None\n"
        "from jaxprice import *\n"
        "gymnasium_environment(None)"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.stderr.strip().endswith('Install it with: pip install ".[gym]"')
