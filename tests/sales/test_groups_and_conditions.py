import dataclasses
import json
from datetime import timedelta

import numpy as np
import pytest

import jaxprice as jp
from tests.sales.helpers import MONDAY, noted, read, refused, text, weeks

HEADER = ["date", "store", "product", "price", "units"]
ROWS = [
    [day, store, product, 2 + week % 3, 10 + week]
    for store in ("North", "South")
    for product in ("Jam", "Tea")
    for week, day in enumerate(weeks(4))
]


def extended(**columns):
    rows = [[*row, *cells] for row, *cells in zip(ROWS, *columns.values(), strict=True)]
    return text(rows, [*HEADER, *columns])


def test_gaps_in_a_category_are_filled_from_other_rows_and_stores():
    content = extended(Department=["", "Spreads", "#N/A", "", *[""] * 12])
    sales = read(content)
    assert [(one.store, one.product, one.category) for one in sales.series] == [
        ("North", "Jam", "Spreads"),
        ("North", "Tea", None),
        ("South", "Jam", "Spreads"),
        ("South", "Tea", None),
    ]
    assert noted(sales, "--category") and not sales.price_alone
    for alone in (read(content, category="none"), jp.read_sales(sales, category="none")):
        assert alone.price_alone and {one.category for one in alone.series} == {None}


def test_a_zone_is_filled_from_its_store_and_may_be_the_store():
    content = extended(tier=["high", *[""] * 14, "low"])
    assert [one.zone for one in read(content, zone="tier").series] == ["high", "high", "low", "low"]
    assert [one.zone for one in read(content, zone="store").series] == ["North"] * 2 + ["South"] * 2


@pytest.mark.parametrize(
    "header, cells, shares",
    [
        ("oos", ["no", "yes", "", "no"], [0, 1, 0, 0]),
        ("oos", [0, 0.25, "50%", ""], [0, 0.25, 0.5, 0]),
        ("oos_pct", [0, 25, 100, 0], [0, 0.25, 1, 0]),
        ("shelf", ["In stock", "out_of_stock", "", "in stock"], [0, 1, 0, 0]),
        ("in_stock", [1, 0, "", 1], [0, 1, 0, 0]),
    ],
)
def test_an_empty_shelf_is_a_share_and_no_covariate(header, cells, shares):
    sales = read(extended(**{header: cells * 4}), out_of_stock=header)
    assert sales.series[0].out_of_stock.tolist() == shares and sales.covariate_names == ()


def test_an_empty_shelf_is_suggested_and_checked():
    sales = read(extended(stockout=[0, 0.5, 0, 0] * 4))
    assert sales.series[0].out_of_stock is None and noted(sales, "--out-of-stock stockout")
    refused(extended(hours=[0, 8, 3, 0] * 4), "shares from 0 to 1", out_of_stock="hours")


def test_instruments_are_never_covariates():
    content = extended(rain=[3, 1, "", 2] * 4, holiday=[0, 0, 1, 0] * 4)
    sales = read(content, instruments="rain")
    assert (sales.instrument_names, sales.covariate_names) == (("rain",), ("holiday",))
    np.testing.assert_array_equal(sales.series[0].instruments, [[3], [1], [np.nan], [2]])
    refused(content, "both", instruments="rain", covariates="rain")


def test_filled_prices_are_marked_on_a_calendar_of_plain_fields():
    lines = [[n, MONDAY + timedelta(n), "busy", 2, 1] for n in range(70)]
    lines += [[99 + week, MONDAY + timedelta(7 * week), "slow", 3, 1] for week in (1, 4)]
    sales = read(text(lines, ["order_id", "date", "sku", "price", "qty"]))
    busy, slow = sales.series
    assert slow.price_filled.tolist() == [False, True, True, False]
    assert not busy.price_filled.any()
    assert sales.times == busy.times and slow.times == sales.times[slow.first_period :][:4]
    json.dumps(dataclasses.asdict(sales), default=np.ndarray.tolist)
