"""Sales that are too many to hold, read a group of series at a time.

One pass deals the rows out to temporary files by their product. Each file is then read as any
table is, so memory holds one such part and the finished series.
"""

import functools
import math
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from .._errors import InputError
from . import _limits
from ._headers import means, means_any
from ._questions import asking_once
from ._sales import Sales
from ._table import Format, Table, cleaned_labels
from ._wording import listed, option
from .cells._numbers import NumberReader, distinct_cells
from .columns._columns import Columns
from .columns._roles import order_column
from .files._blocks import count_rows, read_blocks
from .files._source import load_table
from .histories._products import named_products
from .layouts._orders import apply_filters, fill_within_orders, parse_where
from .layouts._pivots import fill_groups
from .layouts._wide import lengthen
from .prices._totals import is_for_whole_orders

# Reading takes about 100 bytes for each cell.
PART_CELLS = 8_000_000
_ROW = "\x00row"
_SPLIT = "Some of its rows have no code, and in a file this large cannot be joined. Fill it in."
_COUNT = re.compile(r'^([^"(\d]* |)(\d[\d,]*)( [a-z].*)$', re.DOTALL)


def read_in_parts(
    read: Callable[..., Sales], source: Any, form: Format, options: dict[str, Any]
) -> Sales | None:
    """Call `read` on each part, and join the results. `None` if the source cannot be divided."""
    if (rows := count_rows(source)) is None:
        return None
    filters = parse_where(options["where"])
    options = options | {"where": [f"{name}=*" for name, *_ in filters], "sheet": None}
    if options["prices"] is not None:
        options["prices"] = load_table(
            options["prices"], Format(named=form.named, lists_prices=True)
        )
    notes, results = [], []
    with tempfile.TemporaryDirectory(prefix="jaxprice-") as folder:
        dealer = None
        for table in read_blocks(source, form, rows):
            dealer = dealer or _Dealer(Path(folder), table, rows, form, options)
            apply_filters(table, filters, must_match=False)
            notes += table.notes
            dealer.deal(table)
        cells = 0
        for part in dealer.parts() if dealer else ():
            results.append(asking_once(functools.partial(read, part), options))
            first, series = results[0], results[-1].series
            cells += sum(len(one.times) for one in series) * (3 + len(first.covariate_names))
            _limits.require_at_most(cells, _limits.CELLS, "cells once absent periods are added")
            _limits.require_at_most(sum(len(r.series) for r in results), _limits.SERIES, "series")
            # What the first part showed holds for all.
            options["product"] = list(first.product_columns)
            if options["covariates"] is None:
                options["covariates"] = list(first.covariate_names)
    if not results:
        raise InputError(f"No row is left. Check {option('where')}.")
    return _joined(results, notes)


class _Dealer:
    """Writes each block's rows to the parts that their products belong to."""

    def __init__(
        self, folder: Path, first: Table, rows: int, form: Format, options: dict[str, Any]
    ) -> None:
        trial = replace(first, notes=[])
        fill_groups(trial, (), options["blanks"])
        fill_within_orders(trial, ())
        if trial.cells is not first.cells or lengthen(trial, form.named, None) is not trial:
            raise InputError(
                "A file this large needs one row for each sale or period, with its product, time "
                "and status on every row. Fill them in, or split the file."
            )
        columns = Columns(trial, product=options["product"])
        self._dropped = _of_whole_orders(columns, options["decimal"])
        if self._dropped:
            first.notes.append(f"Left out {listed(self._dropped)}, which are for whole orders.")
        self._keys = named_products(columns)
        if not self._keys:
            raise InputError(
                f"A file this large is read a few products at a time. Name their columns with "
                f"{option('product')}, or split the file."
            )
        self._count = math.ceil(rows * len(first.headers) / PART_CELLS)
        self._folder, self._like, self._blocks = folder, replace(first, cells=pl.DataFrame()), 0
        self._sizes = np.zeros(self._count, int)

    def deal(self, table: Table) -> None:
        keys = {}
        for place, header in enumerate(self._keys):
            distinct, places = distinct_cells(table.text(header))
            keys[str(place)] = cleaned_labels(distinct).hash().gather(places)
        part = (pl.DataFrame(keys).hash_rows() % self._count).to_numpy()
        kept = [one for one in table.cells.get_columns() if one.name not in self._dropped]
        cells = pl.DataFrame([*kept, pl.Series(_ROW, table.row_numbers)])
        cells = cells[np.argsort(part, kind="stable")]
        sizes = np.bincount(part.astype(int), minlength=self._count)
        for number in np.flatnonzero(sizes):
            path = self._folder / f"{number}-{self._blocks:06}"
            try:
                cells.slice(sizes[:number].sum(), sizes[number]).write_ipc(path, compression="lz4")
            except OSError as error:
                raise InputError(
                    f"Cannot write to the temporary folder: {error}. Make room, or set TMPDIR."
                ) from None
        self._sizes += sizes
        self._blocks += 1
        remedy = f"Check {option('product')}, or split the file."
        _limits.require_at_most(self._sizes.max(), _limits.HELD_ROWS, "rows of a product", remedy)

    def parts(self) -> Iterator[Table]:
        """The largest first, since it settles how the others are read."""
        for number in np.argsort(-self._sizes, kind="stable")[: np.count_nonzero(self._sizes)]:
            paths = sorted(self._folder.glob(f"{number}-*"))
            pieces = [pl.read_ipc(path.read_bytes()) for path in paths]
            columns = pl.concat(pieces, how="diagonal_relaxed", rechunk=True).to_dict()
            del pieces
            numbers = columns.pop(_ROW).to_numpy()
            yield replace(self._like, cells=pl.DataFrame(columns), row_numbers=numbers, notes=[])


def _of_whole_orders(columns: Columns, decimal: str | None) -> list[str]:
    """Amounts that would pass for a line's own once its order's other lines are elsewhere."""
    table = columns.table
    if (order := order_column(table, columns.free)) is None:
        return []
    orders, reader = distinct_cells(table.column(order))[1], NumberReader(table, decimal)
    amounts = [*columns.fitting("revenue"), *columns.fitting("discount")]
    return [
        header
        for header in amounts
        if not means_any(header, "of a line", "discount share")
        and (values := reader.values_if_plain(header)) is not None
        and (means(header, "order discount") or is_for_whole_orders(values, orders))
    ]


def _joined(parts: list[Sales], notes: list[str]) -> Sales:
    first = parts[0]
    times = tuple(sorted({time for part in parts for time in part.times}, key=_position))
    steps = np.diff([_position(time) for time in times])
    reading = lambda part: (part.columns, part.covariate_names, part.period, type(part.times[0]))
    if any(reading(part) != reading(first) for part in parts) or (
        len(steps) and steps.max() > 1.2 * steps.min()
    ):
        raise InputError(
            "Some products in this large file need other columns or periods than the rest. Name "
            f"them with {option('price')}, --discount, --covariates and --period, or split it."
        )
    places = {time: place for place, time in enumerate(times)}
    labels = functools.cache(lambda start, length: times[start : start + length])
    series = {}
    for part in parts:
        for one in part.series:
            start = places[one.times[0]]
            problem = _SPLIT if one.labels in series else one.problem
            own = labels(start, len(one.times))
            series[one.labels] = replace(one, first_period=start, times=own, problem=problem)
    # A product's category may be written only for a store that fell into another part.
    categories = {one.product: one.category for one in series.values() if one.category}
    zones = {one.store: one.zone for one in series.values() if one.zone}
    filled = (
        replace(
            one,
            category=one.category or categories.get(one.product),
            zone=one.zone or zones.get(one.store),
        )
        for one in series.values()
    )
    return replace(
        first,
        series=tuple(sorted(filled, key=lambda one: (one.name, one.labels))),
        times=times,
        notes=_merged([*notes, *(note for part in parts for note in part.notes)]),
    )


def _position(time: str | int) -> int:
    return time if isinstance(time, int) else int(np.datetime64(time, "D").astype(np.int64))


def _merged(notes: Iterable[str]) -> tuple[str, ...]:
    """One note of each kind, with the counts of all added up."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        gist = re.split(r"\(row|such as|: ", note)[0]
        kinds.setdefault(re.sub(r"[\d,]+ |s\b", "", gist), []).append(note)
    merged = []
    for first, *others in kinds.values():
        if match := _COUNT.match(first):
            counts = [_COUNT.match(note) for note in (first, *others)]
            total = sum(int(one[2].replace(",", "")) for one in counts if one)
            rest = match[3]
            if match[2] == "1" and total > 1:
                rest = re.sub(r"\b(row|line|cell|period|return|price)\b", r"\1s", rest, count=1)
            first = f"{match[1]}{total:,}{rest}"
        merged.append(first)
    return tuple(merged)
