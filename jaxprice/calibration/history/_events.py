"""Growth, lasting steps, one-off spells and yearly peaks, found in the pilot's residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._arrays import Periods, Places, lengths_of_year, median, time_of_year
from ._pilot import TREND, Pilot, choose_level

# An event must stand out by this many standard errors, since hundreds are tried, and be this large
# in logs. The drifting level follows smaller ones well enough.
_STANDS_OUT = 4.5
_LEAST_EVENT = 0.35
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
        coming_growth: Per period, at its end. It fades over as many periods as it has lasted.
        peaks: By `time_of_year` from `end`, in a year of `year` periods.
    """

    end: int
    spells: tuple[Spell, ...]
    growth: float
    coming_growth: float
    lasted: int
    peaks: Float[np.ndarray, " year"]
    year: float

    def at(self, periods: Places) -> Periods:
        ahead = periods - (self.end - 1)
        faded = -self.lasted * np.expm1(-np.maximum(ahead, 0) / self.lasted)
        total = self.growth * np.clip(ahead, -self.lasted, 0) + self.coming_growth * faded
        for start, stop, size in self.spells:
            lasting = stop >= self.end
            total += size * ((periods >= start) * (lasting | (periods < stop)) - 1.0 * lasting)
        return total + self.peaks[time_of_year(periods, self.end, self.year)]

    def doubt(self, periods: Places) -> Periods:
        """The variance of log demand in coming periods, since a young step may yet be undone."""
        ahead = np.maximum(periods - (self.end - 1), 0)
        variance = (self.coming_growth * np.minimum(ahead, self.lasted) / 4) ** 2
        for start, stop, size in self.spells:
            if stop >= self.end:
                age = self.end - start
                variance += (size / 2) ** 2 * ahead / (ahead + age) * np.exp(-age / _LONGEST_SPELL)
        return variance + (self.peaks[time_of_year(periods, self.end, self.year)] / 8) ** 2

    def breaks(self) -> list[int]:
        """The periods at which the level jumps."""
        return [at for spell in self.spells for at in spell[:2] if 0 < at < self.end]


def find_events(plain: Pilot, log_price: Periods, end: int, year: float) -> tuple[Pilot, Events]:
    """The pilot with all events in it and its outliers left out, and those events."""
    periods = np.arange(len(log_price))
    pilot, spans = _find_spells(plain, log_price, end)
    year, times = _find_peaks(pilot, plain, len(spans), end, year)
    if len(times):
        columns = time_of_year(periods, end, year)[:, None] == times
        peaked = plain.refit(regressors=plain.regressors.with_events(columns))
        pilot, spans = _find_spells(peaked, log_price, end)
    pilot, has_trend = choose_level(pilot)

    sizes = pilot.coefficients[len(plain.coefficients) :]
    peaks = np.zeros(int(year) + 1)
    peaks[times] = sizes[: len(times)]
    spells = [
        Spell(*span, float(size)) for span, size in zip(spans, sizes[len(times) :], strict=True)
    ]
    first, last = np.flatnonzero(plain.used)[[0, -1]].tolist()
    growth = coming = 0.0
    if has_trend and abs(pilot.coefficients[TREND]) * (last - first) > _LEAST_GROWTH:
        growth = float(pilot.coefficients[TREND])
        # Growth that has levelled off is not carried on.
        bends = pilot.coefficients[pilot.regressors.level]
        recent = bends[-max(len(bends) // 4, 1) :].mean() * len(bends) / (last - first)
        coming = growth * float(np.clip(1 + recent / growth, 0, 1))
    return pilot, Events(end, tuple(spells), growth, coming, max(end - 1 - first, 1), peaks, year)


def _find_spells(pilot: Pilot, log_price: Periods, end: int) -> tuple[Pilot, list[tuple[int, int]]]:
    """Take the clearest outlier, spell or step into the fit, until none stands out."""
    spans, periods = [], np.arange(len(log_price))
    for _ in range(_MOST_ROUNDS if pilot.used.sum() >= 12 else 0):
        places = np.flatnonzero(pilot.used)
        starts, stops, scores = _scan(pilot, places, log_price[places])
        best = int(scores.argmax())
        if scores[best] < _STANDS_OUT - 1:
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
        if size < max(_LEAST_EVENT, _STANDS_OUT * error * trial.persistence()):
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
