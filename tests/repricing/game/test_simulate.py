import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxprice as jp
from jaxprice import repricing as rp
from tests.repricing.helpers import AT_50, BETA, REFERENCE, UNDERCUT, paper_game, spelled_out

KEY = jax.random.key(0)
BEST = spelled_out(REFERENCE["table2"]["strategies"][1])
BUSY = rp.LogitDemand(BETA, market_size=2000)
# Seasons of different forms, which cannot share one trace.
SEASONS = [BUSY, lambda price, others: 5 + 5 * others[0] / price]


def seasonal_run(chances=(0.7, 0.3), **changes):
    game = paper_game(demand=SEASONS, discount_factor=0.9, **changes)
    rival = rp.Mixed([UNDERCUT, np.full(100, 80)], chances)
    return game, rival, rp.simulate(game, BEST, rival, start=50, periods=10, paths=500, key=KEY)


def assert_mean(samples, expected):
    error = np.std(samples) / np.sqrt(len(samples))
    assert abs(np.mean(samples) - expected) < 4 * error < 0.03 * expected


def test_simulated_profits_agree_with_exact_values():
    game, rival, paths = seasonal_run(reaction_time=0.3)
    exact = rp.tournament(game, [BEST, rival], horizon=10)
    assert_mean(np.asarray(paths.profit), np.asarray(exact.value)[0, 1, 0, AT_50])
    # The rival's first reply is to our 49.
    assert_mean(np.asarray(paths.rival_profit), np.asarray(exact.rival_value)[0, 1, 0, AT_50 - 1])


@pytest.mark.parametrize("chances", [(0.7, 0.2), (1.5, -0.5), (np.nan, 1)])
def test_probabilities_must_sum_to_one(chances):
    with pytest.raises(RuntimeError, match="must be 0 or more and sum to 1"):
        seasonal_run(chances)


def test_random_moves_agree_with_exact_values():
    def play(own, rival):
        game = paper_game(
            demand=BUSY, discount_factor=0.2, reaction_time=rp.RandomMoves(own, rival)
        )
        return game, rp.simulate(
            game, BEST, UNDERCUT, start=(60, 45), periods=5, paths=3000, key=KEY
        )

    game, paths = play(0.2, 0.1)
    exact = rp.evaluate(game, BEST, UNDERCUT)
    assert_mean(np.asarray(paths.profit), np.asarray(exact.value)[59, 44])
    assert_mean(np.asarray(paths.rival_profit), np.asarray(exact.rival_value)[59, 44])
    with pytest.raises(RuntimeError, match="sum to at most 1"):
        play(0.6, 0.6)


def test_cycles_on_a_path_and_its_plots():
    game = paper_game()
    paths = rp.simulate(game, BEST, UNDERCUT, start=50, periods=50, key=KEY)
    assert_array_equal(np.asarray(paths.price)[0, :4], [49, 49, 47, 47])
    assert_array_equal(np.asarray(paths.rival_price)[0, :4], [50, 48, 48, 46])
    assert_allclose([paths.cycle_length, paths.cycle_depth], [13, 24])
    resting = rp.simulate(game, UNDERCUT, UNDERCUT, start=50, periods=50, key=KEY)
    assert resting.cycle_length == resting.cycle_depth == 0

    drawn = jp.plot_price_war(paths).patches[1].get_data()
    assert_array_equal(drawn.values, paths.rival_price[0])
    assert_allclose(drawn.edges, np.arange(2 * 50 + 1) / 2)
    mixed = rp.Mixed([UNDERCUT, BEST], [0.75, 0.25])
    ax = jp.plot_response_curves(game, {"best": BEST, "mixed": mixed})
    assert_array_equal(ax.lines[1].get_ydata(), BEST)
    assert_allclose(ax.collections[0].get_sizes()[[0, 100]], [9, 3])
    assert len(jp.plot_response_curves(game, [BEST, 20, UNDERCUT]).lines) == 4
    pyplot.close("all")
