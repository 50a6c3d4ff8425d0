"""Tell "nobody bought" from "not on sale", in the history and in the periods to come."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...sales._sales import Sales, Series
from ._arrays import Flags, Periods, Places, lengths_of_year, runs, shared, time_of_year

# Zeros count as "not on sale" where chance would give them less often than this. Inside a history
# there are many places for a run to start, so the bar is higher there.
_BY_CHANCE = 0.005
_BY_CHANCE_INSIDE = 0.0005
# One or two zeros among large sales are left to the fit, as outliers.
_SHORTEST_RUN = 3
# A product's rate is taken from this many sales on each side of a run, since it may drift.
_NEIGHBOURS = 20
# A day that is closed may still open for the odd occasion.
_MOSTLY = 0.85
# Out of season, leftovers may still sell up to this share of what a busy period does.
_TRICKLE = 0.04
# A covariate with no more values than this may mark the closed periods.
_MOST_LEVELS = 4


@dataclass(frozen=True, eq=False)
class Availability:
    """When a product is on sale. Periods are indices into its series.

    Attributes:
        off: The periods of the history in which it was not.
        end: One past the last period of the history.
        weekdays: The chance of being open, by period modulo 7.
        flags: For each covariate, the value at which nothing ever sold, or NaN.
        season: The chance of being on sale, by `time_of_year` from `end`.
        withdrawn: Whether sales stopped for good.
        notes: What was assumed, in sentences.
    """

    off: Flags
    end: int
    year: float
    weekdays: Float[np.ndarray, " 7"]
    flags: Float[np.ndarray, " covariates"]
    season: Float[np.ndarray, " year"]
    withdrawn: bool
    notes: tuple[str, ...]

    def chance(self, series: Series, periods: Places) -> Periods:
        """The chance that the product is on sale in each of these periods."""
        inside = periods < len(self.off)
        rows = np.where(inside, periods, 0)
        flagged = inside & (series.covariates[rows] == self.flags).any(axis=1)
        coming = self.season[time_of_year(periods, self.end, self.year)] * (not self.withdrawn)
        chance = np.where(periods < self.end, ~self.off[rows], coming)
        return chance * self.weekdays[periods % 7] * ~flagged


def find_availability(sales: Sales, series: Series, seen: Flags, end: int) -> Availability:
    """Judge the zeros among the `seen` periods, which lie before `end` and include a sale."""
    count, year = len(seen), sales.periods_per_year
    sold = seen & (series.units > 0)
    weekdays, flags = np.ones(7), np.full(len(sales.covariate_names), np.nan)
    season, off, notes = np.ones(int(year) + 1), np.zeros(count, bool), []
    absent, gaps = ~series.recorded & (np.arange(count) < end), np.zeros(count, bool)
    for start, stop in runs(absent):
        gaps[start:stop] = stop - start >= _SHORTEST_RUN
    busy = np.sort(series.units[sold])[-max(int(sold.sum()) // 10, 1)]
    brisk = sold & (series.units > _TRICKLE * busy)
    if not (seen & ~brisk).any() and not (absent if sales.period == "day" else gaps).any():
        return Availability(off, end, year, weekdays, flags, shared(season), False, ())

    # Closed days would break up no run, but would make every run look likelier, and the reverse.
    trading = seen & ~_long_silences(series, seen, sold)
    days = np.arange(count) % 7
    for day in range(7 * (sales.period == "day")):
        own = days == day
        never_listed = not (seen & own).any() and np.sum(absent & own) >= 4
        if never_listed or _is_closed(own, trading, sold):
            weekdays[day] = np.sum(sold & own) / max(np.sum(trading & own), 1)
            off |= own
            notes.append(f"Taken as closed {_weekday(series, day)}, when next to nothing sold.")
    for column, name in enumerate(sales.covariate_names):
        values = series.covariates[:, column]
        levels = np.unique(values[seen & np.isfinite(values)])
        for level in levels if 2 <= len(levels) <= _MOST_LEVELS else ():
            own = values == level
            if not (sold & own).any() and _is_closed(own, trading & ~off, sold):
                flags[column] = level
                off |= own
                notes.append(f"Taken as closed whenever {name} is {level:g}: nothing ever sold.")

    open_ = seen & ~off

    def read(counted: Flags) -> tuple[Flags, Places, np.ndarray | None]:
        silent, selling = _long_silences(series, open_, counted), np.flatnonzero(counted)
        return silent, selling, _season(silent | gaps, open_ & ~silent, selling, end, year)

    trickles = np.sum(sold & ~brisk) >= _SHORTEST_RUN and (brisk & open_).any()
    silent, selling, seasonal = read((brisk if trickles else sold) & open_)
    if seasonal is None and trickles:
        silent, selling, seasonal = read(sold & open_)
    if seasonal is None and _sales_recur(open_, sold, round(year)):
        # A very short season has too few sales for the pauses between them to stand out.
        seasonal = _season(open_ & ~sold, open_ & sold, selling, end, year)
        silent = silent if seasonal is None else open_ & ~sold
    last_silence = np.flatnonzero(silent[selling[-1] :]) + selling[-1]
    withdrawn = len(last_silence) > 0
    if seasonal is not None:
        season = seasonal
        missed = np.sum(season[time_of_year(last_silence, end, year)] > 0.5)
        withdrawn = bool(missed >= max(_SHORTEST_RUN, year / 12))
        notes.append(
            "Taken as out of season at the times of year when it sold next to nothing before."
        )
    else:
        notes += _describe_silences(series, silent, selling)
        year, closed = _yearly_closures(open_ & ~silent, sold, end, year)
        if closed.any():
            season[time_of_year(np.flatnonzero(closed), end, year)] = 0
            off |= closed
            notes.append(
                f"Taken as closed at the time of {series.times[np.flatnonzero(closed)[-1]]} each "
                "year: nothing ever sold then."
            )
    if withdrawn:
        notes.append(f"Taken as withdrawn: nothing sold after {series.times[selling[-1]]}.")
    return Availability(off | silent, end, year, weekdays, flags, season, withdrawn, tuple(notes))


def chance_of_silence(length: int, pauses: float, sales: float) -> float:
    """Of so many zeros in a row, where `pauses` of so many `sales` were followed by a zero.

    The chance of a zero has Jeffreys' prior. Counting pauses, not zeros, keeps one long silence
    from excusing another.
    """
    steps = np.arange(length)
    return float(np.prod((pauses + 0.5 + steps) / (sales + 1 + steps)))


def _long_silences(series: Series, seen: Flags, sold: Flags) -> Flags:
    """Runs of zeros that the product's own rate does not explain."""
    places = np.flatnonzero(seen)
    zero, silent = ~sold[places], np.zeros(len(seen), bool)
    sales = np.flatnonzero(~zero)
    paused = np.diff(sales) > 1
    dearest = np.fmax.reduce(series.price[sold], initial=0)
    for start, stop in runs(zero):
        # At a price above any that ever sold, it may well be that nobody bought.
        if stop - start < _SHORTEST_RUN or np.all(series.price[places[start:stop]] > 1.1 * dearest):
            continue
        inside = start > 0 and stop < len(zero)
        at = int(np.searchsorted(sales, start))
        near = paused[max(at - 1 - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
        chance = chance_of_silence(stop - start, near.sum() - inside, len(near) - inside)
        if chance < (_BY_CHANCE_INSIDE if inside else _BY_CHANCE) and len(near) >= 3:
            silent[places[start] : places[stop - 1] + 1] = True
    return silent


def _is_closed(own: Flags, seen: Flags, sold: Flags) -> bool:
    """Whether these periods sold nothing more often than the others can explain."""
    zeros, sales = int(np.sum(own & seen & ~sold)), int(np.sum(own & seen & sold))
    if zeros < _MOSTLY * (zeros + sales) or zeros == 0 or not (sold & seen & ~own).any():
        return False
    others = seen & ~own
    chance = chance_of_silence(zeros, int(np.sum(others & ~sold)), others.sum())
    return chance * (zeros + sales) ** sales < 2 * _BY_CHANCE


def _season(
    pauses: Flags, trading: Flags, selling: Places, end: int, year: float
) -> Float[np.ndarray, " year"] | None:
    """The chance of being on sale through the year, if the pauses came back a year later."""
    between = [(a, b) for a, b in runs(pauses) if selling[0] < a and b <= selling[-1]]
    lag = round(year)
    if not between or not 4 <= lag < end:
        return None
    # Zeros from long before the first season are from before the launch.
    pauses = pauses & (np.arange(len(pauses)) >= selling[0] - max(b - a for a, b in between))
    known: Bool[np.ndarray, " periods"] = (pauses | trading)[:end]
    now, before, both_known = pauses[lag:end], pauses[: end - lag], known[lag:] & known[:-lag]
    again = np.sum(now & before)
    # Sales that stop for good in the latest season must not hide the earlier ones.
    either = np.sum(((now & (np.arange(lag, end) < selling[-1])) | before) & both_known)
    if again < _SHORTEST_RUN or again < 0.6 * either:
        return None
    places = np.flatnonzero(known)
    places = places[places <= max(selling[-1], lag)]
    times = time_of_year(places, end, year)
    years = np.bincount(times, minlength=int(year) + 1)
    open_years = np.bincount(times, trading[places], minlength=int(year) + 1)
    seen = np.flatnonzero(years)
    return np.interp(np.arange(len(years)), seen, open_years[seen] / years[seen], period=year)


def _sales_recur(seen: Flags, sold: Flags, lag: int) -> bool:
    """Whether rare sales came a year after each other, more often than chance explains."""
    both = seen[lag:] & seen[: max(len(seen) - lag, 0)]
    now, before = sold[lag:][both], sold[: len(both)][both]
    again, rate = np.sum(now & before), sold[seen].mean()
    return bool(rate < 1 / 3 and again >= 0.75 * np.sum(now | before) and rate**again < _BY_CHANCE)


def _yearly_closures(trading: Flags, sold: Flags, end: int, year: float) -> tuple[float, Flags]:
    """The length of the year, and the short closures that came in every one."""
    places, best = np.flatnonzero(trading), (year, np.zeros(len(sold), bool))
    for length in lengths_of_year(year):
        times = time_of_year(places, end, length)
        years = np.bincount(times)
        closed = ((years >= 2) & (np.bincount(times, sold[places]) == 0))[times]
        if closed.sum() > best[1].sum():
            others = int(np.sum(~sold[places] & ~closed))
            chance = chance_of_silence(int(years[times[closed]].min()), others, np.sum(~closed))
            # Any time of the year could have been the one.
            if chance * length < 10 * _BY_CHANCE:
                best = length, np.isin(np.arange(len(sold)), places[closed])
    return best


def _describe_silences(series: Series, silent: Flags, selling: Places) -> list[str]:
    notes, times = [], series.times
    if silent[: selling[0]].any():
        notes.append(f"Taken as not yet on sale before {times[selling[0]]}, its first sale.")
    inside = [(a, b) for a, b in runs(silent) if selling[0] < a < selling[-1]]
    if inside:
        start, stop = max(inside, key=lambda run: run[1] - run[0])
        others = f", and in {len(inside) - 1} shorter spells" * (len(inside) > 1)
        notes.append(
            f"Taken as not on sale from {times[start]} to {times[stop - 1]}{others}: nothing "
            "sold for longer than chance explains."
        )
    return notes


def _weekday(series: Series, period: int) -> str:
    time = series.times[period]
    if isinstance(time, str):
        return f"on {np.datetime64(time, 'D').item():%A}s"
    return f"every seventh day from day {time}"
