"""Which sheet of a workbook holds what."""

from dataclasses import dataclass, field

import polars as pl

from ..._errors import InputError
from .. import _limits
from .._headers import PRICES, REVENUES, UNITS, meaning_any
from .._questions import Question, either
from .._table import ERROR_CELL, PADDING, Format, Table, as_written
from .._wording import counted, listed, option, quoted
from ..cells._periods import period_columns
from ._header_row import find_header, table_below_header


class Sheet:
    """A sheet's cells, with its header found."""

    def __init__(self, name: str, cells: pl.DataFrame, visible: bool, form: Format) -> None:
        self.name, self.cells, self.visible = name, cells, visible
        first_rows = cells.head(2 * _limits.TITLE_ROWS).select(as_written(pl.all())).rows()
        self._head = [[(cell or "").strip(PADDING) for cell in row] for row in first_rows]
        self._place, score = find_header(self._head, form.named)
        header = self._head[self._place]
        periods = period_columns(header)
        self.score = 3 if periods else min(score, 3)
        names = [*header, *(measure or "" for measure, _ in periods.values())]
        if periods or not meaning_any(names, *PRICES, *UNITS, *REVENUES):
            names += [name, *(cell for row in self._head for cell in row[:4])]
        has_prices = bool(meaning_any([*names, *name.split()], *PRICES))
        # A wide table of takings gives the prices of the units on another sheet.
        gives_prices = (
            bool(periods) and not has_prices if meaning_any(names, *REVENUES) else has_prices
        )
        self.lists_prices = gives_prices and not meaning_any(names, *UNITS)

    def table(self) -> Table:
        above, header = self._head[: self._place], self._head[self._place]
        columns = self.cells[self._place + 1 :].get_columns()
        table = table_below_header(above, header, columns, first_row=self._place + 2)
        table.captions.append(self.name)
        table.has_exact_numbers = True
        return table

    def error_note(self) -> list[str]:
        errors = self.cells.select(pl.all().str.contains(ERROR_CELL))
        counts = errors.sum().row(0)
        if not any(counts):
            return []
        column = next(place for place, count in enumerate(counts) if count)
        row = errors.to_series(column).arg_true()[0]
        return [
            f"Took {counted(sum(counts), 'error cell')} on the sheet {quoted(self.name)} as "
            f"unknown, such as {quoted(self.cells[row, column])} in row {row + 1}."
        ]


@dataclass
class Book:
    """The table to read, and the other sheets if it came from a workbook."""

    table: Table
    others: list[Sheet] = field(default_factory=list)
    read: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

    def open(self, sheet: Sheet) -> Table:
        self.read.append(sheet.name)
        self.unread.remove(sheet.name)
        return sheet.table()

    def note_sheets(self) -> None:
        if self.unread:
            self.table.notes.insert(
                0,
                f"Read the sheet{'s' * (len(self.read) > 1)} {listed(self.read)}, and not "
                f"{listed(self.unread, 'or')}. To choose, give {option('sheet')}.",
            )


def find_sheet(sheets: list[Sheet], name: object) -> Sheet | None:
    wanted = str(name).strip().casefold()
    return next((sheet for sheet in sheets if sheet.name.strip().casefold() == wanted), None)


def choose_sheet(sheets: list[Sheet], names: list[str], form: Format) -> Book:
    if form.sheet is not None:
        if (chosen := find_sheet(sheets, form.sheet)) is None:
            raise InputError(
                f"The workbook has no sheet {quoted(form.sheet)} with cells in it. Give "
                f"{option('sheet')} one of {listed((sheet.name for sheet in sheets), 'or')}."
            )
    else:
        ranks = {
            sheet: (sheet.score, sheet.lists_prices == form.lists_prices)
            for sheet in sheets
            if (sheet.visible or len(names) == 1) and sheet is not find_sheet(sheets, form.avoided)
        }
        if not ranks:
            raise InputError("The workbook is empty. Export it again, with a header and rows.")
        chosen, *tied = [sheet for sheet, rank in ranks.items() if rank == max(ranks.values())]
        if tied:
            choices = [sheet.name for sheet in (chosen, *tied)]
            if form.lists_prices:
                raise InputError(f"The sheets {listed(choices)} could each hold them. Keep one.")
            raise Question(
                f"The sheets {listed(choices)} could each hold the data. Choose one with "
                f"{option('sheet', 'NAME')}.",
                either("sheet", choices),
            )
    table = chosen.table()
    table.notes += [note for sheet in sheets for note in sheet.error_note()]
    others = [sheet for sheet in sheets if sheet is not chosen]
    return Book(table, others, [chosen.name], [name for name in names if name != chosen.name])
