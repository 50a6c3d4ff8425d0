"""One product's decision, as arrays: the markets that the data allow, and the rules.

Money is in units of the current price, so that every product has the same scale.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..calibration._product import ProductFit
from ..calibration._scenarios import Scenarios
from ._rules import SLACK, Rules

Scalar: TypeAlias = Float[Array, ""]
PerDraw: TypeAlias = Float[Array, " draws"]
# Draws lie along the last axis, where the CPU vectorises. A price common to all has length 1 there.
ByDraw: TypeAlias = Float[Array, "*batch #draws"]

# Periods planned after the user's, to see where the price settles.
SETTLING = 24
DRAWS = 96


class Case(NamedTuple):
    """The fields of `Scenarios`, scaled; standard normal shocks; and the rules.

    Gains are measured against the prices in `baseline`. `step` is 0 where any price will do.
    """

    form: PerDraw
    intercept: PerDraw
    slope: PerDraw
    gain: PerDraw
    loss: PerDraw
    adaptation: PerDraw
    volatility: PerDraw
    reference_price: PerDraw
    noise: PerDraw
    shift: Float[Array, "periods draws"]
    reference_shock: Float[Array, "periods draws"]
    sales_shock: Float[Array, "periods draws"]
    baseline: Float[Array, " periods"]
    cost: Scalar
    low: Scalar
    high: Scalar
    max_change: Scalar
    step: Scalar
    discount_factor: Scalar

    def units(self, price: ByDraw, reference: ByDraw, shift: ByDraw | float = 0.0) -> ByDraw:
        """Expected units, under each draw's own demand form."""
        is_power = self.form == 2
        price = jnp.where(is_power, jnp.log(price), price)
        gap = price - jnp.where(is_power, jnp.log(reference), reference)
        effect = jnp.where(gap < 0, self.gain, self.loss)
        index = self.intercept + shift - self.slope * price - effect * gap
        return jnp.where(self.form == 0, index, jnp.exp(jnp.minimum(index, 60)))

    def profit(self, price: ByDraw, reference: ByDraw, shift: ByDraw | float = 0.0) -> ByDraw:
        units, margin = self.units(price, reference, shift), price - self.cost
        # Linear demand is not floored, but a loss on negative sales must not count as a profit.
        return margin * jnp.where(margin < 0, jnp.maximum(units, 0), units)

    @property
    def learned(self) -> PerDraw:
        """The share of the gap to the price that the reference price closes in a period."""
        return -jnp.expm1(-self.adaptation)

    def window(self, last_price: Float[Array, "*batch"]) -> tuple[Array, Array]:
        """The lowest and highest price that may follow `last_price`."""
        low = jnp.maximum(self.low, last_price * (1 - self.max_change))
        high = jnp.minimum(self.high, last_price * (1 + self.max_change))
        step = jnp.where(self.step > 0, self.step, 1)
        return (
            jnp.where(self.step > 0, jnp.ceil(low / step * (1 - SLACK)) * step, low),
            jnp.where(self.step > 0, jnp.floor(high / step * (1 + SLACK)) * step, high),
        )

    def allowed(self, prices: Array, low: Array, high: Array) -> Array:
        """The nearest prices that lie in a window and on the price step."""
        step = jnp.where(self.step > 0, self.step, 1)
        return jnp.clip(
            jnp.where(self.step > 0, jnp.round(prices / step) * step, prices), low, high
        )


def make_case(
    product: ProductFit, scenarios: Scenarios, rules: Rules, periods_per_year: float
) -> Case:
    """`scenarios` are this product's alone, with no series axis."""
    scale = product.current_price
    is_power = scenarios.form == 2
    per_money = np.where(is_power, 1, scale)
    low, high = rules.price_range(product)
    draws, periods = scenarios.shift.shape
    shocks = np.random.default_rng(rules.seed).standard_normal((periods, 2, draws // 2))
    shocks = np.concatenate([shocks, -shocks], axis=-1)
    fields = (
        scenarios.form,
        scenarios.intercept - is_power * scenarios.slope * np.log(scale),
        scenarios.slope * per_money,
        scenarios.gain * per_money,
        scenarios.loss * per_money,
        scenarios.adaptation,
        scenarios.volatility / np.sqrt(scale),
        np.maximum(scenarios.reference_price / scale, 1e-3),
        scenarios.noise,
        scenarios.shift.T,
        shocks[:, 0],
        shocks[:, 1],
        np.ones(periods),
        product.cost / scale,
        low / scale,
        high / scale,
        1e9 if rules.max_change is None else rules.max_change,
        (rules.price_step or 0) / scale,
        np.exp(-rules.discount_rate / periods_per_year),
    )
    return Case(*(np.asarray(field, float) for field in fields))  # pyright: ignore
