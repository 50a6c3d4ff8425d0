"""Peaks and dips that came at the same time in every year, and are too sharp for yearly waves."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from ._arrays import Flags, Places, lengths_of_year, running_sums, time_of_year
from ._pilot import Pilot

# Each peak's times of year, by `time_of_year` from the end of the history.
Windows = Bool[np.ndarray, "times peaks"]

# One event is no season. A peak must stand out by this many standard errors without its best year,
# and reach this share of its mean size in every year.
_WITHOUT_BEST_YEAR = 2.3
_EACH_YEAR = 0.3
# In logs. The yearly waves follow smaller ones well enough.
_LEAST_PEAK = 0.2
# A peak inflates the noise that it is first judged against, so weaker ones get a trial.
_WORTH_A_TRIAL = 2.5
_MOST_PEAKS = 6
# In periods, up to a quarter of a year.
_WIDTHS = np.array([*range(1, 15), 18, 21, 25, 28, 31, 35, 42, 49, 61])


def find_peaks(pilot: Pilot, end: int, year: float) -> tuple[float, Windows]:
    """The length of the year that fits best, and the peaks in it."""
    places = np.flatnonzero(pilot.used)
    best = year, np.zeros((int(year) + 1, 0), bool), 0.0
    if len(places) == 0 or places[-1] - places[0] < year - 1:
        return best[:2]
    calendars = []
    for length in lengths_of_year(year):
        # Over a few years of weeks, both lengths give the same calendar.
        times = time_of_year(places, end, length)
        if any(np.array_equal(times, other) for other in calendars):
            continue
        calendars.append(times)
        found = list(_peaks(pilot, end, length))
        if (strength := sum(score**2 for _, score in found)) > best[2]:
            best = length, np.column_stack([window for window, _ in found]), strength
    return best[:2]


def _peaks(pilot: Pilot, end: int, year: float) -> Iterator[tuple[Flags, float]]:
    """Take the clearest into the fit, until none stands out. Each comes with its t statistic."""
    periods, slots = np.arange(len(pilot.used)), int(np.ceil(year))
    times = time_of_year(periods, end, year)
    # Periods in a table of whole years, read row by row, with a spare year in front.
    years = ((periods - end + 0.5) // year).astype(int)
    cells = (years - years[0] + 1) * slots + times
    widths = _WIDTHS[np.less_equal(_WIDTHS, max(slots // 4, 1))]
    # The more windows are tried, the higher the bar: 3.4 for months, 4.2 for weeks, 4.8 for days.
    bar = np.sqrt(2 * np.log(10 * slots * len(widths)))
    for _ in range(_MOST_PEAKS):
        start, width, score = _clearest(pilot, cells, slots, widths)
        if score < _WORTH_A_TRIAL:
            return
        window = (np.arange(int(year) + 1) - start) % slots < width
        turn = (cells - start) // slots
        each = window[times, None] & (turn[:, None] == np.unique(turn[window[times] & pilot.used]))
        if not _came_every_year(pilot, each):
            return
        pilot = pilot.with_events(window[times, None])
        size, error = abs(pilot.coefficients[-1]), pilot.errors(1)[0]
        if size < max(_LEAST_PEAK, bar * error):
            return
        yield window, float(size / error)


def _clearest(pilot: Pilot, cells: Places, slots: int, widths: Places) -> tuple[int, int, float]:
    """The start, width and t statistic of the best window in which all years lean one way."""
    places, rows = pilot.score_rows
    table = np.zeros((cells[-1] // slots + 2, slots, rows.shape[1]))
    table.reshape(-1, rows.shape[1])[cells[places]] = rows
    starts, stops = np.arange(slots), np.arange(slots) + widths[:, None]
    overall = table.sum(axis=0)
    sizes, information = pilot.event_sizes(running_sums(np.vstack([overall] * 2)), starts, stops)
    # [column, year, time], where a window may run on into the next year.
    by_year = table[..., :2].transpose(2, 0, 1)
    sums = np.zeros((*by_year.shape[:2], 2 * slots + 1))
    sums[..., 1 : slots + 1], sums[:, :-1, slots + 1 :] = by_year, by_year[:, 1:]
    sums[:, -1, slots + 1 :] = by_year[:, 0]
    sums = sums.cumsum(axis=-1)
    weight, excess = sums.take(stops, axis=-1) - sums[..., None, :slots]
    least = _EACH_YEAR * weight * np.abs(excess.sum(axis=0)) / (weight.sum(axis=0) + 1e-12)
    alike = np.all((weight < 1e-9) | (excess * np.sign(sizes) > least), axis=0)
    twice = np.sum(weight > 0.3 * weight.max(axis=0) + 1e-9, axis=0) >= 2
    scores = np.abs(sizes) * np.sqrt(information) * (twice & alike)
    width, start = np.unravel_index(scores.argmax(), scores.shape)
    return int(start), int(widths[width]), float(scores.max())


def _came_every_year(pilot: Pilot, each: Bool[np.ndarray, "periods years"]) -> bool:
    trial = pilot.with_events(each)
    sizes, weights = trial.coefficients[-each.shape[1] :], trial.errors(each.shape[1]) ** -2.0
    mean = weights @ sizes / weights.sum()
    sizes = sizes * np.sign(mean)
    rest = np.argsort(sizes * np.sqrt(weights))[:-1]
    clear = weights[rest] @ sizes[rest] > _WITHOUT_BEST_YEAR * np.sqrt(weights[rest].sum())
    return bool(clear and sizes.min() > _EACH_YEAR * abs(mean))
