import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice._results import RESULTS
from tests.learning.helpers import DAY, GAPS, REFERENCE, monopoly, paper_game

KEY = jax.random.key(0)
KALMAN = ln.Kalman(0.01, 1.0, 0.0, 10.0)


def test_replanning_with_the_truth_keeps_to_the_best_plan():
    market = monopoly(2 + 0.25 * np.sin(DAY[30:]))
    season = ln.closed_loop(market, ln.DynamicPricing(), key=KEY, replan_every=4)
    assert_allclose(season.outcome.prices, REFERENCE["concave"]["prices"], atol=1e-4)
    assert season.revenue == pytest.approx(REFERENCE["concave"]["revenue"], rel=1e-7)
    assert (season.decisions == RESULTS.successful).tolist() == [True] * 8


def test_firms_that_learn_the_truth_play_the_equilibrium():
    game = paper_game()
    history = GAPS[:10], np.asarray(game.sensitivity)[..., None] * GAPS[:10]
    policy = ln.DynamicPricing(ln.Kalman(0.0, 1e-6, 0.0, 10.0))
    season = ln.closed_loop(game, policy, key=KEY, history=history, replan_every=15)
    assert_allclose(season.revenue, REFERENCE["game"]["revenue"], rtol=1e-6)
    assert_allclose(season.forecasts[..., -1], game.sensitivity, rtol=1e-6)
    assert (season.decisions == RESULTS.successful).all()


def test_a_learner_follows_a_change_without_seeing_the_future():
    def run(sensitivity, **changes):
        market, policy = monopoly(sensitivity, **{"initial_demand": 150} | changes), KALMAN
        options = {"demand_noise": 1.0, "warm_up": 5, "lookahead": 12, "memory": 10}
        return ln.closed_loop(market, ln.DynamicPricing(policy), key=KEY, **options)

    steady, shifted = run(np.full(30, 0.5)), run(np.where(DAY[:30] <= 15, 0.5, 1.5))
    assert_allclose(steady.outcome.prices[:16], shifted.outcome.prices[:16])
    assert np.isnan(shifted.forecasts[:5]).all()
    assert shifted.forecasts[15] == pytest.approx(0.5, abs=0.15)
    assert shifted.forecasts[-1] == pytest.approx(1.5, abs=0.15)
    assert steady.revenue > ln.sell(monopoly(np.full(30, 0.5), initial_demand=150), 57.5).revenue

    overrun = run(np.full(30, 0.5), initial_demand=400)
    assert (overrun.decisions == RESULTS.infeasible)[0]
    assert (
        overrun.outcome.prices[5] == pytest.approx(85, abs=1)
        and overrun.outcome.sales.max() <= 210 + 1e-9
    )


def test_random_and_static_policies():
    game, reference = paper_game(), REFERENCE["game"]
    static = ln.closed_loop(game, ln.StaticPricing(), key=KEY)
    assert_allclose(static.revenue, reference["policy_revenues_known_eta"]["static_static"])
    season = lambda key: ln.closed_loop(game, ln.RandomPricing(), key=key).revenue
    revenues = np.asarray(jax.jit(jax.vmap(season))(jax.random.split(KEY, 2000)))
    other = reference["random_random_monte_carlo"]
    assert_allclose(revenues.mean(axis=0), other["mean"], atol=4 * max(other["standard_error"]))


def test_bad_input_is_named():
    market = monopoly(np.ones(30))
    with pytest.raises(InputError, match="nothing to learn from"):
        ln.closed_loop(market, ln.DynamicPricing(KALMAN), key=KEY)
    with pytest.raises(InputError, match="each of the 2 firms"):
        ln.closed_loop(paper_game(), [ln.StaticPricing()], key=KEY)
    with pytest.raises(InputError, match="lookahead"):
        ln.closed_loop(market, ln.DynamicPricing(), key=KEY, replan_every=5, lookahead=3)
