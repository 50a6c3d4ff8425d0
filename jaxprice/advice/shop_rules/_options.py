"""The sequences that the search weighs for one item.

A sequence has a price for each of the user's periods, and then one that holds from there on.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float

from ._terms import Item, Sequences

Prices = Float[np.ndarray, " periods"]

_NEAR = np.array([-5, -3, -2, -1, 1, 2, 3, 5])
# Multiples of the plan without rules. Its shape may be right where its level is not allowed.
_LEVELS_OF_PLAN = np.array([1, 0.97, 1.03, 0.93, 1.07, 0.87])
_LONGEST_CYCLE = 4


def constants(item: Item, price: float, free: float, spacing: float, count: int) -> Sequences:
    """Single prices: close to `price`, at the rules' edges, and over the whole span."""
    near = np.append(price * (1 + spacing * _NEAR), free)
    spread = np.linspace(*item.span, count // 2)
    prices = item.first_prices(np.append(near, spread) if item.lattice else near)
    prices = prices[np.argsort(np.abs(prices - price), kind="stable")]
    if not item.lattice:
        prices = np.insert(prices, min(len(prices), count // 2), spread)
    return prices[:, None]


def openings(item: Item, plan: Prices, free: Prices, aim: float) -> Sequences:
    """The plan without rules made to fit them, and a move to `aim` in each period in turn."""
    wanted = [
        free,
        np.full(len(plan), free[-1]),
        *np.where(np.tri(len(plan), dtype=bool).T, aim, plan),
    ]
    if np.ptp(free) and item.may_turn:
        # Products that may not all change at once can take turns.
        wanted += [np.append(plan[:delay], free)[: len(plan)] for delay in (1, 2)]
        wanted += list(np.outer(_LEVELS_OF_PLAN[1:], free))
    wanted = np.array(wanted)
    return np.vstack([item.follow(wanted), item.snap(wanted[:1], 1), item.snap(wanted[:1], -1)])


def every_sequence(item: Item, plan: Prices, most: int) -> Sequences | None:
    """All the sequences of the item's prices, unless they are more than `most`."""
    levels = _levels(item, plan, most)
    if len(plan) * math.log(len(levels)) > math.log(most):
        return None
    return np.array(list(itertools.product(levels, repeat=len(plan))))


def variations(
    item: Item, plan: Prices, spacing: float, count: int, random: np.random.Generator
) -> Sequences:
    """Changes to `plan`, the likeliest first."""
    periods, used = len(plan), np.unique(plan)
    times = np.arange(periods)
    levels = _levels(item, plan, count)
    up, down = (item.snap(plan * (1 + side * spacing), side) for side in (1, -1))
    shifted = [np.where(plan == price, new, plan) for price in used for new in (up, down)]
    slid = [np.append(plan[1:], plan[-1]), np.append(item.currents[0], plan[:-1])]
    likely = np.array([up, down, *slid, *shifted])

    # One stretch of periods, or every few periods of it, takes another price.
    size = 2 * count
    first, last = np.sort(random.integers(periods, size=(2, size, 1)), axis=0)
    kind = random.random((3, size, 1))
    last = np.where(kind[0] < 0.4, periods, np.where(kind[0] < 0.6, first, last))
    first = np.where(kind[1] < 0.2, 0, first)
    cycle = np.where(kind[2] < 0.2, random.integers(2, _LONGEST_CYCLE + 1, (size, 1)), 1)
    if not item.may_turn:
        last, cycle = np.where(first > 0, periods, last), 1
    inside = (times >= first) & (times <= last) & ((times - first) % cycle == 0)
    sources = [up, down, np.roll(plan, 1), np.roll(plan, -1)]
    near = np.array(sources)[random.integers(len(sources), size=(size, 1)), first]
    prices = np.where(random.random((size, 1)) < 0.6, near, random.choice(levels, (size, 1)))
    varied = np.where(inside, prices, plan)
    if item.max_change < math.inf:
        varied[::2] = item.follow(varied[::2])
    return np.vstack([likely, varied])


def allowed(item: Item, first: Prices, options: Sequences, count: int) -> Sequences:
    """`first`, and then the distinct options that keep the item's own rules: `count` at most."""
    options = options[item.is_supported(options)]
    options = np.vstack([first, options[item.obeys(options)]])
    places = {row.tobytes(): place for place, row in reversed(list(enumerate(options)))}
    return options[sorted(places.values())[:count]]


def _levels(item: Item, plan: Prices, count: int) -> np.ndarray:
    spread = np.linspace(*item.span, count)
    levels = np.unique(np.concatenate([item.snap(spread), item.currents, plan]))
    return levels[item.in_span(levels)]
