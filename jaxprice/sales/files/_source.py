"""A path, a stream or a data frame to a table. The format is told by content, not by name."""

import contextlib
import gzip
import io
import os
import sys
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import polars as pl

from ..._errors import InputError
from ..._text import printable
from .. import _limits
from .._table import Format, Table
from .._wording import listed, option
from ._delimited import read_delimited
from ._frames import from_pandas, from_polars, read_parquet
from ._isolated import parse_apart
from ._sheets import Book, Sheet, choose_sheet
from ._workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow file",
}


@dataclass
class _Content:
    """A file's bytes, or its path until they are needed.

    Attributes:
        workbook: The parser's result, which is slow to come by and is kept for a further reading.
    """

    data: bytes | str | os.PathLike
    is_text: bool = False
    workbook: Any = None


def rereadable(source: Any) -> Any:
    """The source in a form that can be read more than once, which a stream cannot."""
    if isinstance(source, io.TextIOBase):
        with _reporting_damage("text stream"):
            return _Content(_read_all(source, "characters").encode(), is_text=True)
    if isinstance(source, str | os.PathLike):
        is_file = source != "-" and os.path.isfile(os.path.expanduser(source))
        return _Content(source if is_file else _read_bytes(source))
    is_stream = hasattr(source, "read") and not hasattr(source, "iloc")
    return _Content(_read_bytes(source)) if is_stream else source


def load_table(source: Any, form: Format) -> Table:
    book = load_book(source, form)
    book.note_sheets()
    return book.table


def load_book(source: Any, form: Format) -> Book:
    loaded = _load(rereadable(source), form)
    return loaded if isinstance(loaded, Book) else Book(loaded)


def _load(source: Any, form: Format) -> Table | Book:
    if isinstance(source, Mapping):
        source = _frame_of(source)
    if isinstance(source, pl.LazyFrame):
        source = source.head(_limits.ROWS + 1).collect()
    if isinstance(source, pl.DataFrame):
        return from_polars(source)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_pandas(source)
    if not isinstance(source, _Content):
        raise InputError(
            f"Cannot read sales from a {type(source).__name__}. Pass a path, an open file, or a "
            "pandas or polars data frame."
        )
    data = source.data if isinstance(source.data, bytes) else _read_bytes(source.data)
    if source.is_text:
        return read_delimited(data, Format(separator=form.separator, named=form.named))
    return _parse(data, form, source)


def _frame_of(columns: Mapping[Any, Any]) -> pl.DataFrame:
    arrays = {
        str(name): np.asarray(column) if hasattr(column, "shape") else column
        for name, column in columns.items()
    }
    try:
        return pl.DataFrame(arrays, strict=False)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"The dict must hold columns of equal length: {error}") from error


def _read_bytes(source: Any) -> bytes:
    if hasattr(source, "read"):
        data = _read_all(source, "bytes")
        return data.encode() if isinstance(data, str) else data
    path = os.fsdecode(source)
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a file in, or name one.")
        return _read_bytes(getattr(sys.stdin, "buffer", sys.stdin))
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            _limits.require_at_most(os.fstat(stream.fileno()).st_size, _limits.BYTES, "bytes")
            return _read_all(stream, "bytes")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {printable(path[:300])}: {cause}. Give the path of a file."
        ) from None


def _read_all(stream: IO[Any] | io.IOBase, what: str) -> Any:
    """Read in pieces, so that an endless stream is refused at the limit."""
    pieces, size = [], 0
    while piece := stream.read(1 << 22):
        pieces.append(piece)
        size += len(piece)
        _limits.require_at_most(size, _limits.BYTES, what)
    return piece[:0].join(pieces)


def _parse(data: bytes, form: Format, source: _Content, unpacked: bool = False) -> Table | Book:
    if data.startswith(b"\x1f\x8b") and not unpacked:
        with _reporting_damage("gzip file"):
            data = _read_all(gzip.GzipFile(fileobj=io.BytesIO(data)), "bytes once decompressed")
        return _parse(data, form, source, unpacked=True)
    if data.startswith(b"PK\x03\x04"):
        with _reporting_damage("workbook or zip file"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            size = sum(member.file_size for member in archive.infolist())
            _limits.require_at_most(size, _limits.BYTES, "bytes once decompressed")
            if "xl/workbook.xml" not in archive.namelist():
                data = _only_member(archive, unpacked)
                return _parse(data, form, source, unpacked=True)
            # The sizes above are only claims. A member that is longer fails its checksum.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            source.workbook = source.workbook or parse_apart(read_workbook, data)
        names, sheets = source.workbook
        return choose_sheet(
            [Sheet(name, cells, shows, form) for name, cells, shows in sheets], names, form
        )
    if form.sheet is not None:
        raise InputError(f"The file is not a workbook. Leave out {option('sheet')}.")
    if data.startswith(b"PAR1"):
        with _reporting_damage("Parquet file"):
            return parse_apart(read_parquet, data)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"The file is {kind}. Save it as CSV, xlsx or Parquet.")
    return read_delimited(data, form)


def _only_member(archive: zipfile.ZipFile, unpacked: bool) -> bytes:
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    names = [name for name in names if not name.endswith("/")]
    if len(names) != 1 or unpacked:
        raise InputError(
            f"The file is an archive of {listed(names, most=3)}, not an xlsx workbook. Unpack it, "
            "or save the table as CSV or xlsx."
        )
    with archive.open(names[0]) as stream:
        return _read_all(stream, "bytes once decompressed")


@contextlib.contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into the library's own error."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = printable(str(error).partition("\n")[0][:120])
        raise InputError(
            f"The {kind} is damaged or incomplete ({cause}). Save or copy it again."
        ) from error
