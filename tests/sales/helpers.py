import csv
import datetime
import io

import numpy as np
import pytest
import xlsxwriter

import jaxprice as jp

HEADER = ["date", "product", "price", "units", "cost", "promo"]
MONDAY = datetime.date(2023, 11, 6)


def weeks(count, start=MONDAY):
    return [start + datetime.timedelta(weeks=week) for week in range(count)]


def shop(times=None, products=("007", "Café crème")):
    """The rows of a clean table under `HEADER`."""
    random = np.random.default_rng(0)
    return [
        [
            time,
            product,
            int(random.integers(150, 300)) / 100,
            int(random.integers(500, 3000)),
            1.25,
            int(random.integers(2)),
        ]
        for product in products
        for time in (weeks(20) if times is None else times)
    ]


def text(rows, header=HEADER, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **{"lineterminator": "\n", **dialect}).writerows([header, *rows])
    return stream.getvalue()


def changed(rows, column, change):
    place = HEADER.index(column)
    return [[*row[:place], change(row[place]), *row[place + 1 :]] for row in rows]


def workbook(**sheets):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True, "default_date_format": "d/m/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return stream.getvalue()


def read(content, **options):
    """Read text, bytes, or rows under `HEADER`."""
    content = text(content) if isinstance(content, list) else content
    content = content.encode() if isinstance(content, str) else content
    return jp.read_sales(io.BytesIO(content), **options)


def refused(content, *phrases, **options):
    with pytest.raises(jp.InputError) as caught:
        read(content, **options)
    for phrase in phrases:
        assert phrase in str(caught.value)


def noted(sales, phrase):
    return any(phrase in note for note in sales.notes)


def assert_holds(sales, rows, times=True):
    """Check sales against rows under `HEADER`, which are sorted by product and time."""
    found = [
        [str(one.times[i]), one.name, one.price[i], one.units[i], one.cost[i], *one.covariates[i]]
        for one in sales.series
        for i in np.flatnonzero(one.recorded)
    ]
    expected = [[str(row[0]), *row[1:]] for row in rows]
    start = 0 if times else 1
    assert [row[start:] for row in found] == [row[start:] for row in expected]
    assert [one.problem for one in sales.series] == [None] * len(sales.series)
