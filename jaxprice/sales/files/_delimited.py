"""Delimited text to a table."""

import csv
import io
import itertools
import re

import numpy as np
import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import PADDING, Format, Table, find_header, holds, table_below_header
from .._wording import counted, option, quoted
from ._encoding import decode

_SEPARATORS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_UNIT_SEPARATOR = "\x1f"
_HEAD_CHARACTERS = 200_000


def read_delimited(data: bytes, form: Format) -> Table:
    text, notes = decode(data, form.encoding)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    ends_cleanly = text.endswith("\n")
    separators = _SEPARATORS
    if hint := _EXCEL_HINT.match(text):
        # The emptied line keeps the rows' numbers true.
        separators, text = hint[1], text[hint.end() - 1 :]
    if form.separator is not None:
        separators = "\t" if form.separator in ("tab", "\\t") else form.separator
    if separators != _SEPARATORS and (len(separators) != 1 or separators in '"\n\r'):
        raise InputError(
            f"{quoted(separators)} cannot separate cells. Give {option('separator')} one "
            'character, or "tab".'
        )
    text = text.rstrip("\n\x1a\x00")
    if not text.strip(PADDING):
        raise InputError("The file is empty. Export it again, with a header and rows.")
    lines = text.count("\n") + 1
    _limits.require_at_most(lines - 1, _limits.ROWS, "rows")
    separator, head, place = _layout(text[:_HEAD_CHARACTERS], separators, form)
    header = head[place]
    cells = text.count(separator) + lines
    _limits.require_shape(lines - 1, len(header))
    _limits.require_at_most(cells, _limits.CELLS, "cells")

    is_plain = cells == lines * len(header) and '"' not in text and separator in _SEPARATORS
    if is_plain and (columns := _plain_columns(text, separator, (lines, len(header)))):
        columns = [column[place + 1 :] for column in columns]
        lengths = np.full(len(columns[0]), len(header))
    else:
        records = _records(text, separator, len(header))[place + 1 :]
        lengths = records.list.len().to_numpy()
        _require_no_overflow(records, lengths, header, separator, first_row=place + 2)
        columns = [records.list.get(index, null_on_oob=True) for index in range(len(header))]
    del text
    table = table_below_header(head[:place], header, columns)
    table.notes[:0] = notes
    table.favours_point = separator == ","
    _note_short_rows(table, lengths[table.row_numbers - place - 2], header, ends_cleanly)
    return table


def _layout(head: str, separators: str, form: Format) -> tuple[str, list[list[str]], int]:
    """The separator that shows the best header, the first rows, and the header's place."""
    layouts = []
    for separator in separators:
        if separator not in head and len(separators) > 1:
            continue
        reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
        try:
            rows = list(itertools.islice(reader, 2 * _limits.TITLE_ROWS))
        except csv.Error:
            continue
        rows = [[cell.strip(PADDING) for cell in row] for row in rows]
        place, score = find_header(rows, form.named)
        width = len(rows[place])
        if width > 1:
            alike = sum(len(row) == width for row in rows[place:])
            layouts.append(((score, alike, width), (separator, rows, place)))
    if not layouts:
        raise InputError(
            f"No columns were found in the file, which begins {quoted(head.strip()[:60])}. Save "
            f"it as CSV or xlsx, check its quotation marks, or give {option('separator')}."
        )
    return max(layouts)[1]


def _plain_columns(text: str, separator: str, shape: tuple[int, int]) -> list[pl.Series]:
    """The columns of an unquoted text with the cells to fill a shape, or none if it is ragged."""
    try:
        # A short row must be matched by a long one, which the parser refuses.
        frame = pl.read_csv(
            f"{text}\n".encode(),
            has_header=False,
            separator=separator,
            infer_schema=False,
            truncate_ragged_lines=False,
        )
    except (pl.exceptions.PolarsError, OSError):
        return []
    return frame.get_columns() if frame.shape == shape else []


def _records(text: str, separator: str, width: int) -> pl.Series:
    """Each row as a list of cells.

    `polars.read_csv` does not say how many cells a row had, and loses its place at an inch mark
    as in `12" pizza`. So quoted text goes through the standard library's parser.
    """
    if '"' not in text:
        return pl.Series([text]).str.split("\n").explode().str.split(separator)
    if separator != _UNIT_SEPARATOR:
        text = text.replace(_UNIT_SEPARATOR, " ")
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    chunks = []
    try:
        while rows := list(map(_UNIT_SEPARATOR.join, itertools.islice(reader, 100_000))):
            chunks.append(pl.Series(rows, dtype=pl.String))
    except csv.Error:
        raise _unclosed_quote(f"before line {reader.line_num}") from None
    joined = pl.concat(chunks)
    # A quoted cell may hold a line break, but not what looks like further rows of the table.
    for position in np.flatnonzero(holds(joined.str.contains("\n", literal=True))):
        for cell in joined[int(position)].split(_UNIT_SEPARATOR):
            if "\n" in cell and cell.count(separator) >= max(width - 1, 2):
                raise _unclosed_quote(f"in row {position + 1}")
    return joined.str.split(_UNIT_SEPARATOR)


def _unclosed_quote(where: str) -> InputError:
    return InputError(
        f"A quotation mark {where} is never closed, so the rows after it run together. "
        "Close it or remove it."
    )


def _require_no_overflow(
    records: pl.Series, lengths: np.ndarray, header: list[str], separator: str, first_row: int
) -> None:
    """Refuse rows with more cells than the header, whose values may have slipped a column."""
    long = np.flatnonzero(lengths > len(header))
    if not len(long):
        return
    surplus = records.gather(long).list.slice(len(header)).list.join("").str.strip_chars(PADDING)
    overflows = holds(surplus != "")
    if 2 * len(long) < len(lengths):
        # Where few rows end in a separator, one that does has slipped into an empty last cell.
        last = records.gather(long).list.get(len(header) - 1).str.strip_chars(PADDING)
        emptied = records.list.get(len(header) - 1, null_on_oob=True).str.strip_chars(PADDING) == ""
        overflows |= holds(last != "") & (holds(emptied).mean() > 0.05)
    if overflows.any():
        position = long[overflows][0]
        raise InputError(
            f"Row {first_row + position} has {lengths[position]} cells, but the header has "
            f"{len(header)}: {quoted(separator.join(records[int(position)][:20]))}. Put quotation "
            f"marks around any value that holds a {quoted(separator)}, or name every column."
        )


def _note_short_rows(
    table: Table, lengths: np.ndarray, header: list[str], ends_cleanly: bool
) -> None:
    named = max((place + 1 for place, cell in enumerate(header) if cell), default=0)
    short = (lengths < named) & (lengths > 1)
    if not ends_cleanly and short[-1] and short.sum() == 1 and len(table) > 1:
        table.leave_out(short, "row", "that breaks off at the end of the file")
    elif short.any():
        positions = np.flatnonzero(short)
        table.notes.append(
            f"Took the last cells as empty in {counted(len(positions), 'row')} shorter than the "
            f"header ({table.where(positions)})."
        )
