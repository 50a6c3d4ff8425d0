"""The rules as the manual states them, checked with plain loops and nothing from the package."""

from collections import defaultdict
from fnmatch import fnmatchcase
from typing import NamedTuple

SLACK = 1e-8


class Row(NamedTuple):
    """One series. Its plan is empty if it has no advice."""

    product: str
    store: str
    zone: str | None
    category: str | None
    current: float
    regular: float
    cost: float
    units: float
    plan: tuple


def moved(new, old):
    return abs(new / old - 1) > SLACK


def broken_rules(rules, rows, max_change=None):
    """The name of each rule that the plans break, once for each breach."""
    advised = [row for row in rows if len(row.plan)]
    for row in advised:
        yield from _broken_alone(rules, row, max_change)
    for period in range(max((len(row.plan) for row in advised), default=0)):
        yield from _broken_together(rules, rows, advised, period)


def _broken_alone(rules, row, max_change):
    entries = [e for e in rules.get("product", []) if fnmatchcase(row.product, e["match"])]
    own = lambda key: [entry[key] for entry in entries if key in entry]
    cost, endings = [row.cost, *own("cost")][-1], [rules.get("endings"), *own("endings")][-1]
    margin = max(own("min_margin") or [rules.get("min_margin", -1e9)])
    for last, price in zip((row.current, *row.plan), row.plan, strict=False):
        change = abs(price / last - 1)
        kept = {
            "min_price": all(price >= low - SLACK for low in own("min_price")),
            "max_price": all(price <= high + SLACK for high in own("max_price")),
            "max_move": all(abs(price / row.regular - 1) <= m + SLACK for m in own("max_move")),
            "fixed": not (any(own("fixed")) and moved(price, row.current)),
            "min_margin": (price - cost) / price >= margin - SLACK,
            "min_change": change <= SLACK or change >= rules.get("min_change", 0) - SLACK,
            "max_change": max_change is None or change <= max_change + SLACK,
            "endings": change <= SLACK or not endings or round(price % 1, 8) in endings,
        }
        yield from (name for name, is_kept in kept.items() if not is_kept)


def _broken_together(rules, rows, advised, period):
    changes, levels, shared = defaultdict(int), defaultdict(lambda: [0, 0]), defaultdict(list)
    for row in advised:
        price = row.plan[period]
        changes[row.store] += moved(price, (row.current, *row.plan)[period])
        levels[row.zone or row.store, row.category][0] += row.units * price
        levels[row.zone or row.store, row.category][1] += row.units * row.regular
        if row.zone is not None:
            shared["zone", row.zone, row.product].append(price)
        for line in rules.get("same_price", []):
            if fnmatchcase(row.product, line["match"]):
                shared["same_price", row.store, line["match"]].append(price)
    if max(changes.values()) > rules.get("max_changes", 1e9):
        yield "max_changes"
    if (
        max(new / old - 1 for new, old in levels.values())
        > rules.get("max_average_change", 9) + SLACK
    ):
        yield "max_average_change"
    yield from (key[0] for key, prices in shared.items() if moved(max(prices), min(prices)))
    price = lambda row: row.plan[period] if len(row.plan) else row.current
    for ladder in rules.get("ladder", []):
        for low in (row for row in rows if fnmatchcase(row.product, ladder["low"])):
            for high in (row for row in rows if fnmatchcase(row.product, ladder["high"])):
                is_bound = low.store == high.store and (len(low.plan) or len(high.plan))
                if is_bound and price(low) > (1 - ladder.get("min_gap", 0)) * price(high) + SLACK:
                    yield "ladder"
