"""With the truth known, the planner against dynamic programming and against brute force."""

import itertools

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.advice._explain import explain
from jaxprice.advice._plans import Planner
from jaxprice.advice._rules import Rules
from jaxprice.advice._shelves import DRAWS, SETTLING, Shelf
from jaxprice.calibration._product import ProductFit
from jaxprice.calibration._shelf import DrawnShelf, Rivalry
from jaxprice.calibration.series._scenarios import Scenarios
from jaxprice.control.periodic._plan_limits import Limits
from jaxprice.markets._demand import MixedDemand
from jaxprice.sales._sales import Series

FORMS = (jp.LinearDemand, jp.ExponentialDemand, jp.ConstantElasticityDemand)
COST, BOUNDS, CURRENT, REFERENCE, RATE = 1.2, (1.5, 3.0), 2.0, 2.1, 0.1 / 52
# form, intercept, slope, gain, loss, adaptation
SMOOTH = (0, 100, 28, 30, 30, 0.3)
LOSS_AVERSE = (1, 6, 0.8, 0.2, 1.0, 0.5)
CYCLING = (2, 6, 2.5, 2.0, 2.0, 0.6)
SLOW = (1, 6, 0.7, 1.5, 1.5, 0.08)


def advise(*markets, **options):
    """Advice when the markets are equally likely."""
    rules = Rules(**options)
    fields = np.repeat(np.array(markets, float).T, DRAWS // len(markets), axis=1)
    rest = [np.full(DRAWS, value) for value in (0, REFERENCE, 0.1)]
    fields = [*fields, *rest, np.zeros((DRAWS, rules.periods))]
    scenarios, one = Scenarios(*(field[..., None] for field in fields)), np.ones(1)
    drawn = DrawnShelf(scenarios, Rivalry.none(DRAWS, 1), CURRENT * one, COST * one, RATE)
    history = np.full(13, CURRENT)
    fit = ProductFit(
        name="Tea",
        reason=None,
        current_price=CURRENT,
        cost=COST,
        price_range=BOUNDS,
        supported_range=BOUNDS,
        regular_price=CURRENT,
        reference_history=history,
        fitted_units=history,
    )
    series = Series("Tea", (), 0, (), history > 0, history, 100 * history, history, history)
    limits = Limits(*(np.array([field]) for field in rules.limits(fit, rules.periods + SETTLING)))
    plan = np.full((rules.periods + SETTLING, 1), CURRENT)
    drifts = np.zeros((2, *plan.shape), bool)
    shelves = [Shelf(drawn, limits, plan[0], plan, plan[0], plan[:SETTLING], drifts, 0)]
    planner = Planner(shelves)
    shelves = planner.plan(shelves)
    return explain(fit, series, shelves[0], planner.assess(shelves)[0], 0, rules, ["Tea"])


def play(market, plans):
    """Discounted profit, and the reference price left behind."""
    form, intercept, slope, gain, loss, adaptation = market
    scale = np.log if form == 2 else np.asarray
    reference, profit = REFERENCE, 0
    for period, price in enumerate(np.transpose(plans)):
        gap = scale(price) - scale(reference)
        index = intercept - slope * scale(price) - np.where(gap < 0, gain, loss) * gap
        profit += np.exp(-RATE * period) * (price - COST) * (np.exp(index) if form else index)
        reference = price + np.exp(-adaptation) * (reference - price)
    return profit, reference


@pytest.mark.parametrize("market", [SMOOTH, LOSS_AVERSE, CYCLING, SLOW])
def test_plan_and_gain_match_dynamic_programming(market):
    form, intercept, slope, gain, loss, adaptation = market
    # One class for all forms, so that `solve` compiles once.
    demand = MixedDemand.of(FORMS[form](intercept, slope, jp.GainLoss(gain, loss)))
    best = jp.solve(jp.PeriodicMarket(demand, adaptation, 0.0, RATE, COST, BOUNDS))
    advice = advise(market)
    profit, left = play(market, [advice.plan, [CURRENT] * 13])
    values = np.asarray(best.value(np.array([*left, REFERENCE])))
    planned, held = profit + np.exp(-13 * RATE) * values[:2]
    assert (values[2] - planned) / profit[0] < 1e-3
    assert advice.profit_gain.mean == pytest.approx((planned - held) / profit[1], rel=0.05)


def test_a_smooth_plan_follows_the_closed_form():
    market = jp.PeriodicMarket(jp.LinearDemand(100, 28, 30), 0.3, 0.0, RATE, COST)
    advice = advise(SMOOTH)
    assert advice.price == pytest.approx(float(jp.solve(market).policy(REFERENCE)), rel=5e-3)
    assert advice.steady_price == pytest.approx(float(jp.steady_state(market).price), rel=5e-3)
    assert (advice.status, advice.is_cycle, advice.price_test) == ("ok", False, None)


def test_a_cycle_is_shown_beside_the_constant_price():
    dynamic, constant = advise(CYCLING), advise(CYCLING, constant=True)
    assert dynamic.is_cycle
    assert dynamic.profit_gain.mean > dynamic.constant_gain.mean + 0.02
    assert set(constant.plan) == {dynamic.constant_price}


def test_doubt_is_averaged_in_profit_and_suggests_a_test():
    flat, steep = (1, 5, 0.5, 0, 0, 1), (1, 8, 2.0, 0, 0, 1)
    prices = np.linspace(*BOUNDS, 1501)
    expected = sum(play(market, prices[:, None])[0] for market in (flat, steep))
    advice = advise(flat, steep)
    assert advice.price == pytest.approx(prices[expected.argmax()], abs=0.01)
    assert advice.price_interval == pytest.approx((COST + 0.5, 3.0), abs=0.01)
    assert (advice.price_test.low, advice.price_test.high) == BOUNDS


def test_rules_bind_inside_the_search():
    advice = advise(CYCLING, max_change=0.3, price_step=0.5)
    steps = np.array(list(itertools.product((-0.5, 0, 0.5), repeat=13)))
    plans = CURRENT + steps.cumsum(1)
    plans = plans[(plans.min(1) >= 1.5) & (plans.max(1) <= 3)]
    before = np.column_stack([np.full(len(plans), CURRENT), plans[:, :-1]])
    plans = plans[(np.abs(plans / before - 1) <= 0.3).all(1)]
    assert (plans == advice.plan).all(1).any()
    # Among the plans that leave as much behind, none earns notably more.
    (ours,), (left,) = play(CYCLING, [advice.plan])
    profits, lefts = play(CYCLING, plans)
    assert ours > 0.998 * profits[(lefts >= left) & (plans[:, -1] == advice.plan[-1])].max()
    assert len(set(advice.plan)) > 1


def test_a_small_limit_on_changes_gives_a_ramp():
    advice = advise((0, 100, 24, 0, 0, 1), max_change=0.01)
    assert advice.plan == pytest.approx(CURRENT * 1.01 ** np.arange(1, 14))
    assert (advice.status, "--max-change" in advice.reason) == ("at_bound", True)


@pytest.mark.parametrize(
    ("options", "price", "cause"),
    [
        ({"max_price": 2.05}, 2.05, "--max-price"),
        ({"min_price": 2.8}, 2.8, "--min-price"),
        ({"min_price": 3.33, "price_step": 0.1}, 3.4, "--min-price"),
        ({"max_price": 1.44, "price_step": 0.1}, 1.4, "--max-price"),
    ],
)
def test_a_binding_bound_is_named(options, price, cause):
    advice = advise(SMOOTH, **options)
    assert (advice.status, advice.price) == ("at_bound", price)
    assert cause in advice.reason
    assert any("extrapolation" in w for w in advice.warnings) == (not 1.5 <= price <= 3)
