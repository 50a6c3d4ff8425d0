import copy
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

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
