import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.simulation._moments import Moments
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, PATHS, STEPS, Affine, Drifting, run_market


def assert_estimates(mean, expected):
    assert np.all(np.abs(mean.estimate - expected) < 4 * mean.standard_error + 1e-12)


def test_streamed_mean_is_that_of_the_simulated_paths():
    market, policy = linear_market(), Affine(0.5, 0.2)
    rewards = np.asarray(run_market(market, policy, 1.0, 2.0, jp.Euler()).reward)
    options = {"paths": PATHS - 3, "key": KEY, "scheme": jp.Euler(), "chunk_size": 3000}
    mean = jp.evaluate(market, policy, 1.0, 2.0, 2.0 / STEPS, **options)
    assert mean.estimate == pytest.approx(rewards[:-3].mean(), rel=1e-12)
    assert mean.standard_error == pytest.approx(rewards[:-3].std(ddof=1) / (PATHS - 3) ** 0.5)


def test_float32_moments_survive_many_chunks():
    values = np.random.default_rng(0).normal(300, 0.01, (20_000, 8)).astype(np.float32)
    add = lambda moments, chunk: (moments.joined(Moments.of(chunk, jnp.ones(8, bool))), None)
    moments = jax.lax.scan(add, Moments(*np.zeros(4, np.float32)), values)[0]
    assert moments.mean_and_error()[0] == pytest.approx(values.mean(dtype=float), abs=3e-5)
    assert moments.squares / moments.count == pytest.approx(values.var(dtype=float), rel=1e-3)


@pytest.mark.parametrize("volatility", [0.45, 1.5])
def test_control_variate_cuts_the_error_and_still_covers_the_value(volatility):
    market = linear_market(volatility=volatility)
    solution = jp.solve(market)

    def mean(**options):
        options |= {"paths": 4000, "key": KEY, "terminal_value": solution.value}
        result = jp.evaluate(market, solution.policy, 1.0, 10.0, 0.02, **options)
        assert_estimates(result, solution.value(1.0))
        return result.standard_error

    plain, second = mean(), mean(control_variate=solution.value)
    first = mean(control_variate=solution.value, control_variate_order=1)
    assert (plain / first) ** 2 > 1000
    assert (plain / second) ** 2 > 1e6
    # A poor guess costs precision only.
    assert mean(control_variate=jp.solve(linear_market(reference_effect=9.0)).value) > 100 * second


@pytest.mark.parametrize("size", [2, 10], ids=["exact trace", "random trace"])
def test_control_variate_with_several_noises_and_players(size):
    loading = np.random.default_rng(1).normal(size=(2, size)) / size**0.5
    game, rates = Drifting(loading, np.zeros(2)), (loading**2).sum(1)
    worth = jp.TimeDependent(lambda state, time: (1 - time) * state**2 + 2 * state)
    options = {"paths": 4000, "key": KEY, "control_variate": worth}
    mean = jp.evaluate(game, Affine(0.0), 0.0, 1.0, 0.1, **options)
    assert_estimates(mean, 0.45 * rates)
    assert np.all(mean.standard_error < (1e-12 if size == 2 else 0.005 * rates))


def test_antithetic_paths_and_common_random_numbers():
    market = linear_market(discount_rate=0.1)
    solution = jp.solve(market)
    # A held price earns what it would with no noise, as profit is then linear in the state.
    held = lambda state: 0.6 * (5.2 / 0.1 + 5 * (state - 0.6) / 0.6)
    options = {"paths": 4000, "key": KEY, "terminal_value": (solution.value, held)}
    arguments = (market, solution.policy, Affine(0.6), 1.0, 2.0, 0.1)
    plain, mirrored = (jp.compare(*arguments, antithetic=on, **options) for on in (False, True))
    for result in (plain, mirrored):
        assert_estimates(result.policy, solution.value(1.0))
        assert_estimates(result.baseline, held(1.0))
        assert_estimates(result.difference, solution.value(1.0) - held(1.0))
    assert plain.difference.standard_error < plain.policy.standard_error / 3
    assert mirrored.policy.standard_error < plain.policy.standard_error / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paths": 1}, "at least 2"),
        ({"control_variate_order": 3}, "1 or 2"),
        ({"terminal_value": 3.0}, "`terminal_value` must be a function"),
        ({"control_variate": lambda state: jnp.ones(3)}, "`control_variate` returned shape"),
        ({"antithetic": True, "start": np.ones(10)}, "share their start"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"start": 1.0, "horizon": 1.0, "dt": 0.1, "paths": 10, "key": KEY} | change
    with pytest.raises(jp.InputError, match=message):
        jp.evaluate(linear_market(), Affine(1.0), **arguments)
