import json

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import jaxprice as jp
from jaxprice.advice import _recommend
from jaxprice.advice._demo import SHOP, judge, simulated_shop
from jaxprice.advice._rules import Rules
from jaxprice.advice._what_if import responses
from jaxprice.markets._reference_step import reference_path
from tests.advice.host import figures
from tests.advice.shop import awkward_advice, shop_fit
from tests.hosts import on_two_hosts


def test_advice_comes_close_to_the_known_truth():
    advice = jp.recommend(shop_fit())
    assert all(verdict.profit_share > 0.99 for verdict in judge(advice).values())
    tea = SHOP["Green tea"]
    low, high = advice["Green tea"].price_interval
    assert low < tea.cost + 1 / tea.slope < high
    assert advice["Olive oil"].is_cycle
    salt = advice["Sea salt"]
    assert (salt.status, salt.price, salt.plan) == ("no_advice", None, ())
    assert "never moved" in salt.reason
    assert salt.price_test.low < salt.current_price < salt.price_test.high


def test_a_cycle_cuts_no_deeper_and_no_more_often_than_the_history():
    oil = jp.recommend(shop_fit())["Olive oil"]
    prices, plan = shop_fit().sales.series[3].price, np.array(oil.plan)
    after = lambda weeks: prices[weeks:] / sliding_window_view(prices, weeks + 1).max(axis=1)
    assert oil.is_cycle and oil.profit_gain.mean > oil.constant_gain.mean + 0.05
    assert plan.min() / plan.max() >= after(26).min() - 1e-9
    assert np.mean(plan < 0.95 * plan.max()) <= min(np.mean(after(6) < 0.95), 0.5) + 1 / len(plan)


def test_the_seed_fixes_the_answer_and_matters_little():
    first, again, other = (jp.recommend(shop_fit(), seed=seed) for seed in (0, 0, 1))
    assert first.to_dict() == again.to_dict() != other.to_dict()
    assert other["Coffee beans"].price == pytest.approx(first["Coffee beans"].price, rel=0.01)


def test_two_processes_give_the_same_fit_and_advice(tmp_path):
    fit = shop_fit()
    alone = figures(fit, jp.recommend(fit, constant=True))
    for spread in on_two_hosts("tests.advice.host", tmp_path):
        for name, values in alone.items():
            np.testing.assert_allclose(spread[name], values, rtol=1e-5, err_msg=name)


def test_a_shelf_that_cannot_be_loaded_spares_the_others(monkeypatch):
    def fails_with_tea(limits, fit, index, turn):
        return [][0] if index == 1 else within_history(limits, fit, index, turn)

    sound, within_history = jp.recommend(shop_fit()), _recommend.within_history
    monkeypatch.setattr(_recommend, "within_history", fails_with_tea)
    advice = jp.recommend(shop_fit())
    assert advice["Green tea"].status == "no_advice" and "IndexError" in advice["Green tea"].reason
    assert all(advice[name].plan == sound[name].plan for name in SHOP if name != "Green tea")


def test_a_limit_on_changes_is_not_mistaken_for_the_drift_between_cuts():
    # Between cuts a price may drift by 2% too.
    below, at = (jp.recommend(shop_fit(), max_change=change) for change in (0.01999, 0.02))
    for name in ("Honey", "Olive oil"):
        assert at[name].plan == pytest.approx(below[name].plan, rel=2e-3)
    fit = shop_fit()
    limits = Rules(max_change=0.02).limits(fit["Olive oil"], 37)
    drifts = _recommend.within_history(limits, fit, 3, 0)[1]
    assert drifts.any() and not drifts[:, :2].any() and not drifts[:, 2:].all()


def test_every_plan_keeps_the_rules_exactly():
    advice = jp.recommend(shop_fit(), max_change=0.07, price_step=0.05, max_price=11)
    plans = [np.array([p.current_price, *p.plan]) for p in advice if p.plan]
    assert len(plans) == 4
    for plan in plans:
        assert np.abs(plan[1:] / plan[:-1] - 1).max() <= 0.07 + 1e-9
        assert plan.max() <= 11
        assert plan[1:].tolist() == (np.round(plan[1:] * 20) / 20).tolist()


@pytest.mark.parametrize(
    ("options", "name", "remedy"),
    [
        ({"max_price": 5.0}, "Coffee beans", "Check the cost"),
        ({"price_step": 5.0}, "Green tea", "smaller --price-step"),
        ({"min_price": 9.0, "max_change": 0.1}, "Green tea", "Raise --max-change"),
    ],
)
def test_impossible_rules_stop_one_product_only(options, name, remedy):
    advice = jp.recommend(shop_fit(), **options)
    assert advice[name].status == "no_advice"
    assert remedy in advice[name].reason
    assert any(product.price for product in advice)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_price": 3, "max_price": 2}, "min_price.*above"),
        ({"max_change": 5}, "give 0.05"),
        ({"max_move": 10}, "give 0.1"),
        ({"price_step": 0}, "price_step"),
        ({"discount_rate": float("nan")}, "discount_rate"),
        ({"periods": 0}, "periods"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.recommend(simulated_shop(0), **options)


def test_sensitivity_to_cost_matches_the_static_rule():
    # With exponential demand and no reference effect, the best price is cost + 1 / slope.
    advice = jp.recommend(jp.calibrate(simulated_shop(0), form="exponential", reference="none"))
    rise = responses(advice)["Green tea"]["cost"].price * advice["Green tea"].constant_price
    assert rise == pytest.approx(0.1 * SHOP["Green tea"].cost, rel=0.1)


def test_results_convert_and_display():
    advice = awkward_advice()
    prices = [product.price for product in advice]
    assert advice.to_polars()["price"].to_list() == prices
    assert advice.to_pandas()["product"].tolist() == [product.product for product in advice]
    assert "<img" not in advice._repr_html_()
    assert "&lt;img" in advice._repr_html_()
    assert json.loads(json.dumps(advice.to_dict(), allow_nan=False)) == advice.to_dict()


def test_rare_and_shallow_cuts_in_the_history_limit_the_plan(monkeypatch):
    # Every eighth week is 15% off, and the regular price sinks slowly in the first year.
    weeks, oil = np.arange(104), SHOP["Olive oil"]
    prices = np.where(weeks < 52, 9.5, 9.1) * np.where(weeks % 8 == 3, 0.85, 1)
    prices[:52] *= np.linspace(1.25, 1, 52)
    references = reference_path(prices[0], prices, oil.adaptation)[:-1]
    noise = 0.01 * np.random.default_rng(0).normal(size=104)
    units = 1e5 * prices**-2.6 * (prices / references) ** -3 * np.exp(noise)
    fit = jp.calibrate({"week": weeks, "price": prices, "units": units, "cost": np.full(104, 5.2)})
    cuts = lambda plan: int(np.sum(np.diff(np.log(plan[1:])) < -0.05))
    (limited,) = jp.recommend(fit)
    monkeypatch.setattr(
        _recommend, "within_history", lambda limits, *_: (limits, np.zeros((2, 37), bool))
    )
    (free,) = jp.recommend(fit)
    assert limited.is_cycle and cuts(limited.plan) <= 2 < cuts(free.plan)
    assert min(np.diff(np.log(limited.plan))) > np.log(0.74) > min(np.diff(np.log(free.plan)))
