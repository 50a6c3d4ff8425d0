import shlex

import numpy as np
import pytest

from jaxprice.cli._main import app, run
from tests.sales.helpers import noted, read, refused, text, weeks

RANDOM = np.random.default_rng(0)
LIST = np.repeat(RANDOM.choice([40.0, 44, 48], 12), 5)
OFF = RANDOM.choice([0, 0, 0.1, 0.25], 60)
PAID = (LIST * (1 - OFF)).round(2)
UNITS = RANDOM.poisson(100 * (PAID / 40) ** -2)


def table(units="units", **columns):
    rows = zip(weeks(60), UNITS, *columns.values(), strict=True)
    return text(rows, ["date", units, *columns])


def prices(content, **options):
    return read(content, **options).series[0].price


@pytest.mark.parametrize(
    "columns",
    [
        {"price": LIST, "paid price": PAID},
        {"price incl. VAT": 1.2 * PAID, "price excl. VAT": PAID},
        {"price": PAID * UNITS, "unit price": PAID},
        {"list price": LIST, "till price": PAID},
        {"total_price": PAID * UNITS},
        {"total_price": PAID, "base_price": LIST},
        {"Umsatz": (PAID * UNITS).round()},
        {"subtotal": PAID * UNITS, "total": 1.2 * PAID * UNITS},
        {"price": PAID, "revenue": PAID * UNITS / 1.2},
        {"price": PAID, "revenue": PAID * UNITS * RANDOM.uniform(0.9, 1.1, 60)},
        {"price": LIST, "discount": [f"{share:.0%}" for share in OFF]},
        {"price": LIST, "discount": 1 - OFF},
        {"price": LIST, "discount per unit": LIST - PAID},
        {"price": LIST, "discount": LIST - PAID},
        {"price": LIST, "discount": 100 * OFF, "revenue": PAID * UNITS},
        {"sales": PAID * UNITS, "discount": OFF},
        {"gross sales": LIST * UNITS, "discounts": (LIST - PAID) * UNITS},
        {"price": PAID, "discount": OFF > 0},
    ],
    ids=",".join,
)
def test_the_price_is_what_was_paid(columns):
    np.testing.assert_allclose(prices(table(**columns)), PAID, rtol=2e-4)


def test_each_guess_can_be_overruled():
    content = table(price=LIST, discount=OFF, revenue=PAID * UNITS)
    assert noted(read(content), "--discount none")
    for options in ({"discount": "none"}, {"price": "price"}):
        assert (prices(content, **options) == LIST).all()
    np.testing.assert_allclose(prices(content, revenue="revenue"), PAID)
    np.testing.assert_allclose(prices(content, discount_kind="unit"), LIST - OFF)
    np.testing.assert_allclose(prices(table(a=LIST, b=OFF), price="a", discount="b"), PAID)
    refused(content, "not both", price="price", revenue="revenue")
    refused(table(price=LIST, b=1e6 * OFF), "more than the price", discount="b")


def test_a_discount_that_could_be_money_or_percent_is_asked_about():
    content = table(price=LIST, discount=(40 * OFF).round())
    refused(content, "percentage", "off each unit", "--discount-kind")
    np.testing.assert_allclose(prices(content, discount_kind="unit"), LIST - 40 * OFF)


def test_a_total_named_as_the_price_is_questioned():
    refused(table(Sales=PAID * UNITS), "like a total", "--revenue Sales", price="Sales")
    assert noted(read(table(price=PAID * UNITS)), "--revenue price")
    refused(table(price=np.repeat(PAID[:12], 5) * UNITS), "like a total", "--revenue price")
    assert (prices(table(amount=PAID), price="amount") == PAID).all()


def test_revenue_gives_the_units_and_a_total_cost_the_cost():
    content = text(zip(weeks(60), PAID, PAID * UNITS, strict=True), ["date", "price", "Sales"])
    assert (read(content, revenue="Sales").series[0].units == UNITS).all()
    for header in ("COGS", "Total Cost"):
        sales = read(table(revenue=PAID * UNITS, **{header: 25.5 * UNITS}))
        assert (sales.series[0].cost == 25.5).all()
    assert (prices(table("Sales", revenue=PAID * UNITS)) == PAID).all()


def test_a_period_that_sold_nothing_has_no_price_from_revenue():
    (series,) = read("week,qty,revenue\n1,3,7.47\n2,0,0\n3,0.375,0.93\n").series
    np.testing.assert_array_equal(series.price, [2.49, np.nan, 2.48])


def test_all_questions_come_at_once_with_commands_that_work(tmp_path, capsys):
    path = tmp_path / "my sales.csv"
    rows = zip(range(60), PAID, LIST, UNITS, UNITS + 1, strict=True)
    path.write_text(text(rows, ["period", "Price", "unit price", "qty", "units"]))
    assert run(["recommend", str(path), "--margin", "0.3"]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert all(
        any(flag in line for line in lines[:3]) for flag in ("--units", "--price", "--period")
    )
    assert lines[3] == "Each of these would work:" and len(lines) == 6
    for line, units in zip(lines[4:], (UNITS, UNITS + 1), strict=True):
        given = app.parse_args(shlex.split(line)[1:])[1].arguments
        assert (given["file"], given["costs"].margin) == (str(path), 0.3)
        assert (
            read(path.read_text(), **given["reading"].keywords()).series[0].units == units
        ).all()


def test_an_answer_replaces_the_option_that_it_corrects(tmp_path, capsys):
    path = tmp_path / "sales.csv"
    path.write_text(table(Sales=PAID * UNITS))
    assert run(["forecast", str(path), "--price", "Sales"]) == 2
    assert capsys.readouterr().err.endswith(f"jaxprice forecast {path} --revenue Sales\n")
