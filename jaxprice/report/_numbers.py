"""Prices, shares and price tests, as a shop owner would write them."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..advice._advice import PriceTest, RulesCost, Total

# The summary names this many rules.
_NAMED = 5

# Just above what --max-move 0.1 allows.
_LARGE_RISE = 0.101


def money(amount: float | None, like: float | None = None) -> str:
    """Two decimals, or as many as three digits of `like` need; by default of the amount itself."""
    if amount is None or not math.isfinite(amount):
        return "–"
    size = abs(amount if like is None else like)
    decimals = 2 if not 0 < size < 0.1 else 2 - math.floor(math.log10(size))
    return f"{amount:,.{decimals}f}"


def percent(share: float) -> str:
    return f"{share:+.0%}" if abs(share) >= 0.1 else f"{round(share, 3) + 0.0:+.1%}"


def count(number: int, period: str) -> str:
    """Such as "13 weeks", or "13 periods of 2 weeks"."""
    plural = "s" * (number != 1)
    if period[0].isdigit():
        return f"{number} period{plural} of {period}"
    return f"{number} {period}{plural}"


def describe_test(test: "PriceTest", period: str) -> str:
    return (
        f"To learn more, alternate {money(test.low)} and {money(test.high)}, "
        f"{count(test.block, period)} at a time, for {count(test.periods, period)}."
    )


def describe_total(total: "Total", span: str) -> str:
    if (gain := total.profit_gain) is None:
        return "No total can be given."
    low, high = map(percent, gain.interval)
    return (
        f"Following the plans for {span} changes profit by {percent(gain.mean)} (90% range {low} "
        f"to {high}), or {money(total.extra_profit)}, against holding the regular prices. Prices "
        f"change by {percent(total.average_price_change or 0)} on average, and units by "
        f"{percent(total.units_change or 0)}."
    ) + caution_on_total(total)


def caution_on_total(total: "Total") -> str:
    if (total.average_price_change or 0) < _LARGE_RISE:
        return ""
    return (
        " So large a rise may drive customers to other shops, which past sales do not show. "
        "--max-move 0.1 limits it."
    )


def describe_rules(cost: "RulesCost") -> str:
    amount, share = money(abs(cost.profit_given_up)), cost.share_given_up
    of_profit = "" if share is None else f", or {abs(share):.1%} of profit"
    sentences = [f"The rules cost {amount}{of_profit}."]
    if cost.profit_given_up < 0:
        sentences = [
            f"The rules add {amount}{of_profit}, as they can by moving prices further than the "
            "history supports."
        ]
    if cost.held_back:
        named = [f"{number:,} by {rule}" for rule, number in list(cost.held_back.items())[:_NAMED]]
        rest = ["others"] * (len(cost.held_back) > _NAMED)
        sentences.append(f"Prices held back: {', '.join(named + rest)}.")
    if cost.contradictions:
        sentences.append(f"They leave {count(cost.contradictions, 'product')} with no price.")
    return " ".join(sentences)
