"""An xlsx workbook to the cells of its sheets, as text."""

import io
import re
import zipfile
from typing import Any

import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import without_mark

_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=)(["'])e\2""")
_FAR_COLUMN = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{2,})\d+"[^>]*(?<!/)>')
_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d{1,12})"[^>]*(?<!/)>')
# As text, the parser gives a number only nine decimals.
_ROUNDED = r"^-?\d+\.\d{7,9}$"
_IMPOSSIBLE_CELL = re.compile(rb' r="[A-Z]*(?:\d{8}|[2-9]\d{6})')


def read_workbook(data: bytes) -> tuple[list[str], list[tuple[str, pl.DataFrame, bool]]]:
    """Every sheet's name; and for those with cells, the name, the cells and whether it shows."""
    import fastexcel

    workbook, sheets = fastexcel.read_excel(_with_errors_as_text(data)), []
    for name in workbook.sheet_names:
        # Text keeps the leading zeros of codes, and lets title rows share a column with numbers.
        sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        if sheet.height:
            _limits.require_shape(sheet.height, sheet.width)
            cells = _with_exact_numbers(workbook, name, sheet.to_polars())
            sheets.append((name, cells, sheet.visible == "visible"))
    return workbook.sheet_names, sheets


def _with_errors_as_text(data: bytes) -> bytes:
    """The parser empties the error cells that it knows, and refuses a workbook for any other."""
    archive, mended = zipfile.ZipFile(io.BytesIO(data)), {}
    for member in archive.namelist():
        if "worksheets/" in member and member.endswith(".xml"):
            sheet = archive.read(member)
            _require_compact(sheet)
            if b't="e"' in sheet or b"t='e'" in sheet:
                mended[member] = _ERROR_TYPE.sub(rb'\1"str"', sheet)
    if not mended:
        return data
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for member in dict.fromkeys(archive.namelist()):
            target.writestr(member, mended.get(member) or archive.read(member))
    return stream.getvalue()


def _with_exact_numbers(workbook: Any, name: str, cells: pl.DataFrame) -> pl.DataFrame:
    def load(dtype: str) -> pl.DataFrame:
        return workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()

    def matching(pattern: str) -> list[str]:
        found = cells.select(pl.all().str.contains(pattern).any())
        return [column.name for column in found.get_columns() if column[0]]

    if not (fractional := matching(r"^-?\d+\.\d+$")):
        return cells
    # The parser turns a number into a truth value, but not text that looks like a number.
    truths = load("boolean")
    if rounded := matching(_ROUNDED):
        exact = load("float")
        cells = cells.with_columns(
            pl.when(pl.col(one).str.contains(_ROUNDED) & truths[one].is_not_null())
            .then(exact[one].cast(pl.String))
            .otherwise(pl.col(one))
            for one in rounded
        )
    return cells.with_columns(
        pl.when(truths[one].is_not_null()).then(without_mark(pl.col(one))).otherwise(pl.col(one))
        for one in fractional
    )


def _require_compact(sheet: bytes) -> None:
    """Refuse a sheet whose used range is too large: the parser allocates every cell of it."""
    columns = 26
    for letters in set(_FAR_COLUMN.findall(sheet)):
        digits = enumerate(reversed(letters[:6]))
        columns = max(columns, sum((letter - 64) * 26**power for power, letter in digits))
    rows = max(map(int, _ROW.findall(sheet)), default=0) if columns > 26 else 0
    if rows * columns > _limits.HELD_CELLS or columns > 16_384 or _IMPOSSIBLE_CELL.search(sheet):
        raise InputError(
            f"A sheet's used range is past the limit of {_limits.HELD_CELLS:,} cells. Delete any "
            "stray cells far from the table, or save the sheet as CSV."
        )
