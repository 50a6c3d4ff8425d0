"""A category over the coming periods, as the planner needs it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, annuity
from ..control._problem import AbstractPeriodicProblem
from ..control.periodic._plan_parts import AbstractOneControl, Controls, Period
from ._category import CategoryMarket, Prices, ShelfState, draw_on_shoppers, next_stored, pull
from ._demand import AbstractDemand
from ._reference_step import learned_share, mean_reference, reference_path

ByPeriod = Float[Array, " periods"]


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
        usual, weight = jax.vmap(CategoryMarket._weights)(markets)
        term = weight * draw_on_shoppers(alone, usual, market.concentration)
        drawn = pull(term.sum(1), weight.sum(1), market.concentration)
        profit = (controls - products.cost) * alone * jnp.exp(-market.substitution * drawn[:, None])
        others = lambda values: values.sum(1, keepdims=True) - values
        at_stake = market.substitution * jnp.abs(profit)
        typical = others(market.substitution * at_stake) / jnp.maximum(others(at_stake), 1e-30)
        per_unit, per_stored = self._worths()

        shared = market.stockpiling, market.retention, market.concentration, per_stored
        rest = lambda *own: Rest(*own, weight.sum(1), drawn, *shared)  # pyright: ignore[reportCallIssue]
        by_period = (
            usual,
            weight,
            *map(others, (term, profit, market.substitution * profit)),
            typical,
        )
        rests = jax.vmap(rest)(market.substitution, *(values.T for values in by_period))
        return OneProduct(
            (start[:-1], jnp.full_like(start[:-1], start[-1])),
            products,
            self.shift.T,
            self.resting_prices,
            self._resting_demand,
            per_unit,
            rests if len(per_unit) > 1 else None,
        )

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

        def lasting_profit(demand: Prices, stored: Scalar) -> Scalar:
            taken = (market.substitution + market.stockpiling) * market._pull(demand)
            return jnp.sum(margin * demand * jnp.exp(-taken - market.stockpiling * stored))

        per_unit, per_stored = jax.grad(lasting_profit, (0, 1))(demand, jnp.zeros_like(factor))
        return (
            per_unit / (1 - factor * (1 - learned_share(market.stacked.adaptation))),
            per_stored / (1 - factor * market.retention),
        )


class Rest(eqx.Module):
    """What links one product to the others in each period, while those follow their plans.

    Attributes:
        usual: The product's usual demand.
        weight: Its weight in the pull.
        terms: The others' weighted terms in the pull.
        profit: Their profit at the planned pull, before stocks.
        exposure: The fall in that profit per unit of pull.
        typical: Their mean substitution, which sets how that fall bends. With one substitution for
            all, their profit is exact at any pull.
    """

    substitution: Scalar
    usual: ByPeriod
    weight: ByPeriod
    terms: ByPeriod
    profit: ByPeriod
    exposure: ByPeriod
    typical: ByPeriod
    total_weight: ByPeriod
    planned_pull: ByPeriod
    stockpiling: Scalar
    retention: Scalar
    concentration: Scalar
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
        term = rest.weight[period] * draw_on_shoppers(
            demand, rest.usual[period], rest.concentration
        )
        drawn = pull(term + rest.terms[period], rest.total_weight[period], rest.concentration)
        lost = rest.exposure[period] * annuity(
            rest.typical[period], drawn - rest.planned_pull[period]
        )
        units = demand * jnp.exp(-rest.substitution * drawn - rest.stockpiling * stored)
        others = (rest.profit[period] - lost) * jnp.exp(-rest.stockpiling * stored)
        return (reference, next_stored(stored, drawn, rest.retention)), units, others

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
