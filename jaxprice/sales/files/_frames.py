"""Data frames and Parquet to a table."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..._errors import InputError
from .. import _limits
from .._table import Table, make_table


def read_parquet(data: bytes | str, start: int = 0, rows: int | None = None) -> Table:
    """A Parquet file, or some of its rows, from its bytes or its path."""
    scan = _scan(data).slice(start, rows)
    _limits.require_shape(rows or parquet_rows(data), len(scan.collect_schema()))
    return from_polars(scan.collect())


def parquet_rows(data: bytes | str) -> int:
    return _scan(data).select(pl.len()).collect().item()


def _scan(data: bytes | str) -> pl.LazyFrame:
    return pl.scan_parquet(io.BytesIO(data) if isinstance(data, bytes) else Path(data), glob=False)


def frame_of(columns: Mapping[Any, Any]) -> pl.DataFrame:
    arrays = {
        str(name): np.asarray(column) if hasattr(column, "shape") else column
        for name, column in columns.items()
    }
    try:
        return pl.DataFrame(arrays, strict=False)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"The dict must hold columns of equal length: {error}") from error


def from_polars(frame: pl.DataFrame) -> Table:
    _limits.require_shape(*frame.shape)
    columns = [_text_or_numbers(column.alias("cell")) for column in frame.get_columns()]
    return make_table(frame.columns, columns, first_row=1)


def from_pandas(frame: Any) -> Table:
    """Convert column by column, since `polars.from_pandas` needs pyarrow."""
    _limits.require_shape(*frame.shape)
    headers = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    columns = [frame.iloc[:, place] for place in range(len(headers))]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        is_row_number = name is None and values.dtype.kind in "iu"
        if not is_row_number and str(name) not in headers:
            headers.append("" if name is None else str(name))
            columns.append(values.to_series())
    headers = [header.encode(errors="replace").decode() for header in headers]
    return make_table(headers, [_from_pandas_column(one) for one in columns], first_row=1)


def _from_pandas_column(column: Any) -> pl.Series:
    missing = column.isna().to_numpy()
    if column.dtype.kind in "iuf":
        dtype = getattr(column.dtype, "numpy_dtype", None) or column.to_numpy().dtype
        values = pl.Series(column.fillna(0).to_numpy(dtype=dtype))
        return _text_or_numbers(values.set(pl.Series(missing), None))
    codes, values = column.astype(str).factorize()
    texts = [str(value).encode(errors="replace").decode() for value in values]
    codes[missing | (codes < 0)] = len(texts)
    return pl.Series([*texts, None], dtype=pl.String).gather(codes)


def _text_or_numbers(column: pl.Series) -> pl.Series:
    dtype = column.dtype
    if dtype.is_integer():
        return column
    if dtype.is_numeric():
        # By way of text, a single-precision 1.99 stays 1.99.
        exact = column.cast(pl.String) if dtype == pl.Float32 else column
        return exact.cast(pl.Float64).fill_nan(None)
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError:
        return pl.Series([None if cell is None else str(cell) for cell in column], dtype=pl.String)
