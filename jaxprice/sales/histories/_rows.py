"""Which rows hold data, and what is wrong with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from .._table import TOTAL_WORDS, Table, holds, is_few
from .._wording import counted, option
from ..cells._numbers import NumberReader
from ..cells._times import Times, read_times

_STATISTIC = f"{TOTAL_WORDS}|average|mean"


@dataclass(frozen=True)
class Rows:
    """Rows of data as arrays.

    Attributes:
        position: The row's place in the table.
        values: Price, units and cost, then the covariates. Stored column by column.
    """

    position: Int[np.ndarray, " rows"]
    series: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows columns"]

    def __len__(self) -> int:
        return len(self.position)

    @property
    def price(self) -> Float[np.ndarray, " rows"]:
        return self.values[:, 0]

    @property
    def units(self) -> Float[np.ndarray, " rows"]:
        return self.values[:, 1]

    @property
    def cost(self) -> Float[np.ndarray, " rows"]:
        return self.values[:, 2]

    def take(self, rows: np.ndarray) -> "Rows":
        if rows.dtype == bool and rows.all():
            return self
        values = self.values.T.take(np.flatnonzero(rows) if rows.dtype == bool else rows, axis=1).T
        return Rows(self.position[rows], self.series[rows], self.time[rows], values)

    def without(self, rows: Bool[np.ndarray, " rows"], table: Table, noun: str, why: str) -> "Rows":
        """Leave rows out, and count them in the table's notes."""
        table.note_left_out(np.sort(self.position[rows]), noun, why)
        return self.take(~rows)

    def with_columns(self, columns: Sequence[Float[np.ndarray, " rows"]]) -> "Rows":
        return replace(self, values=np.vstack([self.values.T, *columns]).T)


@dataclass
class Faults:
    """The first reason why each series cannot be used."""

    table: Table
    reasons: dict[int, str] = field(default_factory=dict)

    def add(self, rows: Rows, faulty: np.ndarray, explain: Callable[[int], str]) -> None:
        """`explain` is given the place in `rows` of a series' first faulty row."""
        places = np.flatnonzero(faulty)
        series, first = np.unique(rows.series[places], return_index=True)
        for one, place in zip(series.tolist(), places[first].tolist(), strict=True):
            if one not in self.reasons:
                self.reasons[one] = explain(place)

    def slips(
        self,
        rows: Rows,
        faulty: np.ndarray,
        explain: Callable[[int], str],
        done: str = "Left out {}",
    ) -> Bool[np.ndarray, " rows"]:
        """The faulty rows of series that have few, noted as `done`. More fault their series."""
        if not faulty.any():
            return faulty
        few = is_few(np.bincount(rows.series, faulty), np.bincount(rows.series))[rows.series]
        self.add(rows, faulty & ~few, explain)
        if len(places := np.flatnonzero(faulty & few)):
            where = self.table.where(np.sort(rows.position[places]))
            what = done.format(counted(len(places), "row"))
            self.table.notes.append(f"{what} ({where}). {explain(int(places[0]))}")
        return faulty & few


def repeats(*columns: np.ndarray | pl.Series) -> Bool[np.ndarray, " rows"]:
    """Which rows are the same as an earlier one in all of these columns."""
    frame = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    # Usually none are, and sorting hashes shows that at a fraction of a hash table's cost.
    if np.diff(np.sort(frame.hash_rows().to_numpy())).all():
        return np.zeros(len(frame), bool)
    return ~holds(frame.select(pl.struct(pl.all()).is_first_distinct()).to_series())


def keep_timed_rows(
    table: Table,
    time_headers: Sequence[str],
    price: str,
    units: str,
    date_order: str | None,
    decimal: str | None,
    is_log: bool = False,
) -> Times:
    """Remove totals, remarks and undated rows from a table, and read the times of the rest."""
    table.leave_out(_totals(table, time_headers, price, units, decimal), "totals row")
    times = read_times(
        table, time_headers, date_order=date_order, decimal=decimal, keep_numbers=is_log
    )
    untimed = np.isnan(times.values)
    if not untimed.any():
        return times
    has_digit = [holds(table.text(header).str.contains(r"\d")) for header in (price, units)]
    remarks = untimed & ~has_digit[0] & ~has_digit[1]
    table.leave_out(remarks, "row", "with no time and no numbers")
    times = times.take(~remarks)

    undated = np.any([holds(table.column(header).is_null()) for header in time_headers], axis=0)
    if undated.sum() > max(3, 0.1 * len(table)):
        raise InputError(
            f"{undated.sum():,} rows have no time ({table.where(np.flatnonzero(undated))}). Fill "
            f"it in on every row, or name another column with {option('time')}."
        )
    table.leave_out(undated, "row", "with no time")
    return times.take(~undated)


def _totals(
    table: Table, time_headers: Sequence[str], price: str, units: str, decimal: str | None
) -> Bool[np.ndarray, " rows"]:
    """Rows that sum others. A product may be called "Total", so the word alone is not enough."""
    totals = np.zeros(len(table), bool)
    untimed = holds(table.column(time_headers[-1]).is_null())
    unpriced = holds(table.column(price).is_null())
    for header in table.headers:
        column = table.column(header)
        if column.dtype != pl.String or header in (price, units):
            continue
        mentions = holds(column.str.contains(rf"(?i)(?:^|\s)(?:{_STATISTIC})(?:$|[\s:])"))
        if header in time_headers:
            totals |= mentions
        elif mentions.any():
            alone = holds(column.str.contains(rf"(?i)^(?:{TOTAL_WORDS}):?$"))
            totals |= mentions & untimed
            alone &= ~untimed
            if alone.any() and (
                (alone.sum() == 1 and alone[-1])
                or unpriced[alone].all()
                or _sum_the_others(table, alone, time_headers, units, decimal)
            ):
                totals |= alone
    return totals


def _sum_the_others(
    table: Table, rows: np.ndarray, time_headers: Sequence[str], units: str, decimal: str | None
) -> bool:
    """Whether some rows hold, for each of their times, the units of all the other rows."""
    sold = np.nan_to_num(NumberReader(table, decimal).read(units).values)
    times = {str(place): table.column(header) for place, header in enumerate(time_headers)}
    frame = pl.DataFrame({**times, "own": sold * rows, "others": sold * ~rows})
    sums = frame.group_by(list(times)).sum().filter(pl.col("own") > 0)
    return len(sums) > 0 and np.isclose(sums["own"], sums["others"], rtol=1e-3).mean() > 0.9
