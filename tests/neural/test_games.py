import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from jaxprice.control.games._player import Player
from tests.markets.helpers import linear_market
from tests.neural.helpers import KEY

STATES = np.random.default_rng(0).uniform(0.5, 1.1, (40, 3))


@functools.cache
def game():
    firms = [
        linear_market(intercept=intercept, volatility=0.25, discount_rate=rate)
        for intercept, rate in ((10.0, 0.05), (8.0, 0.1), (11.0, 0.2))
    ]
    return jp.Oligopoly(firms, [[0, 3, 1], [2, 0, 1], [0.5, 2, 0]])


@pytest.mark.parametrize("solver, error", [(jp.NeuralHJB, 1e-4), (jp.PolicyGradient, 5e-3)])
def test_three_unlike_firms_learn_the_exact_equilibrium(solver, error):
    found, exact = jp.equilibrium(game(), solver(key=KEY)), jp.equilibrium(game())
    assert_allclose(found.policy(STATES), exact.policy(STATES), rtol=error)
    assert_allclose(found.value(STATES), exact.value(STATES), rtol=error)
    assert 0 <= found.deviation_gain < 1e-4 * exact.value(STATES).min()


def test_a_fresh_reply_finds_what_untrained_firms_leave():
    idle = jp.NeuralHJB(key=KEY, steps=1, learning_rate=1e-9, polish=False)
    found = jp.equilibrium(game(), idle, throw=False)
    assert found.result == jp.RESULTS.not_converged
    # Untrained firms are myopic, which is affine: the best reply is exact, and so is the worth.
    base = np.asarray(found.policy(np.ones(3)))
    slopes = np.asarray(found.policy(1 + np.eye(3) / 10) - base).T * 10
    myopic, start = lambda state: base + slopes @ (state - 1), found.stats["state_mean"]
    reply = jp.solve(Player(game(), np.array(0), myopic), jp.Riccati())
    earned = jp.evaluate(game(), myopic, start, 150.0, 0.1, paths=512, key=KEY).estimate[0]
    assert_allclose(found.stats["deviation_gains"][0], reply.value(start) - earned, rtol=0.15)


def test_rounds_are_the_solvers_to_set():
    with pytest.raises(jp.InputError, match="Give `max_steps` to `NeuralHJB`"):
        jp.equilibrium(game(), jp.NeuralHJB(key=KEY), max_steps=5)
