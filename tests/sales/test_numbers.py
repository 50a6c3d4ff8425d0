import numpy as np
import pytest

from tests.sales.helpers import assert_holds, changed, noted, read, refused, shop, text

ROWS = shop()
SWAP = str.maketrans(",.", ".,")


def prices(*cells, separator=";", units=(5, 6, 7), **options):
    rows = [[week, cell, sold] for week, (cell, sold) in enumerate(zip(cells, units, strict=False))]
    content = text(rows, ["week", "price", "units"], delimiter=separator)
    return read(content, **options).series[0].price.tolist()


@pytest.mark.parametrize(
    "cell, value",
    [
        ("$1,234.50", 1234.5),
        ("1.234,50 €", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("CHF 1'234.50", 1234.5),
        ("R$ 2,5", 2.5),
        ("₹1,23,456.5", 123456.5),
        ("12,- Kč", 12),
        ("1,234,567", 1234567),
        ("0,125", 0.125),
        ("2.5e-1", 0.25),
        (".5", 0.5),
        ("２．５", 2.5),
        ("2.5 kg", 2.5),
    ],
)
def test_spellings(cell, value):
    assert prices(cell, cell) == [value, value]


@pytest.mark.parametrize("separator", ",;\t")
def test_decimal_commas_and_thousands_points(separator):
    rows = ROWS
    for column in ("price", "units", "cost"):
        rows = changed(rows, column, lambda value: f"{value:,}".translate(SWAP))
    assert_holds(read(text(rows, delimiter=separator)), ROWS)


def test_three_digits_after_a_mark_are_settled_by_other_cells():
    assert prices("1,299", "1,35") == [1.299, 1.35]
    assert prices("1,299", "1,350.5") == [1299, 1350.5]
    assert prices("1.299", "1.349", units=["5,5", "6"]) == [1299, 1349]
    assert prices("1.299", "1.349", separator=",") == [1.299, 1.349]
    assert prices("1,299", "980", separator=",") == [1299, 980]


@pytest.mark.parametrize(
    "cells, separator",
    [("1.299 1.349", ";"), ("1,299 1,349", "\t"), ("1,299 1,349", ","), ("1.299 980", ",")],
)
def test_three_digits_that_nothing_settles_are_asked_about(cells, separator):
    with pytest.raises(ValueError, match='"1.299" .row 2.*--decimal'):
        prices(*cells.split(), separator=separator)
    readings = {prices(*cells.split(), separator=separator, decimal=m)[0] for m in ".,"}
    assert readings == {1.299, 1299}


@pytest.mark.parametrize(
    "cell", ["about 2", "1.2k", "inf", "1e400", "1.2.3", "12,34,5", "2-3", "99p"]
)
def test_a_bad_cell_costs_its_row_and_many_cost_their_product(cell):
    rows = [list(row) for row in ROWS]
    rows[3][2] = cell
    sales = read(rows)
    assert_holds(sales, ROWS[:3] + ROWS[4:])
    assert noted(sales, f'"{cell}" (row 5, column "price") is not a number')
    rows[4][2] = rows[5][2] = cell
    first, second = read(rows).series
    assert "is not a number" in first.problem and second.problem is None
    refused(rows[:20], "row 5")


def test_an_unused_column_does_not_outvote_a_natural_reading():
    content = text(
        [[week, "1.799", 5, "0,5"] for week in range(3)], ["week", "price", "qty", "size"]
    )
    refused(content, "--decimal")


def test_a_column_of_words_is_refused():
    refused(changed(ROWS, "price", lambda _: "cheap"), "Expected numbers", "--price")


def test_currencies_may_differ_between_series_but_not_within_one():
    dollars, euros = (changed(ROWS, "price", (sign + "{}").format) for sign in "$€")
    assert_holds(read(dollars[:20] + euros[20:]), ROWS)
    assert "another currency" in read(dollars[:25] + euros[25:]).series[1].problem


@pytest.mark.parametrize("cell", ["-5", "−5", "(5)", "5-"])
def test_negative_units_are_left_out_and_counted(cell):
    sales = read([*ROWS[:3], [*ROWS[3][:3], cell, 1.25, 0], *ROWS[4:]])
    assert_holds(sales, ROWS[:3] + ROWS[4:])
    assert noted(sales, "1 row with negative units")


def test_an_absent_period_an_empty_cell_and_zero_sales_differ():
    sales = read("week,price,units\n1,2,5\n3,2,\n4,2,0\n5,2,#N/A\n6,0,0\n7,0,3\n8,,4\n")
    (series,) = sales.series
    assert series.recorded.tolist() == [True, False, True, True, True, True, False, True]
    nan = np.nan
    np.testing.assert_array_equal(series.units, [5, nan, nan, 0, nan, 0, nan, 4])
    np.testing.assert_array_equal(series.price, [2, nan, 2, 2, 2, nan, nan, nan])
    assert noted(sales, '1 cell such as "#N/A"') and noted(sales, "1 row with a zero or negative")


def test_a_slipped_decimal_mark_is_pointed_out():
    assert noted(read([[*ROWS[0][:2], 199, *ROWS[0][3:]], *ROWS[1:]]), '"199" (row 2')
