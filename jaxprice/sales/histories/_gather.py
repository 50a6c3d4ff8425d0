"""Rows to one entry for each series and period."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from .._questions import Question, either
from .._table import Table
from .._wording import counted, option
from ..columns._roles import order_column
from ._calendar import Calendar
from ._rows import Faults, Rows, repeats

# With this many lines in a usual period, chance leaves one empty less than 1% of the time.
_BUSY = 5


@dataclass(frozen=True)
class Entries:
    """Values in the order of `Rows.values`, sorted by series and then by period.

    Attributes:
        filled: The entries that stand for a period without a line, if there are any.
    """

    series: Int[np.ndarray, " entries"]
    place: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, "entries columns"]
    filled: Bool[np.ndarray, " entries"] | None = None


def usable_totals(table: Table, rows: Rows) -> Rows:
    repeated = repeats(rows.series, rows.time, *rows.values.T)
    rows = rows.without(repeated, table, "duplicate row", "")
    rows = rows.without(rows.units < 0, table, "row", "with negative units, from returns")
    unpriced = rows.price <= 0
    idle = unpriced & (rows.units == 0)
    if idle.any():
        rows.price[idle] = np.nan
        table.notes.append(
            f"Took the price as empty in {counted(idle.sum(), 'row')} with no sales and a zero "
            f"price ({table.where(rows.position[idle])})."
        )
    return rows.without(unpriced & ~idle, table, "row", "with a zero or negative price")


def usable_lines(table: Table, rows: Rows, duplicates: str | None) -> Rows:
    headers = [h for h in table.headers if not h.lower().startswith(("unnamed", "column "))]
    repeated = repeats(*map(table.column, headers or table.headers))[rows.position]
    if duplicates == "drop":
        rows = rows.without(repeated, table, "duplicate line", "")
    elif repeated.any():
        where = table.where(rows.position[repeated])
        if duplicates is None and repeated.mean() > 0.2 and order_column(table, headers):
            raise Question(
                f"{repeated.sum():,} of {len(rows):,} lines repeat another in every cell ({where})"
                ", as when two exports overlap. Give --duplicates drop to count each once, or "
                f"{option('duplicates', 'keep')} if they are separate sales.",
                either("duplicates", ("drop", "keep")),
            )
        table.notes.append(
            f"Kept {counted(repeated.sum(), 'duplicate line')} as further sales ({where}). To "
            f"count each once, give {option('duplicates', 'drop')}."
        )
    rows = rows.without(rows.units < 0, table, "return", "with negative units")
    return rows.without(rows.price <= 0, table, "line", "with a zero or negative price")


def one_row_each(table: Table, rows: Rows, calendar: Calendar, faults: Faults) -> Entries:
    """Period totals as they are. A period with two that disagree is left out."""
    place = calendar.place
    order = np.argsort(rows.series * (place.max() + 1) + place, kind="stable")
    rows, place = rows.take(order), place[order]
    same_series = np.append(False, np.diff(rows.series) == 0)
    steps = np.append(0, np.diff(place))
    clashes = same_series & (steps == 0)
    doubled = faults.slips(
        rows,
        clashes,
        lambda row: (
            f"Two rows differ for the period {calendar.labels[place[row]]} "
            f"({table.where(rows.position[row - 1 : row + 1])}). Remove one, name the column that "
            f"tells them apart with {option('product')}, or add them up with --rows lines."
        ),
        done="Left out the whole period of {} too many",
    )
    clashes |= np.append(doubled[1:], False)
    # Monthly totals among weekly ones would pass for large weeks with gaps between them.
    count = lambda chosen: np.bincount(rows.series, same_series & chosen)
    gaps = count(True)
    usual = (np.bincount(rows.series, same_series * steps) / np.maximum(gaps, 1))[rows.series]
    is_regular = count(np.abs(steps - usual) <= 0.12 * usual + 0.5) >= 0.9 * gaps
    faults.add(
        rows,
        ((gaps >= 8) & (count(steps <= 1) == 0) & is_regular)[rows.series],
        lambda row: (
            f"Its rows are about {usual[row]:.0f} periods apart, while those of other series come "
            f"every {calendar.period.name}. Put it in a file of its own."
        ),
    )
    kept = rows.take(~clashes)
    return Entries(kept.series, place[~clashes], kept.values)


def gather(
    table: Table, rows: Rows, calendar: Calendar, stores: Int[np.ndarray, " series"], lines: bool
) -> Entries:
    """Sum the units of each period, at its median price and cost and its mean covariates."""
    name = calendar.period.name
    whole = ~_in_partial_period(rows, calendar, lines)
    table.note_left_out(
        rows.position[~whole], "row", "in a first or last period that the file covers only in part"
    )
    rows, place = rows.take(whole), calendar.place[whole]
    names = [str(column) for column in range(rows.values.shape[1])]
    frame = pl.DataFrame(dict(zip(names, rows.values.T, strict=True)), nan_to_null=True)
    price, units, cost = map(pl.col, names[:3])
    groups = (
        frame.with_columns(series=rows.series, place=place)
        .group_by("series", "place")
        .agg(
            price.median(),
            pl.when(units.count() > 0 if lines else units.null_count() == 0).then(units.sum()),
            cost.median(),
            *(pl.col(covariate).mean() for covariate in names[3:]),
            pl.len().cast(pl.Int64),
            unknown=pl.when(units.count() > 0).then(units.null_count()).otherwise(0),
        )
        .sort("series", "place")
    )
    entries = Entries(
        groups["series"].to_numpy(), groups["place"].to_numpy(), groups.select(names).to_numpy()
    )
    noun = "invoice line" if lines else "row"
    table.notes.append(
        f"Gathered {counted(len(rows), noun)} into periods of {'one ' * name[0].isalpha()}{name}, "
        f"with the units summed, at the median price. For another length give {option('period')}."
    )
    if unknown := int(groups["unknown"].sum()):
        outcome = "added nothing" if lines else "left its period's units unknown"
        table.notes.append(f"Each of {counted(unknown, noun)} with empty units {outcome}.")
    sizes = groups["len"].to_numpy()
    if lines:
        return _with_quiet_periods(table, entries, sizes, stores)
    if thin := int((sizes < 0.88 * np.median(sizes)).sum()):
        table.notes.append(f"Summed fewer rows than usual in {counted(thin, 'period')}.")
    return entries


def _in_partial_period(rows: Rows, calendar: Calendar, lines: bool) -> np.ndarray:
    """The rows of a first or last period that has markedly fewer dates than the others."""
    place = calendar.place
    last = place.max()
    if not calendar.gathered or last < 3:
        return np.zeros(len(rows), bool)
    dates = np.bincount(place[~repeats(place, np.floor(rows.time))])
    usual = np.median(dates[dates > 0])
    # With few lines a day, a date can be missing by chance.
    if lines and np.median(np.bincount(place)[dates > 0]) < _BUSY * usual:
        return np.zeros(len(rows), bool)
    partial = [edge for edge in (0, last) if dates[edge] < (0.75 if lines else 0.88) * usual]
    return np.isin(place, partial)


def _with_quiet_periods(
    table: Table, entries: Entries, sizes: np.ndarray, stores: Int[np.ndarray, " series"]
) -> Entries:
    """Add zero sales where a slow seller has no line though its store has others."""
    series, place = entries.series, entries.place
    gaps = np.append(np.where(np.diff(series) == 0, np.diff(place) - 1, 0), 0)
    if not gaps.any():
        return entries
    is_slow = np.bincount(series, sizes) < _BUSY * np.bincount(series, 1 + gaps)
    quiet = gaps * (is_slow[series] & np.isfinite(entries.values[:, 1]))
    source = np.repeat(np.arange(len(series)), 1 + quiet)
    offset = np.arange(len(source)) - np.repeat(np.cumsum(1 + quiet) - 1 - quiet, 1 + quiet)
    length = place.max() + 1
    trading = stores[series] * length + place
    keep = np.isin(trading[source] + offset, trading)
    source, offset = source[keep], offset[keep]
    values = entries.values[source]
    values[offset > 0, 1] = 0
    zeros = int((offset > 0).sum())
    if zeros:
        table.notes.append(
            f"Took {counted(zeros, 'period')} in which a slow seller has no line as zero sales at "
            "its last price."
        )
    if absent := int(gaps.sum()) - zeros:
        table.notes.append(
            f"Took {counted(absent, 'period')} without a line as absent: the store had no lines "
            "at all, or the product usually has many."
        )
    return Entries(series[source], place[source] + offset, values, offset > 0)
