"""Growth, lasting steps, one-off spells and yearly peaks, found in the pilot's residuals."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._arrays import Periods, Places, median, running_sums, shared, time_of_year
from ._laws import Counts
from ._peaks import find_peaks
from ._pilot import RESTLESS, TREND, Pilot, choose_level

# An event must stand out by this many standard errors, since hundreds are tried, and be this large
# in logs. The drifting level follows smaller ones well enough.
_STANDS_OUT = 4.5
_LEAST_EVENT = 0.35
# Real sales have runs of good and bad weeks that pass any test of significance, and do not last.
_EVENT_OVER_NOISE = 3.0
# The level of a few counts is slow to follow a step, and there are fewer steps to try than spells.
_STEP_IN_COUNTS = 3.6
# Shorter spells are outliers, and longer ones are two steps.
_SHORTEST_SPELL = 3
_LONGEST_SPELL = 16
_MOST_ROUNDS = 10
# A jump that so much more elasticity would explain is left to the price.
_ELASTICITY_ROOM = 3.0
# A spell that has ended is less likely than one that goes on. This is twice the log odds.
_ENDED = 5.0
# A recent step of this many standard errors that is not taken as an event still widens intervals.
_SUSPECT = 3.3
# Less growth than this over the whole history, in logs, is left to the level.
_LEAST_GROWTH = 0.15
# The filter's level returns to its mean. One that wandered this far, in logs and in deviations of
# the noise, has no mean to return to, as over a product's life. The pilot's level is then an event.
_WANDERED = 0.8
_ABOVE_NOISE = 6.0


class Spell(NamedTuple):
    """Log demand was higher by `size` from `start` up to `stop`. A step never stops."""

    start: int
    stop: int
    size: float


@dataclass(frozen=True, eq=False)
class Events:
    """Known factors on demand, in logs. Spells and growth are 0 at the end of the history.

    Attributes:
        end: One past the last period of the history.
        growth: Per period, in the history.
        coming_growth: Per period, at its end. It fades over as many periods as it has lasted,
            or with `bends` over about three of them.
        lasted: The periods since the first one that was fitted.
        bends: A level that wandered far, at even steps over those periods; otherwise empty.
        peaks: By `time_of_year` from `end`, in a year of `year` periods.
        suspected: The size of a recent step that is too unclear to be among the spells, or 0.
    """

    end: int
    spells: tuple[Spell, ...]
    growth: float
    coming_growth: float
    lasted: int
    bends: Float[np.ndarray, " knots"]
    peaks: Float[np.ndarray, " year"]
    year: float
    suspected: float

    def at(self, periods: Places) -> Periods:
        ahead = periods - (self.end - 1)
        life = self.lasted / max(len(self.bends) / 3, 1)
        faded = -life * np.expm1(-np.maximum(ahead, 0) / life)
        total = self.growth * np.clip(ahead, -self.lasted, 0) + self.coming_growth * faded
        if len(self.bends):
            total += np.interp(periods, self._knots(), self.bends)
        for start, stop, size in self.spells:
            lasting = stop >= self.end
            total += size * ((periods >= start) * (lasting | (periods < stop)) - 1.0 * lasting)
        return total + self.peaks[time_of_year(periods, self.end, self.year)]

    def doubt(self, periods: Places) -> Periods:
        """The variance of log demand in coming periods, since a young step may yet be undone."""
        ahead = np.maximum(periods - (self.end - 1), 0)
        variance = (self.coming_growth * np.minimum(ahead, self.lasted) / 4) ** 2
        variance += (self.suspected / 2.5) ** 2
        if len(self.bends):
            variance += np.sum(np.diff(self.bends) ** 2) / self.lasted * ahead / 2
        for start, stop, size in self.spells:
            if stop >= self.end:
                age = self.end - start
                variance += (size / 2) ** 2 * ahead / (ahead + age) * np.exp(-age / _LONGEST_SPELL)
        return variance + (self.peaks[time_of_year(periods, self.end, self.year)] / 8) ** 2

    def breaks(self) -> list[int]:
        """The periods at which the level moves for good."""
        edges = [spell.start for spell in self.spells if spell.stop >= self.end]
        return [at for at in (*edges, *map(int, self._knots()[1:-1])) if 0 < at < self.end]

    def _knots(self) -> Float[np.ndarray, " knots"]:
        return np.linspace(self.end - 1 - self.lasted, self.end - 1, len(self.bends))


def find_events(plain: Pilot, log_price: Periods, end: int, year: float) -> tuple[Pilot, Events]:
    """The pilot with all events in it and its outliers left out, and those events."""
    plain = _without_last_spike(plain)
    pilot, spans = _find_spells(plain, log_price, end, year)
    # Taken first, spells would swallow a yearly peak. Taken last, a large one would hide it.
    length, windows = find_peaks(plain, end, year)
    if not windows.any() and pilot is not plain:
        length, windows = find_peaks(pilot, end, year)
    if windows.any():
        columns = windows[time_of_year(np.arange(len(log_price)), end, length)]
        pilot, spans = _find_spells(plain.with_events(columns), log_price, end, year)
    pilot, has_trend, has_spells = choose_level(pilot, len(spans))

    heights, sizes = np.split(pilot.coefficients[len(plain.coefficients) :], [windows.shape[1]])
    spells = [Spell(*span, float(size)) for span, size in zip(spans, sizes, strict=True)]
    first = int(np.flatnonzero(plain.used)[0])
    lasted = max(end - 1 - first, 1)
    growth, coming, bends = _growth(pilot, has_trend, first, end)
    spells, suspected = tuple(spells) * has_spells, _suspected_step(pilot)
    return pilot, Events(
        end, spells, growth, coming, lasted, bends, shared(windows @ heights), length, suspected
    )


def _without_last_spike(pilot: Pilot) -> Pilot:
    """One huge count widens the law that judges it, and at the very end would become the level."""
    last = np.flatnonzero(pilot.used)[-1]
    if not isinstance(pilot.law, Counts) or pilot.used.sum() < 12 or pilot.surprises()[last] < 1.5:
        return pilot
    used = pilot.used & (np.arange(len(pilot.used)) < last)
    if not pilot.seen.units[used].any():
        return pilot
    trial = pilot.refit(used=used).refit()
    return trial if replace(trial, used=pilot.used).surprises()[last] > _STANDS_OUT else pilot


def _suspected_step(pilot: Pilot) -> float:
    """The size of the clearest recent step that is left in the residuals, or 0."""
    sums = running_sums(pilot.score_rows[1][::-1][:_LONGEST_SPELL])
    stops = np.arange(_SHORTEST_SPELL, len(sums))
    sizes, information = pilot.event_sizes(sums, 0, stops)
    # Next to nothing is left to learn about a step that is already in the fit.
    scores = np.abs(sizes) * np.sqrt(information) * (information > 0.05 * sums[stops, 0])
    return min(abs(float(sizes[scores.argmax()])), 1.0) if np.any(scores > _SUSPECT) else 0.0


def _growth(pilot: Pilot, has_trend: bool, first: int, end: int) -> tuple[float, float, np.ndarray]:
    """The `growth`, `coming_growth` and `bends` of `Events`."""
    regressors, last = pilot.regressors, int(np.flatnonzero(pilot.used)[-1])
    span, rises = max(last - first, 1), pilot.coefficients[regressors.level]
    growth = float(pilot.coefficients[TREND])
    growth *= has_trend and abs(growth) * span > _LEAST_GROWTH
    slopes = growth + rises * len(rises) / span
    level = regressors.columns[:, regressors.level] @ rises
    noise = np.sqrt(median(pilot.working[0].variance[pilot.used]))
    is_restless = regressors.spread[regressors.level][0] > 0.99 * RESTLESS * regressors.walk
    if is_restless and np.ptp(level) > max(_WANDERED, _ABOVE_NOISE * noise):
        bends = np.interp(np.linspace(first, end - 1, len(rises) + 1), np.arange(len(level)), level)
        # Only what the last two pieces agree on is carried on.
        coming = np.median([0, *slopes[-2:]]) if len(slopes) > 1 else 0.0
        clear = abs(coming) * span / len(rises) > _LEAST_GROWTH
        return growth, float(coming * clear), bends
    # Growth that has levelled off is not carried on.
    coming = np.median([0, growth, slopes[-max(len(slopes) // 4, 1) :].mean()])
    return growth, float(coming), np.empty(0)


def _find_spells(
    pilot: Pilot, log_price: Periods, end: int, year: float
) -> tuple[Pilot, list[tuple[int, int]]]:
    """Take the clearest outlier, spell or step into the fit, until none stands out."""
    spans, periods = [], np.arange(len(log_price))
    for _ in range(_MOST_ROUNDS if pilot.used.sum() >= 12 else 0):
        places, starts, stops, scores = _scan(pilot, log_price)
        has_ended = (stops - starts >= _SHORTEST_SPELL) & (stops < len(places))
        # A few bad days are more often an empty shelf than a new level.
        if year > 300:
            scores *= has_ended | (stops - starts < _SHORTEST_SPELL) | (stops - starts >= 7)
        best = int(np.argmax(scores**2 - _ENDED * has_ended))
        if scores[best] < _STEP_IN_COUNTS - 0.5:
            break
        short = stops - starts < _SHORTEST_SPELL
        if short[best]:
            if scores[best] < _STANDS_OUT:
                break
            used = pilot.used.copy()
            used[places[starts[best] : stops[best]]] = False
            used[places[starts[(stops - starts == 1) & (scores > max(scores[best] / 2, 6))]]] = (
                False
            )
            if not (used & (pilot.seen.units > 0)).any():
                break
            pilot = pilot.refit(used=used)
            continue
        span = int(places[starts[best]]), int(np.append(places, end)[stops[best]])
        column = (periods >= span[0]) & ((periods < span[1]) | (span[1] == end))
        trial = pilot.with_events(column[:, None])
        size, error = abs(trial.coefficients[-1]), trial.errors(1)[0]
        bar = _STEP_IN_COUNTS if span[1] == end and isinstance(pilot.law, Counts) else _STANDS_OUT
        least = max(_LEAST_EVENT, _EVENT_OVER_NOISE * np.sqrt(trial.law.usual_noise))
        if size < max(least, bar * error):
            break
        pilot = trial
        spans.append(span)
    return pilot, spans


def _scan(pilot: Pilot, log_price: Periods) -> tuple[Places, Places, Places, Periods]:
    """The used periods; and every short span of them and every step, with its t statistic."""
    places, rows = pilot.score_rows
    starts, stops, near, low, high = _spans(len(places))
    sizes, information = pilot.event_sizes(running_sums(rows), starts, stops)
    prices = running_sums(log_price[places])
    moved = (prices[near] - prices[starts]) / (near - starts)
    moved -= (prices[high] - prices[low]) / (high - low)
    by_price = (sizes * moved < 0) & (np.abs(sizes) < _ELASTICITY_ROOM * np.abs(moved))
    counts = ~by_price & (np.abs(sizes) > 0.7 * _LEAST_EVENT)
    return places, starts, stops, counts * np.abs(sizes) * np.sqrt(information)


@lru_cache(64)
def _spans(count: int) -> tuple[Places, ...]:
    """Starts and stops; the stop of each span's early part; and the periods to set that against."""
    steps = np.arange(_SHORTEST_SPELL, count - _LONGEST_SPELL)
    lengths, starts = np.nonzero(
        np.arange(count) + np.arange(min(_LONGEST_SPELL, count // 2))[:, None] < count
    )
    stops = np.append(starts + lengths + 1, np.full(len(steps), count))
    starts = np.append(starts, steps)
    # Those are the few periods before the span, or at the very start after it.
    low = np.where(starts > 0, np.maximum(starts - 8, 0), stops)
    high = np.where(starts > 0, starts, np.minimum(stops + 8, count))
    return starts, stops, np.minimum(stops, starts + _LONGEST_SPELL), low, high
