import dataclasses
import gzip
import io
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import jaxprice as jp
from jaxprice.sales import _limits, _parts
from jaxprice.sales.files import _blocks
from tests.sales.helpers import HEADER, noted, read, refused, shop, text, weeks, workbook


@pytest.mark.parametrize(
    "name, limit, phrase",
    [
        ("BYTES", 900, "900 bytes"),
        ("ROWS", 30, "30 rows"),
        ("COLUMNS", 5, "5 columns"),
        ("SERIES", 1, "1 series"),
        ("PERIODS", 19, "19 periods"),
        ("CALENDAR", 19, "19 periods from first to last"),
        ("COVARIATES", 0, "0 covariates"),
    ],
)
def test_each_limit_is_enforced_and_documented(name, limit, phrase, monkeypatch):
    manual = Path(__file__).parents[2] / "docs" / "sales-files.md"
    assert f"| {getattr(_limits, name):,} |" in manual.read_text(encoding="utf-8")
    monkeypatch.setattr(_limits, name, limit)
    refused(shop(), f"limit of {phrase}")


@pytest.fixture
def in_parts(monkeypatch):
    """Shrink what is held at once, so that a small file is read as a huge one is."""

    def shrink():
        monkeypatch.setattr(_limits, "HELD_ROWS", 400)
        monkeypatch.setattr(_limits, "HELD_BYTES", 15_000)
        monkeypatch.setattr(_blocks, "BLOCK_BYTES", 5_000)
        monkeypatch.setattr(_blocks, "BLOCK_ROWS", 350)
        monkeypatch.setattr(_parts, "PART_CELLS", 1_000)

    return shrink


def chain():
    """Products that start at different times, with a few rows that must be counted."""
    names = [f"product {number}" for number in range(18)] + ['two\nlines, "quoted"', "Café"]
    rows = [row for start, name in enumerate(names) for row in shop(weeks(45)[start:], [name])]
    rows.sort(key=lambda row: row[0])
    for place in (100, 300, 600):
        rows[place][3] = -1
    return rows


def as_parquet(rows):
    stream = io.BytesIO()
    pl.DataFrame(rows, schema=HEADER, orient="row").write_parquet(stream)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: io.BytesIO(("Report\n" + text(rows, lineterminator="\r\n")).encode("cp1252")),
        lambda rows: io.BytesIO(gzip.compress(text(rows).encode("utf-16"))),
        lambda rows: io.StringIO(text(rows, delimiter=";")),
        lambda rows: pd.DataFrame(rows, columns=HEADER),
        lambda rows: pl.LazyFrame(rows, schema=HEADER, orient="row"),
        as_parquet,
    ],
)
def test_a_file_too_large_to_hold_gives_the_same_in_parts(write, in_parts):
    rows = chain()
    options = {"where": "product!=product 3", "margin": 0.3}
    whole = jp.read_sales(write(rows), **options)
    in_parts()
    parts = jp.read_sales(write(rows), **options)
    np.testing.assert_equal(
        dataclasses.asdict(dataclasses.replace(parts, notes=())),
        dataclasses.asdict(dataclasses.replace(whole, notes=())),
    )
    assert noted(parts, "42 rows by --where") and noted(parts, "Left out 3 rows with negative")


def test_a_large_file_keeps_its_row_numbers_and_takes_a_price_list(in_parts):
    rows = chain()
    listing = text([row[:3] for row in rows[:380]], HEADER[:3])
    rows[500][3] = "many"
    in_parts()
    sales = read(
        text([[*row[:2], row[3]] for row in rows], ["date", "product", "units"]),
        prices=io.StringIO(listing),
    )
    assert noted(sales, '"many" (row 502') and len(sales.series) == 20
    assert sales.series[0].price[0] == next(row[2] for row in rows if row[1] == "Café")


def test_what_cannot_be_read_in_parts_is_refused(in_parts, monkeypatch):
    rows = sorted(chain(), key=lambda row: row[1])
    in_parts()
    once = [
        [row[0], "" if row[1] == above[1] else row[1], *row[2:]]
        for above, row in zip([[0, 0], *rows], rows, strict=False)
    ]
    refused(once, "on every row")
    refused(rows, "--product", product="none")
    refused(workbook(Sales=[HEADER, *rows]), "limit of 15,000 bytes", "for its kind")
    monkeypatch.setattr(_limits, "CELLS", 2_000)
    refused(rows, "2,000 cells")
    monkeypatch.setattr(_limits, "ROWS", 500)
    refused(gzip.compress(text(rows).encode()), "limit of 500 rows")


def test_a_file_too_large_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(_limits.BYTES + 1)
    tracemalloc.start()
    with pytest.raises(jp.InputError, match="limit"):
        jp.read_sales(tmp_path / "huge.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_the_decompressed_size_is_limited(monkeypatch):
    monkeypatch.setattr(_limits, "BYTES", 10_000)
    refused(gzip.compress(text(shop() * 20).encode()), "once decompressed")
    refused(workbook(Sales=[HEADER, *shop()]), "once decompressed")


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused():
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        sheet.write("ZZ100000", "stray")
    refused(stream.getvalue(), "used range")


def test_one_series_past_the_limit_leaves_the_others_alone(monkeypatch):
    monkeypatch.setattr(_limits, "PERIODS", 25)
    long, short = read(shop(weeks(60), ["long"]) + shop(weeks(20), ["short"])).series
    assert "limit of 25 periods" in long.problem and len(long.times) == 25
    assert short.problem is None and len(short.times) == 20
