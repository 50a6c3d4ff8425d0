"""The most profitable plans that keep the rules.

Each round values some options for every item, exactly, with the other items on their plans. An
integer programme picks one for each. Products on a shelf affect each other, so the picks are then
valued together, and kept only if they earn more. The first rounds find the best constant prices,
and the later ones let prices vary from period to period.
"""

import itertools
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ._choice import ROW_TOLERANCE, choose
from ._conflicts import Start
from ._links import Group
from ._options import allowed, constants, every_sequence, openings, variations
from ._terms import differ

Plan = Float[np.ndarray, "items periods"]

# Each change after the first period must earn this share of a period's profit from the product.
_WORTH_A_LABEL = 5e-4
# The distances between the prices tried, as shares, in turn.
_SPACINGS = (0.01, 0.002, 0.0004)
# A small group's best options are also tried in combination, up to this many.
_COMBINATIONS = 5000


class Profit(Protocol):
    """Expected profit by shelf. The last price of a sequence holds from then on."""

    def alone(
        self, tasks: Sequence[tuple[int, Float[np.ndarray, "1+options n periods"]]]
    ) -> list[Float[np.ndarray, "options n"]]:
        """For each product and option, the shelf's profit with the others on the first plan."""
        ...

    def together(
        self, tasks: Sequence[tuple[int, Float[np.ndarray, "plans n periods"]]]
    ) -> list[Float[np.ndarray, " plans"]]:
        """The shelf's profit from each plan."""
        ...


class Effort(NamedTuple):
    """How hard to search.

    Attributes:
        options: Valued for each item in a round.
        listed: An item with no more sequences than this has them all valued.
        rounds: At most, for the constant prices and again for the sequences.
        patience: Rounds without a gain that end the search for sequences.
        combinations: Valued together in a round, beside the programme's own picks.
        gap: A gain too small to look for, as a share of the profit in the user's periods.
        shortlist: Options in one integer programme, if that leaves each item a few.
        nodes: In the tree of one integer programme.
    """

    options: int
    listed: int
    rounds: int
    patience: int
    combinations: int
    gap: float
    shortlist: int
    nodes: int


THOROUGH = Effort(
    options=128,
    listed=1024,
    rounds=12,
    patience=3,
    combinations=63,
    gap=1e-4,
    shortlist=300,
    nodes=50,
)
QUICK = Effort(
    options=32, listed=32, rounds=5, patience=2, combinations=0, gap=1e-3, shortlist=60, nodes=1
)


class Problem(NamedTuple):
    """What all the groups share. The mappings are by series.

    Attributes:
        shelves: Their members.
        free: The plan without the rules, for all the periods that the profit covers.
        constant: The best single price without them.
        standing: The price of each series on a shelf that is in no group.
        revenue: In a usual period. It shares out a shelf's profit.
        periods: The user's.
    """

    shelves: Sequence[Sequence[int]]
    free: Mapping[int, np.ndarray]
    constant: Mapping[int, float]
    standing: Mapping[int, float]
    revenue: Mapping[int, float]
    periods: int
    is_constant: bool
    seed: int


# A search yields the name of a method of `Profit` with its tasks, and is sent the results.
Steps = Generator[tuple[str, list], list, Any]


def search(
    starts: Iterable[Start], problem: Problem, profit: Profit, effort: Effort
) -> list[tuple[Plan, np.ndarray]]:
    """Each group's plan and constant prices. The groups advance in step, to share each call."""
    shelf_of = {index: at for at, members in enumerate(problem.shelves) for index in members}
    running = {
        at: _Search(group, problem, shelf_of, effort).run(prices)
        for at, (group, prices) in enumerate(starts)
    }
    asked, results = {at: next(steps) for at, steps in running.items()}, {}
    while asked:
        for method in ("alone", "together"):
            batch = {at: tasks for at, (name, tasks) in asked.items() if name == method}
            values = iter(getattr(profit, method)([t for tasks in batch.values() for t in tasks]))
            for at, tasks in batch.items():
                try:
                    asked[at] = running[at].send(list(itertools.islice(values, len(tasks))))
                except StopIteration as done:
                    results[at] = done.value
                    del asked[at]
    return [results[at] for at in running]


class _Search:
    def __init__(
        self, group: Group, problem: Problem, shelf_of: Mapping[int, int], effort: Effort
    ) -> None:
        self.group, self.items, self.problem, self.effort = group, group.items, problem, effort
        self.shelves = sorted({shelf_of[index] for index in group.place})
        self.periods, self.horizon = problem.periods, len(problem.free[self.items[0].members[0]])
        # Where only a few labels may change at once, even a lasting change may have to wait.
        self.is_queued = any(link.kind == "changes" for link in group.links)
        self.scale = np.zeros(len(self.items))
        self.most_moves = len(self.items)

    def run(self, prices: np.ndarray) -> Steps:
        plan, best, aims = yield from self._constants(prices[:, None])
        constant, plan = plan[:, 0], np.tile(plan, self.periods + 1)
        may_vary = self.is_queued or not all(item.is_held for item in self.items)
        if may_vary and not self.problem.is_constant:
            plan = yield from self._sequences(plan, best, aims)
        return plan, constant

    def _constants(self, plan: Plan) -> Steps:
        """The best single prices, their profit, and the prices to move towards in time."""
        items, count = self.items, self.effort.options
        earned = yield from self._earned(plan[None])
        self._share_out(earned[:, 0])
        best, free = earned.sum(), self._of_items(self.problem.constant)
        aims, fineness = free, 0
        for turn in range(self.effort.rounds):
            earlier = plan[:, 0] if turn else free
            options = [
                allowed(item, row, constants(item, near, price, _SPACINGS[fineness], count), count)
                for item, row, near, price in zip(items, plan, earlier, free, strict=True)
            ]
            gains = yield from self._gains(options, earlier[:, None])
            if turn == 0 and self.is_queued and not self.problem.is_constant:
                aims = self._aims(options, gains)
            plan, gain, _ = yield from self._improved(plan, best, options, gains)
            best += gain
            if turn and gain <= self._gap:
                if fineness == len(_SPACINGS) - 1 or all(item.lattice for item in items):
                    break
                fineness += 1
            elif turn == self.effort.rounds - 2:
                fineness = max(fineness, 1)
        return plan, best, aims

    def _sequences(self, plan: Plan, best: float, aims: np.ndarray) -> Steps:
        effort, items, count = self.effort, self.items, self.effort.options
        random = np.random.default_rng(self.problem.seed)
        free = self._of_items(self.problem.free)[:, : self.periods + 1]
        carried = list(map(openings, items, plan, free, aims))
        self.most_moves, idle = len(items), 0
        for turn in range(effort.rounds):
            spacing = (0.03, *_SPACINGS)[turn % (len(_SPACINGS) + 1)]
            options = []
            for item, row, old in zip(items, plan, carried, strict=True):
                new, most = every_sequence(item, row, effort.listed), effort.listed
                if new is None:
                    new = np.vstack([old, variations(item, row, spacing, count, random)])
                    most = count
                if item.is_held and not self.is_queued:
                    new = new[np.ptp(new, axis=1) == 0]
                options.append(allowed(item, row, new, most))
            gains = yield from self._gains(options, plan)
            plan, gain, scores = yield from self._improved(plan, best, options, gains)
            best, idle = best + gain, 0 if gain > self._gap else idle + 1
            if idle >= effort.patience:
                break
            ranked = [np.argsort(-score, kind="stable")[: count // 4] for score in scores]
            carried = [own[places] for own, places in zip(options, ranked, strict=True)]
        return plan

    def _gains(self, options: list[np.ndarray], around: Plan) -> Steps:
        """What each option earns over the item's first, with the other items at `around`."""
        count = max(map(len, options))
        padded = np.stack([own[np.minimum(np.arange(count), len(own) - 1)] for own in options], 1)
        values = yield "alone", self._tasks(np.concatenate([around[None], padded]))
        total = -self._labels(padded)
        for shelf, value in zip(self.shelves, values, strict=True):
            for index, column in zip(self.problem.shelves[shelf], value.T, strict=True):
                if index in self.group.place:
                    total[:, self.group.place[index]] += column - column[0]
        total = np.where(np.isfinite(total), total - total[0], 0)
        return [total[: len(own), at] for at, own in enumerate(options)]

    def _improved(self, plan: Plan, best: float, options: list, gains: list) -> Steps:
        """The best plan from these options, its gain over `best`, and the options' scores."""
        usage, room = self._constraints(self.group, options)
        picks, scores = self._choose(gains, usage, room)
        proposals = np.vstack([picks, *self._combinations(gains, scores, usage, room)])
        proposals = proposals[proposals.any(1)]
        if not len(proposals):
            return plan, 0.0, scores
        plans = np.stack([own[column] for own, column in zip(options, proposals.T, strict=True)], 1)
        earned = yield from self._earned(plans)
        gain = np.nan_to_num(earned.sum(0) - self._labels(plans).sum(1) - best, nan=-np.inf)
        if gain.max() > 0:
            self.most_moves *= 2
            return plans[gain.argmax()], gain.max(), scores
        # Moves that each gain alone have clashed, so fewer are tried at once.
        moves = np.count_nonzero(picks)
        if moves < 2:
            return plan, 0.0, scores
        self.most_moves = moves // 2
        return (yield from self._improved(plan, best, options, gains))

    def _choose(self, gains: list, usage: Any, room: np.ndarray) -> Any:
        from scipy import sparse

        if self.most_moves < len(gains):
            moves = np.concatenate([np.arange(len(own)) > 0 for own in gains])[None]
            usage = sparse.vstack([usage, sparse.csr_array(moves * 1.0)], format="csr")
            room = np.append(room, self.most_moves)
        shortlist, nodes = max(self.effort.shortlist // len(gains), 4), self.effort.nodes
        return choose(gains, usage, room, gap=self._gap, shortlist=shortlist, nodes=nodes)

    def _combinations(self, gains: list, scores: list, usage: Any, room: np.ndarray) -> list:
        """The next best picks. Where products compete, one of them may be the best together."""
        each = int(_COMBINATIONS ** (1 / len(gains)))
        compete = len(self.shelves) < len(self.group.place)
        if not (self.effort.combinations and compete and each > 1):
            return []
        lists = [np.append(0, 1 + np.argsort(-score[1:])[: each - 1]) for score in scores]
        picks = np.stack(np.meshgrid(*lists), -1).reshape(-1, len(gains))[1:]
        columns, dense = picks + np.cumsum([0, *map(len, gains)])[:-1], usage.toarray().T
        fits = np.all(sum(dense[own] for own in columns.T) <= room + ROW_TOLERANCE, axis=1)
        order = np.argsort(-np.concatenate(gains)[columns[fits]].sum(1))
        return list(picks[fits][order[: self.effort.combinations]])

    def _aims(self, options: list, gains: list) -> np.ndarray:
        """The best constant prices if any number could change at once."""
        lasting = Group(self.items, [link for link in self.group.links if link.kind != "changes"])
        picks = self._choose(gains, *self._constraints(lasting, options)).picks
        return np.array([own[pick, 0] for own, pick in zip(options, picks, strict=True)])

    @staticmethod
    def _constraints(group: Group, options: list) -> tuple[Any, np.ndarray]:
        return group.constraints([group.usage(at, own) for at, own in enumerate(options)])

    def _earned(self, plans: Float[np.ndarray, "plans items periods"]) -> Steps:
        return np.array((yield "together", self._tasks(plans)))

    def _tasks(self, plans: Float[np.ndarray, "plans items periods"]) -> list:
        place, standing = self.group.place, self.problem.standing
        own = lambda i: plans[:, place[i]] if i in place else np.full_like(plans[:, 0], standing[i])
        members = self.problem.shelves
        return [(at, np.stack([own(i) for i in members[at]], 1)) for at in self.shelves]

    def _labels(self, plans: Float[np.ndarray, "plans items periods"]) -> np.ndarray:
        return _WORTH_A_LABEL * self.scale * differ(plans[..., 1:], plans[..., :-1]).sum(-1)

    def _share_out(self, profits: Float[np.ndarray, " shelves"]) -> None:
        """Set `scale` to about each item's profit in a period."""
        for shelf, profit in zip(self.shelves, np.nan_to_num(profits), strict=True):
            members = [i for i in self.problem.shelves[shelf] if i in self.group.place]
            revenue = np.array([self.problem.revenue[index] for index in members])
            shares = abs(profit) / self.horizon * revenue / revenue.sum()
            np.add.at(self.scale, [self.group.place[index] for index in members], shares)

    def _of_items(self, by_series: Mapping[int, Any]) -> np.ndarray:
        return np.array([np.mean([by_series[i] for i in item.members], 0) for item in self.items])

    @property
    def _gap(self) -> float:
        return self.effort.gap * self.periods * self.scale.sum()
