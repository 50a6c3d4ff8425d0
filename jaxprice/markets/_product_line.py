from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Check
from .._errors import InputError
from .._numerics._lyapunov import matmul
from ..control._solution import Horizon, Scalar, Solution
from ..control._solver import AbstractSolver
from ..control.riccati._solver import Riccati
from ._firms import Firm, stack_markets
from ._linked_markets import AbstractLinkedMarkets, Vector, as_cross_effects


class ProductLine(AbstractLinkedMarkets):
    """One owner who prices n products, each with its own reference price r and noise:

        demand[i] = products[i].demand(p[i], r[i]) + Σ cross_effects[i, j] · p[j]
        V(r) = max E ∫ exp(−discount_rate · t) Σ (p[i] − cost[i]) demand[i] dt

    With symmetric reference effects and no price bounds, `solve` is exact, by `Riccati`.

    Args:
        products: `ReferencePriceMarket`s with `LinearDemand`, or `PriceTimingMarket`s, all with
            one `discount_rate`. Or one such market whose parameters are vectors.
        cross_effects: Units of product i per unit of time and of product j's price: positive for
            substitutes, negative for complements, and 0 on the diagonal.
    """

    stacked: Firm
    cross_effects: Float[Array, "n n"]

    def __init__(self, products: Sequence[Firm] | Firm, cross_effects: Any) -> None:
        self.stacked = stack_markets(products, "products")
        self.cross_effects = as_cross_effects(cross_effects, self.stacked)

    @property
    def products(self) -> tuple[Firm, ...]:
        """Each product as a market on its own."""
        return self._members()

    @property
    def discount_rate(self) -> Scalar:
        return jnp.mean(self.stacked.discount_rate, -1)

    def reward(self, state: Vector, control: Vector) -> Scalar:
        """The profit of all the products together."""
        return jnp.sum(self.profits(state, control))

    def parameter_checks(self) -> list[Check]:
        spread = jnp.ptp(self.stacked.discount_rate)
        return [
            *super().parameter_checks(),
            Check(
                spread > 1e-6 * jnp.abs(self.discount_rate),
                "One owner has one `discount_rate`. Give every product the same.",
            ),
        ]

    def closed_form(self, horizon: Horizon) -> Solution:
        if not self.has_closed_form:
            raise InputError(
                "An exact solution needs one `reference_effect` for each product, and no "
                "`price_bounds`. Use a numerical or a neural solver."
            )
        return Riccati().solve(self, horizon)

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return Riccati() if self.has_closed_form else super().default_solver(horizon)

    def _static_conditions(self) -> tuple[Float[Array, "n n"], Vector]:
        cross = self.cross_effects
        return cross + cross.T, -matmul(cross.T, self.stacked.cost)

    def _spiral_check(self) -> Check:
        concave = jnp.isfinite(jnp.linalg.cholesky(self._static_system()[0])).all()
        return self._unbounded(
            ~concave,
            "Profit is unbounded: `cross_effects` outweigh the slopes, so that raising several "
            "prices together raises demand. Lower them, or set upper `price_bounds`.",
        )
