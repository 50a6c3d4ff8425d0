"""Damage sales files at random. Each must end in a sound result or in `InputError`.

A failing input is saved in the output folder under the number that reproduces it.
"""

import collections
import datetime
import gzip
import io
import random
import sys
import time
import traceback
import warnings
import zipfile

import numpy as np
import polars as pl
import xlsxwriter
from _common import parser, print_table

import jaxprice as jp

CELLS = [
    *("", " ", "0", "-1", "1e308", "1e-320", "nan", "inf", "1,234", "1.234", "1.2.3", "(5)", "5%"),
    *("9" * 30, "٣", "²", "€", "$ -", "true", "#N/A", "Total", '"', "a\nb", "\x00", "\x1b[2J", "é"),
    *("0001-01-01", "9999-12-31", "2024-02-30", "13/13/13", "01/02/03", "2024-W53", "Q5 2024"),
    *("May", "Jan-24", "12:61", "2024-01-01 24:00+99:99", "45000", "202413", "1700000000", "W7"),
    *("date", "week", "year", "month", "price", "units", "sales", "sku", "store", "invoice", "*"),
    *("revenue", "discount", "status", "cancelled", "category", "list price", "Name", "#REF!"),
]
OPTIONS = [
    *({"period": period} for period in ("day", "week", "month", "999 years", "3 days")),
    *({"date_order": order} for order in ("dmy", "mdy", "ymd")),
    *({"product": names} for names in ("none", "promo", "sku,promo")),
    *({"covariates": names} for names in ("none", "sku", "rival_price,promo")),
    *({"rows": "lines"}, {"rows": "totals"}, {"duplicates": "drop"}, {"decimal": "comma"}),
    *({"margin": 0.3}, {"time": "cost"}, {"time": "sku,promo"}, {"encoding": "utf-16"}),
    *({"category": "promo"}, {"zone": "sku"}, {"out_of_stock": "promo"}, {"instruments": "cost"}),
    *({"revenue": "cost"}, {"discount": "cost"}, {"discount_kind": "order"}, {"units": "none"}),
    *({"where": "promo=1"}, {"where": "sku!=007"}, {"blanks": "repeat"}),
]


def sound_table(rng):
    start = datetime.datetime(2023, 12, 4)
    header, stamp = rng.choice(
        [
            ("week", lambda n: n + 1),
            ("date", lambda n: f"{start + datetime.timedelta(weeks=n):%Y-%m-%d}"),
            ("date", lambda n: f"{start + datetime.timedelta(days=n):%d/%m/%y}"),
            ("month", lambda n: f"{2020 + n // 12}-{n % 12 + 1:02}"),
            ("date", lambda n: 45_000 + 7 * n),
            ("timestamp", lambda n: start + datetime.timedelta(hours=rng.randrange(900))),
        ]
    )
    table = [[header, "sku", "price", "units", "cost", "promo", "rival_price"]]
    for sku in ["007", "Café"][: rng.randint(1, 2)]:
        for n in range(rng.choice([1, 2, 7, 25])):
            numbers = [rng.randint(100, 300) / 100, rng.randrange(40), 0.8, rng.randrange(2), 2.5]
            table.append([str(cell) for cell in (stamp(n), sku, *numbers)])
    return table


def rearranged(rng, table):
    """The table in one of the layouts that shops use, and perhaps a price list to go with it."""
    header, *rows = table
    layout = rng.choice(["long"] * 5 + ["wide", "once", "orders", "discounts", "list"])
    if layout == "wide":
        times = list(dict.fromkeys(row[0] for row in rows))
        cells = {(row[1], place, row[0]): row[place] for row in rows for place in (2, 3)}
        keys = dict.fromkeys(key[:2] for key in cells)
        wide = [[s, header[p], *(cells.get((s, p, time), "") for time in times)] for s, p in keys]
        return [["sku", "measure", *times], *wide], None
    if layout == "list":
        without = [[*row[:2], *row[3:]] for row in table]
        return without, [["from", *header[1:3]], *(row[:3] for row in rows[:: rng.randint(1, 4)])]
    for number, row in enumerate(rows):
        if layout == "once" and number % 7:
            row[1] = row[2] = ""
        elif layout == "orders":
            row[4:] = [f"#{1000 + number // 2}", rng.choice(["paid", "", "cancelled"]), "0.50"]
        elif layout == "discounts":
            row[5:] = [rng.choice(["0", "10", "25"]), f"{float(row[2]) * int(row[3]):.2f}"]
    if layout in ("orders", "discounts"):
        names = ["Name", "status", "Discount Amount"], ["cost", "discount", "revenue"]
        header[4:] = names[layout == "discounts"]
    return table, None


def damage_cells(rng, table):
    for _ in range(rng.choice([0, 1, 1, 2, 5, 20])):
        row, column = rng.randrange(len(table)), rng.randrange(len(table[0]))
        kind = rng.random()
        if kind < 0.65:
            table[row][column] = rng.choice(CELLS)
        elif kind < 0.8:
            choices = rng.sample(CELLS, rng.randint(1, 3))
            for cells in table[1:]:
                cells[column] = rng.choice(choices)
        elif kind < 0.9:
            table[0][column] = rng.choice(CELLS[-19:])
        else:
            table.insert(row, list(rng.choice(table)))


def damage_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 3, 10])):
        start = rng.randrange(len(data) + 1)
        patch = rng.choice([b"", rng.randbytes(1), rng.choice(CELLS).encode(), data[start:][:40]])
        data[start : start + rng.choice([0, 1, 1, 1, 9, len(data)])] = patch
    return bytes(data)


def as_workbook(rng, table):
    original, rewritten = io.BytesIO(), io.BytesIO()
    with xlsxwriter.Workbook(original, {"in_memory": True, "strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for number, cells in enumerate(table):
            sheet.write_row(number, 0, cells)
    # Damage inside the archive gets past the checksum, to the parser of the sheet.
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(rewritten, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            is_hit = name.startswith("xl/") and rng.random() < 0.1
            target.writestr(name, damage_bytes(rng, content) if is_hit else content)
    return rewritten.getvalue()


def as_parquet(rng, table):
    columns = {}
    for header, *cells in zip(*table, strict=True):
        column = pl.Series(cells, dtype=pl.String)
        columns[header] = column.cast(pl.Float64, strict=False) if rng.random() < 0.1 else column
    stream = io.BytesIO()
    pl.DataFrame(columns).write_parquet(stream)
    return stream.getvalue()


def as_text(rng, table):
    separator = rng.choice(",,;\t")
    text = rng.choice(["\n", "\r\n", "\r"]).join(separator.join(cells) for cells in table)
    data = text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    return gzip.compress(data, mtime=0) if rng.random() < 0.1 else data


def make_case(number):
    rng = random.Random(number)
    table, prices = rearranged(rng, sound_table(rng))
    damage_cells(rng, table)
    write = rng.choices([as_text, as_workbook, as_parquet], [30, 1, 1])[0]
    data = write(rng, table)
    if rng.random() < (0.6 if write is as_parquet else 0.2):
        data = damage_bytes(rng, data)
    if prices is not None:
        damage_cells(rng, prices)
        return data, jp.read_sales, {"prices": io.BytesIO(as_text(rng, prices))}
    if rng.random() < 0.15:
        return data, jp.read_log, {}
    return data, jp.read_sales, rng.choice(OPTIONS) if rng.random() < 0.4 else {}


def check(result):
    """What every later step relies on."""
    if isinstance(result, jp.PriceLog):
        assert (np.diff(result.time) >= 0).all() and not (result.units < 0).any()
        assert (result.price > 0).all() and (result.rival_price > 0).all()
        return
    assert any(series.problem is None for series in result.series)
    for series in result.series:
        values = np.column_stack([series.price, series.units, series.cost, series.covariates])
        assert values.shape == (len(series.times), 3 + len(result.covariate_names))
        assert not np.isinf(values).any() and np.isnan(series.units[~series.recorded]).all()
        assert series.times == result.times[series.first_period :][: len(series.times)]
        assert not (series.price <= 0).any() and not (series.units < 0).any()


def main():
    options = parser(__doc__)
    options.add_argument("--cases", type=int, help="how many inputs (default 3,000; quick 300)")
    options.add_argument("--first", type=int, default=0, help="the number of the first input")
    options = options.parse_args()
    cases = options.cases or (300 if options.quick else 3_000)
    warnings.simplefilter("error", RuntimeWarning)
    outcomes, slowest = collections.Counter(), 0.0
    for number in range(options.first, options.first + cases):
        data, reader, keywords = make_case(number)
        start = time.perf_counter()
        try:
            check(reader(io.BytesIO(data), **keywords))
            outcomes["read"] += 1
        except jp.InputError:
            outcomes["refused"] += 1
        except Exception:
            outcomes["failed"] += 1
            options.output.mkdir(parents=True, exist_ok=True)
            (options.output / f"fuzz-{number}").write_bytes(data)
            print(number, reader.__name__, keywords, traceback.format_exc(-2), file=sys.stderr)
        slowest = max(slowest, time.perf_counter() - start)
    row = [cases, *(outcomes[name] for name in ("read", "refused", "failed")), f"{slowest:.2f} s"]
    print_table(["Inputs", "Read", "Refused", "Failed", "Slowest"], [row])
    return 1 if outcomes["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
