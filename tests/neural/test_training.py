"""What the two solvers share."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.control._search import ControlSearch
from jaxprice.neural._functions import Frame, LearnedValue
from jaxprice.neural._greedy import best_control
from jaxprice.neural._network import ShallowNetwork, pack
from tests.markets.helpers import linear_market
from tests.neural.helpers import CENTRAL, KEY, Regulator, exact, learned, market

both = pytest.mark.parametrize("solver", [jp.NeuralHJB, jp.PolicyGradient])


@both
@pytest.mark.parametrize("rate", [1e12, np.inf])
def test_divergence_is_a_result_and_never_a_nan_policy(solver, rate):
    wild = solver(key=KEY, steps=64, learning_rate=rate)
    solution = jp.solve(market(), wild, throw=False)
    assert solution.result == jp.RESULTS.diverged
    assert (
        np.isfinite(solution.policy(CENTRAL)).all() and np.isfinite(solution.value(CENTRAL)).all()
    )
    with pytest.raises(eqx.EquinoxRuntimeError, match="Lower the learning rate"):
        jp.solve(market(), wild)


@both
def test_too_little_training_is_reported(solver):
    idle = solver(key=KEY, steps=1, learning_rate=1e-6, polish=False)
    assert jp.solve(market(), idle, throw=False).result == jp.RESULTS.not_converged


@both
def test_a_bad_parameter_is_named(solver):
    with pytest.raises(eqx.EquinoxRuntimeError, match="adaptation"):
        jp.solve(market(adaptation=-1.0), solver(key=KEY))
    solution = jp.solve(market(cost=np.nan), solver(key=KEY, steps=1), throw=False)
    assert solution.result == jp.RESULTS.invalid_parameter


@both
def test_the_key_alone_decides_and_progress_goes_to_standard_error(solver, capsys):
    def train(seed, progress=None):
        short = solver(key=jax.random.key(seed), steps=64, polish=False, progress=progress)
        return jp.solve(market(), short, throw=False)

    first = train(1)
    assert capsys.readouterr() == ("", "")
    assert eqx.tree_equal(first, train(1, progress=True))
    shown, rounds = capsys.readouterr(), len(first.stats["history"]["step"])
    assert not shown.out and f"round {rounds}/{rounds}: reward" in shown.err
    assert first.policy(1.0) != train(2).policy(1.0)


@both
def test_history_is_kept_and_drawn(solver):
    solution = learned(solver)
    history = solution.stats["history"]
    assert history["misfit"][0] > 100 * solution.stats["misfit"]
    assert history["polishing"][-1] and not history["polishing"][0]
    ax = jp.plot_training(solution)
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[:-1], history["misfit"])
    plt.close(ax.figure)
    with pytest.raises(jp.InputError, match="needs one solution"):
        jp.plot_training(exact())


@pytest.mark.parametrize(
    "options",
    [
        {"key": 0},
        {"steps": 0},
        {"steps": 1.5},
        {"max_steps": 10},
        {"batch_size": 2},
        {"learning_rate": -1.0},
        {"exploration": 1.0},
        {"optimiser": "adam"},
        {"estimator": "ppo"},
        {"rollout": 0},
        {"dt": 0.0},
        {"network": jnp.tanh},
        {"network": ShallowNetwork(*map(np.ones, [(4, 3), 4, (1, 4), (1, 3), 1]))},
        {"critic": ShallowNetwork(*map(np.ones, [(4, 1), 4, (2, 4), (2, 1), 2]))},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(jp.InputError, match=f"`{next(iter(options))}`"):
        jp.solve(market(), jp.PolicyGradient(**{"key": KEY} | options))


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_curvature_without_a_hessian_equals_the_hessians(shape):
    draw = lambda *shape: np.random.default_rng(sum(shape)).normal(size=shape)
    network = ShallowNetwork(draw(6, 3), draw(6), draw(1, 6), draw(1, 3), draw(1))
    frame, loading = Frame(draw(3), np.array([0.5, 1, 2]), np.ones(()), None), draw(*shape)

    @jax.jit
    def three_ways(state):
        time = jnp.zeros(())
        analytic, generic = (
            LearnedValue(pack(own), frame, time + 2, time, jnp.zeros(0), pack(Regulator()))
            for own in (network, eqx.Partial(network))
        )
        columns = np.diag(loading) if loading.ndim == 1 else loading
        full = jnp.trace(columns.T @ jax.hessian(analytic.relative)(state, time) @ columns)
        return [value.curvature(state, time, loading) for value in (analytic, generic)], full

    found, expected = three_ways(np.array([0.3, -1.0, 2.0]))
    np.testing.assert_allclose(found, [expected] * 2, rtol=1e-12)


def test_several_controls_stop_at_kinks_and_bounds_and_have_exact_slopes():
    products = [market(2.0, 6.0, price_bounds=(0.0, high)) for high in (2.0, 2.0, 0.5)]
    line = jp.ProductLine(products, [[0, 1, 1], [1, 0, 0], [0, 0, 0]])
    profit = lambda prices, state: line.reward(state, prices)
    corners = ControlSearch(line).corners
    myopic = lambda state: best_control(profit, state, corners(state))
    state = np.array([0.2, 0.6, 2.0])
    prices, slopes = jax.jit(lambda x: (myopic(x), jax.jacrev(myopic)(x)))(state)
    # The first price is above its reference, the second at it, and the third at its bound.
    np.testing.assert_allclose(prices, [(10 + 6 * 0.2 + 2 * 0.6 + 0.5) / 28, 0.6, 0.5], atol=1e-7)
    np.testing.assert_allclose(slopes, [[6 / 28, 2 / 28, 0], [0, 1, 0], [0, 0, 0]], atol=1e-7)
    swept = jax.jit(lambda x: best_control(profit, x, corners(x), smooth=False))(state)
    np.testing.assert_allclose(swept, prices, atol=1e-6)


@both
def test_games_are_refused(solver):
    game = jp.Oligopoly([linear_market()] * 2, [[0, 1], [1, 0]])
    with pytest.raises(jp.InputError, match="equilibrium"):
        jp.solve(game, solver(key=KEY))
