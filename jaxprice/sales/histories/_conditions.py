"""Columns that the fit uses apart from the covariates: empty shelves and instruments."""

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from .._headers import meaning_any, means
from .._wording import counted, flag, option, quoted
from ..cells._numbers import NumberReader, read_flags
from ..columns._columns import Columns

_SHELF_WORDS: dict[str, float] = {
    **dict.fromkeys(("out of stock", "out", "oos", "sold out", "stockout", "empty"), 1.0),
    **dict.fromkeys(("in stock", "in", "available", "ok"), 0.0),
}


def read_out_of_stock(columns: Columns, reader: NumberReader) -> Float[np.ndarray, " rows"] | None:
    """The share of each row's period with an empty shelf, if the user named such a column."""
    table = columns.table
    if columns.given("out_of_stock") is None:
        for header in meaning_any(columns.free, "out of stock")[:1]:
            table.notes.append(
                f"If {quoted(header)} marks an empty shelf, give {flag('out_of_stock', header)}, "
                "so that those sales count as a lower bound on demand."
            )
        return None
    if (header := columns.optional("out_of_stock")) is None:
        return None
    if (shares := read_flags(table.column(header))) is None:
        if (worded := read_flags(table.column(header), _SHELF_WORDS)) is not None:
            return worded
        shares = reader.read_required(header, "out_of_stock").values
    if means(header, "percentage") and (shares > 1).any():
        shares = shares / 100
    outside = (shares < 0) | (shares > 1)
    if outside.sum() > max(2, 0.05 * (shares > 0).sum()):
        raise InputError(
            f"{option('out_of_stock')} needs yes and no, or shares from 0 to 1, but found "
            f"{table.cell(header, outside.argmax())}. Divide by the length of the period."
        )
    if outside.any():
        table.notes.append(
            f"Took {counted(outside.sum(), 'cell')} such as {table.cell(header, outside.argmax())} "
            "as empty: a share lies from 0 to 1."
        )
    if means(header, "in stock"):
        table.notes.append(f"Took the shelf as empty where {quoted(header)} says no.")
        shares = 1 - shares
    return np.where(outside, np.nan, shares)


def read_instruments(
    columns: Columns, reader: NumberReader
) -> dict[str, Float[np.ndarray, " rows"]]:
    instruments = {}
    for header in columns.given("instruments") or []:
        if (values := read_flags(columns.table.column(header))) is None:
            numbers = reader.read_required(header, "instruments")
            values, unreadable = numbers.values, numbers.unreadable
            if unreadable.any():
                columns.table.notes.append(
                    f"Took {counted(unreadable.sum(), 'cell')} with no number as empty, such as "
                    f"{columns.table.cell(header, unreadable.argmax())}."
                )
        instruments[header] = values
    return instruments
