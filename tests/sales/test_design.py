import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxprice as jp
from jaxprice.sales._design import read_design

DATES = (np.datetime64("2024-01-01") + 7 * np.arange(12)).astype(str)


@pytest.fixture(scope="module")
def sales():
    store, product, week = np.indices((3, 2, 12)).reshape(3, -1)
    columns = {"branch": np.array(["007", "=b", "Öl"])[store], "sku": np.array(["x", "y"])[product]}
    return jp.read_sales({**columns, "date": DATES[week], "price": 2.0 + week, "units": 9 + week})


def read(text, sales, **options):
    return read_design(io.BytesIO(text.encode("cp1252")), sales, **options)


def test_a_design_that_went_through_a_european_spreadsheet(sales):
    text = "Our test\nFiliale;Arm;Change;product\n7.0;Control;;x\n'=b;up;7,5%;x\n"
    test = read(text, sales, start="19.02.2024", periods=3)
    planned = np.zeros((6, 12))
    planned[2, 7:10] = 0.075
    assert_array_equal(test.planned_change(), planned)
    assert_array_equal(test.arm_by_period()[:, 8], [0, -1, 1, -1, -1, -1])
    assert '"Öl"' in test.notes[-1]


@pytest.mark.parametrize(
    "places, arms, blocks",
    [
        (range(2, 10), "ccuuuucc", [0, 0, 1, 1, 2, 2, 3, 3]),
        (range(2, 10), "ccuuuccu", [0, 0, 1, 1, 1, 2, 2, 3]),
        ([2, 4, 6, 8], "cuuc", [0, 0, 1, 1, 2, 2, 3, 3]),
    ],
)
def test_blocks_of_time_are_found_from_the_rows(sales, places, arms, blocks):
    names = [{"c": "control", "u": "up"}[arm] for arm in arms]
    test = read_design({"time": DATES[list(places)], "arm": names}, sales)
    assert_array_equal(test.unit[0], [-1, -1, *blocks, -1, -1])
    assert np.isnan(test.changes[1])


GOOD = "store,arm\n007,control\n=b,up\n"


@pytest.mark.parametrize(
    "text, start, message",
    [
        (GOOD + "c,up\n", DATES[6], 'no store "c"'),
        (GOOD.replace("control", "base"), DATES[6], 'No arm is named "control"'),
        (GOOD.replace("up", "control"), DATES[6], "Every row is in the control"),
        (GOOD + "007,up\n", DATES[6], "is in two arms"),
        (GOOD + "Öl,\n", DATES[6], "empty in row 4"),
        (GOOD, DATES[-1], "too few periods"),
        (GOOD, None, "when the test began"),
        (GOOD, "2025-01-01", "sales run from"),
        (GOOD, 7, "not a time of these sales"),
        ("shop,group\n007,control\n", DATES[6], "needs the columns"),
        ("store,arm,change\n007,control,0\n=b,up,7\n", DATES[6], "not a share"),
        ("store,arm,change\n007,control,0.1\n=b,up,0.1\n", DATES[6], "0 in the control"),
        ("store,arm,format_version\n007,control,2\n=b,up,2\n", DATES[6], "Upgrade"),
        (f"time,arm,block\n{DATES[2]},control,1\n{DATES[3]},up,1\n", None, "rest of its block"),
        ("time,arm\n2030-01-07,control\n2030-01-14,up\n", None, "None of its times"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_with_its_cause(sales, text, start, message):
    with pytest.raises(jp.InputError, match=message):
        read(text, sales, start=start)
