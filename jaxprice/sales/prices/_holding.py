"""Prices that are written only when they change."""

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from .._table import Table
from .._wording import counted, option
from ..histories._rows import Rows


def held_prices(
    table: Table,
    rows: Rows,
    prices: Float[np.ndarray, " rows"],
    empty: Bool[np.ndarray, " rows"],
    blanks: str | None,
) -> Float[np.ndarray, " rows"]:
    """The prices, with an `empty` one repeating the last if the file is kept that way."""
    if blanks == "unknown" or not (empty & (rows.units != 0)).any():
        return prices
    frame = pl.DataFrame(
        {"series": rows.series, "time": rows.time, "price": prices}, nan_to_null=True
    )
    frame = frame.with_row_index("row").with_columns(empty=empty).sort("series", "time", "row")
    price = pl.col("price")
    # An unreadable price is a change to something unknown, and is held as such.
    written = pl.when("empty").then(None).otherwise(price.fill_null(np.nan))
    held = frame.select("row", written.forward_fill().over("series")).sort("row")
    held = held.to_series(1).to_numpy()
    filled = empty & np.isfinite(held)
    share = (filled & (rows.units > 0)).sum() / max((rows.units > 0).sum(), 1)
    if blanks == "repeat" or _only_changes(frame.drop_nulls("price"), share):
        table.notes.append(
            f"Held each price until the next, in {counted(filled.sum(), 'row')} with an empty one. "
            f"To leave them unknown, give {option('blanks', 'unknown')}."
        )
        return held
    if share > 0.05:
        table.notes.append(
            f"Took the price as unknown in {counted(filled.sum(), 'row')} where it is empty. If it "
            f"holds until the next, give {option('blanks', 'repeat')}."
        )
    return prices


def _only_changes(written: pl.DataFrame, empty_share: float) -> bool:
    """Prices that were lost at random would leave some of the rest equal to the one before."""
    price = pl.col("price")
    repeats, pairs, by_chance = written.select(
        repeats=(price == price.shift().over("series")).sum(),
        pairs=pl.len() - pl.col("series").n_unique(),
        by_chance=((pl.len().over("series", "price") - 1) / pl.len().over("series")).sum(),
    ).row(0)
    if empty_share > 0.4:
        return repeats <= 0.25 * pairs
    return by_chance >= 5 and repeats <= 0.05 * by_chance
