"""From plans made without the rules to plans that keep them, each with its reason."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ._conflicts import reconcile
from ._links import Group
from ._search import Effort, Problem, Profit, search
from ._shop import Held, Product, Shop
from ._terms import Terms, before, differ


class Ruling(NamedTuple):
    """What the rules make of one series.

    Attributes:
        plan: For the user's periods, and then the price that holds. `None` where the plan made
            without the rules keeps them.
        rule: The one that holds the plan back, and `reason` the same as a sentence.
    """

    terms: Terms
    plan: np.ndarray | None = None
    constant: float | None = None
    rule: str | None = None
    reason: str | None = None


def apply_rules(
    shop: Shop,
    products: Mapping[int, Product],
    held: Held,
    problem: Problem,
    profit: Profit,
    effort: Effort,
) -> tuple[dict[int, Ruling], dict[int, str]]:
    """A ruling for each product that can keep the rules, and the reason why each other cannot."""
    starts, conflicts = reconcile(shop, products, held, problem.shelves)
    terms = shop.terms({i: own for i, own in products.items() if i not in conflicts}, held)
    rulings = {index: Ruling(own) for index, own in terms.items()}
    unsettled = {
        i for shelf in problem.shelves if not conflicts.keys().isdisjoint(shelf) for i in shelf
    }
    starts = [
        start
        for start in starts
        if not (unsettled.isdisjoint(start.group.place) and _is_kept(start.group, problem))
    ]
    ties = defaultdict(list)
    for rule, members in shop.ties:
        for index in members:
            ties[index].append(rule)
    found = search(starts, problem, profit, effort)
    for (group, _), (plan, constant) in zip(starts, found, strict=True):
        room = group.room(plan)
        for index, at in group.place.items():
            own = terms[index], problem.free[index], ties[index]
            rule, reason = _holding_back(group, at, plan[at], room, *own)
            rulings[index] = Ruling(terms[index], plan[at], float(constant[at]), rule, reason)
    return rulings, {index: _contradiction(rules) for index, rules in conflicts.items()}


def _is_kept(group: Group, problem: Problem) -> bool:
    """Whether the prices found without the rules keep them."""
    for prices in (problem.free, problem.constant):
        plan = np.array([np.atleast_1d(prices[item.members[0]]) for item in group.items])
        is_tied = not any(differ(prices[i], plan[at]).any() for i, at in group.place.items())
        if not (is_tied and group.obeys(plan)):
            return False
    return True


def _holding_back(
    group: Group,
    at: int,
    plan: np.ndarray,
    room: np.ndarray,
    terms: Terms,
    free: np.ndarray,
    ties: list[str],
) -> tuple[str | None, str | None]:
    """The rule that stops the first price that it can from moving to where it would be."""
    item, earlier = group.items[at], before(plan[None], terms.current)[0]
    if terms.low.price == terms.high.price and terms.low.rule == terms.high.rule:
        return terms.low.rule, f"Kept at its price by {terms.low.rule}."
    for period in np.flatnonzero(differ(plan, free[: len(plan)])[:-1]).tolist():
        wanted, last = free[period, None], earlier[period, None]
        own = [rule for rule, is_broken in terms.breaches(wanted, last) if is_broken[0]]
        side = 1 if wanted[0] > plan[period] else -1
        # The nearest price that the endings and the least change allow, where that is a move.
        nearest = item.snap(wanted)
        is_small = abs(nearest[0] / last[0] - 1) < item.min_change
        joint = []
        if side * (nearest[0] - plan[period]) > 0 and not is_small:
            moved = np.where(np.arange(len(plan)) < period, plan, nearest.clip(item.low, item.high))
            blocked = np.flatnonzero(group.blockers(at, plan, moved, room)[:, period])
            joint = [group.links[row].rule for row in blocked] + ties * (len(item.members) > 1)
        bound = terms.high if side > 0 else terms.low
        further = item.snap(plan[period, None] * (1 + side * 1e-3), side)[0]
        at_bound = [bound.rule] if bound.rule in own and side * (further - bound.price) > 0 else []
        if rules := at_bound or joint or own or ties * (len(item.members) > 1):
            held = f"eld {'down' if side > 0 else 'up'} by {rules[0]}."
            return rules[0], f"Later in the plan, h{held}" if period else f"H{held}"
    return None, None


def _contradiction(rules: list[str]) -> str:
    listed = " and ".join(filter(None, [", ".join(rules[:-1]), *rules[-1:]]))
    return (
        f"The rules contradict each other: no price keeps {listed or 'them all'}. "
        f"Relax {'one of them' if len(rules) != 1 else 'it'}."
    )
