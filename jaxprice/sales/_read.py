from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .._errors import InputError
from ._sales import Sales, Series


def load(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    if hasattr(source, "iloc"):
        return pl.DataFrame({str(name): source[name].tolist() for name in source.columns})
    try:
        return pl.read_csv(source, infer_schema_length=None, glob=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"Cannot read {source}: {error}") from error


def read_sales(
    source: Any,
    *,
    time: str | None = None,
    price: str | None = None,
    units: str | None = None,
    cost_column: str | None = None,
    product: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    cost: float | None = None,
    margin: float | None = None,
    period: str | None = None,
) -> Sales:
    """Read sales histories from a file or a data frame."""
    if isinstance(source, Sales):
        return source
    frame = load(source)

    def pick(role: str, given: str | None, *usual: str) -> str:
        for header in [given] if given else usual:
            if header in frame.columns:
                return header
        raise InputError(f"No {role} column was found. Name it with --{role}.")

    def several(given: str | Sequence[str] | None, usual: list[str]) -> list[str]:
        return usual if given is None else given.split(",") if isinstance(given, str) else [*given]

    columns = {
        "time": pick("time", time, "week", "period", "time", "day", "month", "date", "InvoiceDate"),
        "price": pick("price", price, "price", "UnitPrice"),
        "units": pick("units", units, "units", "Quantity"),
    }
    if cost is None and margin is None and (cost_column or "cost" in frame.columns):
        columns["cost"] = pick("cost-column", cost_column, "cost")
    keys = several(product, [h for h in ("store", "product", "StockCode") if h in frame.columns])
    rest = [h for h in frame.columns if h not in (*columns.values(), *keys)]
    extra = several(covariates, [h for h in rest if h != "cost" and frame[h].dtype.is_numeric()])
    clock, sold, charged = (pl.col(columns[role]) for role in ("time", "units", "price"))
    if not frame[columns["time"]].dtype.is_numeric():
        days = clock.cast(pl.String).str.head(10).str.to_date().cast(pl.Int64)
        frame = frame.filter(sold > 0, charged > 0).with_columns((days + 3) // 7)
        frame = frame.group_by(*keys, clock).agg(
            sold.sum(),
            pl.col(columns["price"], *extra, *[columns.get("cost")] * ("cost" in columns)).median(),
        )
    origin = int(frame[columns["time"]].to_numpy().min())
    series = []
    for labels, rows in (frame.partition_by(keys, as_dict=True) if keys else {(): frame}).items():
        periods = rows[columns["time"]].to_numpy().astype(int)
        first, last = int(periods.min()), int(periods.max())
        headers = [columns["price"], columns["units"], columns.get("cost"), *extra]
        values = np.full((last - first + 1, len(headers)), np.nan)
        for place, header in enumerate(headers):
            if header:
                values[periods - first, place] = rows[header].to_numpy()
        if cost is not None:
            values[:, 2] = cost
        elif margin is not None:
            values[:, 2] = (1 - margin) * np.nanmedian(values[:, 0])
        series.append(
            Series(
                name=" / ".join(map(str, labels)) or "all",
                labels=tuple(map(str, labels)),
                first_period=first - origin,
                times=tuple(range(first, last + 1)),
                recorded=np.isin(np.arange(first, last + 1), periods),
                price=values[:, 0],
                units=values[:, 1],
                cost=values[:, 2],
                covariates=values[:, 3:],
            )
        )
    period = period or (columns["time"] if columns["time"] in ("day", "month") else "week")
    return Sales(
        series=tuple(sorted(series, key=lambda one: one.name)),
        product_columns=tuple(keys),
        store_column="store" if "store" in keys else None,
        covariate_names=tuple(extra),
        period=period,
        periods_per_year={"day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}[period],
        columns=columns,
        unused_columns=tuple(h for h in rest if h not in extra),
    )
