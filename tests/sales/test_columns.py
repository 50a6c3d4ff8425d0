import numpy as np
import pytest

import jaxprice as jp
from jaxprice.report._reading import describe_reading
from tests.sales.helpers import (
    HEADER,
    assert_holds,
    changed,
    noted,
    read,
    refused,
    shop,
    text,
    weeks,
)

ROWS = shop()
RANDOM = np.random.default_rng(1)
PRICE, UNITS = np.array([row[2:4] for row in ROWS]).T


def with_columns(rows=ROWS, **columns):
    extended = [[*row, *cells] for row, *cells in zip(rows, *columns.values(), strict=True)]
    return text(extended, [*HEADER, *columns])


def renamed(rows=ROWS, **names):
    return text(rows, [names.get(header, header) for header in HEADER])


@pytest.mark.parametrize(
    "header",
    [
        "DATE,SKU,UNITPRICE,QTY,UNIT COST,PROMO",
        "Week Ending,Item,AveragePrice,Total Volume,cost_per_unit,Holiday_Flag",
        "week,store,Price (€),weekly_sales,Cost Price,on display",
        "Datum,Artikel,Preis,Menge,Kosten,Aktion",
        "when,product_id,selling price,Units Sold,cogs,x7",
    ],
)
def test_usual_headers(header):
    sales = read(text(ROWS, header.split(",")))
    assert_holds(sales, ROWS)
    assert list(sales.columns.values()) == [header.split(",")[i] for i in (0, 2, 3, 4)]


def test_options_name_any_header_in_any_case():
    content = "A title\n" + text(ROWS, ["a", "b, c", "*", "^d$", "E e", "f"])
    names = {"time": "A", "product": "b, c", "price": "*", "units": "^d$", "cost_column": "e_e"}
    assert_holds(read(content, **names, covariates=["F"]), ROWS)
    refused(ROWS, 'Did you mean "price"', price="prise")
    refused(ROWS, "both --price", price="cost", cost_column="cost")


@pytest.mark.parametrize(
    "content, flag",
    [
        (with_columns(unit_price=PRICE + 1), "--price"),
        (with_columns(price=PRICE + 1), "--price"),
        (with_columns(qty=UNITS + 1), "--units"),
        (with_columns(unit_cost=PRICE), "--cost-column"),
        (with_columns(order_date=weeks(40)), "--time"),
        (renamed(price="Fuel_Price"), "No price column"),
        (renamed(units="revenue"), "No units column"),
        (renamed(units="Volume ($)"), "No units column"),
        (renamed(units="Sales"), "money or units"),
    ],
    ids=lambda value: value[:60],
)
def test_a_role_that_is_unclear_is_asked_about(content, flag):
    refused(content, flag)


@pytest.mark.parametrize("digits", [0, 2])
def test_weekly_sales_in_money_are_not_taken_for_units(digits):
    takings = [[*row[:3], round(row[2] * row[3], digits), *row[4:]] for row in ROWS]
    refused(renamed(takings, units="Weekly_Sales"), "money or units")


def test_sales_is_settled_by_an_option_or_by_the_other_columns():
    assert_holds(read(renamed(units="sales"), units="sales"), ROWS)
    assert_holds(read(with_columns(sales=PRICE * UNITS)), ROWS)
    assert_holds(read(with_columns(revenue=PRICE * UNITS).replace("units", "sales")), ROWS)


def test_nothing_made_from_the_units_becomes_a_covariate():
    part = np.round(UNITS * RANDOM.uniform(0, 0.02, 40))
    leaks = dict(
        revenue=UNITS * PRICE,
        takings_net=RANDOM.normal(size=40),
        a=UNITS * PRICE * RANDOM.uniform(0.9, 1.1, 40),
        b=UNITS * (PRICE - 1.25),
        c=np.log(UNITS),
        promo_units=part + 1,
        feature=part,
        regular=UNITS - part,
        discount=1 - PRICE / 3,
        list_price=PRICE + RANDOM.integers(2, size=40),
        year=[row[0].year for row in ROWS],
        counter=RANDOM.permutation(40) + 5000,
        size=[1] * 20 + [2] * 20,
        **{"4046": np.round(UNITS * RANDOM.uniform(0, 0.3, 40))},
    )
    sales = read(with_columns(**leaks))
    assert_holds(sales, ROWS)
    assert sales.unused_columns == tuple(leaks)
    assert read(with_columns(**leaks), covariates="a,promo").covariate_names == ("a", "promo")
    assert read(ROWS, covariates="none").covariate_names == ()


def test_drivers_of_demand_become_covariates():
    drivers = {
        "Temperature": RANDOM.integers(30, size=40),
        "competitor_price": RANDOM.uniform(1, 3, 40),
        "z": RANDOM.normal(size=40),
    }
    assert read(with_columns(**drivers)).covariate_names == ("promo", *drivers)


@pytest.mark.parametrize("no, yes", [("FALSE", "true"), ("No", "Yes"), ("n", "Y"), ("", "x")])
def test_flags(no, yes):
    assert_holds(read(changed(ROWS, "promo", [no, yes].__getitem__)), ROWS)


def test_a_named_covariate_may_hold_categories():
    sales = read(with_columns(kind=["none", "bogo", "none", "ad"] * 10), covariates="kind")
    assert sales.covariate_names == ("kind=ad", "kind=bogo")
    assert sales.series[0].covariates[:4].tolist() == [[0, 0], [0, 1], [0, 0], [1, 0]]


def test_a_code_outranks_a_name_that_changes():
    content = with_columns(product_name=["old"] * 10 + ["new"] * 10 + ["tea"] * 20)
    assert_holds(read(content.replace("product,", "sku,")), ROWS)


def test_unfamiliar_columns_that_split_the_periods_identify_series():
    rows = shop(products="abcd")
    content = with_columns(
        rows, type=["plain"] * 40 + ["organic"] * 40, region=[*"N" * 20, *"S" * 20] * 2
    )
    sales = read(
        content.replace("product", "remark")
        .replace(",b,", ",a,")
        .replace(",c,", ",a,")
        .replace(",d,", ",a,")
    )
    assert (sales.product_columns, sales.store_column) == (("region", "type"), "region")
    assert [one.name for one in sales.series] == [
        "N / organic",
        "N / plain",
        "S / organic",
        "S / plain",
    ]


def test_series_that_nothing_tells_apart_are_not_added_up():
    merged = changed(ROWS, "product", lambda _: "same")
    refused(merged, "same product and time (rows 2, 22)", "--product", "--rows lines")
    assert read(merged, rows="lines").series[0].units[0] == UNITS[0] + UNITS[20]


def test_weekly_rows_of_a_changing_number_of_stores_are_not_invoice_lines():
    rows = [row for row in shop(products="abcdef") if RANDOM.random() < 0.7]
    refused(changed(rows, "product", lambda _: "same"), "same product and time")


def test_an_order_number_on_weekly_totals_changes_nothing():
    rows = ROWS[:3] + ROWS[4:]
    assert_holds(read(with_columns(rows, order_id=range(39))), rows)


def test_a_total_for_each_period_is_not_a_product():
    totals = [[a[0], "TOTAL", 2, a[3] + b[3], 1, 0] for a, b in zip(ROWS, ROWS[20:], strict=False)]
    sales = read(ROWS + totals)
    assert_holds(sales, ROWS)
    assert noted(sales, "20 totals rows")


def test_names_that_look_like_something_else_are_kept():
    rows = shop(products=["0012", "12", "Colgate Total", "NA", "Total"])
    assert_holds(read(rows), rows)
    refused(shop(products=["5.01E+12"]), "lost its digits")


def test_blank_products_are_counted_or_refused():
    assert noted(read([*ROWS, [ROWS[0][0], "", 1, 2, 3, 0]]), "1 row with no product (row 42)")
    merged_cells = [[row[0], "" if i % 20 else row[1], *row[2:]] for i, row in enumerate(ROWS)]
    assert_holds(read(merged_cells), ROWS)
    refused(merged_cells, "38 rows have nothing", "Fill it in", blanks="unknown")


def test_cost_and_margin():
    assert read(ROWS, cost=0.5).series[0].cost.tolist() == [0.5] * 20
    assert read(ROWS, cost=0.5).unused_columns == ("cost",)
    assert np.isnan(read(ROWS, cost_column="none").series[0].cost).all()
    sales = read(ROWS)
    assert jp.read_sales(sales) is sales
    np.testing.assert_allclose(
        jp.read_sales(sales, margin=0.3).series[1].cost, 0.7 * np.median(PRICE[20:])
    )
    partly = [*ROWS[:20], *changed(ROWS[20:], "cost", lambda _: "")]
    assert [one.cost[0] for one in read(partly, cost_column="cost", cost=2).series] == [1.25, 2]
    with pytest.raises(jp.InputError, match="read already"):
        jp.read_sales(sales, price="cost")


def test_a_total_cost_is_not_taken_for_a_unit_cost():
    refused([[*row[:4], 1.25 * row[3], row[5]] for row in ROWS], "total", "--cost-column")


def test_the_description_names_every_column_safely():
    assert describe_reading(read(with_columns(**{"note\x1b[2J": ["a"] * 40}))) == [
        "Read 2 series of up to 20 periods. A period is one week.",
        'Columns: time = "date"; price = "price"; units = "units"; cost = "cost"; '
        'product = "product"; covariates = "promo".',
        'Left out: "note\\x1b[2J".',
    ]
