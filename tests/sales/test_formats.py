import csv
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxprice as jp
from tests.sales.helpers import (
    HEADER,
    assert_holds,
    changed,
    noted,
    read,
    refused,
    shop,
    text,
    workbook,
)

ROWS = shop()
CLEAN = text(ROWS)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def parquet():
    stream = io.BytesIO()
    pl.DataFrame(ROWS, schema=HEADER, orient="row").write_parquet(stream)
    return stream.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252")},
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "separate accents": CLEAN.replace("é", "e\u0301", 5),
    "no-break space": CLEAN.replace("é c", "é\u00a0c", 5),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": CLEAN.replace("\n", "\r\n", 7),
    "no last line end": CLEAN.rstrip(),
    **{repr(mark): text(ROWS, delimiter=mark) for mark in ";\t|"},
    "sep line": "sep=^\n" + text(ROWS, delimiter="^"),
    "all quoted": text(ROWS, quoting=csv.QUOTE_ALL),
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": text(ROWS, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "titles": 'Sales, by week; "all" stores\nDate:,2024-05-01\n\n' + CLEAN,
    "group names": ",,Money,Counts,,\n" + CLEAN,
    "row of units": text([["", "", "EUR", "pcs", "EUR", ""], *ROWS]),
    "empty rows": text([*ROWS[:3], [], [""] * 6, ["  "], *ROWS[3:], [""] * 6]),
    "totals": text([*ROWS, ["Total", "", 91.5, 70_000, 50, 20]]),
    "subtotals": text([*ROWS[:20], ["", "007 Total", "", 9, "", ""], *ROWS[20:]]),
    "unlabelled totals": text([*ROWS, ["", "", "", 70_000, "", ""]]),
    "footnote": CLEAN + "\nPrinted 2024-05-01\n",
    "header repeated": text([*ROWS[:20], HEADER, *ROWS[20:]]),
    "index column": text([[i, *row] for i, row in enumerate(ROWS)], ["", *HEADER]),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": text([[*row, ""] for row in ROWS]),
    "reversed": text([row[::-1] for row in ROWS[::-1]], HEADER[::-1]),
    "protected codes": text(changed(ROWS, "product", '="{}"'.format)),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "zip": zipped(sales=CLEAN),
    "parquet": parquet(),
    "xlsx": workbook(Sales=[HEADER, *ROWS]),
    "xlsx with titles and notes": workbook(
        Notes=[["About", "this"]],
        Sales=[["Report"], [], *([None, *row] for row in [HEADER, *ROWS, ["Total", "", "", 9]])],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_table(form):
    assert_holds(read(FORMS[form]), ROWS)


@pytest.mark.parametrize(
    "form, note",
    [
        ("titles", "2 title rows"),
        ("totals", "1 totals row (row 42)"),
        ("empty rows", "4 empty rows (rows 5, 6, 7"),
        ("unlabelled totals", "1 row with no time (row 42)"),
        ("cp1252", 'cp1252, which gives "Café crème"'),
        ("xlsx with titles and notes", "1 totals row (row 44)"),
    ],
)
def test_what_was_done_is_noted(form, note):
    assert noted(read(FORMS[form]), note)


@pytest.mark.parametrize(
    "encoding, name",
    [
        ("cp1251", "Молоко пастеризованное"),
        ("cp1250", "Żółty ser łagodny"),
        ("cp1253", "Ελαιόλαδο παρθένο"),
        ("cp1254", "Ayçiçek yağı"),
        ("cp932", "緑茶ボトル"),
        ("mac_roman", "Café crème"),
    ],
)
def test_other_code_pages_are_read_rightly_or_asked_about(encoding, name):
    rows = shop(products=[name])
    content = text(rows).encode(encoding)
    assert_holds(read(content, encoding=encoding), rows)
    try:
        assert_holds(read(content), rows)
    except jp.InputError as error:
        assert "--encoding" in str(error)


def test_quotation_marks_and_separators_in_names():
    rows = shop(products=['12" pizza', "a,b;c", "two\nlines"])
    assert_holds(read(rows), rows)
    assert_holds(read(text(rows).replace('"12"" pizza"', '12" pizza')), rows)


def test_paths_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "sales [1]*.xlsx"
    path.write_text(CLEAN, encoding="utf-8")
    assert_holds(jp.read_sales(path), ROWS)
    assert_holds(jp.read_sales(io.StringIO(CLEAN)), ROWS)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert_holds(jp.read_sales("-"), ROWS)
    for unreadable in (tmp_path, tmp_path / "absent.csv", 3):
        with pytest.raises(jp.InputError, match="Cannot read"):
            jp.read_sales(unreadable)


def test_data_frames():
    frame = pd.DataFrame(ROWS, columns=HEADER)
    typed = frame.astype(
        {"date": "datetime64[ns]", "product": "category", "price": "float32", "units": "Int64"}
    ).astype({"promo": bool})
    for source in (
        frame,
        typed,
        typed.set_index(["product", "date"]),
        typed.set_index("date").rename_axis(None).tz_localize("Asia/Tokyo"),
        typed.assign(date=typed["date"].dt.to_period("W")),
        frame.to_dict("list"),
        pl.DataFrame(ROWS, schema=HEADER, orient="row").lazy(),
        pl.DataFrame(ROWS, schema=HEADER, orient="row").with_columns(
            pl.col("date").cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
            pl.col("price").cast(pl.Decimal(9, 2)),
            pl.col("promo").cast(pl.Boolean),
            tags=[1, 2],
        ),
    ):
        assert_holds(jp.read_sales(source), ROWS)
    typed.loc[3, "units"] = pd.NA
    assert np.isnan(jp.read_sales(typed).series[0].units[3])


def test_reading_needs_neither_jax_nor_pyarrow():
    script = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "import io, jaxprice as jp, pandas as pd\n"
        "frame = pd.DataFrame({'week': [1, 2], 'sku': 'a', 'price': 1.5, 'units': [3, 4]})\n"
        "assert jp.read_sales(frame).series[0].units.tolist() == [3, 4]\n"
        "assert len(jp.read_sales('-').series) == 2 and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], input=FORMS["xlsx"], check=True)


def test_a_workbook_keeps_every_digit():
    rows = changed(ROWS, "price", lambda price: float(f"{price / 3:.14f}"))
    assert_holds(read(workbook(Sales=[["Title"], [], HEADER, *rows])), rows)


def test_two_sheets_of_sales_need_a_choice():
    content = workbook(North=[HEADER, *ROWS[:20]], South=[HEADER, *ROWS[20:]])
    refused(content, '"North" and "South"', "--sheet")
    refused(content, "no sheet", sheet="West")
    assert_holds(read(content, sheet="south"), ROWS[20:])


@pytest.mark.parametrize(
    "content, phrase",
    [
        ("", "empty"),
        (text([]), "no rows"),
        ("just some words\n", "No columns"),
        (bytes(range(256)) * 9, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls"),
        (FORMS["gzip"][:-20], "damaged"),
        (FORMS["xlsx"][:-200], "damaged"),
        (FORMS["parquet"][:-20], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "Unpack"),
        (CLEAN.replace(",1.25", ",1,25", 3), "Row 2 has 7 cells"),
        (CLEAN.replace(",1.25", "", 3).replace(",1.25", ",1,25", 3), "Row 5 has 7 cells"),
        (CLEAN.replace(",007", ',"007'), "quotation mark in row 2"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_broken_files_are_refused(content, phrase):
    refused(content, phrase)


@pytest.mark.parametrize(
    "sound, broken, phrase", [(",1.25", ",1,25", "has 7 cells"), (",007", ',"007', "never closed")]
)
def test_one_broken_row_costs_only_itself(sound, broken, phrase):
    sales = read(CLEAN.replace(sound, broken, 1))
    assert_holds(sales, ROWS[1:])
    assert noted(sales, "1 row out of shape (row 2)") and noted(sales, phrase)


def test_a_numeric_cell_has_no_decimal_mark_to_guess():
    rows = [[*row[:2], 1.799, *row[3:], "0,5"] for row in ROWS]
    rows[0][2], rows[1][3] = "1,85", "2.100"
    expected = [row[:6] for row in rows]
    expected[0][2], expected[1][3] = 1.85, 2100
    content = workbook(Sales=[[*HEADER, "size"], *rows])
    assert_holds(read(content, decimal="comma"), expected)
    assert_holds(read(content), expected)
    sizes = workbook(Sales=[HEADER, *shop(products=[0.5, "big"])])
    assert [one.name for one in read(sizes).series] == ["0.5", "big"]


def test_error_cells_on_any_sheet_are_unknown_and_counted():
    rows = [list(row) for row in ROWS]
    rows[0][1], rows[1][0], rows[2][2], rows[3][3], rows[4][4] = range(9001, 9006)
    source = zipfile.ZipFile(io.BytesIO(workbook(Sales=[HEADER, *rows], Other=[["a"], [9006]])))
    members = {name: source.read(name) for name in source.namelist()}
    errors = ["#REF!", "#VALUE!", "#SPILL!", "#N/A", "#GETTING_DATA", "#CALC!"]
    for code, error in enumerate(errors, 9001):
        for name, xml in members.items():
            members[name] = xml.replace(b"><v>%d<" % code, f' t="e"><v>{error}<'.encode())
    sales = read(zipped(**members))
    first, _ = sales.series
    assert (
        len(first.times) == 18 and np.isnan([first.price[0], first.units[1], first.cost[2]]).all()
    )
    assert noted(sales, '5 error cells on the sheet "Sales"')
    assert noted(sales, '1 error cell on the sheet "Other"')


def test_a_file_that_aborts_its_parser_is_refused():
    source = zipfile.ZipFile(io.BytesIO(FORMS["xlsx"]))
    members = {name: source.read(name) for name in source.namelist()}
    strings = "xl/sharedStrings.xml"
    members[strings] = members[strings].replace(b'uniqueCount="', b'uniqueCount="9999999999999')
    refused(zipped(**members), "damaged")


def test_a_row_cut_off_at_the_end_is_not_trusted():
    sales = read(CLEAN[: CLEAN.rindex(",1.25") - 1])
    assert_holds(sales, ROWS[:-1])
    assert noted(sales, "breaks off")


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"separator": "::"},
        {"decimal": "dash"},
        {"date_order": "ydm"},
        {"period": "0 weeks"},
        {"sheet": "Sales"},
        {"rows": "some"},
        {"duplicates": "sum"},
        {"cost": -1},
        {"cost": float("nan")},
        {"margin": 30},
        {"margin": 0.3, "cost": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    refused(CLEAN, "--" + next(iter(option)).replace("_", "-"), **option)
