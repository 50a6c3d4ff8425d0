"""A path, a stream or a data frame to a table. The format is told by content, not by name."""

import gzip
import io
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import Format, Table
from .._wording import listed, option
from ._content import Content, read_all, reporting_damage, rereadable
from ._delimited import read_delimited
from ._frames import frame_of, from_pandas, from_polars, read_parquet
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


def load_table(source: Any, form: Format) -> Table:
    book = load_book(source, form)
    book.note_sheets()
    return book.table


def load_book(source: Any, form: Format) -> Book:
    loaded = _load(rereadable(source), form)
    return loaded if isinstance(loaded, Book) else Book(loaded)


def _load(source: Any, form: Format) -> Table | Book:
    if isinstance(source, Table):
        return replace(source, notes=list(source.notes))
    if isinstance(source, Mapping):
        source = frame_of(source)
    if isinstance(source, pl.LazyFrame):
        source = source.head(_limits.HELD_ROWS + 1).collect()
    if isinstance(source, pl.DataFrame):
        return from_polars(source)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_pandas(source)
    if not isinstance(source, Content):
        raise InputError(
            f"Cannot read sales from a {type(source).__name__}. Pass a path, an open file, or a "
            "pandas or polars data frame."
        )
    if source.is_text:
        return read_delimited(source.whole(), Format(separator=form.separator, named=form.named))
    return _parse(source.whole(), form, source)


def _parse(data: bytes, form: Format, source: Content, unpacked: bool = False) -> Table | Book:
    decompressed = "bytes once decompressed"
    if data.startswith(b"\x1f\x8b") and not unpacked:
        with reporting_damage("gzip file"):
            data = read_all(gzip.GzipFile(fileobj=io.BytesIO(data)), decompressed)
        return _parse(data, form, source, unpacked=True)
    if data.startswith(b"PK\x03\x04"):
        with reporting_damage("workbook or zip file"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _limits.require_size(sum(one.file_size for one in archive.infolist()), decompressed)
            if "xl/workbook.xml" not in archive.namelist():
                with archive.open(only_member(archive, unpacked)) as stream:
                    data = read_all(stream, decompressed)
            elif source.workbook is None:
                # The sizes above are only claims. A member that is longer fails its checksum.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                source.workbook = parse_apart(read_workbook, data)
        if "xl/workbook.xml" not in archive.namelist():
            return _parse(data, form, source, unpacked=True)
        names, sheets = source.workbook
        sheets = [Sheet(name, cells, shows, form) for name, cells, shows in sheets]
        return choose_sheet(sheets, names, form)
    if form.sheet is not None:
        raise InputError(f"The file is not a workbook. Leave out {option('sheet')}.")
    if data.startswith(b"PAR1"):
        with reporting_damage("Parquet file"):
            return parse_apart(read_parquet, data)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"The file is {kind}. Save it as CSV, xlsx or Parquet.")
    return read_delimited(data, form)


def only_member(archive: zipfile.ZipFile, unpacked: bool = False) -> str:
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    names = [name for name in names if not name.endswith("/")]
    if len(names) != 1 or unpacked:
        raise InputError(
            f"The file is an archive of {listed(names, most=3)}, not an xlsx workbook. Unpack it, "
            "or save the table as CSV or xlsx."
        )
    return names[0]
