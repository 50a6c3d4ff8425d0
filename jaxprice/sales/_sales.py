from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float


@dataclass(frozen=True, eq=False)
class Series:
    """One product's history, one entry per period from its first row to its last.

    An absent period has `recorded` false. An empty cell is NaN. Zero sales are zero.

    Attributes:
        name: The product columns' values, joined with " / ".
        labels: One value per product column.
        first_period: The first entry's place on the calendar that all series share.
        times: Each period's label: an ISO date, or the file's own period number.
        recorded: Whether the file has a row for the period.
        price: Money per unit.
        units: Units sold. A period with a price and no units is one to forecast.
        cost: Money per unit; NaN where none is known.
        covariates: One column for each of `Sales.covariate_names`.
        problem: Why this series cannot be used, with the remedy, or `None`.
        product: The name without the store.
        store: The value under `Sales.store_column`, if there is one.
        category: The group of products that may compete with this one, if the file names it.
        zone: The group of stores that share one price list, if the file names it.
        out_of_stock: The share of each period with an empty shelf, and 0 where the file does not
            say. `None` unless such a column was named.
        instruments: One column for each of `Sales.instrument_names`, or `None` if there are none.
        price_filled: Where nothing sold, and the price is only that of the last sale.
    """

    name: str
    labels: tuple[str, ...]
    first_period: int
    times: tuple[str | int, ...]
    recorded: Bool[np.ndarray, " periods"]
    price: Float[np.ndarray, " periods"]
    units: Float[np.ndarray, " periods"]
    cost: Float[np.ndarray, " periods"]
    covariates: Float[np.ndarray, "periods covariates"]
    problem: str | None = None
    product: str = ""
    store: str | None = None
    category: str | None = None
    zone: str | None = None
    out_of_stock: Float[np.ndarray, " periods"] | None = None
    instruments: Float[np.ndarray, "periods instruments"] | None = None
    price_filled: Bool[np.ndarray, " periods"] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Sales:
    """Checked sales histories. Made by `read_sales`.

    Attributes:
        series: One history per product, sorted by name.
        product_columns: The headers that identify a series.
        store_column: The product column that names a store, if there is one.
        covariate_names: The headers used as covariates.
        period: "day", "week", "month", "year", or a multiple such as "2 weeks".
        periods_per_year: Converts yearly rates to rates per period.
        columns: The header taken for each role, such as "time", "price", "units" and "cost".
        unused_columns: The headers left out.
        notes: What was done to the rows, with counts, in plain sentences.
        times: The labels of the calendar that all series share.
        instrument_names: The headers of the columns that move the price but not demand.
        price_alone: Whether the user said that no products compete.
    """

    series: tuple[Series, ...]
    product_columns: tuple[str, ...]
    store_column: str | None
    covariate_names: tuple[str, ...]
    period: str
    periods_per_year: float
    columns: dict[str, str]
    unused_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    times: tuple[str | int, ...] = ()
    instrument_names: tuple[str, ...] = ()
    price_alone: bool = False

    def __repr__(self) -> str:
        return f"Sales({len(self.series)} series, by {self.period})"
