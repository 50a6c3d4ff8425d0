"""The form that the monopoly and the game share: demand that is affine in all prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._checks import Check, finite, ordered
from ._programme import Programme, revenue_programme

Prices = Float[Array, "firm service day"]


class Network(NamedTuple):
    """The reference price is `inherited + memory @ mean price over firms`."""

    sensitivity: Float[Array, "firm service day"]
    initial_demand: Float[Array, "firm service"]
    low: Prices
    high: Prices
    usage: Float[Array, "resource service"]
    capacity: Float[Array, "firm resource day"]
    discounts: Float[Array, "firm day"]
    inherited: Float[Array, "service day"]
    memory: Float[Array, "day day"]

    @property
    def midpoint(self) -> Prices:
        return (self.low + self.high) / 2

    def reference(self, prices: Prices) -> Float[Array, "service day"]:
        return self.inherited + prices.mean(axis=0) @ self.memory.T

    def demand(self, prices: Prices) -> Float[Array, "firm service day"]:
        changes = self.sensitivity * (self.reference(prices) - prices)
        return self.initial_demand[..., None] + jnp.cumsum(changes, axis=-1)

    def revenue(self, prices: Prices) -> Float[Array, " firm"]:
        return jnp.sum(self.discounts[:, None] * prices * self.demand(prices), axis=(1, 2))

    def programme(self, firm: int | Array, prices: Prices) -> Programme:
        """The problem of one firm while the others keep to `prices`."""
        firms, _, days = prices.shape
        gap_response = self.memory / firms - jnp.eye(days)
        return revenue_programme(
            self.demand(prices.at[firm].set(self.midpoint[firm]))[firm],
            jnp.cumsum(self.sensitivity[firm][..., None] * gap_response, axis=1),
            self.low[firm],
            self.high[firm],
            self.usage,
            self.capacity[firm],
            self.discounts[firm],
        )

    def marginal_revenue_jacobian(self) -> Float[Array, "service n n"]:
        """How each firm's marginal revenue moves with every price; n runs over firms and days."""
        firms, services, days = self.low.shape
        gaps = self.memory / firms - jnp.eye(firms)[..., None, None] * jnp.eye(days)
        response = jnp.cumsum(jnp.einsum("fit,fgts->iftgs", self.sensitivity, gaps), axis=2)
        weighted = self.discounts[:, :, None, None] * response
        own = weighted * jnp.eye(firms)[:, None, :, None]
        return (weighted + own.transpose(0, 3, 4, 1, 2)).reshape(services, firms * days, -1)

    def sell(self, prices: Prices, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """Demand, floored at zero each day, and the part of it that capacity can serve."""

        def next_day(demand: Array, change: Array) -> tuple[Array, Array]:
            demand = jnp.maximum(demand + change, 0)
            return demand, demand

        changes = self.sensitivity * (self.reference(prices) - prices) + noise
        _, demand = lax.scan(next_day, self.initial_demand, jnp.moveaxis(changes, -1, 0))
        demand = jnp.moveaxis(demand, 0, -1)
        load = self.usage @ demand
        short = load > self.capacity
        share = jnp.where(short, self.capacity, 1) / jnp.where(short, load, 1)
        needed = self.usage[:, :, None] > 0
        return demand, demand * jnp.where(needed, share[:, :, None], 1).min(axis=1)

    def ahead(self, prices: Prices, demand: Array, day: int | Array, days: int) -> "Network":
        """The market over `days` days from `day`, after the earlier `prices` left `demand`.

        Days past the end have a price of zero and no limits, so they count for nothing.
        """

        def window(array: Array, fill: float = 0.0, axis: int = -1) -> Array:
            return jnp.take(array, day + jnp.arange(days), axis=axis, mode="fill", fill_value=fill)

        past = jnp.where(jnp.arange(prices.shape[-1]) < day, prices, 0)
        return Network(
            sensitivity=window(self.sensitivity),
            initial_demand=demand,
            low=window(self.low),
            high=window(self.high),
            usage=self.usage,
            capacity=window(self.capacity, jnp.inf),
            discounts=window(self.discounts),
            inherited=window(self.reference(past)),
            memory=window(window(self.memory), axis=0),
        )

    def checks(self, reference_name: str) -> list[Check]:
        return [
            finite("sensitivity", self.sensitivity),
            finite(reference_name, self.inherited),
            Check(
                ~(jnp.isfinite(self.initial_demand) & (self.initial_demand >= 0)),
                "`initial_demand` must be a finite number, 0 or above.",
            ),
            ordered("price_bounds", (self.low, self.high)),
            finite("price_bounds", self.high - self.low),
            Check(
                ~(jnp.isfinite(self.usage) & (self.usage >= 0)),
                "`usage` must hold finite numbers, 0 or above.",
            ),
            Check(~(self.capacity >= 0), "`capacity` must be 0 or above; infinity means no limit."),
            finite("discount_rate", self.discounts),
        ]
