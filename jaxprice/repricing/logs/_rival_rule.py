"""The rule that a rival seems to follow, from our prices and its replies.

Each reply is read as a move: to a fixed price, to a fixed distance from ours, or to a whole
percentage of ours. Our prices are then cut into stretches that share one mix of moves. Pooling
over a stretch is what lets the rule answer prices never tried, and what stops a best response from
chasing a price at which the rival happened to be kind once.

Prices here are whole numbers of the log's smallest unit, such as cents.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

FIXED, OFFSET, PERCENT, PERCENT_DOWN = range(4)


def apply_move(kind: np.ndarray | int, amount: np.ndarray | int, price: np.ndarray) -> np.ndarray:
    """The reply to `price`. The percentage moves round to the nearest unit, or down."""
    share = (price * amount + 50 * (kind == PERCENT)) // 100
    return np.where(kind == FIXED, amount, np.where(kind == OFFSET, price + amount, share))


def _is_percentage(kind: int, percent: int, price: np.ndarray, reply: np.ndarray) -> np.ndarray:
    # Programs differ on which way an exact half rounds.
    halfway = (kind == PERCENT) & (price * percent - 100 * reply == 50)
    return halfway | (apply_move(kind, percent, price) == reply)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The rival's moves against our prices from `low` to `high`, the likeliest first."""

    low: int
    high: int
    kinds: np.ndarray
    amounts: np.ndarray
    counts: np.ndarray

    @property
    def probabilities(self) -> np.ndarray:
        return self.counts / self.counts.sum()

    def usual_reply(self, price: np.ndarray) -> np.ndarray:
        return apply_move(self.kinds[0], self.amounts[0], price)

    def chance(self, price: np.ndarray, reply: np.ndarray) -> np.ndarray:
        total = np.zeros(len(price))
        for kind, amount in ((FIXED, reply), (OFFSET, reply - price)):
            chosen = np.flatnonzero(self.kinds == kind)
            if len(chosen):
                chosen = chosen[np.argsort(self.amounts[chosen])]
                found = chosen[np.searchsorted(self.amounts[chosen], amount) % len(chosen)]
                total += self.counts[found] * (self.amounts[found] == amount)
        for move in np.flatnonzero(self.kinds >= PERCENT):
            matches = _is_percentage(self.kinds[move], self.amounts[move], price, reply)
            total += self.counts[move] * matches
        return total / self.counts.sum()


@dataclass(frozen=True, eq=False)
class RivalRule:
    """Stretches in order of price, and the borders at which one gives way to the next."""

    stretches: tuple[Stretch, ...]
    borders: np.ndarray

    def split(self, price: np.ndarray) -> Iterator[tuple[Stretch, np.ndarray]]:
        """Each stretch that some of the prices fall in, with their places."""
        owner = np.searchsorted(self.borders, price)
        for number in np.unique(owner):
            yield self.stretches[number], np.flatnonzero(owner == number)

    def usual_reply(self, price: np.ndarray) -> np.ndarray:
        replies = np.zeros(len(price))
        for stretch, places in self.split(price):
            replies[places] = stretch.usual_reply(price[places])
        return replies

    def chance(self, price: np.ndarray, reply: np.ndarray) -> np.ndarray:
        chances = np.zeros(len(price))
        for stretch, places in self.split(price):
            chances[places] = stretch.chance(price[places], reply[places])
        return chances

    def without_exceptions(self) -> "RivalRule":
        """The rule with each stretch of a single price given over to the one below it."""
        kept = [k for k, part in enumerate(self.stretches) if part.low < part.high or k == 0]
        borders = self.borders[np.array(kept[1:], dtype=int) - 1]
        return RivalRule(tuple(self.stretches[k] for k in kept), borders)


def learn_rule(price: np.ndarray, reply: np.ndarray) -> RivalRule:
    order = np.argsort(price, kind="stable")
    price, reply = price[order], reply[order]
    pairs, pair, counts = unique_pairs(price, reply)
    kinds, amounts = _read_moves(pairs[0], pairs[1], counts)
    moves, move, _ = unique_pairs(kinds, amounts)
    move = move[pair]

    # Many repeats and never two different replies to one price: the rival is not drawing lots.
    certain = len(np.unique(pairs[0])) == len(counts) and len(price) - len(counts) >= 20
    cuts = np.flatnonzero(np.diff(move)) + 1 if certain else _find_cuts(price, move)
    stretches = []
    for prices, made in zip(np.split(price, cuts), np.split(move, cuts), strict=True):
        seen, times = np.unique(made, return_counts=True)
        first = np.argsort(-times, kind="stable")
        kinds, amounts = moves[:, seen[first]]
        stretches.append(Stretch(prices[0], prices[-1], kinds, amounts, times[first]))
    borders = [_border(*neighbours) for neighbours in zip(stretches, stretches[1:], strict=False)]
    return RivalRule(tuple(stretches), np.array(borders))


def unique_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs as two rows, the number of each entry's pair, and each pair's count."""
    (left, row), (right, column) = (np.unique(x, return_inverse=True) for x in (first, second))
    codes, pair, counts = np.unique(
        row * len(right) + column, return_inverse=True, return_counts=True
    )
    return np.stack([left[codes // len(right)], right[codes % len(right)]]), pair, counts


def information(price: np.ndarray, reply: np.ndarray) -> float:
    """How much knowing the price tells about the reply, in nats a reply."""
    _, counts = np.unique(reply, return_counts=True)
    unaided = -(counts * np.log(counts / len(reply))).sum() / len(reply)
    return unaided + np.log(learn_rule(price, reply).chance(price, reply)).mean()


def _read_moves(price: np.ndarray, reply: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each distinct pair, the move that explains it and most other pairs."""
    _, level = np.unique(reply, return_inverse=True)
    _, offset = np.unique(reply - price, return_inverse=True)
    # Expectation-maximisation over which of the two readings each pair has. The square root
    # lets many prices agreeing outweigh one price often repeated. Ties go to the offset.
    weight, fixed = np.sqrt(counts), np.full(len(price), 0.49)
    for _ in range(40):
        as_level = np.bincount(level, weight * fixed)[level]
        fixed = as_level / (as_level + np.bincount(offset, weight * (1 - fixed))[offset])
    kinds = np.where(fixed > 0.5, FIXED, OFFSET)
    amounts = np.where(fixed > 0.5, reply, reply - price)

    percents = np.rint(100 * reply / price).astype(int)
    common = np.argsort(-np.bincount(np.clip(percents, 0, 300)))[:4]
    nearby = {int(percent + shift) for percent in common for shift in (0, 1)} - {0, 100}
    rules = [(kind, percent) for percent in sorted(nearby) for kind in (PERCENT, PERCENT_DOWN)]
    matches = [_is_percentage(kind, percent, price, reply) for kind, percent in rules]
    for place in np.argsort([-match.sum() for match in matches], kind="stable"):
        match = matches[place] & (kinds < PERCENT)
        if match.sum() < max(8, 0.1 * len(price)):
            continue
        # A percentage must explain these pairs with fewer moves, and not just a slice of several.
        _, move, sizes = unique_pairs(kinds, amounts)
        covered = np.bincount(move[match], minlength=len(sizes))
        if (covered > 0.8 * sizes).sum() >= 3 and covered[move[match]].max() < 0.7 * match.sum():
            kinds[match], amounts[match] = rules[place]
    return kinds, amounts


def _find_cuts(price: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Cut wherever two mixes of moves describe the replies more briefly than one."""
    overall = np.bincount(move) / len(move)
    cuts, open_spans = [], [(0, len(move))]
    while open_spans:
        start, stop = open_spans.pop()
        places = np.flatnonzero(np.diff(price[start:stop])) + 1
        made = move[start:stop]
        if not len(places) or (made == made[0]).all():
            continue
        left, right = _evidence(made, overall), _evidence(made[::-1], overall)[::-1]
        gains = left[places - 1] + right[places] - left[-1]
        if gains.max() > np.log(len(places)) + 3:
            cut = start + places[gains.argmax()]
            cuts.append(cut)
            open_spans += [(start, cut), (cut, stop)]
    return np.sort(np.array(cuts, dtype=int))


def _evidence(move: np.ndarray, overall: np.ndarray) -> np.ndarray:
    """The log probability of each prefix, under a Dirichlet prior worth one reply."""
    order = np.argsort(move, kind="stable")
    earlier = np.empty(len(move))
    earlier[order] = np.arange(len(move)) - np.searchsorted(move[order], move[order])
    return np.cumsum(np.log((earlier + overall[move]) / np.arange(1, len(move) + 1)))


def _border(lower: Stretch, upper: Stretch) -> float:
    """Where two rules meet between the prices tried, as at a floor; failing that, halfway."""
    ends = np.array([lower.high, upper.low])
    first, last = lower.usual_reply(ends) - upper.usual_reply(ends)
    share = first / (first - last) if first != last and first * last <= 0 else 0.5
    return float(np.clip(ends[0] + share * (ends[1] - ends[0]), ends[0], ends[1] - 0.5))
