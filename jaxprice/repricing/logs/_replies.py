"""What the rival answered each time we set a price, and how long it took."""

from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ._rival_rule import RivalRule, learn_rule
from ._spans import Spans

# A rival that changed its price less often than this is taken to stand still.
_FEWEST_CHANGES = 5


@dataclass(frozen=True, eq=False)
class Replies:
    """A reply comes `wait + share × window` after our move.

    `window` is the length of the span in which the reply fell, and `share` its place in that
    span: 1 where rows are written at each change, and otherwise unknown.
    """

    rule: RivalRule
    tried: np.ndarray
    predictability: float
    period: float
    wait: float
    window: float
    delay_error: float | None
    """The standard error of the mean delay for a known `share`; None if the rival hardly moves."""


def read_replies(spans: Spans, period: float | None, warnings: list[str]) -> Replies:
    # A spell lasts for as long as we hold one price.
    first = np.flatnonzero(~spans.follows | (np.diff(spans.price, prepend=0) != 0))
    last = np.append(first[1:], len(spans.price)) - 1
    clock = np.concatenate([[0], np.cumsum(spans.duration)])
    changes = np.flatnonzero(spans.rival_first != spans.rival_last)
    change = np.append(changes, len(spans.price))[np.searchsorted(changes, first)]
    seen = change <= last
    regular = _regular_period(
        spans, clock[last + 1] - clock[first], clock[change[seen] + 1] - clock[first[seen]]
    )
    if regular is not None:
        # Whether we hold on for longer may depend on the reply, so later periods would bias it.
        last = np.minimum(last, np.searchsorted(clock, clock[first] + 0.85 * regular) - 1)
        last = np.maximum(
            last, np.where(seen & (clock[change] < clock[first] + regular * 0.99), change, 0)
        )
    length, moved = clock[last + 1] - clock[first], change <= last
    price, found, reply = spans.price[first], spans.rival_first[first], spans.rival_last[last]

    # A price left standing is either the rival's answer, or a sign that it had not yet looked.
    pending = np.zeros(len(first), bool)
    if moved.sum() >= _FEWEST_CHANGES:
        active = learn_rule(price[moved], reply[moved])
        known = (price >= price[moved].min()) & (price <= price[moved].max())
        # Where one of our prices always meets the same price of the rival's, a move to that
        # price never shows as a change. The neighbouring prices then speak for it.
        chances = [rule.chance(price, reply) for rule in (active, active.without_exceptions())]
        pending = ~moved & known & (np.maximum(*chances) < 0.01)
        _warn_if_one_way(active.usual_reply(price) - found, moved, pending, warnings)
    rule = learn_rule(price[~pending], reply[~pending])
    foreseen = rule.usual_reply(price[~pending]) == reply[~pending]
    _warn_if_unsteady(foreseen, warnings)

    if moved.sum() < _FEWEST_CHANGES:
        usual = period or spans.spacing or float(np.median(length))
        return Replies(rule, np.unique(price), float(foreseen.mean()), usual, 0.0, usual, None)
    waits, windows = clock[change[moved]] - clock[first[moved]], spans.duration[change[moved]]
    slow = pending.sum() > 0.03 * moved.sum()
    wait = waits.mean() + slow * length[pending].sum() / moved.sum()
    window = windows.mean()
    spread = max(np.std(waits + windows), slow * wait)
    if period is None:
        round_length = length[moved | pending].sum() / moved.sum()
        period = float(round_length if slow else regular or round_length)
    elif wait + window * spans.lists_changes > period * 1.001:
        raise InputError(
            f"The rival takes about {wait + window:.3g} to reply, in the units of the time column, "
            f"which is more than the period of {period:g}. Give a longer period, or none."
        )
    if slow:
        warnings.append(
            f"The rival had not answered {pending.sum() / (pending | moved).sum():.0%} of your "
            "prices when you moved again. A period is therefore one whole exchange: wait for the "
            "rival's reply before you reprice."
        )
    tried, error = np.unique(price[~pending]), spread / np.sqrt(moved.sum())
    return Replies(rule, tried, float(foreseen.mean()), float(period), wait, window, error)


def _regular_period(spans: Spans, length: np.ndarray, delays: np.ndarray) -> float | None:
    """The regular time between our chances to move, if there is one and most replies fit in it."""
    delay = np.quantile(delays, 0.8) if len(delays) else 0
    if spans.spacing is not None and not spans.lists_changes and delay < 1.5 * spans.spacing:
        return spans.spacing
    shortest = np.median(length[length < 1.5 * np.quantile(length, 0.1)])
    multiples = length / shortest
    on_time = (np.abs(multiples - np.rint(multiples)) < 0.1) & (multiples > 0.5)
    return float(shortest) if on_time.mean() > 0.8 and delay <= 1.001 * shortest else None


def _warn_if_one_way(
    expected_change: np.ndarray, moved: np.ndarray, pending: np.ndarray, warnings: list[str]
) -> None:
    up, down = ((moved | pending) & side for side in (expected_change > 0, expected_change < 0))
    if min(up.sum(), down.sum()) >= 20 and pending[up].mean() > pending[down].mean() + 0.3:
        warnings.append(
            f"The rival follows you down more readily than up: it ignored {pending[up].mean():.0%} "
            f"of the prices that should have raised its own, and {pending[down].mean():.0%} of the "
            "others. The model expects it to follow both ways, so it overstates the gain from "
            "raising your price."
        )


def _warn_if_unsteady(foreseen: np.ndarray, warnings: list[str]) -> None:
    if foreseen.mean() < 0.4:
        warnings.append(
            f"Your price foretells only {foreseen.mean():.0%} of the rival's replies exactly. If "
            "it follows another seller, or answers after you have moved again, the rule is wrong."
        )
    early, late = np.split(foreseen, [len(foreseen) * 3 // 4])
    if len(late) >= 10 and abs(early.mean() - late.mean()) > max(0.15, 2 / np.sqrt(len(late))):
        warnings.append(
            f"The rival may have changed its rule: the one found foretells {early.mean():.0%} of "
            f"its replies in the first three quarters of the log and {late.mean():.0%} in the "
            "last. Try again with the recent rows only."
        )
