"""The best response to a fitted rival, and what it gains."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..._errors import InputError
from ..._tabular import Tabular
from ..game._price_ranges import PriceRange, as_range, exact_ranges
from ..game._solve import best_response
from ._fit import LogFit
from ._grid import nearest
from ._rival_rule import unique_pairs
from ._sales_fit import SHARE

# The ends of a 90% interval are then good to a tenth of a standard deviation.
_DRAWS = 400
# As many lines as a person will type into a repricing tool.
_MOST_RANGES = 8


@dataclass(frozen=True)
class Gain:
    """What the best response earns beyond another way of pricing, per period.

    Attributes:
        baseline: The profit per period of that other way.
        amount: The best response's profit per period minus `baseline`.
        interval: A 90% interval for `amount`, from the doubt in demand and reaction time.
        share: `amount / baseline`, or `None` if the baseline earns nothing.
    """

    baseline: float
    amount: float
    interval: tuple[float, float]
    share: float | None


@dataclass(frozen=True, eq=False)
class Advice(Tabular):
    """How to answer the rival in a log. As a table, it has a row for each grid price.

    A profit per period is (1 − discount factor) × value, averaged over the rival's prices in the
    log as starting points.

    Attributes:
        fit: The fit, with the grid in `fit.prices`.
        strategy: The best reply to each price of the rival's.
        value: Our expected discounted profit at each.
        ranges: The strategy in a few lines: exactly if that is short, and otherwise nearly.
        ranges_loss: The profit per period that following `ranges` gives up.
        rival_price: The rival's latest price in the log.
        price: The best reply to it.
        profit: The strategy's profit per period.
        gain_over_undercutting: Against going one step below the rival, but not below cost.
        gain_over_log: Against the log's own prices, under the fitted demand.
        warnings: The fit's warnings, then the advice's own.
    """

    fit: LogFit = field(repr=False)
    strategy: Float[np.ndarray, " prices"] = field(repr=False)
    value: Float[np.ndarray, " prices"] = field(repr=False)
    ranges: tuple[PriceRange, ...]
    ranges_loss: float
    rival_price: float
    price: float
    profit: float
    gain_over_undercutting: Gain
    gain_over_log: Gain
    warnings: tuple[str, ...]

    def _columns(self) -> dict[str, list[Any]]:
        return {
            "prices": self.fit.prices.tolist(),
            "strategy": self.strategy.tolist(),
            "value": self.value.tolist(),
            "rival_reply": self.fit.rival_reply.tolist(),
            "inferred": self.fit.inferred.tolist(),
        }


def advise(fit: LogFit, *, cost: float, discount_factor: float = 0.99, seed: int = 0) -> Advice:
    """The best response to the rival of a log, with its gains. This runs on the host.

    Args:
        fit: The result of `fit_log`.
        cost: The cost of a unit.
        discount_factor: What a unit of money is worth one period earlier.
        seed: Seeds the draws behind the intervals.
    """
    prices, (low, high) = fit.prices, fit.price_bounds
    _check(cost, discount_factor, seed, high)
    game = fit.game(cost=cost, discount_factor=discount_factor)
    response = best_response(game, fit.rival, price_bounds=fit.price_bounds)
    policy = nearest(prices, np.asarray(response.strategy, dtype=float))
    value = np.asarray(response.value, dtype=float)

    forecast = _Profits(fit, cost, discount_factor, seed)
    profits, charged = forecast.of_policy(policy)
    floor, top = np.searchsorted(prices, [max(low, cost), high])
    undercutting, _ = forecast.of_policy(np.clip(np.arange(len(prices)) - 1, floor, top))
    ranges, short = exact_ranges(prices, policy, 1e-6 * fit.price_step), policy
    if len(ranges) > _MOST_RANGES:
        ranges, short = _shorten(prices, forecast.regret(value))
    latest = fit._spans.latest_rival_price
    return Advice(
        fit=fit,
        strategy=prices[policy],
        value=value,
        ranges=ranges,
        ranges_loss=0.0 if short is policy else float(profits[0] - forecast.of_policy(short)[0][0]),
        rival_price=round(latest, 10),
        price=float(prices[policy[nearest(prices, np.array(latest))]]),
        profit=float(profits[0]),
        gain_over_undercutting=_gain(profits, undercutting),
        gain_over_log=_gain(profits, forecast.of_log()),
        warnings=(*fit.warnings, *_doubts(fit, charged)),
    )


def _check(cost: float, discount_factor: float, seed: int, highest: float) -> None:
    if not 0 <= cost < math.inf:
        raise InputError(f"The cost must be a finite number, 0 or more, not {cost:g}.")
    if cost >= highest:
        raise InputError(
            f"The cost of {cost:g} is not below your highest price, {highest:g}, so no price makes "
            "a profit. Check the cost, or raise the highest price."
        )
    if not 0 <= discount_factor < 1:
        raise InputError(
            f"The discount factor must be 0 or more and below 1, not {discount_factor:g}. At 0.99 "
            "about a hundred periods count."
        )
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")


class _Profits:
    """Profit per period under the fitted parameters (first) and under each draw of them.

    How often each pair of prices comes up does not depend on demand. So it is found once for a
    strategy, and every draw is a weighted sum.
    """

    def __init__(self, fit: LogFit, cost: float, discount: float, seed: int) -> None:
        self.fit, self.cost, self.discount = fit, cost, discount
        self.draws = fit._sales.draws(_DRAWS, seed)
        replies, spans, share = fit._replies, fit._spans, self.draws[:, SHARE]
        shift = (share - share[0]) * replies.window / replies.period
        self.delay = np.clip(fit.reaction_time.estimate + shift, 0, 1)
        starts = nearest(fit.prices, spans.rival_first * spans.unit)
        self.start = np.bincount(starts, spans.duration, len(fit.prices)) / spans.duration.sum()

    def _earned(self, price: np.ndarray, rival_price: np.ndarray, weight: np.ndarray) -> np.ndarray:
        margin = weight * (price - self.cost)
        return self.fit._sales.total_sales(self.draws, price, rival_price, margin)

    def of_policy(self, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The profits, and the discounted share of periods in which we charge each price."""
        prices, replies = self.fit.prices, self.fit.reply_probabilities
        chain = sparse.csr_array(replies)[policy]
        equation = sparse.csc_array(sparse.eye_array(len(prices)) - self.discount * chain.T)
        met = np.asarray(spsolve(equation, (1 - self.discount) * self.start))
        charged = np.bincount(policy, met, len(prices))
        answered = charged[:, None] * replies
        own, reply = np.nonzero(answered)
        before = self._earned(prices[policy], prices, met)
        after = self._earned(prices[own], prices[reply], answered[own, reply])
        return self.delay * before + (1 - self.delay) * after, charged

    def of_log(self) -> np.ndarray:
        spans, share = self.fit._spans, self.draws[:, SHARE]
        earned = []
        for rival in (spans.rival_first, spans.rival_last):
            pairs, pair, _ = unique_pairs(spans.price, rival)
            weight = np.bincount(pair, spans.duration) / spans.duration.sum()
            earned.append(self._earned(pairs[0] * spans.unit, pairs[1] * spans.unit, weight))
        return share * earned[0] + (1 - share) * earned[1]

    def regret(self, value: np.ndarray) -> Float[np.ndarray, "rival own"]:
        """What each price loses, once, against the best reply to each price of the rival's."""
        fit, prices, delay = self.fit, self.fit.prices, self.delay[0]
        table = np.stack(
            [(prices - self.cost) * fit._sales.rate(prices, other) for other in prices]
        )
        ahead = (fit.reply_probabilities * ((1 - delay) * table.T + self.discount * value)).sum(1)
        allowed = (prices >= fit.price_bounds[0]) & (prices <= fit.price_bounds[1])
        payoffs = np.where(allowed, delay * table + ahead, -np.inf)
        return payoffs.max(1, keepdims=True) - payoffs


def _gain(profits: np.ndarray, baseline: np.ndarray) -> Gain:
    gains = profits - baseline
    low, high = np.quantile(gains[1:], [0.05, 0.95]).tolist()
    share = float(gains[0] / baseline[0]) if baseline[0] > 1e-9 * abs(profits[0]) else None
    return Gain(float(baseline[0]), float(gains[0]), (low, high), share)


def _shorten(prices: np.ndarray, regret: np.ndarray) -> tuple[tuple[PriceRange, ...], np.ndarray]:
    """A few ranges whose replies are all nearly best, and the strategy that they spell."""
    tolerance = 1e-9 * max(regret[np.isfinite(regret)].max(), 1e-300)
    while True:
        ranges, policy = [], []
        while len(policy) < len(prices) and len(ranges) < _MOST_RANGES:
            first = len(policy)
            (count, reply), follows = max(
                ((_longest_run(regret, first, slope, tolerance), bool(slope)) for slope in (0, 1)),
                key=lambda run: run[0][0],
            )
            ranges.append(as_range(prices, first, count, reply, follows))
            policy.extend(reply + follows * np.arange(count))
        if len(policy) == len(prices):
            return tuple(ranges), np.array(policy)
        tolerance *= 2


def _longest_run(regret: np.ndarray, first: int, slope: int, tolerance: float) -> tuple[int, int]:
    """How far from `first` one fixed (0) or following (1) reply stays good, and where it starts."""
    size = len(regret)
    starts, lost, count = np.arange(size), np.zeros(size), 0
    while first + count < size:
        places = starts + slope * count
        losses = np.where(places < size, regret[first + count, places % size], np.inf)
        good = losses <= tolerance
        if not good.any():
            break
        starts, lost, count = starts[good], (lost + losses)[good], count + 1
    return count, int(starts[lost.argmin()])


def _doubts(fit: LogFit, charged: np.ndarray) -> list[str]:
    prices, doubts = fit.prices, []
    tried = fit._replies.tried[[0, -1]] * fit._spans.unit
    outside = (prices < tried[0] - fit.price_step / 2) | (prices > tried[1] + fit.price_step / 2)
    if charged[outside].sum() > 0.01:
        doubts.append(
            f"The best response spends {charged[outside].sum():.0%} of its time outside the "
            f"prices that you tried, {tried[0]:g} to {tried[1]:g}. Sales and the rival's replies "
            "there are extrapolated."
        )
    between = charged[fit.inferred & ~outside].sum()
    if between > 0.05:
        doubts.append(
            f"The best response spends {between:.0%} of its time at prices that lie between those "
            "you tried. The rival's replies to them are inferred from their neighbours."
        )
    low, high = fit.price_bounds
    for bound, side, beyond in ((high, "highest", "higher"), (low, "lowest", "lower")):
        if charged[prices == bound].sum() > 0.2 * charged.max() and low < high:
            doubts.append(
                f"The best response goes to your {side} price, {bound:g}. A {beyond} limit may "
                "earn more."
            )
    return doubts
