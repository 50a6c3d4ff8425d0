"""Repricing advice for the terminal."""

from collections.abc import Callable

import numpy as np
from rich.console import Console

from ..repricing.logs._advice import Advice, Gain
from ..repricing.logs._fit import LogFit, RivalMove, RivalRange
from ._numbers import money, percent
from ._terminal import print_table, say

_MOST_RIVAL_RANGES = 12
_MOST_MOVES = 3
_SOURCES = {
    "times": "from the times of its changes",
    "sales": "judged from your sales",
    "given": "as given",
}

Spell = Callable[[float], str]


def print_repricing(advice: Advice, console: Console) -> None:
    fit = advice.fit
    decimals = next((d for d in (0, 2, 3, 4) if np.all(fit.prices.round(d) == fit.prices)), 6)
    price = lambda amount: f"{amount:,.{decimals if round(amount, decimals) == amount else 2}f}"

    shown = sorted(fit.rival_rule, key=lambda line: -line.replies_seen)[:_MOST_RIVAL_RANGES]
    rows = [_rival_row(line, price) for line in fit.rival_rule if line in shown]
    header = ["Your price", "Its reply", "Replies seen", "Prices never tried"]
    print_table(console, header, rows, (0, 1), "The rule that the rival seems to follow")
    if hidden := len(fit.rival_rule) - len(shown):
        say(console, f"{hidden:,} more ranges, with fewer replies, are in --json.")
    if any(line.prices_inferred for line in fit.rival_rule):
        say(console, "Replies to prices never tried are inferred from the rest of their range.")
    say(console, _timing(fit))
    console.print()

    rows = [
        [
            _span(line.low, line.high, price),
            _follow("its price", line.offset or 0, price)
            if line.price is None
            else price(line.price),
        ]
        for line in advice.ranges
    ]
    print_table(console, ["Rival's price", "Charge"], rows, (0, 1), "Your best response")
    if advice.ranges_loss > 0:
        loss = advice.ranges_loss / max(advice.profit, advice.ranges_loss)
        less = f"{loss:.2%}" if loss >= 1e-4 else "under 0.01%"
        say(console, f"This short form earns {less} less than the exact strategy in --json.")
    say(
        console,
        f"The rival's latest price is {price(advice.rival_price)}: charge {price(advice.price)}.",
    )
    console.print()

    rows = [
        ["Best response", money(advice.profit), "", ""],
        ["Always undercutting", *_gain_cells(advice.gain_over_undercutting, advice.profit)],
        ["As in the log", *_gain_cells(advice.gain_over_log, advice.profit)],
    ]
    header = ["Pricing", "Profit", "Best response gains", "90% range"]
    print_table(console, header, rows, (0,), "Expected profit per period")
    say(console, "These figures hold for as long as the rival keeps to its rule.")


def _span(low: float, high: float, price: Spell) -> str:
    return price(low) if low == high else f"{price(low)} to {price(high)}"


def _follow(whose: str, offset: float, price: Spell) -> str:
    return f"{whose} {'+' if offset > 0 else '-'} {price(abs(offset))}" if offset else whose


def _move(move: RivalMove, price: Spell) -> str:
    if move.kind == "price":
        return price(move.amount)
    if move.kind == "ratio":
        return f"{move.amount:.0%} of your price"
    return _follow("your price", move.amount, price)


def _rival_row(line: RivalRange, price: Spell) -> list[str]:
    usual = [line.moves[0], *(m for m in line.moves[1:_MOST_MOVES] if m.probability >= 0.05)]
    replies = [f"{_move(move, price)} ({move.probability:.0%})" for move in usual]
    rest = 1 - sum(move.probability for move in usual)
    if rest >= 0.005:
        replies.append(f"something else ({rest:.0%})")
    reply = "\n".join(replies) if len(replies) > 1 else _move(usual[0], price)
    counts = f"{line.replies_seen:,}", f"{line.prices_inferred:,}"
    return [_span(line.low, line.high, price), reply, *counts]


def _duration(length: float, unit: str | None) -> str:
    if unit is None:
        return f"{length:.3g} in the time column's units"
    scales = (("day", 1), ("hour", 24), ("minute", 1440), ("second", 86400))
    name, scale = next((pair for pair in scales if length * pair[1] > 0.995), scales[-1])
    number = f"{length * scale:.3g}"
    return f"{number} {name}{'s' * (number != '1')}"


def _timing(fit: LogFit) -> str:
    delay, error = fit.reaction_time
    period = f"A period, the time between your moves, is {_duration(fit.period, fit.time_unit)}."
    if fit.reaction_time_source == "unknown":
        reaction = (
            f"The log does not show the rival's reaction time; {delay:.2f} of a period is used."
        )
    else:
        doubt = f" (standard error {error:.2f})" if error >= 0.005 else ""
        source = _SOURCES[fit.reaction_time_source]
        reaction = f"The rival replies after {delay:.2f} of a period{doubt}, {source}."
    reading = f"Each row was read as showing its price {fit.rival_seen} it answered yours."
    return f"{period} {reaction} {reading}"


def _gain_cells(gain: Gain, like: float) -> list[str]:
    share = "" if gain.share is None else f" ({percent(gain.share)})"
    low, high = (money(end, like) for end in gain.interval)
    return [money(gain.baseline, like), money(gain.amount, like) + share, f"{low} to {high}"]
