import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxprice as jp
from jaxprice import repricing as rp
from tests.repricing.helpers import (
    AT_50,
    BETA,
    PRICES,
    UNDERCUT,
    change_log,
    logit_sales,
    paper_game,
    period_log,
    undercutter,
)

CENTS = np.arange(4000, 4400) / 100


def resetter(price, random):
    return np.where(random.random(len(price)) < 0.3, 80, undercutter(price))


def moves(fit):
    return [[(move.kind, move.amount) for move in line.moves] for line in fit.rival_rule]


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def test_the_learned_response_earns_97_percent_of_the_best():
    game = paper_game()
    best = np.asarray(rp.best_response(game, UNDERCUT).value)[AT_50]
    advice = rp.advise(rp.fit_log(period_log(0, 20_000, market_size=10)), cost=3)
    assert np.asarray(rp.evaluate(game, advice.strategy, UNDERCUT).value)[AT_50] >= 0.97 * best


def test_demand_agrees_with_a_poisson_regression():
    log = change_log(0, 6000)
    log["units"] = np.random.default_rng(1).binomial(log["units"].astype(int), 0.2)
    fit = rp.fit_log(log)
    price, other, units = (log[name][:-1] for name in ("price", "rival_price", "units"))
    features = np.c_[1.5 + np.sign(price - other) / 2, price - other, (price + other) / 2]
    # At one sale in ten periods the logit is close to the exponential, but steeper by 1 / (1 − λ).
    model = sm.GLM(
        units, sm.add_constant(features), sm.families.Poisson(), exposure=np.diff(log["time"])
    )
    result = model.fit()
    estimates, errors = np.array([fit.coefficients[n] for n in ("rank", "gap", "average_price")]).T
    assert (np.abs(estimates - 1.12 * result.params[1:]) < 0.5 * errors).all()
    assert_allclose(errors, 1.12 * result.bse[1:], rtol=0.15)


def test_standard_errors_cover_the_truth():
    truth = {"rank": BETA[1], "gap": BETA[2], "average_price": BETA[4], "delay": 0.3}
    scores = []
    for seed in range(25):
        fit = rp.fit_log(period_log(seed, 600, delay=0.3, market_size=20_000))
        found = fit.coefficients | {"delay": fit.reaction_time}
        scores += [
            (found[k].estimate - true) / found[k].standard_error for k, true in truth.items()
        ]
        assert fit.reaction_time_source == "sales"
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_few_sales_do_not_tell_the_reaction_time():
    log = period_log(0, 2000, market_size=5)
    fit = rp.fit_log(log)
    assert fit.reaction_time_source == "unknown"
    assert warns(fit, "cannot be told from this log") and warns(fit, "height of the best prices")
    given = rp.fit_log(log, reaction_time=0.2)
    assert (given.reaction_time, given.reaction_time_source) == ((0.2, 0), "given")


@pytest.mark.parametrize("delay", [0.1, 0.5, 0.8])
def test_a_row_per_change_shows_the_reaction_time(delay):
    log = change_log(0, 500, delay)
    fit = rp.fit_log(log | {"time": log["time"] * 60})
    assert (fit.period, fit.reaction_time.estimate) == pytest.approx((60, delay))
    assert (fit.reaction_time_source, moves(fit)) == ("times", [[("offset", -1)]])


def test_irregular_moves_and_a_slow_rival_make_a_period_of_one_exchange():
    fit = rp.fit_log(change_log(0, gaps=lambda random, count: random.exponential(1.7, count)))
    assert (fit.period, fit.reaction_time.estimate) == pytest.approx((2, 0.15), rel=0.06)
    # A rival that looks in one period of four leaves us ahead for three and a half of them.
    fit = rp.fit_log(period_log(0, attention=0.25, market_size=1000))
    assert (fit.period, fit.reaction_time.estimate) == pytest.approx((4, 3.5 / 4), rel=0.08)
    assert_array_equal(fit.rival, UNDERCUT)
    assert warns(fit, "had not answered")


@pytest.mark.parametrize("options", [{}, {"follow": 0.8}, {"hold": 4}])
def test_a_mixed_rival_seen_before_or_after_its_reply(options):
    log = period_log(0, rival=resetter, prices=PRICES[9:], **options)
    if "hold" in options:
        log["rival_price"][1:] = np.repeat(log["rival_price"][1::4], 4)[:-1]
    late = log | {"rival_price": np.roll(log["rival_price"], -1)}
    for rows, seen in ((log, "before"), ({k: v[:-1] for k, v in late.items()}, "after")):
        fit = rp.fit_log(rows)
        assert (fit.rival_seen, fit.period) == (seen, 1)
        assert moves(fit) == [[("offset", -1), ("price", 80)]]
        assert fit.rival_rule[0].moves[1].probability == pytest.approx(0.3, abs=0.04)


def test_replies_to_untried_prices_are_inferred_and_flagged():
    tried = np.array([5.0, 10, 15, 30, 35, 40])
    log = period_log(
        0, prices=tried, market_size=1000, rival=lambda price, _: np.maximum(price - 1, 20)
    )
    fit = rp.fit_log(log, min_price=1, max_price=100)
    assert_array_equal(fit.rival_reply, np.maximum(PRICES - 1, 20))
    assert_array_equal(fit.prices[~fit.inferred], tried)
    assert warns(rp.advise(fit, cost=3), "outside the prices that you tried, 5 to 40")


def test_percentages_and_floors_in_cents():
    rival = lambda price, _: np.maximum(np.round(0.95 * price, 2), 39.49)
    fit = rp.fit_log(period_log(0, 500, rival, CENTS))
    assert moves(fit) == [[("price", 39.49)], [("ratio", 0.95)]]
    ours = fit.prices >= fit.price_bounds[0]
    assert_allclose(fit.rival_reply[ours], rival(fit.prices[ours], None), atol=0.0101)


def test_a_coarse_grid_keeps_an_undercut_below_our_price():
    log = period_log(0, 500, lambda price, _: np.round(price - 0.01, 2), CENTS)
    fit = rp.fit_log(log, min_price=41, max_price=43, price_step=0.25)
    ours = (fit.prices >= 41) & (fit.prices <= 43)
    assert_allclose(fit.rival_reply[ours], fit.prices[ours] - 0.25)
    assert warns(fit, "rounded to the grid")


def test_any_table_of_replies_is_recovered():
    table = np.random.default_rng(1).choice(PRICES, 100)
    fit = rp.fit_log(period_log(0, rival=lambda price, _: table[price.astype(int) - 1]))
    assert_array_equal(fit.rival, table)


def test_gaps_placeholders_and_sales_since_the_row_before():
    log = period_log(0, market_size=1000)
    log["units"] = np.roll(log["units"], 1)
    log["rival_price"][100] = 9999
    fit = rp.fit_log({name: column[np.arange(4000) % 7 < 5] for name, column in log.items()})
    assert_array_equal(fit.rival, UNDERCUT)
    assert warns(fit, "over five times") and warns(fit, "sales since that row")
    assert fit.coefficients["average_price"].estimate == pytest.approx(BETA[4], rel=0.15)


def test_rivals_that_the_model_does_not_describe_are_flagged():
    floors = np.where(np.arange(4000) < 3000, 3, 60)
    changing = period_log(0, rival=lambda price, _: np.maximum(price - 1, floors))
    assert warns(rp.fit_log(changing), "may have changed its rule")
    deaf = period_log(0, rival=lambda price, random: random.choice(PRICES, len(price)))
    assert warns(rp.fit_log(deaf), "foretells only")
    still = rp.fit_log(period_log(0, rival=lambda price, _: 0 * price + 40))
    assert (moves(still), still.reaction_time_source) == ([[("price", 40)]], "unknown")

    sticky = period_log(0)
    for row, price in enumerate(sticky["price"][:-1]):
        rule = max(price - 1, 3)
        sticky["rival_price"][row + 1] = min(rule, sticky["rival_price"][row]) if row % 5 else rule
    assert warns(rp.fit_log(sticky), "follows you down more readily than up")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"price": np.full(200, 20.0)}, {}, "hardly changes"),
        ({"units": np.arange(200) // 197}, {}, "Only 2 rows of the log have a sale"),
        ({"time": np.arange(200) // 4}, {}, "one product to a log"),
        ({}, {"price_step": 1e-4}, "the limit for a log is 5,000"),
        ({}, {"price_step": 0}, "above 0"),
        ({}, {"min_price": 200}, "above the highest"),
        ({}, {"reaction_time": 2}, "from 0 to 1"),
    ],
)
def test_logs_and_options_that_cannot_work(changes, options, message):
    with pytest.raises(jp.InputError, match=message):
        rp.fit_log(period_log(0, 200) | changes, **options)


def test_profits_and_gains_are_those_of_the_exact_solver():
    log = period_log(0, rival=resetter, market_size=1000)
    fit = rp.fit_log(log)
    advice = rp.advise(fit, cost=3, discount_factor=0.95)
    starts = np.rint(log["rival_price"][:-1]).astype(int) - 1
    assert advice.profit == pytest.approx(0.05 * advice.value[starts].mean(), rel=1e-6)
    earned = ((log["price"] - 3) * log["units"]).mean()
    assert advice.gain_over_log.baseline == pytest.approx(earned, rel=0.02)
    for gain in (advice.gain_over_log, advice.gain_over_undercutting):
        assert gain.interval[0] < gain.amount < gain.interval[1]
        assert gain.share == pytest.approx(advice.profit / gain.baseline - 1)

    # The baseline again, by iterating its Bellman equation.
    coefficients = [fit.coefficients[name].estimate for name in fit.coefficients]
    sales = logit_sales(PRICES[:, None], PRICES, np.insert(coefficients[:4], 3, 0), coefficients[4])
    profit, delay = (PRICES[:, None] - 3) * sales, fit.reaction_time.estimate
    own, value = UNDERCUT.astype(int) - 1, np.zeros(100)
    for _ in range(500):
        ahead = (fit.reply_probabilities * ((1 - delay) * profit + 0.95 * value)).sum(1)
        value = delay * profit[own, np.arange(100)] + ahead[own]
    assert advice.gain_over_undercutting.baseline == pytest.approx(0.05 * value[starts].mean())


def test_a_long_strategy_is_shortened_at_a_stated_loss():
    log = period_log(0, market_size=1000)
    # With a steep gap effect the best price creeps up with the rival's, in many small ranges.
    rates = logit_sales(log["price"], log["rival_price"], (-2, -0.01, -0.08, 0, -0.03), 100)
    fit = rp.fit_log(log | {"units": np.random.default_rng(0).poisson(rates)}, reaction_time=0.9)
    advice, game = rp.advise(fit, cost=3), fit.game(cost=3)
    assert len(advice.ranges) <= 8 < len(rp.price_ranges(game, advice.strategy))
    short = [
        line.price or price + line.offset
        for line in advice.ranges
        for price in np.arange(line.low, line.high + 1)
    ]
    starts = np.rint(log["rival_price"][:-1]).astype(int) - 1
    value = np.asarray(rp.evaluate(game, short, fit.rival).value)
    assert 0.01 * value[starts].mean() == pytest.approx(advice.profit - advice.ranges_loss)
    assert advice.ranges_loss < 0.02 * advice.profit
