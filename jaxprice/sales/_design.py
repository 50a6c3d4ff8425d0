"""A price test's design file, read by the same rules as a sales file and laid over the sales."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from .._text import printable
from ._headers import meaning_any, squashed
from ._sales import Sales
from ._table import Format, Table
from ._timeline import end_of_sales, period_of, periods_of
from ._wording import counted, listed, option, quoted
from .cells._numbers import NumberReader
from .files._source import load_table
from .histories._products import cleaned_labels

DESIGN_VERSION = 1
CONTROL = "control"
# One period cannot tell a lasting response from one odd week.
FEWEST_PERIODS = 2
_COLUMNS = ("store", "time", "arm", "change", "block", "product", "periods", "washout")
_COLUMNS += ("format_version",)


@dataclass(frozen=True, eq=False)
class Assignment:
    """Which arm held where and when. Periods are places in `Sales.times`.

    A unit is what was randomised: a store, or a block of time in which all stores move together.

    Attributes:
        by: The kind of unit.
        arms: Their names. The control is first.
        changes: Each arm's planned change in price, as a share. NaN if the design does not say.
        units: Their names.
        arm: Each unit's place in `arms`.
        unit: The unit of each series in each period; −1 outside the test, and for other stores.
        tested: Whether a series' price was to change with its unit's arm.
        start: The first period of the test.
        stop: One past its last period that has sales.
        washout: The periods to leave out after each change of price, if the design says.
        notes: What was done to the rows, in plain sentences.
    """

    by: Literal["store", "time"]
    arms: tuple[str, ...]
    changes: Float[np.ndarray, " arms"]
    units: tuple[str, ...]
    arm: Int[np.ndarray, " units"]
    unit: Int[np.ndarray, "series periods"]
    tested: Bool[np.ndarray, " series"]
    start: int
    stop: int
    washout: int | None
    notes: tuple[str, ...]

    def arm_by_period(self) -> Int[np.ndarray, "series periods"]:
        """The place in `arms` under which each price was set; −1 where the test did not set it."""
        return np.where((self.unit >= 0) & self.tested[:, None], self.arm[self.unit], -1)

    def planned_change(self) -> Float[np.ndarray, "series periods"]:
        """The share by which the test was to move each price; 0 where it did not set it."""
        return np.append(self.changes, 0.0)[self.arm_by_period()]


def read_design(
    source: Any, sales: Sales, *, start: Any = None, periods: int | None = None, **form: Any
) -> Assignment:
    """Read a design and check it against the sales that hold the test.

    Args:
        source: Anything that `read_sales` takes, or an object with `to_polars`.
        sales: The history.
        start: The first period of the test, as the sales write it. A design by time needs none.
        periods: The length of the test. By default the design's, or else to the end of the sales.
        **form: `encoding`, `separator`, `sheet`, `decimal` and `date_order`, for the design.

    Raises:
        InputError: If the design cannot be read, or does not fit the sales.
    """
    decimal, date_order = form.pop("decimal", None), form.pop("date_order", None)
    first = None if start is None else _start(start, sales, date_order)
    try:
        source = source.to_polars() if hasattr(source, "to_polars") else source
        table = load_table(source, Format(named=_COLUMNS, **form))
        design = _DesignTable(table, sales, decimal)
        if "store" in design.headers:
            return design.by_store(first, periods)
        return design.by_time(first, periods, date_order)
    except InputError as error:
        raise InputError(f"In the design: {error}") from None


def _start(start: Any, sales: Sales, date_order: str | None) -> int:
    first, end = period_of(start, sales, date_order), end_of_sales(sales)
    if not 0 <= first < end:
        raise InputError(
            f"{option('start')} is {quoted(start)}, but the sales run from {sales.times[0]} to "
            f"{sales.times[end - 1]}. Give the first period of the test, and sales that include it."
        )
    return first


class _DesignTable:
    """A design's columns, with each row's arm."""

    def __init__(self, table: Table, sales: Sales, decimal: str | None) -> None:
        table.notes[:] = [f"In the design: {note}" for note in table.notes]
        self.table, self.sales, self.numbers = table, sales, NumberReader(table, decimal)
        self.headers = _find_headers(table, sales)
        version = self._single("format_version")
        if version is not None and version > DESIGN_VERSION:
            raise InputError(f"Its format is {version}, newer than this release. Upgrade jaxprice.")
        spelling = {CONTROL: CONTROL}
        names = [spelling.setdefault(name.casefold(), name) for name in self._labels("arm")]
        if CONTROL not in names:
            raise InputError(
                f"No arm is named {quoted(CONTROL)}; there are {listed(dict.fromkeys(names))}. "
                "Give that name to the arm whose prices stay as they would have been."
            )
        self.arms = tuple(dict.fromkeys([CONTROL, *names]))
        if len(self.arms) == 1:
            raise InputError("Every row is in the control. Add an arm whose prices change.")
        places = {name: place for place, name in enumerate(self.arms)}
        self.arm = np.array([places[name] for name in names])

    def by_store(self, start: int | None, periods: int | None) -> Assignment:
        sales, table = self.sales, self.table
        if sales.store_column is None:
            raise InputError(
                "It assigns stores, but the sales have no store column. Name that column among "
                f'{option("product", "store,sku")}, or give a design with the column "time".'
            )
        if start is None:
            raise InputError(
                f"It does not say when the test began. Give {option('start', 'TIME')}."
            )
        in_sales = [series.store or "" for series in sales.series]
        stores = self._matched("store", in_sales)
        units, unit_of_row = np.unique(stores, return_inverse=True)
        places = {store: place for place, store in enumerate(units.tolist())}
        own = np.array([places.get(store, -1) for store in in_sales])
        if others := sorted(set(in_sales) - set(places)):
            table.notes.append(
                f"Left out {counted(len(others), 'store')} that the design does not name: "
                f"{listed(others, most=3)}."
            )
        stop = self._stop(start, periods or self._single("periods"))
        during = (np.arange(len(sales.times)) >= start) & (np.arange(len(sales.times)) < stop)
        unit = np.where(during, own[:, None], -1)
        return self._assignment("store", units.tolist(), unit_of_row, unit, start, stop)

    def by_time(self, start: int | None, periods: int | None, date_order: str | None) -> Assignment:
        sales, table, header = self.sales, self.table, self.headers["time"]
        place, end = periods_of(table, header, sales, date_order), end_of_sales(sales)
        inside = (place >= (start or 0)) & (place < end)
        if not inside.any():
            raise InputError(
                f"None of its times, such as {table.cell(header, 0)}, lies within the sales, which "
                f"run from {sales.times[start or 0]} to {sales.times[end - 1]}. Give sales that "
                "include the test."
            )
        table.note_left_out(np.flatnonzero(~inside), "row", "of the design, outside the sales")
        arm = np.full(len(sales.times), -1)
        arm[place[inside]] = self.arm[inside]
        self._refuse(inside & (arm[place * inside] != self.arm), "time", "is in two arms")
        firsts = np.flatnonzero(arm >= 0)
        # Rows that mostly lie apart give the first period of each block.
        span = int(np.median(np.diff(firsts))) if len(firsts) > 1 else 1
        start = int(firsts[0])
        stop = self._stop(start, periods or int(firsts[-1]) + span - start)
        if "block" in self.headers:
            names = np.unique(self._labels("block"), return_inverse=True)[1]
            block = np.zeros(len(arm), int)
            block[place[inside]] = names[inside]
            opens = np.diff(block[firsts], prepend=-1) != 0
            switched = firsts[~opens & (np.diff(arm[firsts], prepend=-1) != 0)]
            self._refuse(np.isin(place, switched), "arm", "differs from the rest of its block")
        else:
            opens = _block_openings(arm[firsts]) | (span > 1)
        calendar = np.arange(len(arm))
        latest = np.searchsorted(firsts, calendar, side="right") - 1
        during = (latest >= 0) & (calendar < stop) & ((arm >= 0) | (span > 1))
        unit = np.where(during, (np.cumsum(opens) - 1)[latest], -1)
        units = [str(sales.times[first]) for first in firsts[opens & (firsts < stop)]]
        unit_of_row = np.where(inside, unit[place * inside], -1)
        every_series = np.broadcast_to(unit, (len(sales.series), len(unit)))
        return self._assignment("time", units, unit_of_row, every_series, start, stop)

    def _assignment(
        self,
        by: Literal["store", "time"],
        units: list[str],
        unit_of_row: np.ndarray,
        unit: np.ndarray,
        start: int,
        stop: int,
    ) -> Assignment:
        used, arm = unit_of_row >= 0, np.zeros(len(units), int)
        arm[unit_of_row[used]] = self.arm[used]
        self._refuse(used & (arm[unit_of_row] != self.arm), by, "is in two arms")
        tested = unit.max(axis=1) >= 0
        if "product" in self.headers:
            products = set(self._matched("product", (one.product for one in self.sales.series)))
            tested &= np.array([one.product in products for one in self.sales.series])
        washout = self._single("washout", 0)
        changes, notes = self._changes(), tuple(self.table.notes)
        return Assignment(
            by, self.arms, changes, tuple(units), arm, unit, tested, start, stop, washout, notes
        )

    def _stop(self, start: int, periods: int | None) -> int:
        end = end_of_sales(self.sales)
        stop = end if periods is None else min(start + periods, end)
        if stop - start < FEWEST_PERIODS:
            raise InputError(
                f"The test has too few periods: {stop - start} from {self.sales.times[start]}, "
                f"where {FEWEST_PERIODS} are the least. Check {option('start')}, or let it run "
                "longer."
            )
        if periods is not None and stop - start < periods:
            self.table.notes.append(
                f"The sales hold {stop - start} of the test's {periods} periods."
            )
        return stop

    def _changes(self) -> Float[np.ndarray, " arms"]:
        changes = np.array([0.0, *[np.nan] * (len(self.arms) - 1)])
        if "change" not in self.headers:
            return changes
        numbers = self.numbers.read(self.headers["change"])
        values, given = numbers.values, np.isfinite(numbers.values)
        self._refuse(numbers.unreadable, "change", "is not a number")
        self._refuse(np.abs(values) >= 1, "change", "is not a share, such as -0.07 or -7%")
        self._refuse(given & (self.arm == 0) & (values != 0), "change", "must be 0 in the control")
        changes[self.arm[given]] = values[given]
        self._refuse(given & (changes[self.arm] != values), "change", "differs within its arm")
        return changes

    def _labels(self, role: str) -> list[str]:
        text = self.table.text(self.headers[role])
        if text.null_count():
            empty = self.table.where(np.flatnonzero(text.is_null().to_numpy()))
            raise InputError(
                f"The column {quoted(self.headers[role])} is empty in {empty}. Fill it in."
            )
        return cleaned_labels(text).to_list()

    def _matched(self, role: str, known: Iterable[str]) -> list[str]:
        """Each row's label as the sales spell it, forgiving what a spreadsheet does to text."""
        known, alike = set(known), {}
        for label in known:
            alike.setdefault(_loosely(label), []).append(label)
        only = {key: labels[0] for key, labels in alike.items() if len(labels) == 1}
        written = self._labels(role)
        matches = {one: one if one in known else only.get(_loosely(one)) for one in written}
        if unknown := [label for label, match in matches.items() if match is None]:
            raise InputError(
                f"The sales have no {role} {listed(unknown, 'or', most=5)}. They have "
                f"{listed(sorted(known), most=5)}. Correct the design, or remove those rows."
            )
        return [str(matches[label]) for label in written]

    def _single(self, role: str, least: int = 1) -> int | None:
        """The one whole number that an optional column holds."""
        if role not in self.headers:
            return None
        numbers = self.numbers.read(self.headers[role])
        given = np.isfinite(numbers.values)
        values = np.where(given, numbers.values, 1)
        faulty = numbers.unreadable | (values < least) | (values % 1 != 0)
        self._refuse(faulty, role, f"is not a whole number, {least} or more")
        self._refuse(
            given & (values != values[given.argmax()]), role, "differs from the rows above"
        )
        return int(values[given][0]) if given.any() else None

    def _refuse(self, faulty: np.ndarray, role: str, fault: str) -> None:
        if faulty.any():
            cell = self.table.cell(self.headers[role], int(faulty.argmax()))
            raise InputError(f"{cell} {fault}. Correct it.")


def _find_headers(table: Table, sales: Sales) -> dict[str, str]:
    named = lambda *names: [h for h in table.headers if squashed(h) in map(squashed, names)]
    found = {role: named(role) for role in _COLUMNS}
    found["store"] += named(sales.store_column or "store") + meaning_any(table.headers, "store")
    found["time"] += named(sales.columns["time"])
    found["time"] += meaning_any(table.headers, "date", "day", "week", "month")
    headers = {role: each[0] for role, each in found.items() if each}
    if "arm" not in headers or not ("store" in headers or "time" in headers):
        raise InputError(
            f'It needs the columns "arm" and either "store" or "time", but has '
            f"{listed(table.headers)}. Rename them."
        )
    if "store" in headers and "time" in headers:
        varies = {role: table.column(headers[role]).n_unique() > 1 for role in ("store", "time")}
        if all(varies.values()):
            raise InputError(
                "It assigns both stores and times. Keep one row for each store, or for each period."
            )
        del headers["store" if varies["time"] else "time"]
    return headers


def _block_openings(arm: Int[np.ndarray, " periods"]) -> Bool[np.ndarray, " periods"]:
    """Where blocks start: at each change of arm, and within runs if all are whole blocks long."""
    changes = np.diff(arm, prepend=-1) != 0
    # The sales may end within the last run.
    runs = np.diff(np.flatnonzero(changes))
    if len(runs) and not (runs % runs.min()).any():
        return np.arange(len(arm)) % runs.min() == 0
    return changes


def _loosely(label: str) -> str:
    """Without case, needless zeros, or the apostrophes that keep a cell from being a formula."""
    text = printable(unicodedata.normalize("NFC", label))
    return text.replace("'", "").casefold().removesuffix(".0").lstrip("0")
