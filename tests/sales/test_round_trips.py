"""Any table, written in any mixture of the usual forms, reads back the same."""

import csv
import datetime
import gzip
import io

import polars as pl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxprice as jp
from tests.sales.helpers import assert_holds, read, text, workbook

SEEDED = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
HEADERS = st.tuples(
    st.sampled_from(["date", "Week Ending", "Datum"]),
    st.sampled_from(["product", "SKU", "item"]),
    st.sampled_from(["price", "Unit Price", "AveragePrice"]),
    st.sampled_from(["units", "qty", "Quantity", "volume"]),
    st.sampled_from(["cost", "unit_cost"]),
    st.sampled_from(["promo", "Display"]),
)
NAMES = st.text('0071abZ ,;"é-', min_size=1, max_size=8).map(str.strip).filter(bool)
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT08:15"]


@st.composite
def tables(draw):
    random = draw(st.randoms(use_true_random=True))
    start = draw(st.dates(datetime.date(1980, 1, 1), datetime.date(2040, 1, 1)))
    step = draw(st.sampled_from([1, 7, 14]))
    rows = []
    for name in sorted(draw(st.sets(NAMES, min_size=1, max_size=3))):
        absent = draw(st.sets(st.integers(16, 24), max_size=5))
        for period in sorted(set(range(26)) - absent):
            day = start + datetime.timedelta(step * period)
            price = random.randint(50, 250_000) / 100
            units = random.choice([0, random.randint(1, 999), random.randint(1, 2_000_000)])
            rows.append([day, name, price, units, random.randint(1, 49) / 100, period % 3 // 2])
    return rows


def untidy(draw, header, rows):
    """The same table, reordered and with rows and a column that hold no data."""
    order = draw(st.permutations(range(6)))
    rows = list(rows)
    draw(st.randoms(use_true_random=True)).shuffle(rows)
    if draw(st.booleans()):
        rows.append(["Total", "", "", 12345, "", ""])
    case = draw(st.sampled_from([str, str.upper, str.lower, " {} ".format]))
    lines = [[line[place] for place in order] for line in [list(map(case, header)), *rows]]
    if draw(st.booleans()):
        lines = [[number or "", *line] for number, line in enumerate(lines)]
    if draw(st.booleans()):
        lines.insert(draw(st.integers(1, len(lines))), [])
    return draw(st.sampled_from([[], [["Sales report"], []]])) + lines


@SEEDED
@given(tables(), HEADERS, st.data())
def test_text_files(rows, header, data):
    draw = data.draw
    choose = lambda *choices: draw(st.sampled_from(choices))
    marks = str.maketrans(",.", choose(",.", ".,", " ,", "'."))
    grouping, money = choose("", ","), choose("{}", "${}", "{} €", "EUR {}")
    flags, pattern = choose("01", ("no", "yes"), ("FALSE", "TRUE")), choose(*DATES)
    cells = [
        [
            f"{day:{pattern}}",
            name,
            money.format(f"{price:{grouping}.2f}".translate(marks)),
            f"{units:{grouping}d}".translate(marks),
            money.format(f"{cost:.2f}".translate(marks)),
            flags[promo],
        ]
        for day, name, price, units, cost, promo in rows
    ]
    first, *rest = untidy(draw, header, cells)
    separator = choose(*",;\t")
    content = choose("", f"sep={separator}\r\n") + text(
        rest,
        first,
        delimiter=separator,
        lineterminator=choose("\n", "\r\n", "\r"),
        quoting=choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    encoded = content.encode(choose("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    assert_holds(read(choose(bytes, gzip.compress)(encoded)), rows)


@settings(SEEDED, max_examples=10)
@given(tables(), HEADERS, st.data())
def test_workbooks(rows, header, data):
    assert_holds(read(workbook(Sales=untidy(data.draw, header, rows))), rows)


@settings(SEEDED, max_examples=10)
@given(tables(), HEADERS)
def test_frames_and_parquet(rows, header):
    frame = pl.DataFrame(rows, schema=list(header), orient="row").sample(
        fraction=1, shuffle=True, seed=0
    )
    stream = io.BytesIO()
    frame.write_parquet(stream)
    assert_holds(jp.read_sales(frame), rows)
    assert_holds(read(stream.getvalue()), rows)
