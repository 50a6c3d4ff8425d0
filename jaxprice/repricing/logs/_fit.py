"""A game and a rival, learned from a log."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError
from ...sales._log import PriceLog, read_log
from ..game._demand import LogitDemand
from ..game._duopoly import Duopoly
from ..game._strategies import Mixed
from ._grid import make_grid, nearest, reply_probabilities
from ._replies import Replies, read_replies
from ._rival_rule import FIXED, OFFSET, RivalRule
from ._sales_fit import GAP, LEVEL, MARKET_SIZE, RANK, SHARE, SalesFit, fit_sales
from ._spans import RivalSeen, Spans, read_spans

_NAMES = ("intercept", "rank", "gap", "average_price", "market_size")
# Half the standard deviation of a uniform guess. A larger standard error has taught little.
_VAGUE_REACTION_TIME = 0.15


class Fitted(NamedTuple):
    """A fitted number and its standard error."""

    estimate: float
    standard_error: float


@dataclass(frozen=True)
class RivalMove:
    """One way in which the rival answers a price of ours.

    Attributes:
        kind: `"price"`: it charges `amount`. `"offset"`: our price plus `amount`. `"ratio"`: our
            price times `amount`.
        amount: See `kind`.
        probability: How often it answers in this way.
    """

    kind: Literal["price", "offset", "ratio"]
    amount: float
    probability: float


@dataclass(frozen=True)
class RivalRange:
    """How the rival answers our prices from `low` to `high`.

    Attributes:
        low: The lowest of our grid prices in the range.
        high: The highest.
        moves: Its moves, the likeliest first.
        replies_seen: How many replies in the log the moves rest on.
        prices_inferred: How many grid prices in the range the log never tried.
    """

    low: float
    high: float
    moves: tuple[RivalMove, ...]
    replies_seen: int
    prices_inferred: int


@dataclass(frozen=True, eq=False)
class LogFit:
    """What a log says about demand and about the rival. `fit_log` makes one.

    Attributes:
        prices: The grid. It covers `price_bounds` and the rival's prices.
        price_bounds: Our lowest and highest price.
        price_step: The grid's step.
        demand: Expected sales per period.
        coefficients: The demand's `intercept`, `rank`, `gap`, `average_price` and `market_size`.
            With one rival the effect of the number of sellers is part of the intercept.
        reply_probabilities: The probability of each reply (columns) to each price of ours (rows).
        inferred: Which grid prices the log never tried, so that their row is inferred.
        rival_rule: The same probabilities, as a few ranges of our prices.
        predictability: The share of the log's replies that were the likeliest under the rule.
        reaction_time: The share of a period that the rival takes to reply.
        reaction_time_source: `"times"` if the log shows when the rival moved, `"sales"` if the
            sales gave it away, `"given"`, or `"unknown"` if the log cannot tell: the estimate is
            then little more than the guess of ½.
        period: The time between our moves, in `time_unit`.
        time_unit: `"day"` for a log with dates, or `None` for the time column's own numbers.
        rival_seen: Whether each row was read as showing the rival's price `"before"` or
            `"after"` its reply to that row's price.
        warnings: Reasons for doubt, and what was done to the rows.
    """

    prices: Float[np.ndarray, " prices"] = field(repr=False)
    price_bounds: tuple[float, float]
    price_step: float
    demand: LogitDemand = field(repr=False)
    coefficients: dict[str, Fitted]
    reply_probabilities: Float[np.ndarray, "prices prices"] = field(repr=False)
    inferred: Bool[np.ndarray, " prices"] = field(repr=False)
    rival_rule: tuple[RivalRange, ...] = field(repr=False)
    predictability: float
    reaction_time: Fitted
    reaction_time_source: Literal["times", "sales", "given", "unknown"]
    period: float
    time_unit: str | None
    rival_seen: RivalSeen
    warnings: tuple[str, ...]
    _spans: Spans = field(repr=False)
    _replies: Replies = field(repr=False)
    _sales: SalesFit = field(repr=False)

    @property
    def rival_reply(self) -> Float[np.ndarray, " prices"]:
        """The rival's likeliest reply to each grid price."""
        return self.prices[self.reply_probabilities.argmax(1)]

    @property
    def rival(self) -> Float[np.ndarray, " prices"] | Mixed:
        """The rival's strategy, as `best_response` takes it."""
        chances = self.reply_probabilities
        count = int((chances > 0).sum(1).max())
        if count == 1:
            return self.rival_reply
        places = np.argsort(-chances, axis=1, kind="stable")[:, :count]
        return Mixed(self.prices[places.T], np.take_along_axis(chances, places, axis=1).T)

    def game(self, *, cost: Any, discount_factor: Any = 0.99) -> Duopoly:
        """The fitted game, for a unit cost and a discount factor per period."""
        return Duopoly(self.prices, self.demand, cost, discount_factor, self.reaction_time.estimate)


def fit_log(
    log: Any,
    *,
    min_price: float | None = None,
    max_price: float | None = None,
    price_step: float | None = None,
    period: float | None = None,
    reaction_time: float | None = None,
    rival_seen: RivalSeen | None = None,
    **reading: Any,
) -> LogFit:
    """Learn the demand, the rival's replies and its reaction time from a log.

    The log has a time, our price, the rival's price and the units we sold until the next row. It
    may have a row per period or a row per price change. This runs on the host, not under `jit`.

    Args:
        log: A file, a pandas or polars frame, or a dictionary of columns.
        min_price: Our lowest price. By default the lowest of ours in the log.
        max_price: Our highest price. By default the highest of ours in the log.
        price_step: The grid's step. By default the log's own, or a multiple of it that keeps the
            grid to 2,000 prices.
        period: The time between our moves, in days if the log has dates. Detected by default.
        reaction_time: The share of a period that the rival takes to reply, if it is known.
        rival_seen: Whether a row shows the rival's price `"before"` or `"after"` its reply to
            that row's price. Detected by default.
        **reading: `time`, `price`, `rival_price` and `units` name the columns, and the format
            options are those of `read_sales`.
    """
    _check_options(min_price, max_price, price_step, period, reaction_time, rival_seen)
    if not isinstance(log, PriceLog):
        log = read_log(log, **reading)
    warnings: list[str] = []
    spans = read_spans(log, period, rival_seen, warnings)
    replies = read_replies(spans, period, warnings)
    prices, bounds, step = make_grid(
        spans, replies.rule, min_price, max_price, price_step, warnings
    )
    sales, delay, source = _fit_sales_and_delay(spans, replies, reaction_time, warnings)
    _warn_of_thin_evidence(sales, spans, warnings)

    values, errors = sales.in_prices()
    tried = replies.tried * spans.unit
    places = nearest(prices, tried)
    inferred = np.ones(len(prices), bool)
    inferred[places[np.abs(prices[places] - tried) < 0.501 * step]] = False
    return LogFit(
        prices=prices,
        price_bounds=bounds,
        price_step=step,
        demand=LogitDemand(np.insert(values[:4], 3, 0), market_size=values[MARKET_SIZE]),
        coefficients={
            name: Fitted(float(values[place]), float(errors[place]))
            for place, name in enumerate(_NAMES)
        },
        reply_probabilities=reply_probabilities(replies.rule, prices, spans.unit),
        inferred=inferred,
        rival_rule=_describe(replies.rule, prices, inferred, bounds, spans.unit),
        predictability=replies.predictability,
        reaction_time=delay,
        reaction_time_source=source,
        period=replies.period,
        time_unit=log.time_unit,
        rival_seen=spans.rival_seen,
        warnings=tuple(warnings),
        _spans=spans,
        _replies=replies,
        _sales=sales,
    )


def _check_options(
    low: Any, high: Any, step: Any, period: Any, reaction_time: Any, rival_seen: Any
) -> None:
    for name, number in (("lowest price", low), ("highest price", high)):
        if number is not None and not 0 <= number < 1e15:
            raise InputError(f"The {name} must be a number from 0 to 1e15, not {number:g}.")
    for name, number in (("price step", step), ("period", period)):
        if number is not None and not 1e-9 <= number < math.inf:
            raise InputError(f"The {name} must be a finite number above 0, not {number:g}.")
    if reaction_time is not None and not 0 <= reaction_time <= 1:
        raise InputError(
            f"The reaction time is a share of a period, from 0 to 1, not {reaction_time:g}."
        )
    if rival_seen not in (None, "before", "after"):
        raise InputError(f'`rival_seen` must be "before" or "after", not {rival_seen!r}.')


def _fit_sales_and_delay(
    spans: Spans, replies: Replies, given: float | None, warnings: list[str]
) -> tuple[SalesFit, Fitted, Any]:
    period, wait, window = replies.period, replies.wait, replies.window
    timed = spans.lists_changes
    if timed and spans.spacing is not None:
        # Evenly spaced changes look just like a row per period with prices held for two periods.
        trial = fit_sales(spans, period, None, [])
        timed = 1 - trial.parameters[SHARE] < max(3.5 * trial.errors[SHARE], 0.1)
        if timed and given is None:
            warnings.append(
                "Each row changes one price, so the rival was taken to move at the time of its "
                f"row. If instead each row is a period, give a period of {spans.spacing:.6g}."
            )
    share = 1.0 if timed else None
    if given is not None and not timed:
        share = float(np.clip((given * period - wait) / window, 0, 1))
    sales = fit_sales(spans, period, share, warnings)
    if given is not None:
        return sales, Fitted(given, 0.0), "given"

    if replies.delay_error is None:
        warnings.append("The rival hardly ever changes its price, so no reaction time shows.")
        return sales, Fitted(0.5, 12**-0.5), "unknown"
    error = math.hypot(sales.errors[SHARE] * window, replies.delay_error) / period
    delay = Fitted(float(min((wait + sales.parameters[SHARE] * window) / period, 1)), float(error))
    if timed or window < 0.25 * period:
        return sales, delay, "times"
    if error < _VAGUE_REACTION_TIME:
        return sales, delay, "sales"
    warnings.append(
        "The reaction time cannot be told from this log: the rows do not show when the rival "
        f"moved, and the sales are too few to reveal it. {delay.estimate:.2f} of a period is a "
        "guess. Give the reaction time if you know it, or log a row at every price change."
    )
    return sales, delay, "unknown"


def _warn_of_thin_evidence(sales: SalesFit, spans: Spans, warnings: list[str]) -> None:
    effects, errors = -sales.parameters, sales.errors
    sold = f"{np.nansum(spans.units):,.0f} units"
    if errors[LEVEL] > 0.15 * effects[LEVEL]:
        warnings.append(
            f"The log's {sold} fix the effect of the price level only to within "
            f"{1.645 * errors[LEVEL] / effects[LEVEL]:.0%}, so the height of the best prices is "
            "uncertain. More sales, over a wider range of prices, would settle it."
        )
    if max(effects[RANK] / errors[RANK], effects[GAP] / errors[GAP]) < 2:
        warnings.append(
            f"The log's {sold} do not show clearly that being cheaper than the rival sells more. "
            "The fit assumes that it does."
        )


def _describe(
    rule: RivalRule,
    prices: np.ndarray,
    inferred: np.ndarray,
    bounds: tuple[float, float],
    unit: float,
) -> tuple[RivalRange, ...]:
    ours = (prices >= bounds[0]) & (prices <= bounds[1])
    prices, inferred = prices[ours], inferred[ours]
    ranges = []
    for stretch, places in rule.split(np.round(prices / unit, 6)):
        moves = tuple(
            RivalMove("price" if kind == FIXED else "offset", round(amount * unit, 10), chance)
            if kind in (FIXED, OFFSET)
            else RivalMove("ratio", amount / 100, chance)
            for kind, amount, chance in zip(
                stretch.kinds, stretch.amounts.tolist(), stretch.probabilities.tolist(), strict=True
            )
        )
        low, high = prices[places[[0, -1]]].tolist()
        seen, unseen = int(stretch.counts.sum()), int(inferred[places].sum())
        ranges.append(RivalRange(low, high, moves, seen, unseen))
    return tuple(ranges)
