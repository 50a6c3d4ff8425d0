"""One true history, written in any mixture of shops' layouts, reads back the same."""

import datetime
import io
import random

import numpy as np
import polars as pl
import pytest

import jaxprice as jp
from tests.sales.helpers import noted, read, refused, text, weeks, workbook

START = datetime.date(2022, 1, 3)


def true_history(rng):
    """Rows of store, product, week, list price, share off and units, in that order."""
    stores = rng.choice([[None], ["North", "South"]])
    products = rng.sample(["Jam", "Tea", "0042", "Café, large"], rng.randint(2, 3))
    length, has_discounts, rows = rng.choice([60, 110]), rng.random() < 0.5, []
    for store in stores:
        for product in products:
            level = price = rng.choice([2, 4, 30])
            for week in range(length):
                if week == 0 or rng.random() < 0.3:
                    price = round(level * rng.choice([0.8, 0.9, 1, 1.1, 1.2]), 2)
                off = rng.choice([0, 0, 0.1, 0.25]) if has_discounts else 0
                mean = 40 * (price * (1 - off) / level) ** -2
                rows.append([store, product, week, price, off, round(mean * rng.uniform(0.8, 1.2))])
    return rows


def paid(row):
    return round(row[3] * (1 - row[4]), 6)


MONEY = {
    "paid": {"price": paid},
    "list and paid": {"Base Price": lambda r: r[3], "Checkout Price": paid},
    "sale price while on sale": {
        "regular_price": lambda r: r[3],
        "sale_price": lambda r: r[4] and paid(r) or "",
    },
    "revenue": {"Revenue": lambda r: round(paid(r) * r[5], 6)},
    "gross and net": {
        "Gross Sales": lambda r: round(1.2 * r[3] * r[5], 6),
        "Net Sales": lambda r: round(paid(r) * r[5], 6),
    },
    "percent off": {"price": lambda r: r[3], "Discount %": lambda r: round(100 * r[4])},
    "share off": {"list price": lambda r: r[3], "discount": lambda r: r[4] or ""},
    "amount off": {
        "price": lambda r: r[3],
        "Discount Amount": lambda r: round(-r[3] * r[4] * r[5], 6),
    },
    "net price beside its discount": {"price": paid, "discount_rate": lambda r: r[4]},
    "list price and revenue": {
        "price": lambda r: r[3],
        "turnover": lambda r: round(paid(r) * r[5], 6),
    },
}
day = lambda week: START + datetime.timedelta(weeks=week)
TIMES = {
    "ISO": {"date": lambda week: f"{day(week)}"},
    "two-digit years": {"Purchase Date": lambda week: f"{day(week):%m/%d/%y}"},
    "odd header": {"when": lambda week: f"{day(week):%d.%m.%y}"},
    "ISO weeks": {"week": lambda week: f"{day(week):%G-W%V}"},
    "numbered": {"week": lambda week: f"Week {week + 1}"},
    "retail weeks": {
        "FY": lambda week: 2022 + (week > 52) + (week > 104),
        "Week": lambda week: week + 1 - 53 * (week > 52) - 52 * (week > 104),
    },
}


def labels(rows):
    return {"store": 0, "product": 1} if rows[0][0] else {"product": 1}


def long_table(rows, times, values):
    header = [*labels(rows), *times, *values]
    return [header] + [
        [*(row[place] for place in labels(rows).values())]
        + [write(row[2]) for write in times.values()]
        + [write(row) for write in values.values()]
        for row in rows
    ]


def wide_table(rng, rows, times, values):
    (write_time,) = times.values()
    periods = [write_time(week) for week in sorted({row[2] for row in rows})]
    series = {}
    for row in rows:
        series.setdefault(tuple(row[place] for place in labels(rows).values()), []).append(row)
    style = rng.choice(["rows", "joined", "periods above", "measures above"])
    if len(values) == 1:
        (write,) = values.values()
        return [[*labels(rows), *periods]] + [
            [*key, *map(write, own)] for key, own in series.items()
        ]
    if style == "rows":
        return [[*labels(rows), "measure", *periods, "Total"]] + [
            [*key, name, *map(write, own), 999]
            for key, own in series.items()
            for name, write in values.items()
        ]
    pairs = [(name, week) for name in values for week in range(len(periods))]
    if style == "periods above":
        pairs.sort(key=lambda pair: pair[1])
    body = [
        [*key, *(values[name](own[week]) for name, week in pairs)] for key, own in series.items()
    ]
    if style == "joined":
        return [[*labels(rows), *(f"{name} {periods[week]}" for name, week in pairs)], *body]
    lower, upper = zip(*((name, periods[week]) for name, week in pairs), strict=True)
    if style == "measures above":
        lower, upper = upper, lower
    upper = [
        cell if cell != before else "" for before, cell in zip(["", *upper], upper, strict=False)
    ]
    return [[""] * len(labels(rows)) + upper, [*labels(rows), *lower], *body]


def written_once(table, columns):
    """Leave a cell out where it and those to its left repeat the row above."""
    start = 1 + ("product" not in table[0])
    body = [list(row) for row in table]
    for above, row, target in zip(
        table[start:], table[start + 1 :], body[start + 1 :], strict=False
    ):
        for place in columns:
            if (
                row[place] == above[place]
                and row[: columns[0] and 1 or place] == above[: columns[0] and 1 or place]
            ):
                target[place] = ""
    return body


def as_lines(rng, rows, money):
    """Each week's units over several orders, among others that fell through."""
    table = [["Order ID", "Order Date", "Ship Date", *labels(rows), "Qty", *money, "Status"]]
    for row in rows:
        cuts = [0, *sorted(rng.sample(range(1, row[5]), 3)), row[5]]
        parts = [(high - low, "Completed") for low, high in zip(cuts, cuts[1:], strict=False)]
        for units, status in [*parts, (7, rng.choice(["Cancelled", "failed", "Refunded"]))]:
            sold = day(row[2]) + datetime.timedelta(rng.randrange(7))
            names = [row[place] for place in labels(rows).values()]
            amounts = [write([*row[:5], units]) for write in money.values()]
            late = sold + datetime.timedelta(3)
            table.append([f"A{len(table)}", f"{sold}", f"{late}", *names, units, *amounts, status])
    return table


def changes_only(rows):
    is_new = lambda before, row: row[:2] != before[:2] or paid(row) != paid(before)
    return [row for before, row in zip([[0] * 6, *rows], rows, strict=False) if is_new(before, row)]


def as_file(rng, table):
    separator = rng.choice(",;\t")
    if separator == ";":
        comma = lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) else cell
        table = [list(map(comma, row)) for row in table]
    return io.BytesIO(text(table[1:], table[0], delimiter=separator).encode())


def written(rng, rows):
    """The history as a source and options for `read_sales`, and the names of its layouts."""
    shape = rng.choice(["long", "long", "wide", "lines"])
    pricing = rng.choice([*MONEY, *["list", "on change"][: 2 - (shape != "long")] * 3])
    time = rng.choice(list(TIMES)[: -1 if shape == "wide" else None]) if shape != "lines" else "ISO"
    times, money = TIMES[time], MONEY.get(pricing, {})
    if pricing == "on change":
        changes = {id(row) for row in changes_only(rows)}
        money = {"price": lambda row: paid(row) if id(row) in changes else ""}
    values = {"units": lambda row: row[5], **money}
    if shape == "lines":
        table = as_lines(rng, rows, money)
    else:
        table = (
            long_table(rows, times, values)
            if shape == "long"
            else wide_table(rng, rows, times, values)
        )
        if rng.random() < 0.5:
            table = written_once(table, range(len(labels(rows))))
    sheets = {"Sales": table}
    if pricing == "list":
        if len(times) == 1 and rng.random() < 0.3:
            sheets["Prices"] = wide_table(rng, rows, times, {"price": paid})
        else:
            since = {"Valid From": next(iter(times.values()))} if time == "ISO" else times
            sheets["Prices"] = long_table(changes_only(rows), since, {"price": paid})
    layouts = shape, pricing, time
    if rng.random() < 0.08:
        return io.BytesIO(workbook(**sheets)), {}, layouts
    options = {"prices": as_file(rng, sheets["Prices"])} if pricing == "list" else {}
    return as_file(rng, table), options, layouts


def assert_reads_back(seed):
    rng = random.Random(seed)
    rows = true_history(rng)
    source, options, layouts = written(rng, rows)
    sales = jp.read_sales(source, **options)
    assert sales.period == "week" and sales.covariate_names == (), layouts
    assert {(one.store, one.product) for one in sales.series} == {tuple(row[:2]) for row in rows}
    for one in sales.series:
        own = [row for row in rows if row[:2] == [one.store, one.product]]
        assert one.problem is None and one.first_period == 0, layouts
        np.testing.assert_array_equal(one.units, [row[5] for row in own], str(layouts))
        # Takings are known only to the cent, which leaves the price of a few units less sure.
        np.testing.assert_allclose(one.price, list(map(paid, own)), 2e-3, err_msg=str(layouts))


@pytest.mark.parametrize("seed", range(60))
def test_any_mixture_of_layouts_gives_the_true_history(seed):
    assert_reads_back(seed)


DAYS = weeks(12)
UNITS = [["date", "store", "sku", "units"]] + [
    [day, store, "007", 10 + week] for store in "AB" for week, day in enumerate(DAYS)
]


def with_list(rows, header=("sku", "store", "from", "to", "price", "cost"), **options):
    return read(text(UNITS[1:], UNITS[0]), prices=io.StringIO(text(rows, header)), **options)


def test_a_price_list_has_stores_promotions_and_costs():
    rows = [
        [7, "", DAYS[1], "", 2, 1],
        [7, "", DAYS[4], DAYS[5], 1.5, 1],
        [7, "B", DAYS[8] - datetime.timedelta(2), "", 3, 1.25],
    ]
    sales = with_list(rows)
    first, second = sales.series
    np.testing.assert_array_equal(first.price, [np.nan, 2, 2, 2, 1.5, 1.5, *[2] * 6])
    np.testing.assert_array_equal(second.price, [*first.price[:8], 3, 3, 3, 3])
    assert second.cost[-1] == 1.25 and noted(sales, "no price for 2 rows (rows 2, 14)")


@pytest.mark.parametrize(
    "header, rows, phrase",
    [
        (["sku", "price"], [["008", 2]], 'has the products under "sku"'),
        (["sku", "price"], [["007", 2], ["007", 3]], "different prices for the same product"),
        (["sku", "colour"], [["007", "red"]], "No price column was found in the price list"),
        (["sku", "week", "price"], [["007", 1, 2]], "Write both in one way"),
        (["sku", "date", "price"], [["007", "2030-01-01", 2]], "No row of sales has a price"),
    ],
)
def test_a_price_list_that_does_not_fit_is_refused(header, rows, phrase):
    with pytest.raises(jp.InputError, match=phrase):
        with_list(rows, header)


def test_a_price_with_no_store_is_not_taken_for_the_store_above():
    rows = [[7, "B", DAYS[0], "", 3, 1], [7, "", DAYS[0], "", 2, 1], [7, "", DAYS[6], "", 2.5, 1]]
    first, second = with_list(rows).series
    assert (first.price.tolist(), second.price.tolist()) == ([2] * 6 + [2.5] * 6, [3] * 12)


def test_the_sheet_of_prices_is_found_or_asked_for():
    listing = lambda price: [["sku", "price"], ["007", price]]
    content = workbook(Old=listing(2), Sold=UNITS, New=listing(3))
    refused(content, '"Old" and "New"', "--prices")
    assert read(content, prices="new").series[0].price[0] == 3
    refused(content, "In --prices", "Cannot read Newer", '"Old" and "New"', prices="Newer")


def test_a_column_for_each_product():
    rows = [[day, 2 + week % 2, 10 + week, 5, 20] for week, day in enumerate(DAYS)]
    jam, tea = read(text(rows, ["date", "Jam price", "Jam units", "price_Tea", "units_Tea"])).series
    assert (jam.name, jam.price[1], jam.units[1], tea.name, tea.price[1]) == (
        "Jam",
        3,
        11,
        "Tea",
        5,
    )
    sheet = lambda *places: [
        ["date", "Jam", "Tea"],
        *([row[p] for p in (0, *places)] for row in rows),
    ]
    for one, other in zip(
        read(workbook(Prices=sheet(1, 3), Units=sheet(2, 4))).series, (jam, tea), strict=True
    ):
        assert (one.price == other.price).all() and (one.units == other.units).all()


def test_wide_blocks_under_titles_and_a_corner_that_names_the_periods():
    block = lambda title, value: [[title], ["item", *DAYS], ["Tea", *[value] * 12], []]
    first, *rest = block("Weekly sales", 9) + block("Prices", 2.49)
    corner = [["Price", *[2.49] * 12], ["Units", *[9] * 12]]
    for content in (text(rest, first), text(corner, ["Week", *DAYS])):
        (series,) = read(content).series
        assert (series.price.tolist(), series.units.tolist()) == ([2.49] * 12, [9] * 12)


def test_a_row_for_each_measure():
    rows = [[day, "Tea", *pair] for day in DAYS for pair in (("Price", 2.5), ("Units sold", 7))]
    (series,) = read(text(rows, ["date", "product", "metric", "value"])).series
    assert (series.price.tolist(), series.units.tolist()) == ([2.5] * 12, [7] * 12)


@pytest.mark.parametrize("by_product", [True, False])
def test_a_compact_pivot_nests_its_rows(by_product):
    outer, inner = (["Jam", "Tea"], DAYS) if by_product else (DAYS, ["Jam", "Tea"])
    rows = [row for one in outer for row in [[one, 99, 9], *([label, 5, 2] for label in inner)]]
    header = ["Row Labels", "Sum of Qty", "Average of Price"]
    sales = read(text([*rows, ["Grand Total", 999, 9]], header))
    assert [(one.name, one.units.tolist()) for one in sales.series] == [
        ("Jam", [5] * 12),
        ("Tea", [5] * 12),
    ]


def test_a_wide_frame_keeps_its_numbers_exact():
    columns = {f"{day}": [1.799, 1200 + week] for week, day in enumerate(DAYS)}
    (series,) = jp.read_sales(
        pl.DataFrame({"what": ["price", "qty"], **columns}, strict=False)
    ).series
    assert (series.price[0], series.units[-1]) == (1.799, 1211)


def test_gaps_are_not_taken_for_a_layout():
    rng = random.Random(0)
    rows = [[day, "Tea", 2 + week // 10, 5] for week, day in enumerate(weeks(80))]
    lost = [[*row[:2], "" if rng.random() < 0.5 else row[2], row[3]] for row in rows]
    content = text(lost, ["date", "product", "price", "units"])
    sales = read(content)
    assert np.isnan(sales.series[0].price).sum() == sum(row[2] == "" for row in lost)
    assert noted(sales, "--blanks repeat")
    assert np.isnan(read(content, blanks="repeat").series[0].price).sum() < 5
    unnamed = [
        [row[0], "" if rng.random() < 0.5 and i else row[1], *row[2:]] for i, row in enumerate(rows)
    ]
    refused(text(unnamed, ["date", "product", "price", "units"]), "have nothing under")


def test_a_wide_sheet_of_takings_gives_prices_for_its_own_periods_alone():
    units, price = np.arange(10, 22), np.tile([2.0, 2.5, 3.0], 4)
    takings = [*(units * price)[:5].tolist(), "", *(units * price)[6:].tolist()]
    sheets = {
        "Revenue": [["Product", *DAYS], ["Tea", *takings]],
        "Quantity": [["Product", *DAYS], ["Tea", *units.tolist()]],
    }
    (tea,) = read(workbook(**sheets)).series
    np.testing.assert_array_equal(tea.price, np.where(np.arange(12) == 5, np.nan, price))
    by_store = [["Product", "Store", *DAYS], *(["Tea", one, *units.tolist()] for one in "AB")]
    refused(workbook(**sheets | {"Quantity": by_store}), "one cell for each row of sales")
