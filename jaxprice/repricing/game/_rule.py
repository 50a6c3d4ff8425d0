"""Strategies as the solvers hold them: places on the grid."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._errors import InputError
from ..._numerics._loops import search_method
from ._discounted_sums import take
from ._duopoly import Duopoly, moves_per_period, seasons, stage_count
from ._strategies import Mixed, matching_tolerance

# Beyond this many replies to a price, one matrix product takes the place of a gather for each.
_FEW_REPLIES = 16


class Rule(eqx.Module):
    """The possible replies to each price, with their probabilities.

    Each row holds for `hold` stages, and the rows repeat.
    """

    index: Int[Array, "rows replies prices"]
    weight: Float[Array, "replies prices"]
    hold: int = eqx.field(static=True, default=1)

    @property
    def is_pure(self) -> bool:
        return self.index.shape[1] == 1

    def at(self, stage: ArrayLike) -> Int[Array, "replies prices"]:
        if len(self.index) == 1:
            return self.index[0]
        return self.index[jnp.asarray(stage) // self.hold % len(self.index)]

    def mean(self, outcomes: Float[Array, "replies prices"]) -> Float[Array, " prices"]:
        return outcomes[0] if self.is_pure else (self.weight * outcomes).sum(0)

    def expect(self, stage: ArrayLike, values: Array) -> Array:
        """The expectation, after the reply to each price, of a vector or of a matrix's rows."""
        index = self.at(stage)
        if values.ndim == 1:
            return self.mean(take(values, index))
        if len(index) <= _FEW_REPLIES:
            terms = [self.weight[k, :, None] * values[index[k]] for k in range(len(index))]
            return sum(terms[1:], terms[0])
        size = index.shape[1]
        matrix = jnp.zeros((size, size), values.dtype).at[jnp.arange(size), index].add(self.weight)
        return jnp.matmul(matrix, values, precision="highest")


def pure_rule(index: Int[Array, "rows prices"]) -> Rule:
    return Rule(index[:, None], jnp.ones((1, index.shape[1])))


def locate(prices: Float[Array, " prices"], wanted: Array) -> tuple[Array, Bool[Array, "..."]]:
    """The place of the nearest grid price, and whether that is the price meant."""
    middles = jnp.append((prices[:-1] + prices[1:]) / 2, jnp.inf)
    nearest = jnp.searchsorted(middles, wanted, method=search_method())
    index = jnp.minimum(nearest, len(prices) - 1).astype(jnp.int32)
    return index, jnp.abs(prices[index] - wanted) <= matching_tolerance(prices)[index]


def as_mixed(game: Duopoly, strategy: Any, name: str) -> tuple[Array, Array]:
    """Any strategy as replies `(replies, rows, prices)` and probabilities `(replies, prices)`."""
    size = len(game.prices)
    if isinstance(strategy, Mixed):
        replies, probabilities = strategy.strategies, strategy.probabilities
    else:
        replies, probabilities = jnp.asarray(strategy, dtype=float)[None], jnp.ones(1)
    shape = replies.shape[1:]
    if replies.ndim == 0 or len(shape) > 2 or 0 in shape or shape[-1:] not in ((), (size,)):
        raise InputError(
            f"The {name} has shape {shape}, but it needs one reply for each of the {size:,} "
            "prices on the grid, or a single price to hold."
        )
    count = len(replies)
    if probabilities.shape not in ((count,), (count, size)):
        raise InputError(
            f"The {name} mixes {count} strategies, so its probabilities need shape ({count},) "
            f"or ({count}, {size}), not {probabilities.shape}."
        )
    rows = shape[0] if len(shape) == 2 else 1
    return (
        jnp.broadcast_to(replies.reshape(count, rows, -1), (count, rows, size)),
        jnp.broadcast_to(probabilities.reshape(count, -1), (count, size)),
    )


def stages_per_row(game: Duopoly, rows: int, horizon: int | None, name: str) -> int:
    """Read a strategy's leading axis as steps, periods or seasons."""
    if rows == 1:
        return 1
    moves = moves_per_period(game) if stage_count(game, horizon) > 1 else 1
    holds = {}
    for periods in (len(seasons(game)), horizon or len(seasons(game))):
        holds |= {periods: moves, periods * moves: 1}
    if rows not in holds:
        raise InputError(
            f"The {name} has {rows:,} rows, but this game takes "
            f"{' or '.join(f'{count:,}' for count in sorted({1, *holds}))}: a leading axis counts "
            "seasons or the moves up to a horizon. For several strategies use Mixed or tournament."
        )
    return holds[rows]
