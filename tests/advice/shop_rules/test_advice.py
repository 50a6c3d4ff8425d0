"""The rules through `recommend`. The search itself is tested without compiling, in test_search."""

import itertools
import json

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.advice._demo import simulated_shop
from jaxprice.cli import _main
from tests.advice.shop import shop_fit
from tests.advice.shop_rules.checker import Row, broken_rules

RULES = {
    "endings": [0.49, 0.99],
    "min_margin": 0.3,
    "min_change": 0.02,
    "max_changes": 2,
    "max_average_change": 0.0,
    "product": [{"match": "Coffee*", "max_price": 10.5}],
    "ladder": [{"low": "Honey", "high": "Olive oil", "min_gap": 0.3}],
}


def rows(advice, plan=lambda product: product.plan):
    return [
        Row(
            *(series.product, series.store, series.zone, series.category),
            *(product.current_price, product.regular_price, product.fit.cost),
            np.nansum(series.units),
            product.plan and plan(product),
        )
        for series, product in zip(advice.fit.sales.series, advice, strict=True)
    ]


def test_the_advice_keeps_the_rules_and_says_what_they_cost():
    free, ruled = jp.recommend(shop_fit()), jp.recommend(shop_fit(), rules=RULES)
    assert list(broken_rules(RULES, rows(free)))
    assert not list(broken_rules(RULES, rows(ruled)))
    assert not list(broken_rules(RULES, rows(ruled, lambda own: (own.constant_price,))))
    assert [bool(own.plan) for own in ruled] == [bool(own.plan) for own in free]
    assert ruled["Coffee beans"].status == "at_bound"
    assert 0 < ruled.total.extra_profit < free.total.extra_profit
    given_up = free.total.extra_profit - ruled.total.extra_profit
    assert ruled.to_dict()["rules"]["profit_given_up"] == pytest.approx(given_up)
    assert free.to_dict()["rules"] is None


def random_rules(random):
    names = ["Coffee beans", "Green tea", "Honey", "Olive oil"]
    low, high, capped, fixed = (str(random.choice(names)) for _ in range(4))
    now = shop_fit()[capped].current_price
    rules = {
        "endings": [0.49, 0.95, 0.99],
        "min_margin": random.uniform(0, 0.4),
        "min_change": random.uniform(0, 0.08),
        "max_changes": int(random.integers(1, 4)),
        "max_average_change": random.uniform(-0.02, 0.03),
        "product": [
            {"match": capped, "max_price": now * random.uniform(0.9, 1.1), "cost": 0.55 * now},
            {"match": fixed, "fixed": True},
        ],
        "same_price": [{"match": "[HO]*"}],
        "ladder": [{"low": low, "high": high, "min_gap": 0.1}] * (low != high),
    }
    return {key: value for key, value in rules.items() if random.random() < 0.6}


def test_no_advice_breaks_a_rule():
    advised = 0
    for seed in range(8):
        rules = random_rules(np.random.default_rng(seed))
        advice = jp.recommend(shop_fit(), rules=rules)
        for prices in (lambda own: own.plan, lambda own: (own.constant_price,)):
            assert not list(broken_rules(rules, rows(advice, prices))), seed
        advised += sum(bool(own.plan) for own in advice)
    # Of the four products that can be priced. No advice at all would break no rule.
    assert advised > 8 * 3


def test_the_advice_earns_what_enumeration_does():
    """These products do not compete, so each price's gain can be measured by imposing it."""
    priced = [own for own in shop_fit() if own.reason is None]
    levels = [
        [own.current_price, *(p for p in np.arange(20) + 0.99 if low <= p <= high)]
        for own, (low, high) in ((own, own.supported_range) for own in priced)
    ]
    gains = {}
    for turn in range(max(map(len, levels))):
        prices = {own.name: one[turn % len(one)] for own, one in zip(priced, levels, strict=True)}
        imposed = [{"match": name, "min_price": p, "max_price": p} for name, p in prices.items()]
        advice = jp.recommend(shop_fit(), rules={"product": imposed}, constant=True)
        gains |= {(name, price): advice[name].extra_profit for name, price in prices.items()}

    rules = {"endings": [0.99], "max_changes": 3, "max_average_change": 0.0}
    rules["ladder"] = [{"low": "Honey", "high": "Olive oil", "min_gap": 0.3}]
    advice, earned = jp.recommend(shop_fit(), rules=rules, constant=True), {True: [], False: []}
    for prices in itertools.product(*levels):
        chosen = {own.name: price for own, price in zip(priced, prices, strict=True)}
        plans = rows(advice, lambda own, chosen=chosen: (chosen[own.product],))
        earned[not any(broken_rules(rules, plans))].append(sum(map(gains.get, chosen.items())))
    profit = advice.total.extra_profit / advice.total.profit_gain.mean
    found = sum(advice[own.name].extra_profit for own in priced)
    assert found == pytest.approx(max(earned[True]), abs=1e-3 * profit)
    assert max(earned[False]) > found + 2e-3 * profit


def test_the_options_hold_beside_the_rules():
    rules = {"endings": [0.45, 0.95, 0.99], "min_change": 0.03}
    advice = jp.recommend(shop_fit(), rules=rules, max_change=0.1, price_step=0.05, max_price=11)
    assert not list(broken_rules(rules, rows(advice), max_change=0.1))
    prices = np.concatenate([own.plan for own in advice])
    assert len(prices) == 4 * 13
    assert prices.max() <= 11
    assert prices * 20 == pytest.approx(np.round(prices * 20))


def test_a_new_cost_moves_the_price_and_costs_nothing_as_a_rule():
    advice = jp.recommend(shop_fit(), rules={"product": [{"match": "Green tea", "cost": 2.2}]})
    shop = simulated_shop(0)
    costs = np.where(np.array(shop["product"]) == "Green tea", 2.2, shop["cost"])
    same = jp.recommend(shop | {"cost": costs.tolist()})
    assert advice["Green tea"].plan == pytest.approx(same["Green tea"].plan)
    assert advice["Green tea"].to_dict()["cost"] == 2.2
    assert advice.rules == (0, 0, {}, 0)


def test_a_contradiction_is_named_and_no_rule_breaks_silently():
    rules = {
        "product": [{"match": "Honey", "min_price": 7, "max_price": 6}],
        "same_price": [{"match": ["Sea salt", "Green tea"]}],
    }
    advice = jp.recommend(shop_fit(), rules=rules)
    assert advice["Honey"].status == "no_advice"
    assert 'max_price in [[product]] 1 ("Honey")' in advice["Honey"].reason
    assert "[[same_price]] 1" in advice["Sea salt"].warnings[-1]
    assert (advice.rules.contradictions, sum(bool(own.plan) for own in advice)) == (1, 3)


def test_endings_written_in_cents_are_refused():
    with pytest.raises(jp.InputError, match=r"For 49 cents, write 0\.49"):
        jp.recommend(shop_fit(), rules={"endings": [49, 99]})


def test_the_command_takes_rules_and_zones(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_main, "prepare_jax", lambda: None)
    lines = ["store,region,product,week,price,units,cost"]
    for store in range(2):
        shop = simulated_shop(store)
        columns = (shop[name] for name in ("product", "week", "price", "units", "cost"))
        lines += [f"{store},north,{','.join(map(str, row))}" for row in zip(*columns, strict=True)]
    sales, rules, report = (tmp_path / name for name in ("sales.csv", "rules.toml", "report.html"))
    sales.write_text("\n".join(line for line in lines if "Honey" not in line))
    rules.write_text('[[product]]\nmatch = "Green tea"\nendings = [0.99]\n')
    command = ["recommend", str(sales), "--zone", "region", "--rules", str(rules)]

    assert _main.run([*command, "--json", "--report", str(report)]) == 0
    result = json.loads(capsys.readouterr().out)
    plans = {own["product"]: own["plan"] for own in result["products"]}
    for name in ("Coffee beans", "Green tea", "Olive oil"):
        assert plans[f"0 / {name}"] == plans[f"1 / {name}"] != []
    assert plans["0 / Green tea"][0] == 2.99
    assert result["rules"]["held_back"]["--zone"] > 0
    assert "The rules cost" in report.read_text()

    assert _main.run([*command, "--output", str(rules)]) == 2
    rules.write_text("ending = [0.99]")
    assert _main.run(command) == 2
    assert "Did you mean endings?" in capsys.readouterr().err
