import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxprice as jp
from tests.advice.price_tests.helpers import chain, one_store, where


@pytest.fixture(scope="module")
def columns():
    return chain(noise=0.1, weeks=80)


@pytest.fixture(scope="module")
def sales(columns):
    return jp.read_sales(columns)


def test_arms_are_random_and_balanced_in_size(sales, columns):
    first, again, other = (
        jp.design_price_test(sales, changes=[0.07, -0.07], periods=8, seed=seed)
        for seed in (0, 0, 1)
    )
    assert first.assignment == again.assignment != other.assignment
    size = np.bincount(columns["store"], columns["units"] * columns["price"])
    largest = [first.assignment[str(store)] for store in np.argsort(-size)[:6]]
    assert sorted(largest) == ["control", "control", "down", "down", "up", "up"]
    assert [(arm.arm, arm.size) for arm in first.arms] == [("down", 8), ("up", 8)]


def test_the_detectable_effect_is_the_textbook_one_for_independent_noise(sales):
    design = jp.design_price_test(sales, changes=0.07, periods=8)
    # Three products for 8 weeks against about 45 before, in 12 stores an arm.
    error = 0.1 * np.sqrt((1 / 8 + 1 / 45) / 3 * 2 / 12)
    textbook = error * (stats.t.ppf(0.95, 18) + stats.t.ppf(0.8, 18))
    assert 1 < -design.arms[0].detectable_units / textbook < 1.35
    assert design.false_alarms == approx(0.1, abs=0.025)
    assert design.detectable_elasticity == approx(
        np.log1p(design.arms[0].detectable_units) / np.log(1.07)
    )


def test_the_cost_is_the_profit_given_up_at_the_elasticity(sales, columns):
    design = jp.design_price_test(sales, changes=-0.1, periods=8, elasticity=-1, arm_size=3)
    cut = [int(store) for store, arm in design.assignment.items() if arm == "down"]
    rows = where(columns, np.isin(columns["store"], cut) & (columns["week"] > 67))
    # Revenue stays, and a ninth more goods must be bought.
    assert design.cost.mean == approx(rows["units"] @ rows["cost"] / 9 * 8 / 13)
    low, high = jp.design_price_test(sales, changes=-0.1, periods=8).assumed_elasticity.interval
    assert -3 < low < -2 < high < 0


def test_one_store_gets_rounds_of_blocks_after_its_sales():
    design = jp.design_price_test(one_store(np.zeros(60)), changes=[-0.05, 0.05], periods=36)
    assert (design.by, design.washout, next(iter(design.assignment))) == ("time", 2, "2025-02-24")
    arms = np.reshape(list(design.assignment.values()), (3, 3, 4))
    assert (arms == arms[..., :1]).all()
    assert (np.sort(arms[..., 0]) == ["control", "down", "up"]).all()
    assert not any("memory" in warning for warning in design.warnings)


def test_short_blocks_and_short_histories_are_flagged():
    design = jp.design_price_test(one_store(np.zeros(6)), changes=0.05, periods=8)
    assert design.arms[0].detectable_units is None
    assert "memory" in design.warnings[0] and "too short" in design.warnings[1]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"changes": 7}, "shares between"),
        ({"changes": [0]}, "shares between"),
        ({"changes": "up"}, "shares between"),
        ({"periods": 1}, "whole number from 2"),
        ({"only": "z*"}, "matches no product"),
        ({"by": "time", "periods": 3}, "too few periods"),
        ({"by": "time", "start": 50}, "after the sales"),
        ({"by": "store", "changes": np.arange(1, 13) / 100}, "13 arms need 26 stores"),
        ({"block": 4}, "no part in a design by store"),
        ({"power": 80}, "chance"),
    ],
)
def test_bad_options_are_named(sales, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.design_price_test(sales, **{"changes": 0.05, "periods": 8} | options)
