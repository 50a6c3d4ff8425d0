"""What the reference price left behind is worth, by dynamic programming in every draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._case import ByDraw, Case, Scalar

_NODES = 17
_PRICES = 33
_SWEEPS = 24


class Worth(NamedTuple):
    """Future profit, up to a constant, on even grids of the last price and the reference price.

    The last price matters only under a limit on changes; otherwise its axis has length 1.
    """

    table: Float[Array, "last_prices nodes draws"]
    first: Scalar
    spacing: Scalar

    def at(self, last_price: ByDraw, reference: ByDraw) -> ByDraw:
        rows, nodes, draws = self.table.shape
        flat = self.table.reshape(-1)

        def locate(price: Array) -> tuple[Array, Array]:
            position = (price - self.first) / self.spacing
            cell = jnp.clip(position.astype(jnp.int32), 0, nodes - 2)
            return cell, position - cell

        cell, weight = locate(reference)
        index = cell * draws + np.arange(draws, dtype=np.int32)

        def along_reference(index: Array) -> Array:
            below = flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            above = (
                flat[draws:].at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            )
            return below + weight * (above - below)

        if rows == 1:
            return along_reference(index)
        row, row_weight = locate(last_price)
        below = along_reference(index + row * nodes * draws)
        return below + row_weight * (along_reference(index + (row + 1) * nodes * draws) - below)


def _grids(case: Case) -> tuple[Array, Array, Array]:
    """The nodes, the prices tried from each, and their profits [price, node, draw]."""
    first = jnp.minimum(jnp.minimum(case.low, case.reference_price.min()), 0.999)
    last = jnp.maximum(jnp.maximum(case.high, case.reference_price.max()), 1.001)
    nodes = first + (last - first) * np.linspace(0, 1, _NODES, dtype=first.dtype)
    low, high = case._replace(max_change=1e9).window(jnp.ones_like(first))
    # Prices fall on the nodes too, since under loss aversion the best price is often r itself.
    prices = first + (last - first) * np.linspace(0, 1, _PRICES, dtype=first.dtype)
    prices = case.allowed(prices, low, high)
    return nodes, prices, case.profit(prices[:, None, None], nodes[:, None])


def future_worth(case: Case, *, dynamic: bool, limited: bool) -> tuple[Worth, Worth, Worth]:
    """Three views of the future: under a held price, under each draw's best policy, and pooled.

    The pooled view belongs to one market with the draws' mean profit. It knows no more than we do,
    whereas each draw's own policy acts as if the truth were known from the next period on.
    """
    nodes, prices, profit = _grids(case)
    # A draw's adaptation counts in proportion to how much its reference price matters.
    influence = jnp.abs(profit[:, -1] - profit[:, 0]).sum(0) + 1e-20
    learned = jnp.append(case.learned, influence @ case.learned / influence.sum())
    profit = jnp.concatenate([profit, profit.mean(-1, keepdims=True)], axis=-1)
    as_worth = lambda table: Worth(table, nodes[0], nodes[1] - nodes[0])

    # A held price earns its lasting profit for ever, and a surplus that fades with the memory.
    lasting = case.profit(prices[:, None], prices[:, None])
    lasting = jnp.concatenate([lasting, lasting.mean(-1, keepdims=True)], axis=-1)
    fading = 1 - case.discount_factor * (1 - learned)
    surplus = (profit - lasting[:, None]) / fading
    forever = lasting / jnp.maximum(1 - case.discount_factor, 1e-4)
    best = jnp.argmax(forever + surplus[:, _NODES // 2], axis=0)
    held = jnp.take_along_axis(surplus, best[None, None], axis=0)
    if not dynamic:
        return as_worth(held[..., :-1]), as_worth(held[..., :-1]), as_worth(held[..., -1:])

    following = nodes[:, None] + learned * (prices[:, None, None] - nodes[:, None])
    penalty = 0.0
    if limited:
        distance = jnp.abs(prices - nodes[:, None])
        reach = case.max_change * nodes + (nodes[1] - nodes[0]) / 4
        barred = distance > jnp.maximum(reach, distance.min(1))[:, None]
        penalty = jnp.where(barred, -jnp.inf, 0)[..., None, None]

    def sweep(_: int, table: Array) -> Array:
        ahead = as_worth(table).at(prices[:, None, None], following)
        total = profit + case.discount_factor * ahead
        best = (total + penalty).max(1) if limited else total.max(0, keepdims=True)
        best -= best[best.shape[0] // 2, _NODES // 2]
        # Undamped, the values of a high-low cycle would swing with the cycle and never settle.
        return best + learned / 2 * (table - best)

    table = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.repeat(held, _NODES if limited else 1, 0))
    return as_worth(held[..., :-1]), as_worth(table[..., :-1]), as_worth(table[..., -1:])
