"""Each shelf's plan: the prices with the highest profit on average over the markets drawn."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..control.periodic._plan_parts import split, totals
from ..control.periodic._planner import best_constant, best_sequence, nearby_constant
from ._outcomes import Outcome, assess
from ._shelves import DRAWS, SETTLING, Shelf, map_shelves, padded_widths, prepare_shelves

# Draws come in opposite pairs, and every sixth pair is enough to search with.
SEARCH_DRAWS = np.arange(DRAWS).reshape(-1, 2)[3::6].ravel()
# A changing plan must beat the constant one by this share of profit to be worth the trouble.
_WORTH_CHANGING = 2e-4
# One that goes both up and down must beat it by this share, or by its standard deviation.
_WORTH_TURNING = 0.02
# Searching fewer products than this saves less than compiling for them costs.
_FEWEST_SEARCHED = 4


class Planner:
    """Plans and assesses these shelves, or any of them again, with one set of compiled programs."""

    def __init__(self, shelves: Sequence[Shelf], mesh: Mesh | None = None) -> None:
        moving = [shelf for shelf in shelves if not shelf.limits.is_held.all()]
        self.mesh, self.widths, self.sequence = mesh, padded_widths(shelves), _sequence_for(moving)
        # These compile while the first program does.
        prepare_shelves(self.sequence, moving, mesh, self.widths)
        prepare_shelves(assess, shelves, mesh, self.widths)

    def assess(self, shelves: Sequence[Shelf]) -> list[Outcome]:
        return map_shelves(assess, shelves, self.mesh, self.widths)

    def plan(self, shelves: Sequence[Shelf]) -> list[Shelf]:
        """The shelves with their `plan`, `constant` and `sequel` filled in."""
        planned, cycling = list(shelves), {}
        for index, constant in self._solve(_constant, dict(enumerate(shelves))):
            plan = constant + 0 * shelves[index].plan
            planned[index] = shelves[index]._replace(
                plan=plan, constant=constant, sequel=plan[:SETTLING]
            )

        moving = {at: shelf for at, shelf in enumerate(planned) if not shelf.limits.is_held.all()}
        for index, plan in self._solve(self.sequence, moving):
            shelf, periods = moving[index], len(plan) - SETTLING
            planned[index] = shelf._replace(plan=plan, sequel=plan[:SETTLING])
            # Any other plan can start afresh later, but a cycle must be fitted to the periods left.
            if any(map(is_cycle, plan.T)):
                held = np.where(np.arange(len(plan))[:, None] < periods, shelf.regular, shelf.plan)
                cycling[index] = shelf._replace(plan=held, pinned=periods)
        for index, plan in self._solve(self.sequence, cycling):
            planned[index] = planned[index]._replace(sequel=plan[-SETTLING:])
        return planned

    def _solve(
        self, program: Callable, tasks: dict[int, Shelf]
    ) -> Iterator[tuple[int, np.ndarray]]:
        results = map_shelves(program, list(tasks.values()), self.mesh, self.widths)
        for (index, shelf), prices in zip(tasks.items(), results, strict=True):
            yield index, prices[..., : len(shelf.regular)].astype(float)


def is_cycle(plan: Float[np.ndarray, " periods"]) -> bool:
    """Whether the price both climbs and falls by 5%, after any first move."""
    later = plan[1:]
    climbs = later > 1.05 * np.minimum.accumulate(later)
    falls = later * 1.05 < np.maximum.accumulate(later)
    return bool(climbs.any() and falls.any() and np.any(np.abs(np.diff(later)) > 0.02 * later[1:]))


def _constant(shelf: Shelf) -> Float[Array, " n"]:
    """The prices that are best in the long run, adjusted for the way there."""
    limits = shelf.limits
    ratios = {name: getattr(limits, name)[:, :1] for name in ("lowest_ratio", "highest_ratio")}
    settled = shelf.markets.settled().outlooks(1, shelf.regular)
    lasting = best_constant(*settled, limits._replace(**ratios))
    markets = shelf.markets.some(SEARCH_DRAWS).outlooks(len(shelf.plan), lasting)
    return nearby_constant(*markets, limits, lasting)


def _sequence_for(shelves: Collection[Shelf]) -> Callable[[Shelf], Array]:
    """Where most prices are held, a program that searches only a power of two of them."""
    free = max((int(np.sum(~shelf.limits.is_held)) for shelf in shelves), default=1)
    most_free = max(1 << (free - 1).bit_length(), _FEWEST_SEARCHED)
    is_narrower = any(len(shelf.regular) > most_free for shelf in shelves)
    return _searching(most_free if is_narrower else None)


@cache
def _searching(most_free: int | None) -> Callable[[Shelf], Array]:
    return partial(_sequence, most_free=most_free)


def _sequence(shelf: Shelf, most_free: int | None) -> Float[Array, "periods n"]:
    periods = len(shelf.plan)
    few = shelf.markets.some(SEARCH_DRAWS).outlooks(periods, shelf.constant)
    limits, rises = shelf.limits, shelf.constant >= shelf.limits.last
    # Between cuts a price only drifts towards its constant, or it would zigzag.
    stays_up, stays_down = shelf.drifts[0].T & rises[:, None], shelf.drifts[1].T & ~rises[:, None]
    limits = limits._replace(
        lowest_ratio=jnp.where(stays_up, 1, limits.lowest_ratio),
        highest_ratio=jnp.where(stays_down, 1, limits.highest_ratio),
    )
    plan = best_sequence(*few, limits, shelf.plan, shelf.pinned, most_free)

    markets, starts = shelf.markets.outlooks(periods, shelf.constant)
    options = jnp.stack([shelf.plan.T, plan.T], axis=1)
    earned = jax.vmap(totals)(split(markets, starts, plan), options)
    gain = earned[:, 1] - earned[:, 0]
    units = jax.vmap(lambda market, start: market.at(0).units(start, shelf.constant))
    own_profit = periods * (shelf.constant - shelf.markets.cost) * units(markets, starts).mean(0)
    steps = jnp.diff(plan, axis=0)
    turns = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)
    to_turn = turns * jnp.minimum(gain.std(1), _WORTH_TURNING * jnp.abs(own_profit))
    least = jnp.maximum(_WORTH_CHANGING * jnp.abs(own_profit), to_turn)
    return jnp.where(gain.mean(1) > least, plan, shelf.plan)
