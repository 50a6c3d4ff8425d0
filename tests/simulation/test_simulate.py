import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxprice as jp
from jaxprice.simulation._noise import Noise, seed_from
from jaxprice.simulation._step import noise_shape, step
from tests.markets.helpers import linear_market
from tests.simulation.helpers import (
    KEY,
    PATHS,
    STEPS,
    Affine,
    Autoregression,
    Drifting,
    assert_mean,
    run_market,
)


@pytest.mark.parametrize("scheme", [jp.Euler(), None], ids=["Euler", "default"])
def test_simulated_profit_matches_the_value(scheme):
    market = linear_market(cost=0.3, discount_rate=0.1)
    solution = jp.solve(market)
    base, slope = solution.policy(0.0), solution.policy(1.0) - solution.policy(0.0)
    run = run_market(market, Affine(base, slope), 1.0, 2.0, scheme)
    assert_mean(run.reward + np.exp(-0.2) * solution.value(run.final_state), solution.value(1.0))


def test_euler_is_the_loop_that_the_docs_describe():
    market = linear_market(volatility=1.5, cost=0.3, discount_rate=0.1)
    run, dt = run_market(market, Affine(-0.2, 0.9), 0.3, 4.1, jp.Euler(), [4.1, 0.7, 0.7]), 0.1
    paths = jnp.arange(PATHS, dtype=jnp.uint32)
    noise = Noise(seed_from(jax.random.key_data(KEY)), paths, jnp.uint32(0), jnp.asarray(0))
    normals = jax.jit(
        jax.vmap(
            lambda pair: jnp.stack(dataclasses.replace(noise, step=pair).normals((), jnp.float64))
        )
    )
    state, profit, rows = np.full(PATHS, 0.3), 0.0, []
    for k, normal in enumerate(np.asarray(normals(np.arange(21))).reshape(-1, PATHS)):
        seen = np.maximum(state, 0)
        price = np.maximum(0.9 * seen - 0.2, 0)
        rows.append((seen, price, profit + 0 * seen))
        worth = np.exp(-0.1 * k * dt) * -np.expm1(-0.1 * dt) / 0.1
        profit = profit + worth * (price - 0.3) * (10 - 8 * price - 5 * (price - seen))
        state = state + 0.5 * (price - seen) * dt + 1.5 * np.sqrt(seen * dt) * normal
    expected = np.array(rows)[[STEPS, 7, 7]].transpose(1, 2, 0)
    np.testing.assert_allclose([run.states, run.controls, run.rewards], expected, atol=1e-8)
    np.testing.assert_allclose([run.final_state, run.reward], expected[::2, :, 0], atol=1e-8)

    first = jax.jit(jax.vmap(step, (None, None, None, 0, None)))(
        market, jnp.asarray(0.3), jnp.asarray(0.07), normals(np.arange(21))[0, 0], dt
    )
    np.testing.assert_allclose([first.state, first.reward], rows[1][::2], atol=1e-12)
    assert np.any(first.carry < 0)


def test_finite_horizon_policy_earns_its_value():
    market = linear_market(discount_rate=0.0)
    solution = jp.solve(market, horizon=2.0)
    options = {"paths": 2000, "key": KEY, "control_variate": solution.value}
    mean = jp.evaluate(market, solution.policy, 1.0, 2.0, 0.02, **options)
    assert mean.estimate == pytest.approx(float(solution.value(1.0)), abs=2e-5)
    with pytest.raises(jp.InputError, match="solved up to time 2"):
        jp.evaluate(market, solution.policy, 1.0, 3.0, 0.02, **options)


def test_correlated_players_bounds_and_terminal_reward():
    loading, rates = np.array([[0.5, 0.0, 0.1], [0.3, 0.4, 0.0]]), np.array([0.0, 0.3])
    game = Drifting(loading, rates)
    policy = jp.TimeDependent(lambda state, time: jnp.array([5.0, time]))
    run = jp.simulate(game, policy, 0.0, 1.0, 0.21, paths=PATHS, key=KEY, save_at=[0.41])
    assert noise_shape(game) == (3,)
    np.testing.assert_allclose(run.times, [0.4])
    np.testing.assert_allclose(run.controls[0], [[1.0, 0.4]])
    times = np.arange(6)[:, None] * 0.2
    means = np.hstack([times, times * (times - 0.2) / 2])
    gaps = run.final_state - means[-1]
    assert_mean(gaps[:, :, None] * gaps[:, None, :], loading @ loading.T)
    weights = np.exp(-rates * times[:-1]) * [0.2, -np.expm1(-0.06) / 0.3]
    squares = means**2 + times * (loading**2).sum(1)
    assert_mean(run.reward, (weights * squares[:-1]).sum(0) + 2 * np.exp(-rates) * means[-1])


def test_periodic_market_has_the_exact_law_and_earns_its_value():
    market = linear_market(jp.PeriodicMarket, volatility=1.5, discount_rate=0.1)
    solution = jp.solve(market)
    run = jp.simulate(market, solution.policy, 1.0, 5, paths=PATHS, key=KEY, save_at=[1])
    scale, price = 1.5**2 * -np.expm1(-0.5) / 2, solution.policy(1.0)
    law = stats.ncx2(2 * price / 1.5**2, np.exp(-0.5) / scale, scale=scale)
    assert stats.kstest(run.states[:, 0], law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(run.rewards, market.reward(1.0, price))
    assert_mean(run.reward + np.exp(-0.5) * solution.value(run.final_state), solution.value(1.0))
    with pytest.raises(eqx.EquinoxRuntimeError, match="whole periods"):
        jp.simulate(market, solution.policy, 1.0, 5, paths=PATHS, key=KEY, save_at=[1.5])


def test_own_periodic_problem_in_float32_with_a_start_for_each_path():
    starts = np.linspace(-1, 1, PATHS, dtype=np.float32)
    options = {"paths": PATHS, "key": KEY, "chunk_size": 7000}
    run = jp.simulate(Autoregression(), lambda state: np.float64(0.25), starts, 2, **options)
    assert run.reward.dtype == run.final_state.dtype == np.float32
    assert_mean((run.final_state - starts / 4 - 0.375) ** 2, 1.25)
    assert_mean(run.reward - starts**2 - (starts / 2 + 0.25) ** 2, 1.0)


def test_new_values_reuse_the_compiled_code():
    traces = []

    class Counted(Affine):
        def __call__(self, state):
            traces.append(state)
            return super().__call__(state)

    def run(value):
        key, options = jax.random.key(int(10 * value)), {"paths": 4, "save_at": [value]}
        jp.simulate(Autoregression(value), Counted(value), value, 3, key=key, **options)
        return len(traces)

    assert run(1.0) == run(2.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": 3}, "market or a problem"),
        ({"policy": 0.8}, "function of one state"),
        ({"policy": lambda state: jnp.ones(2)}, "returned shape"),
        ({"start": [1.0, 2.0]}, "state's shape"),
        ({"start": "one"}, "number or an array"),
        ({"horizon": np.inf}, "finite number above 0"),
        ({"dt": None}, "needs `dt`"),
        ({"dt": 1e-300}, "steps"),
        ({"paths": 0}, "above 0"),
        ({"paths": 2.5}, "whole number"),
        ({"key": 0}, "JAX key"),
        ({"scheme": jp.Euler}, "instance"),
        ({"save_at": [[0.5]]}, "flat list"),
        ({"mesh": 4}, "one axis"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"problem": Autoregression()}, "Leave `dt` out"),
        ({"problem": Autoregression(), "dt": None, "horizon": 1.5}, "counts periods"),
        ({"paths": 10**9, "save_at": np.linspace(0, 1, 1000)}, r"24,016\.0 GB"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"problem": linear_market(), "policy": Affine(1.0), "start": 1.0, "horizon": 1.0}
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(**arguments | {"dt": 0.1, "paths": 10, "key": KEY} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": -1.0}, "cannot exist"),
        ({"market": linear_market(volatility=-1.0)}, "`volatility`"),
        ({"policy": Affine(np.nan)}, "NaN or infinity"),
        ({"save_at": [0.0, 0.5, 1.5]}, "between 0 and `horizon`"),
    ],
)
@pytest.mark.parametrize("scheme", [jp.Euler(), None, jp.ExactTransition()], ids=repr)
def test_bad_values(change, message, scheme):
    arguments = {"market": linear_market(), "policy": Affine(1.0), "start": 1.0, "horizon": 1.0}
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        run_market(**arguments | change, scheme=scheme)


def test_each_member_of_a_batch_has_its_own_result():
    def result(rate):
        options = {"paths": 4, "key": KEY, "throw": False}
        return jp.simulate(Autoregression(rate), Affine(0.0), 0.0, 2, **options).result

    succeeded = jax.vmap(result)(jnp.array([0.1, -0.1])) == jp.RESULTS.successful
    assert succeeded.tolist() == [True, False]
