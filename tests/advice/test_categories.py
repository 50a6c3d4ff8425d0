"""Advice for colas whose shoppers follow a nested logit, beside products that stand alone."""

import functools

import numpy as np
import polars as pl
import pytest

import jaxprice as jp
from jaxprice.advice._demo import COLAS, SHOP, _cola_demand, judge, simulated_shop, with_colas
from tests.advice.shop import shop_fit

_, COST, USUAL = np.transpose(list(COLAS.values()))
BRAND, OWN_LABEL, SUGAR_FREE = COLAS


def sales():
    return pl.DataFrame(with_colas(simulated_shop(0), 0))


@functools.cache
def fit():
    return jp.calibrate(sales())


def true_gain(advice):
    profit = lambda prices: np.sum((prices - COST) * _cola_demand(prices), axis=-1).mean()
    return profit(np.transpose([advice[name].plan for name in COLAS])) / profit(USUAL) - 1


def test_rivals_priced_together_earn_what_pricing_them_alone_loses():
    assert judge(jp.recommend(fit()))[BRAND].profit_share > 0.99
    alone = jp.calibrate(jp.read_sales(sales(), category="none", covariates="none"))
    assert alone.priced_with(BRAND) == (BRAND,)
    assert judge(jp.recommend(alone))[BRAND].profit_share < 0.97


def test_without_a_column_the_sales_say_who_competes():
    found = jp.calibrate(sales().drop("category"))
    assert found.priced_with(BRAND) == tuple(COLAS)
    assert all(found.priced_with(name) == (name,) for name in SHOP)


def test_unrelated_products_keep_their_advice():
    beside, alone = jp.recommend(fit()), jp.recommend(shop_fit())
    for name in ("Coffee beans", "Green tea", "Honey"):
        assert beside[name].constant_price == pytest.approx(alone[name].constant_price, rel=0.02)
        assert beside[name].takes_from == {}


def test_the_category_s_gain_and_elasticity_hold_the_truth():
    advice = jp.recommend(fit(), max_move=0.1)
    (cola,) = (own for own in advice.categories if own.category == "Cola")
    assert np.abs([advice[name].plan for name in COLAS] / USUAL[:, None] - 1).max() <= 0.1 + 1e-9
    assert cola.profit_gain.interval[0] < true_gain(advice) < cola.profit_gain.interval[1]
    assert cola.profit_gain.mean == pytest.approx(true_gain(advice), rel=0.2)
    elasticity = np.log(_cola_demand(1.001 * USUAL).sum() / _cola_demand(USUAL).sum()) / 0.001
    assert cola.elasticity.interval[0] < elasticity < cola.elasticity.interval[1]


def test_gains_add_up_and_every_product_is_in_one_category():
    advice = jp.recommend(fit())
    assert sorted(sum((own.products for own in advice.categories), ())) == sorted([*SHOP, *COLAS])
    total = sum(own.extra_profit for own in advice.categories)
    assert advice.total.extra_profit == pytest.approx(total)
    brand = advice[BRAND]
    assert sum(brand.gain_sources) == pytest.approx(brand.extra_profit)
    # A rise sends shoppers to the others.
    assert brand.price > brand.current_price and brand.gain_sources.other_products > 0
    assert set(brand.takes_from) == {OWN_LABEL, SUGAR_FREE}


def test_a_promotion_is_not_the_regular_price():
    is_cut = (pl.col("product") == "Green tea") & (pl.col("week") == 104)
    cut = sales().with_columns(price=pl.when(is_cut).then(3.0).otherwise("price"))
    tea = jp.calibrate(cut)["Green tea"]
    assert (tea.current_price, tea.regular_price) == (3.0, pytest.approx(3.9, rel=0.1))


def test_a_forecast_answers_to_the_rivals_prices():
    dearer = USUAL * [1.2, 1, 1]
    coming = {"week": 105, "product": list(COLAS), "price": dearer, "category": "Cola"}
    rows = jp.forecast(pl.concat([sales(), pl.DataFrame(coming)], how="diagonal_relaxed")).rows
    units = {row.product: row.units for row in rows}
    assert _cola_demand(dearer)[1] > 1.15 * _cola_demand(USUAL)[1]
    assert [units[name] for name in COLAS] == pytest.approx(_cola_demand(dearer), rel=0.06)


def test_the_fitted_category_is_a_market_that_sells_what_the_shoppers_buy():
    market = fit().category(BRAND)
    for prices in (USUAL, USUAL * [0.85, 1.1, 1]):
        units = market.units(np.append(prices, 0.0), prices)
        assert np.asarray(units) == pytest.approx(_cola_demand(prices), rel=0.08)


def test_products_may_come_and_go_and_a_category_may_have_gaps_or_one_product(monkeypatch):
    # The two colas that are left run in the programs for three.
    monkeypatch.setattr("jaxprice.advice._plans.padded_widths", lambda _: {1: 3, 2: 3})
    product, week = pl.col("product"), pl.col("week")
    gone, late = (product == SUGAR_FREE) & (week > 70), (product == OWN_LABEL) & (week < 30)
    category = (
        pl.when(product == "Honey").then(pl.lit("Spreads")).when(week % 3 > 0).then("category")
    )
    advice = jp.recommend(sales().filter(~gone & ~late).with_columns(category=category))
    names = {own.category: own.products for own in advice.categories}
    assert (names["Spreads"], names["Cola"]) == (("Honey",), tuple(COLAS))
    assert advice[BRAND].price > USUAL[0] and advice[OWN_LABEL].price > USUAL[1]
    assert list(advice[BRAND].takes_from) == [OWN_LABEL]


def test_a_category_whose_fit_breaks_down_costs_no_other_its_advice(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("jaxprice.calibration.category._groups._fit_rivals", fail)
    colas_only = sales().filter(pl.col("product").is_in([*COLAS, "Honey"]))
    broken = jp.calibrate(colas_only)
    assert all(broken[name].reason for name in COLAS) and broken["Honey"].reason is None


def test_a_saved_category_gives_the_same_advice(tmp_path):
    jp.save_fit(tmp_path / "shop.fit", fit())
    assert jp.recommend(tmp_path / "shop.fit").to_dict() == jp.recommend(fit()).to_dict()


def test_all_prices_together_are_estimated_apart_from_single_cuts():
    # Displays mostly bring new sales, but a cut mostly takes them from the other five.
    random = np.random.default_rng(0)
    price, display = random.uniform(-0.2, 0.2, (104, 6)), random.random((104, 6)) < 0.2
    own = -3 * price + 1.5 * display
    logs = own - 0.2 * own.mean(1, keepdims=True) + 1.6 * price.mean(1, keepdims=True)
    week, product = np.indices(price.shape)
    units = 500 * np.exp(logs + 0.1 * random.normal(size=price.shape))
    columns = {"week": week, "product": product, "price": 2 * np.exp(price), "units": units}
    columns = {name: values.ravel() for name, values in columns.items()}
    market = jp.calibrate(columns | {"display": 1 * display.ravel()}).category("0")
    sold = lambda price: market.units(np.append(np.full(6, price), 0), np.full(6, price)).sum()
    assert np.log(sold(2.1) / sold(2.0)) / np.log(1.05) == pytest.approx(-0.8, abs=0.25)


def test_the_regular_price_is_found_among_frequent_cuts_and_mean_prices():
    recent = [4.0, 3.2, 3.95, 2.9, 3.1, 4.06, 3.0, 2.8, 3.0, 3.9, 3.1, 4.01, 3.5, 3.05]
    prices = np.array(recent * 3)
    (product,) = jp.calibrate({"week": np.arange(42), "price": prices, "units": 900 / prices**2})
    assert product.regular_price == pytest.approx(4, rel=0.03)
