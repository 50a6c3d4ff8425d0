import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._checks import Check, as_count, enforce, finite, first_failure
from ..._errors import InputError
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_real, require_scalars
from .._batches import compiled, long_table
from ._network import Network


def _as_bounds(bounds: Any) -> tuple[Array, Array]:
    try:
        low, high = bounds
        return as_real(low), as_real(high)
    except (TypeError, ValueError) as error:
        raise InputError("`price_bounds` must be a pair (low, high) of finite prices.") from error


def _as_capacity(capacity: Any) -> Array:
    return as_real(float("inf") if capacity is None else capacity)


def _spread(name: str, value: Array, **sizes: int) -> Array:
    """Broadcast to the named axes. A value without a day axis holds on every day."""
    shape = tuple(sizes.values())
    daily = value[..., None] if "day" in sizes and value.ndim < len(shape) else value
    try:
        return jnp.broadcast_to(daily, shape)
    except ValueError:
        axes = ", ".join(f"{axis}={size}" for axis, size in sizes.items())
        optional = " The day axis may be left out." if "day" in sizes else ""
        raise InputError(
            f"`{name}` has shape {value.shape}, which does not fit [{axes}].{optional}"
        ) from None


class AbstractMarket(eqx.Module):
    """A `Monopoly` or a `NetworkGame`."""

    @abc.abstractmethod
    def _network(self) -> tuple[Network, list[Check]]:
        """The market in its general form, and the checks on its values."""

    def _expand(self, name: str, value: Array, network: Network) -> Array:
        """A user's prices, as [firm, service, day]."""
        firms, services, days = network.low.shape
        if isinstance(self, Monopoly):
            return _spread(name, value, day=days)[None, None]
        return _spread(name, value, firm=firms, service=services, day=days)

    def _squeeze(self, value: Array, axes: int = 2) -> Array:
        """Drop the leading axes, for firm or service, that a monopoly does not have."""
        return value[(0,) * axes] if isinstance(self, Monopoly) else value


class Monopoly(AbstractMarket):
    """One seller whose demand moves with the gap between reference price and price.

        demand[t] = demand[t−1] + sensitivity[t] × (reference[t] − price[t])
        reference[t] = mean of the previous len(past_prices) prices
        revenue = Σ exp(−discount_rate × (t−1)) × price[t] × demand[t],   t = 1, 2, …

    Attributes:
        sensitivity: Units of demand gained per unit of price gap, one value for each day of the
            plan. It may be negative.
        past_prices: The prices before day 1, oldest first. Their number is the window of the
            moving average.
        initial_demand: Demand on the day before day 1.
        capacity: The most that can be sold in a day: one number, or one a day. `None` or
            infinity means no limit.
        price_bounds: `(low, high)`, each one number or one a day. Equal bounds fix a price.
        discount_rate: Per day.
    """

    sensitivity: Float[Array, " day"] = eqx.field(converter=as_real)
    past_prices: Float[Array, " window"] = eqx.field(converter=as_real)
    initial_demand: Float[Array, ""] = eqx.field(converter=as_real)
    capacity: Float[Array, "*day"] = eqx.field(converter=_as_capacity)
    price_bounds: tuple[Array, Array] = eqx.field(converter=_as_bounds)
    discount_rate: Float[Array, ""] = eqx.field(converter=as_real, default=0.0)

    def _network(self) -> tuple[Network, list[Check]]:
        for name, value in [("sensitivity", self.sensitivity), ("past_prices", self.past_prices)]:
            if value.ndim != 1 or value.size == 0:
                raise InputError(
                    f"`{name}` must hold one value a day, but has shape {value.shape}. Repeat a "
                    "constant with `jnp.full`; use `jax.vmap` for several markets."
                )
        require_scalars(initial_demand=self.initial_demand, discount_rate=self.discount_rate)
        days, window = self.sensitivity.size, self.past_prices.size
        age = jnp.arange(days)[:, None] - jnp.arange(-window, days)
        weights = jnp.where((age >= 1) & (age <= window), 1 / window, 0).astype(float)
        low, high = (_spread("price_bounds", bound, day=days) for bound in self.price_bounds)
        network = Network(
            sensitivity=self.sensitivity[None, None],
            initial_demand=self.initial_demand[None, None],
            low=low[None, None],
            high=high[None, None],
            usage=jnp.ones((1, 1)),
            capacity=_spread("capacity", self.capacity, day=days)[None, None],
            discounts=jnp.exp(-self.discount_rate * jnp.arange(days))[None],
            inherited=(weights[:, :window] @ self.past_prices)[None],
            memory=weights[:, window:],
        )
        return network, network.checks("past_prices")


class NetworkGame(AbstractMarket):
    """Firms that sell the same services, share reference prices, and have their own resources.

        demand[f,i,t] = demand[f,i,t−1] + sensitivity[f,i,t] × (reference[i,t] − price[f,i,t])
        reference[i,t] = (initial_reference[i] + Σ over earlier days of the firms' mean price) / t
        usage @ demand[f,:,t] ≤ capacity[f,:,t],   demand ≥ 0

    Each firm commits to all its prices at once, to maximise its discounted revenue.

    Attributes:
        sensitivity: `[firm, service]`, or `[firm, service, day]` if it varies.
        initial_demand: `[firm, service]`, on the day before day 1.
        initial_reference: `[service]`, the reference price on day 1.
        price_bounds: `(low, high)`, each `[firm, service]` or `[firm, service, day]`.
        usage: `[resource, service]`, the resources that one unit of a service takes.
        capacity: `[firm, resource]` or `[firm, resource, day]`. Infinity means no limit.
        days: The length of the season.
        discount_rate: Per day: one number, or one for each firm.
    """

    sensitivity: Float[Array, "firm service *day"] = eqx.field(converter=as_real)
    initial_demand: Float[Array, "firm service"] = eqx.field(converter=as_real)
    initial_reference: Float[Array, " service"] = eqx.field(converter=as_real)
    price_bounds: tuple[Array, Array] = eqx.field(converter=_as_bounds)
    usage: Float[Array, "resource service"] = eqx.field(converter=as_real)
    capacity: Float[Array, "firm resource *day"] = eqx.field(converter=_as_capacity)
    days: int = eqx.field(static=True, converter=lambda days: as_count("days", days))
    discount_rate: Float[Array, "*firm"] = eqx.field(converter=as_real, default=0.0)

    def _network(self) -> tuple[Network, list[Check]]:
        if self.initial_demand.ndim != 2 or self.initial_demand.size == 0:
            raise InputError(
                "`initial_demand` must be [firm, service], but has shape "
                f"{self.initial_demand.shape}."
            )
        (firms, services), days = self.initial_demand.shape, self.days
        if self.usage.ndim != 2 or self.usage.shape[1] != services:
            raise InputError(
                f"`usage` must be [resource, service={services}], but has shape {self.usage.shape}."
            )
        usage, capacity = self.usage, self.capacity
        if len(usage) == 0:
            usage, capacity = jnp.zeros((1, services)), jnp.array(jnp.inf)
        sizes = {"firm": firms, "service": services, "day": days}
        low, high = (_spread("price_bounds", bound, **sizes) for bound in self.price_bounds)
        rates = _spread("discount_rate", self.discount_rate, firm=firms)
        reference = _spread("initial_reference", self.initial_reference, service=services)
        day = jnp.arange(1.0, days + 1)
        network = Network(
            sensitivity=_spread("sensitivity", self.sensitivity, **sizes),
            initial_demand=self.initial_demand,
            low=low,
            high=high,
            usage=usage,
            capacity=_spread("capacity", capacity, firm=firms, resource=len(usage), day=days),
            discounts=jnp.exp(-rates[:, None] * (day - 1)),
            inherited=reference[:, None] / day,
            memory=jnp.tri(days, k=-1) / day[:, None],
        )
        return network, network.checks("initial_reference")


class Outcome(eqx.Module, Tabular):
    """What a path of prices earns. For a monopoly, the firm and service axes are absent.

    Attributes:
        prices: `[firm, service, day]`.
        reference_prices: `[service, day]`.
        demand: `[firm, service, day]`, floored at zero each day.
        sales: The part of demand that capacity could serve.
        revenue: `[firm]`, discounted to day 1.
        result: A `RESULTS` code.
    """

    prices: Float[Array, "*seller day"]
    reference_prices: Float[Array, "*service day"]
    demand: Float[Array, "*seller day"]
    sales: Float[Array, "*seller day"]
    revenue: Float[Array, "*firm"]
    result: RESULTS

    def _columns(self) -> dict[str, list[Any]]:
        game = self.prices.ndim > self.reference_prices.ndim
        axes = ("firm", "service", "day") if game else ("day",)
        return long_table(axes, price=self.prices, demand=self.demand, sales=self.sales)


def outcome(
    market: AbstractMarket, network: Network, prices: Array, noise: Array | float, result: RESULTS
) -> Outcome:
    demand, sales = network.sell(prices, noise)
    revenue = jnp.sum(network.discounts[:, None] * prices * sales, axis=(1, 2))
    return Outcome(
        prices=market._squeeze(prices),
        reference_prices=market._squeeze(network.reference(prices), 1),
        demand=market._squeeze(demand),
        sales=market._squeeze(sales),
        revenue=market._squeeze(revenue, 1),
        result=result,
    )


@compiled
def _sell(market: AbstractMarket, prices: Array) -> tuple[Outcome, list[Check]]:
    network, checks = market._network()
    checks.append(finite("prices", prices))
    prices = market._expand("prices", prices, network)
    return outcome(market, network, prices, 0.0, first_failure(checks)), checks


def sell(market: AbstractMarket, prices: Any, *, throw: bool = True) -> Outcome:
    """Post `prices` in a market, such as a plan from forecasts in the market as it really is.

    Demand is floored at zero each day. Where a resource is short, every service that needs it is
    cut in proportion; unserved demand still carries over to the next day.

    Args:
        market: A `Monopoly` or a `NetworkGame`.
        prices: `[day]` for a monopoly and `[firm, service, day]` for a game. Without the day
            axis they are held. They may lie outside the market's bounds.
        throw: If false, a failure is reported in `result` and not raised.
    """
    sold, checks = _sell(market, as_real(prices))
    return enforce(sold, checks) if throw else sold
