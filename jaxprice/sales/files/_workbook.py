"""An xlsx workbook to a table."""

import io
import re
import zipfile

import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import PADDING, Format, Table, find_header, table_below_header
from .._wording import listed, option, quoted

_FAR_COLUMN = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{2,})\d+"[^>]*(?<!/)>')
_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d{1,12})"[^>]*(?<!/)>')
# As text, the parser gives a number only nine decimals.
_ROUNDED = r"^-?\d+\.\d{7,9}$"
_IMPOSSIBLE_CELL = re.compile(rb' r="[A-Z]*(?:\d{8}|[2-9]\d{6})')


def read_workbook(data: bytes, form: Format) -> Table:
    import fastexcel

    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in archive.namelist():
        if "worksheets/" in member and member.endswith(".xml"):
            _require_compact(archive.read(member))
    workbook = fastexcel.read_excel(data)
    names = workbook.sheet_names
    if form.sheet is not None:
        wanted = str(form.sheet).strip().casefold()
        names = [name for name in names if name.strip().casefold() == wanted]
        if not names:
            raise InputError(
                f"The workbook has no sheet {quoted(form.sheet)}. Give {option('sheet')} one of "
                f"{listed(workbook.sheet_names, 'or')}."
            )

    tables: dict[str, tuple[int, list[list[str]], int, pl.DataFrame]] = {}
    for name in names:
        # Text keeps the leading zeros of codes, and lets title rows share a column with numbers.
        sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        if sheet.height and (sheet.visible == "visible" or len(names) == 1):
            _limits.require_shape(sheet.height, sheet.width)
            cells = sheet.to_polars()
            first_rows = cells.head(2 * _limits.TITLE_ROWS).rows()
            head = [[(cell or "").strip(PADDING) for cell in row] for row in first_rows]
            place, score = find_header(head, form.named)
            tables[name] = (min(score, 3), head, place, cells)
    if not tables:
        raise InputError("The workbook is empty. Export it again, with a header and rows.")
    best = max(score for score, *_ in tables.values())
    chosen, *others = [name for name, (score, *_) in tables.items() if score == best]
    if others:
        raise InputError(
            f"The sheets {listed([chosen, *others])} could each hold the data. Choose one with "
            f"{option('sheet', 'NAME')}."
        )
    _, head, place, cells = tables[chosen]
    columns = cells[place + 1 :].get_columns()
    rounded = [column.str.contains(_ROUNDED).fill_null(False) for column in columns]
    if any(mask.any() for mask in rounded):
        sheet = workbook.load_sheet(chosen, header_row=None, skip_rows=0, dtypes="float")
        numbers = sheet.to_polars()[place + 1 :].cast(pl.String).get_columns()
        columns = [
            exact.zip_with(mask & exact.is_not_null(), column)
            for exact, mask, column in zip(numbers, rounded, columns, strict=True)
        ]
    table = table_below_header(head[:place], head[place], columns)
    if unread := [name for name in workbook.sheet_names if name != chosen]:
        table.notes.insert(0, f"Read the sheet {quoted(chosen)}, and not {listed(unread, 'or')}.")
    return table


def _require_compact(sheet: bytes) -> None:
    """Refuse a sheet whose used range is too large: the parser allocates every cell of it."""
    columns = 26
    for letters in set(_FAR_COLUMN.findall(sheet)):
        digits = enumerate(reversed(letters[:6]))
        columns = max(columns, sum((letter - 64) * 26**power for power, letter in digits))
    rows = max(map(int, _ROW.findall(sheet)), default=0) if columns > 26 else 0
    if rows * columns > _limits.CELLS or columns > 16_384 or _IMPOSSIBLE_CELL.search(sheet):
        raise InputError(
            f"A sheet's used range is past the limit of {_limits.CELLS:,} cells. Delete any stray "
            "cells far from the table, or save the sheet as CSV."
        )
