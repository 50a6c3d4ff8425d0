"""Growth, lasting steps, one-off spells and yearly peaks, found in the pilot's residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._arrays import Periods, Places, lengths_of_year, median, time_of_year
from ._laws import Counts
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
# A yearly peak stands out by this much in every year, and is this large on average.
_PEAK_EACH_YEAR = 2.0
_LEAST_PEAK = 0.2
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
    """

    end: int
    spells: tuple[Spell, ...]
    growth: float
    coming_growth: float
    lasted: int
    bends: Float[np.ndarray, " knots"]
    peaks: Float[np.ndarray, " year"]
    year: float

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
    periods = np.arange(len(log_price))
    pilot, spans = _find_spells(plain, log_price, end)
    year, times = _find_peaks(pilot, plain, len(spans), end, year)
    if len(times):
        columns = time_of_year(periods, end, year)[:, None] == times
        peaked = plain.refit(regressors=plain.regressors.with_events(columns))
        pilot, spans = _find_spells(peaked, log_price, end)
    pilot, has_trend, has_spells = choose_level(pilot, len(spans))

    sizes = pilot.coefficients[len(plain.coefficients) :]
    peaks = np.zeros(int(year) + 1)
    peaks[times] = sizes[: len(times)]
    spells = [
        Spell(*span, float(size)) for span, size in zip(spans, sizes[len(times) :], strict=True)
    ]
    first = int(np.flatnonzero(plain.used)[0])
    lasted = max(end - 1 - first, 1)
    growth, coming, bends = _growth(pilot, has_trend, first, end)
    return pilot, Events(
        end, tuple(spells) * has_spells, growth, coming, lasted, bends, peaks, year
    )


def _growth(pilot: Pilot, has_trend: bool, first: int, end: int) -> tuple[float, float, np.ndarray]:
    """The `growth`, `coming_growth` and `bends` of `Events`."""
    regressors, last = pilot.regressors, int(np.flatnonzero(pilot.used)[-1])
    span, rises = max(last - first, 1), pilot.coefficients[regressors.level]
    growth = float(pilot.coefficients[TREND])
    growth *= has_trend and abs(growth) * span > _LEAST_GROWTH
    slopes = growth + rises * len(rises) / span
    level = regressors.columns[:, regressors.level] @ rises
    noise = np.sqrt(median(pilot.working()[0].variance[pilot.used]))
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


def _find_spells(pilot: Pilot, log_price: Periods, end: int) -> tuple[Pilot, list[tuple[int, int]]]:
    """Take the clearest outlier, spell or step into the fit, until none stands out."""
    spans, periods = [], np.arange(len(log_price))
    for _ in range(_MOST_ROUNDS if pilot.used.sum() >= 12 else 0):
        places = np.flatnonzero(pilot.used)
        starts, stops, scores = _scan(pilot, places, log_price[places])
        best = int(scores.argmax())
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
        trial = pilot.refit(regressors=pilot.regressors.with_events(column[:, None])).refit()
        size, error = abs(trial.coefficients[-1]), np.sqrt(np.linalg.inv(trial.precision)[-1, -1])
        bar = _STEP_IN_COUNTS if span[1] == end and isinstance(pilot.law, Counts) else _STANDS_OUT
        least = max(_LEAST_EVENT, _EVENT_OVER_NOISE * np.sqrt(trial.law.usual_noise))
        if size < max(least, bar * error * trial.persistence()):
            break
        pilot = trial
        spans.append(span)
    return pilot, spans


def _scan(pilot: Pilot, places: Places, log_price: Periods) -> tuple[Places, Places, Periods]:
    """Every short span of the used periods and every step, with its t statistic.

    Running sums give each candidate's regression on the pilot's columns at the cost of one row.
    """
    count = len(places)
    working, weight = pilot.working()
    residuals = pilot.law.residuals(pilot.seen, pilot.log_mean, working)[places]
    weight, columns = weight[places], pilot.regressors.columns[places]
    weighted = columns * weight[:, None]
    precision = weighted.T @ columns + np.diag(pilot.regressors.spread**-2.0)
    whitened = np.linalg.solve(np.linalg.cholesky(precision), weighted.T).T
    # Taking out the skew of counts moves their mean.
    residuals -= weight @ residuals / weight.sum()
    rows = np.column_stack([weight, weight * residuals, log_price, whitened])
    sums = np.vstack([np.zeros(rows.shape[1]), np.cumsum(rows, axis=0)])

    steps = np.arange(_SHORTEST_SPELL, count - _LONGEST_SPELL)
    lengths, starts = np.nonzero(
        np.arange(count) + np.arange(min(_LONGEST_SPELL, count // 2))[:, None] < count
    )
    stops = np.append(starts + lengths + 1, np.full(len(steps), count))
    starts = np.append(starts, steps)
    totals = sums[stops] - sums[starts]
    information = totals[:, 0] - np.einsum("ij,ij->i", totals[:, 3:], totals[:, 3:])
    information = np.maximum(information, 1e-3 * totals[:, 0] + 1e-12)
    sizes = totals[:, 1] / information

    # The price inside a span, against the few periods before it, or at the very start after it.
    near = np.minimum(stops, starts + _LONGEST_SPELL)
    low = np.where(starts > 0, np.maximum(starts - 8, 0), stops)
    high = np.where(starts > 0, starts, np.minimum(stops + 8, count))
    prices = sums[:, 2]
    moved = (prices[near] - prices[starts]) / (near - starts)
    moved -= (prices[high] - prices[low]) / (high - low)
    by_price = (sizes * moved < 0) & (np.abs(sizes) < _ELASTICITY_ROOM * np.abs(moved))
    counts = ~by_price & (np.abs(sizes) > 0.7 * _LEAST_EVENT)
    return starts, stops, counts * np.abs(sizes) * np.sqrt(information)


def _find_peaks(
    pilot: Pilot, plain: Pilot, spells: int, end: int, year: float
) -> tuple[float, Places]:
    """The length of the year, and the times in it at which every past year stood out alike."""
    places = np.flatnonzero(plain.used & ~plain.seen.censored)
    best = year, np.empty(0, int), 0.0
    if year < 4 or len(places) == 0 or places[-1] - places[0] < year - 1:
        return best[:2]
    working, _ = pilot.working()
    excess = pilot.law.residuals(pilot.seen, pilot.log_mean, working)
    if spells:
        excess = excess + pilot.regressors.columns[:, -spells:] @ pilot.coefficients[-spells:]
    excess = excess[places] - median(excess[places])
    scores = excess / np.sqrt(working.variance[places])
    for length in lengths_of_year(year):
        times = time_of_year(places, end, length)
        years = np.maximum(np.bincount(times), 1)
        clear = np.bincount(times, np.sign(scores) * (np.abs(scores) > _PEAK_EACH_YEAR))
        together = np.abs(np.bincount(times, scores)) / np.sqrt(years)
        found = (years >= 2) & (np.abs(clear) == years) & (together > _STANDS_OUT)
        found &= np.abs(np.bincount(times, excess)) > _LEAST_PEAK * years
        if (strength := float(np.sum(together[found] ** 2))) > best[2]:
            best = length, np.flatnonzero(found), strength
    return best[:2]
