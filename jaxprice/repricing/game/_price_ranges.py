"""Strategies in a form that people can read: ranges of prices, and the cycle they lead to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._errors import InputError
from ._checked_call import Inspection, as_strategy, run
from ._duopoly import Duopoly, RandomMoves


@dataclass(frozen=True)
class PriceRange:
    """One line of a strategy: what to charge when the other firm's price lies in a range.

    Attributes:
        low: The lowest price of the range.
        high: The highest.
        price: The reply throughout the range, or `None` if it follows the other's price.
        offset: The reply minus the other's price, or `None` if the reply is fixed.
    """

    low: float
    high: float
    price: float | None
    offset: float | None


@dataclass(frozen=True, eq=False)
class PriceCycle:
    """The prices that two pure strategies end up repeating.

    Attributes:
        prices: Our prices in turn, from the highest.
        rival_prices: The rival's reply to each.
        length: The periods that one cycle takes; with `RandomMoves`, on average.
        depth: Our highest price minus our lowest. 0 if our price comes to rest.
    """

    prices: Float[np.ndarray, " moves"]
    rival_prices: Float[np.ndarray, " moves"]
    length: float
    depth: float


def price_ranges(game: Duopoly, strategy: Any) -> tuple[PriceRange, ...]:
    """A pure strategy as ranges, in each of which the reply is fixed or follows at a distance.

    The ranges give the strategy exactly. This runs on the host, not under `jit`.
    """
    prices = np.asarray(game.prices, dtype=float)
    (policy,), _ = _places(game, [strategy], None)
    return exact_ranges(prices, policy, 8 * np.finfo(game.prices.dtype).eps * np.abs(prices).max())


def exact_ranges(prices: np.ndarray, policy: np.ndarray, rounding: float) -> tuple[PriceRange, ...]:
    offsets = prices[policy] - prices
    ranges, first = [], 0
    while first < len(prices):
        fixed = _leading(policy[first:] == policy[first])
        following = _leading(np.abs(offsets[first:] - offsets[first]) <= rounding)
        count = max(fixed, following)
        # A price that fits two ranges goes with the one that follows the other firm.
        last = first + count - 1
        if 1 < fixed < len(prices) - first and abs(offsets[last + 1] - offsets[last]) <= rounding:
            count -= 1
        ranges.append(as_range(prices, first, count, policy[first], follows=following > fixed))
        first += count
    return tuple(ranges)


def as_range(prices: np.ndarray, first: int, count: int, reply: int, follows: bool) -> PriceRange:
    low, high, price = (float(prices[place]) for place in (first, first + count - 1, reply))
    if follows:
        return PriceRange(low, high, None, round(price - low, 10))
    return PriceRange(low, high, price, None)


def _leading(flags: np.ndarray) -> int:
    return len(flags) if flags.all() else int(flags.argmin())


def price_cycle(game: Duopoly, own: Any, rival: Any, *, start: Any) -> PriceCycle:
    """The exact cycle that two pure strategies reach from the rival's price `start`.

    This runs on the host, not under `jit`. For mixed or seasonal strategies, `simulate` measures
    the cycle on its paths.
    """
    (mine, theirs), state = _places(game, [own, rival], start)
    visits: dict[int, int] = {}
    while state not in visits:
        visits[state] = len(visits)
        state = int(theirs[mine[state]])
    ours = mine[list(visits)[visits[state] :]]
    ours = np.roll(ours, -ours.argmax())
    prices, moves = np.asarray(game.prices), game.reaction_time
    length = float(len(ours))
    if isinstance(moves, RandomMoves):
        length *= moves.step * float(1 / moves.own + 1 / moves.rival)
    return PriceCycle(prices[ours], prices[theirs[ours]], length, float(np.ptp(prices[ours])))


def _places(game: Duopoly, strategies: list, start: Any) -> tuple[list[np.ndarray], int]:
    start = game.prices[0] if start is None else float(start)
    policies, place = run(_locate, game, list(map(as_strategy, strategies)), start, throw=True)
    return list(map(np.asarray, policies)), int(place)


def _locate(
    inspection: Inspection, game: Duopoly, strategies: list, start: Array
) -> tuple[list[Int[Array, " prices"]], Array]:
    inspection.game(game, endless=False)
    policies = []
    for strategy in strategies:
        if getattr(strategy, "ndim", 2) > 1:
            raise InputError(
                "This takes pure strategies with one reply to each price. Pick one row of a "
                "seasonal strategy, or use `simulate`."
            )
        policies.append(inspection.rule(game, strategy, None, "strategy").index[0, 0])
    return policies, inspection.place(game, start, "start")
