"""A table of trimmed cells under unique headers, whatever format it came from."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from .._errors import InputError
from ._wording import counted, quoted

# Spaces of every width, with the invisible characters that exports leave around a value.
PADDING = " \t\r\n\x00\x1a\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
# What a spreadsheet shows for a formula that failed.
ERROR_CELL = r"^#(?:N/A|NV|GETTING_DATA|[A-Z/0_]+[!?])$"
TOTAL_WORDS = (
    r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|totaal|totale|итого|合计"
)


@dataclass(frozen=True, kw_only=True)
class Format:
    """What the user said about a file. `named` are the headers that their options mention.

    Attributes:
        lists_prices: Whether a price list is wanted, and not sales.
        avoided: A sheet that is known to hold something else.
    """

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    named: tuple[str, ...] = ()
    lists_prices: bool = False
    avoided: str | None = None


@dataclass
class Table:
    """Cells, as text or as numbers, and the notes on what has been done to them.

    Attributes:
        cells: An empty cell is null.
        row_numbers: Each row's number as a spreadsheet would show it.
        favours_point: Whether the format makes a decimal point likelier than a decimal comma.
        has_exact_numbers: Whether some cells may be spelled as `without_mark` spells them.
        is_reshaped: Whether the table was wide, or took its prices from another.
        captions: The titles above the header, and the sheet's name.
    """

    cells: pl.DataFrame
    row_numbers: Int[np.ndarray, " rows"]
    favours_point: bool = True
    notes: list[str] = field(default_factory=list)
    has_exact_numbers: bool = False
    is_reshaped: bool = False
    captions: list[str] = field(default_factory=list)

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
        if column.dtype.is_float():
            return text.str.strip_suffix(".0")
        return self._as_written(text)

    def _as_written(self, text: pl.Series) -> pl.Series:
        if not self.has_exact_numbers:
            return text
        return text.to_frame().select(as_written(pl.first())).to_series()

    def sample(self, header: str, size: int = 200) -> pl.Series:
        """The first cells of a column that are not empty, as text."""
        first = self.column(header).head(50 * size).drop_nulls().head(size)
        first = first if len(first) == size else self.column(header).drop_nulls().head(size)
        return replace(self, cells=first.to_frame()).text("cell")

    def is_empty(self, header: str) -> bool:
        return self.column(header).null_count() == len(self)

    def put(self, header: str, column: pl.Series) -> None:
        """Replace a column, or add one."""
        columns = {one.name: one for one in self.cells.get_columns()}
        self.cells = pl.DataFrame(columns | {header: column})

    def cell(self, header: str, position: Any) -> str:
        """A cell and its place, for a message."""
        value = self._as_written(self.column(header).slice(int(position), 1).cast(pl.String))[0]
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
            self.keep(~rows)

    def keep(self, rows: Bool[np.ndarray, " rows"]) -> None:
        self.cells = self.cells.filter(pl.Series(rows))
        self.row_numbers = self.row_numbers[rows]


def holds(condition: pl.Series) -> Bool[np.ndarray, " rows"]:
    """A condition as an array, false for empty cells."""
    return condition.fill_null(False).to_numpy(writable=True)


def without_mark(number: pl.Expr) -> pl.Expr:
    """Spell 1.799 as 1799e-0003, so that among text it has no decimal mark to be guessed."""
    places = number.str.extract(r"^-?\d+\.(\d+)$").str.len_chars().cast(pl.String).str.zfill(4)
    return (number.str.replace(".", "", literal=True) + "e-" + places).fill_null(number)


def as_written(text: pl.Expr) -> pl.Expr:
    """Undo `without_mark`."""
    number = text.cast(pl.Float64, strict=False).cast(pl.String).str.strip_suffix(".0")
    return pl.when(text.str.contains(r"^-?\d+e-00\d\d$")).then(number).otherwise(text).name.keep()


def cleaned_labels(written: pl.Series) -> pl.Series:
    """Names and codes in one spelling, and empty where a formula failed."""
    cleaned = written.str.normalize("NFC").str.replace_all("[\u00a0\u202f]", " ")
    # ="007" is how exports stop a spreadsheet from dropping leading zeros.
    cleaned = cleaned.str.replace(r'^="(.+)"$', "$1")
    return cleaned.set(cleaned.str.contains(ERROR_CELL).fill_null(False), None)


def is_few(count: Any, total: Any, share: float = 0.05) -> Any:
    """Whether some faults are slips, which cost their own rows, and not a pattern."""
    return (count <= np.maximum(2, share * total)) & (4 * count <= total)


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
