"""First prices that keep every rule, and the products for which there are none.

Prices that keep the rules for one period can be held for ever, so one period decides it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ._choice import choose
from ._links import Group
from ._shop import Held, Product, Shop
from ._terms import Item, Terms

# Where a rule asks for prices below those tried, these shares of the lowest are weighed.
_CUTS = np.array([0.99, 0.98, 0.95, 0.9, 0.8, 0.65, 0.5])
# Against 1 for a product left without advice: leaving the history by 100%, and by moving as far.
_LEAVING, _MOVING = 1e-2, 1e-5
_NODES = 2000


class Start(NamedTuple):
    """A group, and one price for each of its items that together keep the rules."""

    group: Group
    prices: np.ndarray


def reconcile(
    shop: Shop,
    products: Mapping[int, Product],
    held: Held,
    shelves: Sequence[Sequence[int]],
) -> tuple[list[Start], dict[int, list[str]]]:
    """A start for all that can keep the rules, and for each other product the rules at odds.

    Such a product keeps its price, which may bind its neighbours on a ladder.
    """
    starts, conflicts, left = [], {}, dict(products)
    while left:
        terms = shop.terms(left, held)
        alone = lambda i, terms=terms: Item([i], [terms[i]], [products[i].support])
        found = {i: _own_rules([terms[i]]) for i in terms if not len(alone(i).first_prices([]))}
        for group in [] if found else shop.groups(left, terms, shelves):
            prices, failed = _first_prices(group)
            if not failed:
                starts.append(Start(group, prices))
                left = {i: product for i, product in left.items() if i not in group.place}
            for at, rules in failed.items():
                item = group.items[at]
                ties = [rule for rule, tied in shop.ties if not set(tied).isdisjoint(item.members)]
                named = list(dict.fromkeys([*ties, *rules, *_own_rules(item.terms)]))
                found |= dict.fromkeys(item.members, named)
        conflicts |= found
        left = {index: product for index, product in left.items() if index not in found}
    return starts, conflicts


def _own_rules(terms: Sequence[Terms]) -> list[str]:
    """The bounds if they cross, and else all that narrows the choice."""
    low, high = max(own.low for own in terms), min(own.high for own in terms)
    rules = [f"{low.rule} (at least {low.price:.6g})"] if low.rule else []
    rules += [f"{high.rule} (at most {high.price:.6g})"] if high.rule else []
    if low.price == high.price and low.rule == high.rule:
        rules = [low.rule]
    if low.price <= high.price:
        for own in terms:
            now = np.array(own.current)
            rules += [rule for rule, _ in list(own.breaches(now, now))[2:]]
    return list(dict.fromkeys(rules))


def _first_prices(group: Group) -> tuple[np.ndarray, dict[int, list[str]]]:
    """Prices for as many series as can have them, and the links that stop each other item."""
    items = group.items
    now = np.array([item.currents[0] for item in items])
    if all(len(item.currents) == 1 for item in items) and group.obeys(now[:, None]):
        return now, {}
    options = [item.first_prices(_CUTS * item.span[0]) for item in items]
    if empty := {at: [] for at, own in enumerate(options) if not len(own)}:
        return now, empty
    nearest = [own[np.abs(own - price).argmin()] for own, price in zip(options, now, strict=True)]
    lowest = [own[item.in_span(own).argmax()] for own, item in zip(options, items, strict=True)]
    seeds = np.array([nearest, lowest, [own[0] for own in options]]).T
    pushed = np.hstack([_pushed(group, seeds, 1), _pushed(group, seeds[:, :1], -1)])
    options = [
        np.union1d(own, item.first_prices(more))
        for item, own, more in zip(items, options, pushed, strict=True)
    ]

    # Each item's first option is to get no advice, which frees it from every link.
    gains, usages = [], []
    ceiling = np.array([[2 * max(own[-1] for own in options)]])
    on_ladder = np.array([link.kind == "ladder" for link in group.links], bool)
    for at, (item, own) in enumerate(zip(items, options, strict=True)):
        outside = np.abs(np.log(own / own.clip(*item.support))) * ~item.in_span(own)
        price = _LEAVING * outside + _MOVING * np.abs(np.log(own / now[at]))
        gains.append(np.append(0, len(item.members) - price))
        freed = np.minimum(group.usage(at, ceiling), 0) * on_ladder[group.rows(at), None]
        usages.append(np.concatenate([freed, group.usage(at, own[:, None])]))
    usage, room = group.constraints(usages)
    most = max(map(len, gains))
    picks = choose(gains, usage, room, gap=_LEAVING / 100, shortlist=most, nodes=_NODES).picks
    prices = np.array([own[pick - 1] for own, pick in zip(options, picks, strict=True)])

    starts = np.cumsum([0, *map(len, gains)])
    room = room - usage[:, starts[:-1] + picks].sum(1)
    failed = {}
    for at in np.flatnonzero(picks == 0).tolist():
        broken = (usage[:, starts[at] + 1 : starts[at + 1]].toarray() > room[:, None] + 1e-9).any(1)
        links = [link for link, is_broken in zip(group.links, broken, strict=True) if is_broken]
        failed[at] = [link.rule for link in links]
        for link in links:
            # Leaving products out would meet a demand for lower prices only on paper.
            is_cut = np.dot(link.weights, link.bases) < 1 - 1e-9
            if link.kind == "average" and is_cut:
                failed = {group.place[member]: [link.rule] for member in link.members} | failed
    for item, price in zip(items, prices, strict=True):
        if not item.in_span(price):
            item.span = min(item.span[0], price), max(item.span[1], price)
    return prices, failed


def _pushed(group: Group, prices: np.ndarray, direction: int) -> np.ndarray:
    """Each column of prices, raised (1) or lowered (−1) as little as the ladders ask."""
    prices = prices.copy()
    ladders = [link for link in group.links if link.kind == "ladder"]
    # No chain of ladders is longer than this, and a circle of them would climb without end.
    for _ in range(min(len(ladders), len(prices))):
        earlier = prices.copy()
        for link in ladders:
            pushing, moved = (group.place[member] for member in link.members[::direction])
            needed = prices[pushing] * (-link.weights[1] / link.weights[0]) ** -direction
            for column in np.flatnonzero(direction * (needed / prices[moved] - 1) > 1e-10):
                allowed = group.items[moved].first_prices(needed[column, None])[::direction]
                enough = allowed[direction * (needed[column] / allowed - 1) <= 1e-10]
                prices[moved, column] = enough[0] if len(enough) else allowed[-1]
        if np.array_equal(prices, earlier):
            break
    return prices
