"""A source that is too large to hold, as a run of tables."""

import contextlib
import gzip
import io
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import IO, Any

import polars as pl

from .. import _limits
from .._table import Format, Table
from ._content import Content, reporting_damage, within_limits
from ._delimited import read_delimited_blocks
from ._encoding import marked_encoding
from ._frames import frame_of, from_pandas, from_polars, parquet_rows, read_parquet
from ._isolated import parse_apart
from ._source import only_member

BLOCK_ROWS = 1_000_000
BLOCK_BYTES = 32_000_000


def count_rows(source: Any) -> int | None:
    """About how many rows a source has, or `None` if it cannot be read in blocks."""
    if isinstance(source, Mapping):
        source = frame_of(source)
    if isinstance(source, pl.LazyFrame):
        rows = source.head(_limits.ROWS + 1).select(pl.len()).collect().item()
    elif not isinstance(source, Content):
        rows = len(source)
    elif _is_parquet(source):
        with reporting_damage("Parquet file"):
            rows = parse_apart(parquet_rows, source.data)
    else:
        with reporting_damage("file"), _unpacked(source) as stream:
            if stream is None:
                return None
            pieces = within_limits(stream, "bytes once decompressed")
            return sum(piece.count(b"\n") or piece.count(b"\r") for piece in pieces)
    _limits.require_at_most(rows, _limits.ROWS, "rows")
    return rows


def read_blocks(source: Any, form: Format, rows: int) -> Iterator[Table]:
    """Tables whose rows keep the numbers that they have in the whole."""
    if isinstance(source, Content) and not _is_parquet(source):
        with reporting_damage("file"), _unpacked(source) as stream:
            assert stream is not None
            yield from _text_blocks(
                stream, replace(form, encoding=None) if source.is_text else form
            )
        return
    if isinstance(source, Mapping):
        source = frame_of(source)
    for start in range(0, rows, BLOCK_ROWS):
        if isinstance(source, Content):
            with reporting_damage("Parquet file"):
                table = parse_apart(read_parquet, source.data, start, BLOCK_ROWS)
        elif isinstance(source, pl.DataFrame | pl.LazyFrame):
            table = from_polars(source.lazy().slice(start, BLOCK_ROWS).collect())
        else:
            table = from_pandas(source.iloc[start : start + BLOCK_ROWS])
        yield replace(table, row_numbers=table.row_numbers + start)


def _is_parquet(content: Content) -> bool:
    with content.open() as stream:
        return stream.read(4) == b"PAR1"


@contextlib.contextmanager
def _unpacked(content: Content) -> Iterator[Any]:
    """The text in a file, or `None` if it holds something else."""
    with content.open() as file, contextlib.ExitStack() as stack:
        stream: Any = file
        start = file.read(4)
        file.seek(0)
        if start.startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.GzipFile(fileobj=file))
        elif start == b"PK\x03\x04":
            archive = zipfile.ZipFile(file)
            if "xl/workbook.xml" not in archive.namelist():
                stream = stack.enter_context(archive.open(only_member(archive)))
        stream.seek(0)
        is_text = stream.read(4) not in (b"PK\x03\x04", b"PAR1")
        stream.seek(0)
        yield stream if is_text else None


def _text_blocks(stream: IO[bytes], form: Format) -> Iterator[Table]:
    encoding = form.encoding or marked_encoding(stream.read(4096))
    stream.seek(0)
    if encoding is not None:
        # In some encodings a line break is not one byte.
        return read_delimited_blocks(
            _whole_rows(io.TextIOWrapper(stream, encoding)), replace(form, encoding="utf-8")
        )
    return read_delimited_blocks(_whole_rows(stream), form)


def _whole_rows(stream: IO[Any]) -> Iterator[bytes]:
    """Blocks that end at a line break, and if possible at one outside quotation marks."""
    rest = b""
    while piece := stream.read(BLOCK_BYTES):
        block = rest + (piece.encode() if isinstance(piece, str) else piece)
        mark = b"\n" if b"\n" in block else b"\r"
        end = cut = block.rfind(mark) + 1
        quotes = block.count(b'"', 0, cut)
        for _ in range(100):
            if quotes % 2 == 0:
                end = cut or end
                break
            before = block.rfind(mark, 0, max(cut - 1, 0)) + 1
            quotes, cut = quotes - block.count(b'"', before, cut), before
        rest = block[end:]
        if end:
            yield block[:end]
    yield rest
