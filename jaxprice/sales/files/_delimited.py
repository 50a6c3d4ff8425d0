"""Delimited text to a table."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import PADDING, Format, Table, holds, is_few
from .._wording import counted, option, quoted
from ._encoding import decode
from ._header_row import find_header, table_below_header

_SEPARATORS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_UNIT_SEPARATOR = "\x1f"
_ENDINGS = "\n\x1a\x00"
_UNCLOSED = "\x1e"
_HEAD_CHARACTERS = 500_000  # holds the header of the widest table


def read_delimited(data: bytes, form: Format) -> Table:
    return next(read_delimited_blocks([data], form))


def read_delimited_blocks(blocks: Iterable[bytes], form: Format) -> Iterator[Table]:
    """A table for each block of whole rows. The first has the header."""
    separator, header, rows_before = "", None, 0
    for data in blocks:
        text, notes = decode(data, form.encoding)
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if header is None:
            text, separator, head, place = _start(text, form)
            above, header, skipped = head[:place], head[place], place + 1
        elif text.strip(PADDING + separator):
            above, skipped = [], 0
        else:
            continue
        columns, lengths, broken, cause = _cells(text, separator, header, skipped, rows_before)
        ends_cleanly = text.endswith("\n")
        del text
        first_row = rows_before + skipped + 1
        table = table_below_header(above, header, columns, first_row)
        table.notes[:0] = notes
        table.favours_point = separator == ","
        if len(broken):
            table.leave_out(np.isin(table.row_numbers, broken + first_row), "row", "out of shape")
            table.notes[-1] += f" {cause}"
        _note_short_rows(table, lengths[table.row_numbers - first_row], header, ends_cleanly)
        rows_before += skipped + len(lengths)
        yield table


def _start(text: str, form: Format) -> tuple[str, str, list[list[str]], int]:
    """The text without any hint of its separator, then the layout of its first rows."""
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
    if not text[:_HEAD_CHARACTERS].strip(PADDING):
        raise InputError("The file is empty. Export it again, with a header and rows.")
    return text, *_layout(text[:_HEAD_CHARACTERS].rstrip(_ENDINGS), separators, form)


def _cells(
    text: str, separator: str, header: list[str], skipped: int, rows_before: int
) -> tuple[list[pl.Series], np.ndarray, np.ndarray, str]:
    """The columns after some skipped rows, each row's length, and what `_broken_rows` gives."""
    text = text.rstrip(_ENDINGS)
    lines, width = text.count("\n") + 1, len(header)
    _limits.require_shape(lines - 1, width)
    cells = text.count(separator) + lines
    _limits.require_held(cells, _limits.HELD_CELLS, "cells")
    is_plain = cells == lines * width and '"' not in text and separator in _SEPARATORS
    if is_plain and (columns := _plain_columns(text, separator, (lines, width))):
        lengths = np.full(lines - skipped, width)
        return [column[skipped:] for column in columns], lengths, np.zeros(0, int), ""
    records = _records(text, separator, width)[skipped:]
    lengths = records.list.len().to_numpy()
    broken = _broken_rows(records, lengths, header, separator, rows_before + skipped + 1)
    return [records.list.get(index, null_on_oob=True) for index in range(width)], lengths, *broken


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
    joined = _quoted_rows(text, separator)
    if joined is None or _run_together(joined, separator, width):
        # Each line is then a row, and one that leaves a quotation open ends in a line break.
        rows = (_quoted_line(line, separator) for line in text.split("\n"))
        joined = pl.Series(map(_UNIT_SEPARATOR.join, rows), dtype=pl.String)
        joined = joined.str.replace("\n$", _UNCLOSED)
    return joined.str.split(_UNIT_SEPARATOR)


def _quoted_rows(text: str, separator: str) -> pl.Series | None:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    chunks = []
    try:
        while rows := list(map(_UNIT_SEPARATOR.join, itertools.islice(reader, 100_000))):
            chunks.append(pl.Series(rows, dtype=pl.String))
    except csv.Error:
        return None
    return pl.concat(chunks)


def _quoted_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([f"{line}\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [f"{line[:100]}\n"]


def _run_together(rows: pl.Series, separator: str, width: int) -> bool:
    """A quoted cell may hold a line break, but not what looks like further rows of the table."""
    cells = rows.filter(rows.str.contains("\n", literal=True)).str.split(_UNIT_SEPARATOR).explode()
    separators = cells.str.count_matches(separator, literal=True)
    return (cells.str.contains("\n", literal=True) & (separators >= max(width - 1, 2))).any()


def _broken_rows(
    records: pl.Series, lengths: np.ndarray, header: list[str], separator: str, first_row: int
) -> tuple[np.ndarray, str]:
    """The few rows whose values may have slipped a column, and the first one's fault."""
    unclosed = holds(records.list.last().str.ends_with(_UNCLOSED))
    broken = np.flatnonzero(unclosed | _overflows(records, lengths, len(header)))
    if not len(broken):
        return broken, ""
    position = int(broken[0])
    if unclosed[position]:
        cause = (
            f"A quotation mark in row {first_row + position} is never closed. Close or remove it."
        )
    else:
        cause = (
            f"Row {first_row + position} has {lengths[position]} cells, but the header has "
            f"{len(header)}: {quoted(separator.join(records[position][:20]))}. Put quotation "
            f"marks around any value that holds a {quoted(separator)}, or name every column."
        )
    # More could be all the rows of one product, or all those with large numbers.
    if not is_few(len(broken), len(lengths), share=0.001):
        raise InputError(cause)
    return broken, cause


def _overflows(records: pl.Series, lengths: np.ndarray, width: int) -> np.ndarray:
    overflows = lengths > width
    long = np.flatnonzero(overflows)
    if not len(long):
        return overflows
    surplus = records.gather(long).list.slice(width).list.join("").str.strip_chars(PADDING)
    overflows[long] = holds(surplus != "")
    if 2 * len(long) < len(lengths):
        # Where few rows end in a separator, one that does has slipped into an empty last cell.
        last = records.list.get(width - 1, null_on_oob=True).str.strip_chars(PADDING)
        overflows[long] |= holds(last != "")[long] & (holds(last == "").mean() > 0.05)
    return overflows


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
