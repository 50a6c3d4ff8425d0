"""A log's rows as spans of time, each with our price and the rival's at its two ends."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..._errors import InputError
from ...sales._log import PriceLog
from ._rival_rule import information

RivalSeen = Literal["before", "after"]

# Fewer rows cannot show both a rule and a demand curve.
_FEWEST_ROWS = 30
# Decimal places beyond the cent count only while the highest price stays within this many units.
_FINEST_RANGE = 50_000


@dataclass(frozen=True, eq=False)
class Spans:
    """Prices are whole numbers of `unit`, and `units` is NaN where sales are not known."""

    duration: np.ndarray
    price: np.ndarray
    rival_first: np.ndarray
    rival_last: np.ndarray
    units: np.ndarray
    next_units: np.ndarray
    """The units on the following row, for logs that count sales since the row before."""
    follows: np.ndarray
    """Whether the span starts where the one before it ends."""
    unit: float
    spacing: float | None
    """The time from row to row, if that is regular."""
    lists_changes: bool
    """Whether rows seem to be written because a price changed, and so at that moment."""
    rival_seen: RivalSeen
    latest_rival_price: float

    def with_sales_shifted(self) -> "Spans":
        return replace(self, units=self.next_units, next_units=self.units)


def read_spans(
    log: PriceLog, period: float | None, rival_seen: RivalSeen | None, warnings: list[str]
) -> Spans:
    time, price, rival, units = _one_row_per_time(log, warnings)
    # Sellers mark an offer that is out of stock with an absurd price.
    usable = np.maximum(price, rival) <= 5 * np.quantile(price, 0.9)
    if usable.sum() < _FEWEST_ROWS:
        raise InputError(
            f"The log has {usable.sum()} usable rows, and at least {_FEWEST_ROWS} are needed. A "
            "row is usable if it has its own time and its two prices are alike in size."
        )
    if not usable.all():
        warnings.append(
            f"Rows left out because a price is over five times your usual highest: "
            f"{(~usable).sum():,}."
        )
    unit = _smallest_unit(np.concatenate([price[usable], rival[usable]]))
    price, rival = (
        np.maximum(np.rint(np.where(usable, column, 0) / unit), 1).astype(np.int64)
        for column in (price, rival)
    )

    gaps = np.diff(time)
    linked = usable[:-1] & usable[1:]
    ours, theirs = linked & (np.diff(price) != 0), linked & (np.diff(rival) != 0)
    if len(np.unique(price[usable])) < 3 or ours.sum() < 5:
        raise InputError(
            "Your price hardly changes in this log, so it shows neither how the rival replies nor "
            "how sales depend on price. Try three prices or more, several times each."
        )
    typical = float(np.median(gaps))
    regular = np.mean(np.abs(gaps / typical - 1) < 0.12) >= 0.7
    apart = (ours & theirs).sum() < 0.05 * min(ours.sum(), theirs.sum())
    alternates = (ours | theirs)[linked].mean() > 0.9 and (period or np.inf) > 1.5 * typical
    lists_changes = bool(apart and (not regular or alternates))
    if not lists_changes:
        # Rows are missing from a long gap, so its sales and the rival's reply went unseen.
        linked &= gaps < (1.5 if regular else 10) * typical
    if not regular and np.mean(units[usable] > 0) > 0.99 and (ours | theirs)[linked].mean() < 0.5:
        warnings.append(
            "The log looks like one row per sale. Prices that sold nothing are then missing, which "
            "flatters high prices. Add a row for every price change."
        )
    if rival_seen is None:
        rival_seen = "before" if apart else _when_rival_was_seen(price, rival, ours & linked)

    rows = np.flatnonzero(linked)
    own = rows + (rival_seen == "after")
    if len(rows) < _FEWEST_ROWS - 1:
        raise InputError("Too few of the log's rows follow one another. Fill in the missing rows.")
    return Spans(
        duration=np.append(gaps, typical)[own if not regular else rows],
        price=price[own],
        rival_first=rival[rows],
        rival_last=rival[rows + 1],
        units=units[own],
        next_units=np.append(units, np.nan)[own + 1],
        follows=np.diff(rows, prepend=-2) == 1,
        unit=unit,
        spacing=typical if regular else None,
        lists_changes=lists_changes,
        rival_seen=rival_seen,
        latest_rival_price=float(rival[usable][-1] * unit),
    )


def _one_row_per_time(log: PriceLog, warnings: list[str]) -> tuple[np.ndarray, ...]:
    """Rows that share a time become one, with the last prices and all the units."""
    new = np.diff(log.time, prepend=-np.inf) > 0
    first = np.flatnonzero(new)
    last = np.append(first[1:], len(new)) - 1
    clashes = (~new[1:] & (np.diff(log.price) != 0)).sum()
    if clashes > 0.2 * len(first):
        raise InputError(
            f"{clashes:,} rows repeat the time of the row before with another price of yours. "
            "Keep one product to a log, and if prices change within a day, give the time of day."
        )
    if len(first) < len(new):
        warnings.append(
            f"Rows joined to another with the same time, keeping the last prices and adding up "
            f"the units: {len(new) - len(first):,}."
        )
    return (
        log.time[first],
        log.price[last],
        log.rival_price[last],
        np.add.reduceat(log.units, first),
    )


def _smallest_unit(prices: np.ndarray) -> float:
    """The last decimal place that the prices use, ignoring places too fine to matter."""
    prices, unit = np.unique(prices), 1.0
    while np.abs(prices / unit - np.rint(prices / unit)).max() > 0.01 or prices[-1] < unit:
        if unit <= 0.01 and prices[-1] / unit > _FINEST_RANGE / 10:
            break
        unit /= 10
    return unit


def _when_rival_was_seen(price: np.ndarray, rival: np.ndarray, changed: np.ndarray) -> RivalSeen:
    """Whether a row shows the rival's price before or after its reply to that row's price.

    A tie between the two prices on one row proves nothing, as we may be the one who follows. So
    our next move is asked too: which firm's price foretells the other's next one?
    """
    moves = np.flatnonzero(changed)[-5000:] + 1
    if len(moves) < 5:
        return "before"
    rows, following = moves[:-1], moves[1:]
    same_row = information(price[rows], rival[rows])
    rival_follows = information(price[rows], rival[following])
    we_follow = information(rival[rows], price[following])
    answered = same_row > rival_follows + 0.1 and rival_follows < we_follow + 0.2
    return "after" if answered else "before"
