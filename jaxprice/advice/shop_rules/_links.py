"""Rules that join several prices, as linear constraints that hold in every period."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from ._choice import ROW_TOLERANCE
from ._terms import Item, Sequences, differ


class Link(NamedTuple):
    """Σ weight · (price − base) ≤ limit. For "changes", how many prices move, from `bases` on.

    A ladder has two members, the low one first.
    """

    kind: Literal["ladder", "average", "changes"]
    rule: str
    members: Sequence[int]
    weights: Sequence[float]
    bases: Sequence[float]
    limit: float = 0.0


class Group:
    """Items that must be priced together, and the links between them."""

    def __init__(self, items: Sequence[Item], links: Sequence[Link]) -> None:
        self.items, self.links = list(items), list(links)
        self.place = {member: at for at, item in enumerate(items) for member in item.members}
        self.limits = np.array([link.limit for link in links], float)
        parts: list[list[tuple]] = [[] for _ in items]
        for row, link in enumerate(links):
            for member, weight, base in zip(link.members, link.weights, link.bases, strict=True):
                parts[self.place[member]].append((row, weight, base, link.kind == "changes"))
        self._parts = [np.array(own, float).reshape(-1, 4).T for own in parts]

    def rows(self, at: int) -> np.ndarray:
        """The link of each of an item's parts. A line has several parts in one link."""
        return self._parts[at][0].astype(int)

    def usage(self, at: int, sequences: Sequences) -> Float[np.ndarray, "options parts periods"]:
        _, weight, base, counts = self._parts[at][..., None]
        moves = np.empty((len(sequences), len(base), sequences.shape[1]))
        moves[..., 0] = differ(sequences[:, :1], base.T)
        moves[..., 1:] = differ(sequences[:, None, 1:], sequences[:, None, :-1])
        return np.where(counts, moves, weight * (sequences[:, None] - base))

    def room(self, plan: Float[np.ndarray, "items periods"]) -> Float[np.ndarray, "links periods"]:
        """What a plan leaves of each limit."""
        room = np.tile(self.limits[:, None], plan.shape[1])
        for at, sequence in enumerate(plan):
            np.subtract.at(room, self.rows(at), self.usage(at, sequence[None])[0])
        return room

    def obeys(self, plan: Float[np.ndarray, "items periods"]) -> bool:
        own = all(item.obeys(row[None])[0] for item, row in zip(self.items, plan, strict=True))
        return own and bool(np.all(self.room(plan) >= -ROW_TOLERANCE))

    def constraints(self, usages: Sequence[np.ndarray]) -> tuple[Any, np.ndarray]:
        """For `choose`: how each option's usage differs from the first's, and the room left."""
        from scipy import sparse

        periods, start, entries = usages[0].shape[-1], 0, []
        room = np.tile(self.limits[:, None], periods)
        for at, usage in enumerate(usages):
            rows, extra = self.rows(at), usage - usage[0]
            np.subtract.at(room, rows, usage[0])
            option, part, period = places = np.nonzero(extra)
            entries.append((extra[places], rows[part] * periods + period, start + option))
            start += len(usage)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (room.size, start)), room.ravel()

    def blockers(self, at: int, old: np.ndarray, new: np.ndarray, room: np.ndarray) -> np.ndarray:
        """By link and period, whether changing one item's sequence would break it."""
        usage, left = self.usage(at, np.stack([old, new])), room.copy()
        np.subtract.at(left, self.rows(at), usage[1] - usage[0])
        return left < np.minimum(room, 0) - ROW_TOLERANCE


def components(members: Sequence[int], sets: Sequence[Sequence[int]]) -> list[list[int]]:
    """`members` in the smallest groups that split none of the sets."""
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(members)
    for together in sets:
        present = [member for member in together if member in joined]
        for member in present[1:]:
            joined.merge(present[0], member)
    return sorted(map(sorted, joined.subsets()))
