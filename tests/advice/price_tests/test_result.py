import numpy as np
import pytest
from pytest import approx

import jaxprice as jp
from tests.advice.price_tests.helpers import END, START, by_store, chain, holds, one_store, where

ARMS = ["control", "up", "down"] * 8
CHANGES = np.array([0, 0.1, -0.05] * 8)


def test_exact_sales_give_the_planted_changes_despite_missing_rows():
    columns = chain(CHANGES, noise=0)
    some = where(columns, np.random.default_rng(0).random(len(columns["week"])) > 0.15)
    found = jp.price_test_result(some, by_store(ARMS), start=START)
    assert (found.start, found.end, found.periods, found.control_size) == (START, END, 8, 8)
    assert found.elasticity.mean == approx(-2, abs=1e-3)
    before = where(chain(noise=0), columns["week"] >= START)
    for name, change in (("up", 0.1), ("down", -0.05)):
        sold = before["units"] * (1 + change) ** -2
        profit = sold * (before["price"] * (1 + change) - before["cost"])
        gain = profit.sum() / (before["units"] @ (before["price"] - before["cost"])) - 1
        assert found[name].price.mean == approx(change, abs=1e-4)
        assert found[name].units.mean == approx((1 + change) ** -2 - 1, abs=1e-4)
        assert found[name].profit.mean == approx(gain, abs=0.004)
        assert found.over_time["price"][name][-9:] == approx([0] + [change] * 8, abs=2e-3)


def test_money_is_what_the_arms_stores_gained():
    columns, before = chain(np.tile([0, 0.3], 12), noise=0), chain(noise=0)
    earned = lambda rows: rows["units"] @ (rows["price"] - rows["cost"])
    found = jp.price_test_result(columns, by_store(["control", "up"] * 12), start=START)
    assert found["up"].extra_profit.mean == approx(earned(columns) - earned(before), rel=0.15)


def test_stores_that_did_not_comply_dilute_the_arm_but_not_the_elasticity():
    happened = CHANGES.copy()
    happened[[1, 4]], happened[0] = 0, 0.1
    design = by_store(ARMS, change=CHANGES)
    found = jp.price_test_result(chain(happened, noise=0.005), design, start=START)
    assert found.not_complying == ("0", "1", "4")
    assert 0.4 < found["up"].compliance < 0.8
    assert found.elasticity.mean == approx(-2, abs=0.1)


def test_products_that_one_store_alone_sells_do_not_hide_the_effect():
    columns = chain(CHANGES)
    columns["product"] = np.char.add(columns["product"], columns["store"].astype(str))
    found = jp.price_test_result(columns, by_store(ARMS), start=START)
    assert found["up"].price.mean == approx(0.1, abs=1e-3)
    assert found.elasticity.mean == approx(-2, abs=0.4)


def test_a_test_of_one_product_also_reports_the_profit_of_all():
    design = by_store(ARMS, product=["a"] * 24)
    arm = jp.price_test_result(chain(4 * CHANGES, noise=0, only=slice(1)), design, start=START)[
        "down"
    ]
    assert arm.price.mean == approx(-0.2, abs=1e-4)
    assert 0.1 < arm.total_profit.mean / arm.profit.mean < 0.4


def test_fake_arms_show_no_effect_nine_times_in_ten_and_no_elasticity():
    sales, random = jp.read_sales(chain(stores=12, noise=0.2)), np.random.default_rng(0)
    tests = [
        jp.price_test_result(sales, by_store(random.permutation(ARMS[:12])), start=at, periods=4)
        for at in range(15, 45)
        for _ in range(3)
    ]
    assert 0.84 < np.mean([holds(arm.units, 0) for test in tests for arm in test.arms]) < 0.96
    assert all(test.elasticity is None for test in tests)


def test_without_costs_there_is_no_profit():
    sales = jp.read_sales(chain(CHANGES), cost_column="none")
    found = jp.price_test_result(sales, by_store(ARMS), start=START)
    assert (found["up"].profit, found["up"].extra_profit) == (None, None)
    assert holds(found.elasticity, -2) and "no cost" in found.warnings[-1]
    assert found.to_polars()["profit"].null_count() == 2


def test_a_store_that_closed_is_left_out_by_name():
    columns = chain(CHANGES)
    columns = where(columns, (columns["store"] != 1) | (columns["week"] < START))
    found = jp.price_test_result(columns, by_store(ARMS), start=START)
    assert found["up"].size == 7 and '"1"' in found.warnings[0]
    assert holds(found.elasticity, -2)


def test_the_washout_between_blocks_removes_what_customers_remember():
    design = jp.design_price_test(one_store(np.zeros(52)), changes=0.1, periods=32)
    change = np.append(np.zeros(52), 0.1 * (np.array(list(design.assignment.values())) == "up"))
    sales = one_store(change, noise=0.002, carry=2.0)
    assert jp.price_test_result(sales, design).elasticity.mean == approx(-2, abs=0.05)
    assert jp.price_test_result(sales, design, washout=0).elasticity.mean < -2.4


@pytest.mark.parametrize(
    "arms, options, message",
    [
        (ARMS, {"start": 3}, "too few periods before the test"),
        (ARMS, {"start": START, "washout": 8}, "leaves nothing"),
        (["control"] * 23 + ["up"], {"start": START}, '"up" has sales in 1 store'),
    ],
)
def test_a_test_that_can_show_nothing_is_refused(arms, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.price_test_result(chain(), by_store(arms), **options)


def advertised_chain(changes):
    """Cuts came with advertising, so the history shows an elasticity of −4 where it is −2."""
    columns = chain(changes)
    usual = chain()["price"].reshape(-1, END)
    cut = (usual / usual.max(axis=1, keepdims=True)).ravel()
    depth = np.tile(np.random.default_rng(1).uniform(0.1, 1.5, 3 * END), 24)
    deeper = cut ** (depth - 1)
    price, units = columns["price"] * deeper, columns["units"] * (deeper * cut**depth) ** -2
    return jp.read_sales(columns | {"price": price, "units": units})


def test_a_test_outweighs_a_misleading_history():
    sales = advertised_chain([0, 0.05] * 12)
    test = jp.price_test_result(sales, by_store(["control", "up"] * 12), start=START)

    def elasticity(fit):
        name, price = fit.products[0].name, fit.products[0].regular_price
        low, high = (
            jp.forecast(fit, prices={name: share * price}, periods=26).rows[-1].median
            for share in (1, 1.05)
        )
        return np.log(high / low) / np.log(1.05)

    misled, tested = (jp.calibrate(sales, backtest=False, price_test=own) for own in (None, test))
    assert abs(elasticity(tested) + 2) < abs(elasticity(misled) + 2) / 2
    assert elasticity(tested) == pytest.approx(-2, abs=0.4)
    assert "The price test found" in tested.products[0].warnings[-1]


def test_a_fit_refuses_a_test_that_says_nothing():
    sales = jp.read_sales(chain())
    fake = jp.price_test_result(sales, by_store(["control", "up"] * 12), start=START)
    for test, message in ((fake, "do not clearly differ"), ("design.csv", "price_test_result")):
        with pytest.raises(jp.InputError, match=message):
            jp.calibrate(sales, backtest=False, price_test=test)
