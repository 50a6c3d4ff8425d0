"""A category over the coming periods, as the planner needs it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar
from ..control._problem import AbstractPeriodicProblem
from ..control.periodic._plan_parts import AbstractOneControl, Controls, Period
from ._category import CategoryMarket, Prices, ShelfState, next_stored, pull
from ._demand import AbstractDemand
from ._reference_step import learned_share, mean_reference, reference_path


def _shifted(demand: AbstractDemand, shift: Array) -> AbstractDemand:
    return eqx.tree_at(lambda demand: demand.intercept, demand, demand.intercept + shift)


class Outlook(AbstractPeriodicProblem):
    """A category whose intercepts follow a season, and whose last state has a worth.

    That worth is what the state adds to later profit at `resting_prices`: its effect on one
    period, summed as it fades. Without it every plan would end in a sale.

    Attributes:
        shift: Added to each product's intercept. After the last row, that row holds.
        is_noisy: Whether reference prices have their noise. Planning leaves it out.
    """

    market: CategoryMarket
    shift: Float[Array, "periods n"]
    resting_prices: Prices
    is_noisy: bool = eqx.field(static=True, default=False)

    @property
    def discount_rate(self) -> Any:
        return self.market.discount_rate

    @property
    def state_bounds(self) -> Any:
        return self.market.state_bounds

    @property
    def control_bounds(self) -> Any:
        return self.market.control_bounds

    @property
    def state_shape(self) -> Any:
        return self.market.state_shape

    @property
    def control_shape(self) -> Any:
        return self.market.control_shape

    def at(self, time: Any) -> CategoryMarket:
        shift = self.shift[jnp.minimum(jnp.round(time).astype(int), len(self.shift) - 1)]
        demand = _shifted(self.market.stacked.demand, shift)
        return eqx.tree_at(lambda market: market.stacked.demand, self.market, demand)

    def reward(self, state: ShelfState, control: Prices, time: Any) -> Scalar:  # pyright: ignore
        return self.at(time).reward(state, control)

    def transition(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, state: ShelfState, control: Prices, noise: ShelfState, time: Any
    ) -> ShelfState:
        market = self.at(time)
        following = market.transition(state, control, noise)
        if self.is_noisy:
            return following
        references = mean_reference(state[:-1], control, market.stacked.adaptation)
        return jnp.append(references, following[-1])

    def terminal_reward(self, state: ShelfState) -> Scalar:
        per_unit, per_stored = self._worths()
        extra = self._last._alone(state[:-1], self.resting_prices) - self._resting_demand
        return jnp.sum(per_unit * extra) + per_stored * state[-1]

    def one_control_at_a_time(self, start: ShelfState, controls: Controls) -> "OneProduct":
        market, products = self.market, self.market.stacked
        markets = jax.vmap(self.at)(jnp.arange(len(controls)))
        references = reference_path(start[:-1], controls, products.adaptation)
        alone = jax.vmap(CategoryMarket._alone)(markets, references[:-1], controls)
        usual = jax.vmap(CategoryMarket._usual_demand)(markets)
        profit = (controls - products.cost) * alone
        alone = jnp.maximum(alone, 0)
        per_unit, per_stored = self._worths()

        def one(product: Any, *own: Array) -> OneProduct:
            reference, shift, demand, earned, resting, worth, resting_demand = own
            rest = Rest(
                alone.sum(1) - demand,
                profit.sum(1) - earned,
                usual,
                market.substitution,
                market.stockpiling,
                market.retention,
                per_stored,
            )
            return OneProduct(
                (reference, start[-1]),
                product,
                shift,
                resting,
                resting_demand,
                worth,
                rest if len(per_unit) > 1 else None,
            )

        by_product = (self.shift.T, alone.T, profit.T, self.resting_prices, per_unit)
        return jax.vmap(one)(products, start[:-1], *by_product, self._resting_demand)

    @property
    def _last(self) -> CategoryMarket:
        return self.at(len(self.shift))

    @property
    def _resting_demand(self) -> Prices:
        return self._last._alone(self.resting_prices, self.resting_prices)

    def _worths(self) -> tuple[Prices, Scalar]:
        """The later profit from one more unit of each demand now, and from one more of `stored`."""
        market, demand = self._last, self._resting_demand
        factor = jnp.exp(-market.discount_rate)
        margin = self.resting_prices - market.stacked.cost
        taken = market.substitution + market.stockpiling
        scale, profit = jnp.exp(-taken * market._pull(demand)), jnp.sum(margin * demand)
        net = margin - taken * profit / jnp.where(demand.sum() > 0, demand.sum(), 1)
        return (
            scale * net / (1 - factor * (1 - learned_share(market.stacked.adaptation))),
            -scale * market.stockpiling * profit / (1 - factor * market.retention),
        )


class Rest(eqx.Module):
    """The other products' summed demand and profit in each period, and what links them."""

    demand: Float[Array, " periods"]
    profit: Float[Array, " periods"]
    usual_demand: Float[Array, " periods"]
    substitution: Scalar
    stockpiling: Scalar
    retention: Scalar
    worth_of_stored: Scalar


class OneProduct(AbstractOneControl):
    """One product of an `Outlook`, for the whole category's profit, with the others on their plans.

    The state is its reference price and `stored`. A product that is alone has no `rest`.
    """

    market: Any
    shift: Float[Array, " periods"]
    resting_price: Scalar
    resting_demand: Scalar
    worth_of_demand: Scalar
    rest: Rest | None

    def sell(self, state: Any, price: Scalar, period: Period) -> tuple[Any, Scalar, Scalar]:
        """The next state, the product's units, and the other products' profit."""
        (reference, stored), rest = state, self.rest
        demand = self._demand(price, reference, self.shift[period])
        reference = mean_reference(reference, price, self.market.adaptation)
        if rest is None:
            return (reference, stored), demand, jnp.zeros_like(demand)
        drawn = pull(jnp.maximum(demand, 0) + rest.demand[period], rest.usual_demand[period])
        kept = jnp.exp(-rest.substitution * drawn - rest.stockpiling * stored)
        following = reference, next_stored(stored, drawn, rest.retention)
        return following, kept * demand, kept * rest.profit[period]

    def step(self, state: Any, value: Scalar, period: Period) -> tuple[Any, Scalar]:
        following, units, others = self.sell(state, value, period)
        return following, self.discount(period) * ((value - self.market.cost) * units + others)

    def worth(self, state: Any, period: Period) -> Scalar:
        extra = self._demand(self.resting_price, state[0], self.shift[-1]) - self.resting_demand
        stocks = 0 if self.rest is None else self.rest.worth_of_stored * state[1]
        return self.discount(period) * (self.worth_of_demand * extra + stocks)

    def discount(self, period: Period) -> Scalar:
        return jnp.exp(-self.market.discount_rate * period)

    def _demand(self, price: Scalar, reference: Scalar, shift: Scalar) -> Scalar:
        return _shifted(self.market.demand, shift)(price, reference)
