"""Which prices are real, what they are worth today, and which of them the history supports."""

import numpy as np

from ...sales._sales import Series
from ._arrays import Flags, Periods, held, median, ramps

# Prices closer than this share differ only by rounding.
SAME_PRICE = 0.005
_STRAY_PRICE = 8.0
# Slower inflation, in logs a year, or less of it in all, does not disturb a fit.
_LEAST_INFLATION = 0.02
_LEAST_RISE = 0.04
# The share of the variance of log costs, or without costs of the usual log price, that a straight
# line must explain. A price alone must also rise in many steps: one or two are a change of policy.
_STEADY = 0.8
# A promotion is at least this far below the regular price, and lasts six weeks at most.
LEAST_CUT = 0.05
PROMOTION_WEEKS = 6
# The mean price paid varies by this share around one list price, through coupons and part weeks.
_SAME_LIST_PRICE = 0.03


def usable_prices(series: Series) -> Flags:
    """Periods whose price is known, and not so far from the others that it must be a slip."""
    known = np.isfinite(series.price) & (series.price > 0)
    if not known.any():
        return known
    ratio = series.price / median(series.price[known])
    return known & (ratio < _STRAY_PRICE) & (ratio > 1 / _STRAY_PRICE)


def observed_periods(series: Series) -> Flags:
    """Periods with units and a usable price."""
    return usable_prices(series) & np.isfinite(series.units) & (series.units >= 0)


def price_level(series: Series, priced: Flags, end: int, year: float) -> tuple[Periods, float]:
    """The log of each period's price level over that of period `end − 1`, and its rise a period.

    Both are 0 unless prices rose steadily. Costs give the level if they rose along with prices.
    After `end` the level rises at its average rate.
    """
    count, places = len(priced), np.flatnonzero(priced[:end])
    none = np.zeros(count), 0.0
    if len(places) < 12 or places[-1] - places[0] < year / 2:
        return none
    log_price = np.log(series.price[places])
    rate, _ = _line(places, log_price)
    span = places[-1] - places[0]
    if rate * year < _LEAST_INFLATION or rate * span < _LEAST_RISE:
        return none
    level = rate * np.arange(count)
    costed = places[series.cost[places] > 0]
    if len(costed) >= len(places) / 2 and np.ptp(series.cost[costed]) > 0:
        log_cost = np.log(series.cost[costed])
        cost_rate, explained = _line(costed, log_cost)
        if explained < _STEADY or cost_rate * year < _LEAST_INFLATION:
            return none
        # Inflation comes in waves, so the level may bend once a year.
        pieces = ramps(count, costed[0], costed[-1], max(int(span / year), 1))
        columns = np.column_stack([np.ones(len(costed)), pieces[costed]])
        rises = np.maximum(np.linalg.lstsq(columns, log_cost)[0][1:], 0)
        # Where costs far outran prices, only the part that they share is inflation.
        share = 1.0 if rate > cost_rate / 2 else rate / cost_rate
        rate = share * cost_rate
        level = share * pieces @ rises + rate * np.maximum(np.arange(count) - costed[-1], 0)
    elif span < year - 1 or not _rises_steadily(places, log_price, rate):
        return none
    return level - level[end - 1], rate


def _line(places: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The slope of the best straight line, and the share of the variance that it explains."""
    time, values = places - places.mean(), values - values.mean()
    slope = float(time @ values / (time @ time))
    return slope, slope * float(time @ values) / (float(values @ values) + 1e-300)


def _rises_steadily(places: np.ndarray, log_price: np.ndarray, rate: float) -> bool:
    """Whether the usual price rose through the whole history. Medians look past promotions."""
    parts = np.array_split(np.arange(len(places)), 6)
    times = np.array([places[part].mean() for part in parts])
    usual = np.array([median(log_price[part]) for part in parts])
    rises = np.diff(usual)
    steady = np.sum(rises > 0.25 * rate * np.diff(times)) >= 3 and rises.max() < 0.5 * rises.sum()
    return bool(steady and _line(times, usual)[1] > _STEADY)


def connected_range(prices: np.ndarray, least_gap: float, share: float) -> tuple[float, float]:
    """The range of prices, less a few at either end that lie far from all the others.

    Far is more than `least_gap` in logs, and more than `share` of the others' range.
    """
    ordered = np.sort(prices)
    logs, low, high = np.log(ordered), 0, len(prices) - 1
    few = min(max(2, len(prices) // 33), len(prices) // 8)
    inner = logs[high - few] - logs[few]
    wide = np.flatnonzero(np.diff(logs) > max(least_gap, share * inner))
    if len(wide):
        low = max((at + 1 for at in wide if at < few), default=low)
        high = min((at for at in wide if at >= len(prices) - 1 - few), default=high)
    return float(ordered[low]), float(ordered[high])


def in_periods(weeks: int, year: float) -> int:
    """At least 1, where a year has `year` periods."""
    return max(round(weeks * year / 52), 1)


def regular_price(series: Series, priced: Flags, end: int, year: float) -> float:
    """The price in period `end − 1`, or if that is a promotion, the usual one before it."""
    prices = held(series.price, priced)[:end]
    current = float(prices[-1])
    dearer = np.flatnonzero(prices * (1 - LEAST_CUT) > current)
    if len(dearer) == 0 or end - 1 - dearer[-1] > in_periods(PROMOTION_WEEKS, year):
        return current
    before = prices[: dearer[-1] + 1][-max(round(year / 4), 6) :]
    candidates = before[before >= median(before)][::-1]
    repeats = np.sum(np.abs(candidates[:, None] / candidates - 1) < _SAME_LIST_PRICE, axis=1)
    # Prices that wander have no list price to return to.
    usual = candidates[repeats.argmax()] if repeats.max() > len(before) / 4 else median(before)
    return float(usual) if usual * (1 - LEAST_CUT) > current else current
