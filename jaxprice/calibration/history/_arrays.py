"""Small routines on one value per period."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int

Periods = Float[np.ndarray, " periods"]
Flags = Bool[np.ndarray, " periods"]
Places = Int[np.ndarray, " places"]


def median(values: np.ndarray) -> float:
    """The upper median, at a tenth of the cost of `np.median`."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def held(values: Periods, known: Flags) -> Periods:
    """Carry the last known value through gaps, and the first one back to the start."""
    return values[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


def shared(values: Periods) -> Periods:
    """The values, or if all are the same, one array that every such series shares."""
    return _constant(len(values), values[0].item()) if (values == values[0]).all() else values


@lru_cache(1024)
def _constant(count: int, value: float) -> Periods:
    values = np.full(count, value, float)
    values.flags.writeable = False
    return values


def running_sums(values: np.ndarray) -> np.ndarray:
    """Along the first axis, from 0."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def runs(flags: Flags) -> list[tuple[int, int]]:
    """The start and stop of each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def time_of_year(periods: Places, origin: int, year: float) -> Places:
    """Which period of the year each one is, counted from `origin`. A year need not be whole."""
    return ((periods - origin + 0.5) % year).astype(int)


def lengths_of_year(year: float) -> list[float]:
    """The periods after which a feast may return: some keep their date, and some their weekday."""
    if year < 4:
        return []
    return sorted({year, *(float(round(year * days / 365.25)) for days in (364, 365))})[::-1]


def ramps(count: int, first: int, last: int, pieces: int) -> Float[np.ndarray, "periods pieces"]:
    """Columns that rise from 0 to 1 in turn between two periods, and sum to a broken line."""
    progress = (np.arange(count) - first) * (pieces / max(last - first, 1))
    return np.clip(progress[:, None] - np.arange(pieces), 0, 1)
