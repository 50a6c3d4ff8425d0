"""A price grid for a log, and the rival's rule laid over it."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ._rival_rule import RivalRule, apply_move
from ._spans import Spans

# The table of replies is dense: 200 MB at this size, and 32 MB at the default limit.
MOST_PRICES = 5000
_MOST_PRICES_UNASKED = 2000


class Grid(NamedTuple):
    prices: np.ndarray
    bounds: tuple[float, float]
    """Our lowest and highest price. The grid goes further where the rival does."""
    step: float


def make_grid(
    spans: Spans,
    rule: RivalRule,
    low: float | None,
    high: float | None,
    step: float | None,
    warnings: list[str],
) -> Grid:
    unit = spans.unit
    tried, counts = np.unique(spans.price, return_counts=True)
    anchor = next((price for price in (low, high) if price), tried[counts.argmax()] * unit)
    low = float(tried[0] * unit) if low is None else low
    high = float(tried[-1] * unit) if high is None else high
    if low > high:
        raise InputError(
            f"The lowest price, {low:g}, is above the highest, {high:g}. Each is the lowest or "
            "highest of yours in the log unless you give it. Give both, with the lowest first."
        )
    rival = np.unique(np.concatenate([spans.rival_first, spans.rival_last]))
    reach = np.concatenate([rival, rule.usual_reply(np.array([low, high]) / unit)]) * unit
    bottom, top = max(min(low, reach.min()), 0), max(high, reach.max())
    tick = _tick(spans, tried[counts.argmax()]) * unit
    if step is None:
        multiples = (base * 10**power for power in range(400) for base in (1, 2, 5))
        step = tick * next(
            k for k in multiples if (top - bottom) / tick <= k * _MOST_PRICES_UNASKED
        )
    assert step is not None
    if (top - bottom) / step > MOST_PRICES:
        raise InputError(
            f"Steps of {step:g} from {bottom:g} to {top:g} make {(top - bottom) / step + 1:,.0f} "
            f"prices, and the limit for a log is {MOST_PRICES:,}. Use a larger price step."
        )
    if step > 1.001 * tick:
        warnings.append(
            f"The log's prices move in steps of {tick:g} and the grid's in steps of {step:g}. The "
            "rival's replies are rounded to the grid, so a small undercut counts as a whole step."
        )
    first, last = np.floor((bottom - anchor) / step + 1e-6), np.ceil((top - anchor) / step - 1e-6)
    prices = np.round(anchor + step * np.arange(first, last + 1), 10)
    prices = prices[prices > 0]
    ours = prices[(prices >= low - 1e-6 * step) & (prices <= high + 1e-6 * step)]
    if not len(ours):
        raise InputError(f"No price above 0 lies between {low:g} and {high:g}. Raise the highest.")
    return Grid(prices, (float(ours[0]), float(ours[-1])), round(float(step), 10))


def _tick(spans: Spans, usual: int) -> int:
    """The step in which the log's prices move. A stray price or two do not make it finer."""
    offsets = np.stack([spans.price, spans.rival_last], axis=1) - usual
    steps = {int(np.gcd.reduce(part, axis=None)) for part in (offsets, *np.array_split(offsets, 8))}
    return max(step for step in steps if step and np.mean(offsets % step != 0) < 0.005)


def nearest(prices: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((prices[:-1] + prices[1:]) / 2, wanted)


def reply_probabilities(rule: RivalRule, prices: np.ndarray, unit: float) -> np.ndarray:
    """The probability of each reply (columns) to each of our prices (rows)."""
    matrix = np.zeros((len(prices), len(prices)))
    ticks = np.round(prices / unit, 6)
    for stretch, places in rule.split(ticks):
        own = places[:, None]
        reply = apply_move(stretch.kinds, stretch.amounts, ticks[own])
        # Rank drives sales, so rounding must never turn an undercut into a tie.
        place, side = nearest(ticks, reply), np.sign(reply - ticks[own]).astype(int)
        place = np.clip(np.where(place == own, own + side, place), 0, len(prices) - 1)
        np.add.at(matrix, (own, place), stretch.probabilities)
    return matrix
