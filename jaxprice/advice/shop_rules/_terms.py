"""The prices that the rules leave open to one series, and to series that share a price."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Sequences = Float[np.ndarray, "options periods"]

# Rules are met to this relative precision, which only allows for rounding.
TOLERANCE = 1e-10
# Two patterns of prices are taken to repeat together within this many rounds of the first.
_MOST_REPEATS = 1000


def differ(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    return np.abs(first - second) > TOLERANCE * second


def before(sequences: Sequences, current: float) -> Sequences:
    """The price in the period before each."""
    earlier = np.empty_like(sequences)
    earlier[:, 0], earlier[:, 1:] = current, sequences[:, :-1]
    return earlier


class Lattice(NamedTuple):
    """The prices `offset + k · modulus`, for whole k."""

    modulus: float
    offsets: tuple[float, ...]

    @staticmethod
    def of_endings(endings: tuple[float, ...]) -> "Lattice":
        """0.99 recurs with every whole unit, 9 or 4.99 with every ten, and 980 every thousand."""
        largest = max(endings)
        return Lattice(1.0 if largest < 1 else 10.0 ** len(str(int(largest))), endings)

    def snap(self, prices: np.ndarray, direction: int) -> np.ndarray:
        """The next point up (1), the next down (−1) or the nearest (0); NaN if there is none."""
        if not self.offsets:
            return prices * np.nan
        if direction == 0:
            down, up = self.snap(prices, -1), self.snap(prices, 1)
            return np.where((prices - down < up - prices) & (down > 0), down, up)
        rounds, rest = np.divmod(prices * (1 - direction * TOLERANCE), self.modulus)
        points = _wrapped(self)
        place = np.searchsorted(points[:-1], rest) - (direction < 0)
        return np.round(rounds * self.modulus + points[place], 12)

    def holds(self, prices: np.ndarray) -> np.ndarray:
        return self.snap(prices, 1) <= prices * (1 + TOLERANCE)


@cache
def _wrapped(lattice: Lattice) -> np.ndarray:
    modulus, offsets = lattice
    return np.array([offsets[-1] - modulus, *offsets, offsets[0] + modulus])


@cache
def _common(first: Lattice, second: Lattice) -> Lattice:
    repeats = Fraction(first.modulus / second.modulus).limit_denominator(_MOST_REPEATS).denominator
    points = (first.modulus * np.arange(repeats)[:, None] + first.offsets).ravel()
    return Lattice(first.modulus * repeats, tuple(points[second.holds(points)].tolist()))


class Bound(NamedTuple):
    price: float
    rule: str


class Terms(NamedTuple):
    """The rules on one series' own prices.

    Attributes:
        low: The tightest of the rules' lower bounds.
        endings: For a price that differs from the one before. With it, the rule's name.
        step: For every price.
        min_change: As a share of the price before, as is `max_change`.
    """

    current: float
    low: Bound = Bound(0.0, "")
    high: Bound = Bound(math.inf, "")
    endings: tuple[Lattice, str] | None = None
    step: Lattice | None = None
    min_change: float = 0.0
    max_change: float = math.inf

    def within(self, low: float, high: float, rule: str) -> "Terms":
        return self._replace(
            low=Bound(low, rule) if low > self.low.price else self.low,
            high=Bound(high, rule) if high < self.high.price else self.high,
        )

    def breaches(self, prices: np.ndarray, earlier: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each rule, and where prices that follow `earlier` break it."""
        yield self.low.rule, ~(prices > self.low.price * (1 - TOLERANCE))
        yield self.high.rule, prices > self.high.price * (1 + TOLERANCE)
        change = np.abs(prices / earlier - 1)
        if self.max_change < math.inf:
            yield "--max-change", change > self.max_change + TOLERANCE
        if self.min_change:
            yield "min_change", (change > TOLERANCE) & (change < self.min_change - TOLERANCE)
        if self.endings:
            yield self.endings[1], (change > TOLERANCE) & ~self.endings[0].holds(prices)
        if self.step:
            yield "--price-step", ~self.step.holds(prices)


class Support(NamedTuple):
    """Where a history supports a plan. It gives way to a rule that asks for more.

    Attributes:
        is_held: Whether one price should serve for the whole plan.
        ratios: The least and greatest ratio of each price to the one before in a plan that goes
            both up and down. `None` if it may go only one way.
    """

    low: float
    high: float
    is_held: bool = False
    ratios: Float[np.ndarray, "2 periods"] | None = None


class Item:
    """Series that share one price: a series alone, a line, or a product throughout a zone.

    Attributes:
        members: Places in the catalogue.
        span: Where prices are sought: within the rules, and where the histories support them.
    """

    def __init__(
        self, members: Sequence[int], terms: Sequence[Terms], supports: Sequence[Support]
    ) -> None:
        self.members, self.terms = list(members), list(dict.fromkeys(terms))
        self.currents = np.unique([own.current for own in terms])
        self.low = max(own.low.price for own in terms)
        self.high = min(own.high.price for own in terms)
        self.min_change = max(own.min_change for own in terms)
        self.max_change = min(own.max_change for own in terms)
        lattices = [own.endings[0] for own in terms if own.endings]
        lattices += [own.step for own in terms if own.step]
        self.lattice = reduce(_common, dict.fromkeys(lattices)) if lattices else None
        # Where the histories share no price, the gap between them is the nearest to them all.
        ends = max(own.low for own in supports), min(own.high for own in supports)
        self.support = min(ends), max(ends)
        self.is_held = any(own.is_held for own in supports)
        ratios = np.array([own.ratios for own in supports if own.ratios is not None])
        self.may_turn = len(ratios) == len(supports)
        self.ratios = (ratios[:, 0].max(0), ratios[:, 1].min(0)) if self.may_turn else (1, 1)
        least, most = np.clip(self.support, self.low, self.high).tolist()
        self.span: tuple[float, float] = least, most

    def obeys(self, sequences: Sequences) -> Bool[np.ndarray, " options"]:
        is_broken = np.zeros(sequences.shape, bool)
        for own in self.terms:
            for _, where in own.breaches(sequences, before(sequences, own.current)):
                is_broken |= where
        return np.asarray(~is_broken.any(1))

    def in_span(self, prices: np.ndarray) -> np.ndarray:
        """The history's support limits new prices, and never forces a change."""
        low, high = self.span
        inside = (prices >= low * (1 - TOLERANCE)) & (prices <= high * (1 + TOLERANCE))
        return inside | (prices == self.currents[0]) if len(self.currents) == 1 else inside

    def is_supported(self, sequences: Sequences) -> Bool[np.ndarray, " options"]:
        ratio = sequences / before(sequences, self.currents.mean())
        if len(self.currents) > 1:
            ratio[:, 0] = 1
        within = lambda least, most: np.all(
            (ratio >= least * (1 - TOLERANCE)) & (ratio <= most * (1 + TOLERANCE)), axis=1
        )
        has_shape = within(1, math.inf) | within(0, 1)
        if self.may_turn and sequences.shape[1] > 1:
            has_shape |= within(*self.ratios)
        return has_shape & self.in_span(sequences).all(1)

    def snap(self, prices: np.ndarray, direction: int = 0) -> np.ndarray:
        return prices if self.lattice is None else self.lattice.snap(prices, direction)

    def first_prices(self, near: Sequence[float] | np.ndarray) -> np.ndarray:
        """The allowed first prices at the rules' edges and on both sides of `near`, sorted."""
        shares = np.array([-self.min_change, self.min_change, -self.max_change, self.max_change])
        edges = np.concatenate([np.outer(1 + shares, self.currents).ravel(), self.span, near])
        edges = np.clip(edges[np.isfinite(edges) & (edges > 0)], self.low, self.high)
        prices = np.unique(
            np.concatenate([self.currents, self.snap(edges, -1), self.snap(edges, 1)])
        )
        return prices[self.obeys(prices[:, None])]

    def follow(self, wanted: Sequences) -> Sequences:
        """Sequences that come as near to `wanted` as the rules on each change allow."""
        low, high = self.snap(np.array(self.span[0]), 1), self.snap(np.array(self.span[1]), -1)
        near = np.where(np.isin(wanted, self.currents), wanted, self.snap(wanted).clip(low, high))
        least, most = (np.full(len(wanted), price) for price in self.currents[[0, -1]])
        for period, price in enumerate(near.T):
            if self.max_change < math.inf:
                floor = self.snap(most * (1 - self.max_change), 1)
                price = price.clip(floor, self.snap(least * (1 + self.max_change), -1))
            stays = ~(np.abs(price / least - 1) >= self.min_change - TOLERANCE) & (least == most)
            near[:, period] = least = most = np.where(stays, least, price)
        return near
