"""A table of trimmed cells under unique headers, whatever format it came from."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from .._errors import InputError
from . import _limits
from ._headers import header_score
from ._wording import counted, quoted

# Spaces of every width, with the invisible characters that exports leave around a value.
PADDING = " \t\r\n\x00\x1a\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
# What a spreadsheet shows for a formula that failed.
ERROR_CELL = r"^#(?:N/A|NV|GETTING_DATA|[A-Z/0_]+[!?])$"


@dataclass(frozen=True, kw_only=True)
class Format:
    """What the user said about a file. `named` are the headers that their options mention."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    named: tuple[str, ...] = ()


@dataclass
class Table:
    """Cells, as text or as numbers, and the notes on what has been done to them.

    Attributes:
        cells: An empty cell is null.
        row_numbers: Each row's number as a spreadsheet would show it.
        favours_point: Whether the format makes a decimal point likelier than a decimal comma.
    """

    cells: pl.DataFrame
    row_numbers: Int[np.ndarray, " rows"]
    favours_point: bool = True
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def headers(self) -> list[str]:
        return self.cells.columns

    def column(self, header: str) -> pl.Series:
        # Series methods run as expressions, in which a name such as "*" or "^a$" is a pattern.
        return self.cells.get_column(header).alias("cell")

    def text(self, header: str) -> pl.Series:
        """A column as text, with whole numbers written without a fraction."""
        column = self.column(header)
        text = column.cast(pl.String)
        return text.str.strip_suffix(".0") if column.dtype.is_float() else text

    def cell(self, header: str, position: Any) -> str:
        """A cell and its place, for a message."""
        value = self.column(header)[int(position)]
        return f"{quoted(value)} (row {self.row_numbers[position]}, column {quoted(header)})"

    def where(self, positions: Int[np.ndarray, " some"]) -> str:
        """The first few of some rows, for a message."""
        numbers = ", ".join(map(str, self.row_numbers[positions[:3]]))
        return f"row{'s' * (len(positions) > 1)} {numbers}{', ...' * (len(positions) > 3)}"

    def note_left_out(self, positions: Int[np.ndarray, " some"], noun: str, why: str = "") -> None:
        if len(positions):
            what = f"{counted(len(positions), noun)} {why}".strip()
            self.notes.append(f"Left out {what} ({self.where(positions)}).")

    def leave_out(self, rows: Bool[np.ndarray, " rows"], noun: str, why: str = "") -> None:
        """Remove rows, and count them in the notes."""
        if rows.any():
            self.note_left_out(np.flatnonzero(rows), noun, why)
            self.cells = self.cells.filter(pl.Series(~rows))
            self.row_numbers = self.row_numbers[~rows]


def holds(condition: pl.Series) -> Bool[np.ndarray, " rows"]:
    """A condition as an array, false for empty cells."""
    return condition.fill_null(False).to_numpy(writable=True)


def find_header(rows: Sequence[Sequence[str]], named: Sequence[str]) -> tuple[int, int]:
    """The place of the header among a file's first rows, and how many roles it fills."""
    best, best_score = 0, 0
    filled = [sum(map(bool, row)) for row in rows]
    for place, row in enumerate(rows[: _limits.TITLE_ROWS + 1]):
        if filled[place] > best_score:
            score = header_score(row[: _limits.COLUMNS], named)
            if score > best_score:
                best, best_score = place, score
    if best_score < 2 and rows:
        # No row speaks for itself, so take the first that is about as wide as the data.
        usual = sorted(filled)[len(filled) * 3 // 4]
        best = next(place for place, count in enumerate(filled) if count >= 0.7 * usual)
    return best, best_score


def table_below_header(
    above: Sequence[Sequence[str]], header: Sequence[str], columns: Sequence[pl.Series]
) -> Table:
    """The table whose header follows the rows `above`."""
    if above and sum(map(bool, above[-1])) > 1:
        # In a header two rows deep, a cell merged over both keeps its text in the upper row.
        upper = [*above[-1], *[""] * len(header)]
        header = [cell or upper[place] for place, cell in enumerate(header)]
    table = make_table(header, columns, first_row=len(above) + 2)
    if titles := sum(any(row) for row in above):
        table.notes.insert(0, f"Left out {counted(titles, 'title row')} above the header.")
    return table


def make_table(headers: Sequence[str], columns: Sequence[pl.Series], first_row: int) -> Table:
    """Trim the cells, name every column once, and remove empty rows and repeated headers."""
    cells: dict[str, pl.Series] = {}
    repeats = []
    for place, (header, column) in enumerate(zip(headers, columns, strict=True)):
        header = " ".join(unicodedata.normalize("NFC", header.strip(PADDING)).split())
        column = column.alias("cell")
        if column.dtype == pl.String:
            column = column.str.strip_chars(PADDING)
            column = column.set(column == "", None)
            if header:
                repeats.append(holds(column == header))
        if not header and column.null_count() == len(column):
            continue
        name = header = header or f"column {place + 1}"
        copy = 1
        while name in cells:
            copy += 1
            name = f"{header} ({copy})"
        cells[name] = column
    rows = len(columns[0]) if cells else 0
    table = Table(pl.DataFrame(cells), np.arange(first_row, first_row + rows))
    if len(repeats) > 1:
        table.leave_out(2 * np.sum(repeats, axis=0) > len(repeats), "repeated header row")
    empty = np.ones(len(table), bool)
    for header in table.headers:
        empty &= holds(table.column(header).is_null())
    table.leave_out(empty, "empty row")
    if not len(table):
        raise InputError("The file has no rows of data. Export it again, with a header and rows.")
    return table
