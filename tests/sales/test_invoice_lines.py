from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.sales.helpers import noted, read, refused, text

HEADER = ["InvoiceNo", "StockCode", "Quantity", "InvoiceDate", "UnitPrice", "CustomerID"]
START = datetime(2024, 1, 1, 9)


def invoice_lines(count=1500):
    random = np.random.default_rng(0)
    return [
        [
            5000 + number,
            ["0042", "85123A"][random.integers(2)],
            int(random.integers(1, 30)),
            START + timedelta(days=int(random.integers(70)), minutes=int(random.integers(500))),
            float(random.choice([1.95, 2.5, 2.95])),
            int(random.integers(100, 140)),
        ]
        for number in range(count)
    ]


LINES = invoice_lines()


def assert_gathered(sales, lines, frequency="W"):
    frame = pd.DataFrame(lines, columns=HEADER)
    assert len(sales.series) == 2 and sales.covariate_names == ()
    for series in sales.series:
        own = frame[frame["StockCode"] == series.name]
        periods = own.groupby(own["InvoiceDate"].dt.to_period(frequency).dt.start_time)
        assert list(series.times) == [f"{start:%Y-%m-%d}" for start in periods.groups]
        np.testing.assert_array_equal(series.units, periods["Quantity"].sum())
        np.testing.assert_allclose(series.price, periods["UnitPrice"].median())


@pytest.mark.parametrize("period, frequency", [(None, "W"), ("day", "D"), ("month", "M")])
def test_lines_are_summed_at_the_median_price(period, frequency):
    assert_gathered(read(text(LINES, HEADER), period=period), LINES, frequency)


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%d/%m/%Y"])
def test_lines_need_no_invoice_number(pattern):
    bare = [[code, units, f"{time:{pattern}}", price] for _, code, units, time, price, _ in LINES]
    assert_gathered(read(text(bare, ["sku", "qty", "date", "price"])), LINES)


def test_returns_zero_prices_and_duplicates_follow_their_rules():
    extra = [["C1", "0042", -5, START, 2.5, 1]] * 2 + [[9, "0042", 400, START, 0, 1]] + LINES[:3]
    extra[0] = ["C2", *extra[0][1:]]
    content = text(LINES + extra, HEADER)
    sales = read(content)
    assert_gathered(sales, LINES + LINES[:3])
    for note in ("2 returns", "1 line with a zero", "Kept 3 duplicate", "1,503 invoice lines"):
        assert noted(sales, note)
    assert_gathered(read(content, duplicates="drop"), LINES)


def test_overlapping_exports_are_asked_about():
    refused(text(LINES + LINES[:700], HEADER), "700 of 2,200", "--duplicates")


def test_a_week_that_the_file_covers_in_part_is_left_out():
    lines = [line for line in LINES if line[3] < START + timedelta(days=65)]
    whole = [line for line in lines if line[3] < START + timedelta(days=63)]
    sales = read(text(lines, HEADER))
    assert_gathered(sales, whole)
    assert noted(sales, f"{len(lines) - len(whole)} rows in a first or last period")


def test_a_week_without_lines_is_zero_for_a_slow_seller_and_absent_otherwise():
    week = lambda line: (line[3] - START).days // 7
    busy = [line for line in LINES if week(line) != 5 and (week(line), line[1]) != (2, "0042")]
    slow = [[1, "slow", 3, START + timedelta(weeks=w), 4 + w, 1] for w in (0, 3, 6)]
    first, _, last = read(text(busy + slow, HEADER)).series
    assert np.flatnonzero(~first.recorded).tolist() == [2, 5]
    np.testing.assert_array_equal(last.units, [3, 0, 0, 3, 0, np.nan, 3])
    np.testing.assert_array_equal(last.price, [4, 4, 4, 7, 7, np.nan, 10])


def test_lines_of_unrecognised_products_are_not_merged():
    content = text(LINES, HEADER).replace("StockCode", "Ware")
    refused(content, '"Ware"', "--product")
    assert_gathered(read(content, product="ware"), LINES)


def test_a_line_total_is_not_taken_for_the_price():
    totals = [[*line[:4], round(line[2] * line[4], 2), line[5]] for line in LINES]
    refused(text(totals, HEADER).replace("UnitPrice", "Price"), "total for the row", "--price")
