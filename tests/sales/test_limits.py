import gzip
import io
import tracemalloc
from pathlib import Path

import pytest
import xlsxwriter

import jaxprice as jp
from jaxprice.sales import _limits
from tests.sales.helpers import HEADER, read, refused, shop, text, weeks, workbook


@pytest.mark.parametrize(
    "name, limit, phrase",
    [
        ("BYTES", 900, "900 bytes"),
        ("ROWS", 30, "30 rows"),
        ("COLUMNS", 5, "5 columns"),
        ("CELLS", 200, "200 cells"),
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
