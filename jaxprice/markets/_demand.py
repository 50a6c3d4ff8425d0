import abc
import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Numbers, as_float, namespace
from .._checks import Check, finite, non_negative, positive
from ..control._solution import Scalar


class Form(enum.IntEnum):
    """The built-in shapes of demand. Arrays hold them as these numbers."""

    linear = 0
    exponential = 1
    constant_elasticity = 2


def price_as_seen(form: Any, price: Numbers) -> Any:
    """The price on the scale on which a form's index is linear: itself, or its logarithm."""
    xp = namespace(form, price)
    return xp.where(form == Form.constant_elasticity, _floored_log(price), price)


def demand_index(
    price: Any, reference: Any, intercept: Any, slope: Any, gain: Any, loss: Any
) -> Any:
    """intercept − slope · p − effect · (p − r), for p and r as the form sees them.

    The effect is `gain` below the reference price and `loss` above. The index is the demand of the
    linear form, and the log demand of the others.
    """
    gap = price - reference
    effect = gain if gain is loss else namespace(gap, gain).where(gap < 0, gain, loss)
    return intercept - slope * price - effect * gap


class GainLoss(eqx.Module):
    """A reference effect that differs on the two sides of the reference price.

    `loss > gain` is loss aversion, and `gain > loss` is gain seeking.

    Attributes:
        gain: The effect where the price is below the reference price.
        loss: The effect where it is above.
    """

    gain: Scalar = eqx.field(converter=as_float)
    loss: Scalar = eqx.field(converter=as_float)


def _as_effect(effect: Any) -> Scalar | GainLoss:
    return effect if isinstance(effect, GainLoss) else as_float(effect)


class AbstractDemand(eqx.Module):
    """Units sold per unit of time, as `demand(price, reference_price)`."""

    intercept: eqx.AbstractVar[Scalar]
    slope: eqx.AbstractVar[Scalar]
    reference_effect: eqx.AbstractVar[Scalar | GainLoss]

    @abc.abstractmethod
    def __call__(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def static_price(self, cost: Scalar) -> Scalar:
        """The best price if there were no reference effect."""

    @property
    def gain(self) -> Scalar:
        effect = self.reference_effect
        return effect.gain if isinstance(effect, GainLoss) else effect

    @property
    def loss(self) -> Scalar:
        effect = self.reference_effect
        return effect.loss if isinstance(effect, GainLoss) else effect

    def checks(self) -> list[Check]:
        effect = self.reference_effect
        effects = (
            [non_negative("gain", effect.gain), non_negative("loss", effect.loss)]
            if isinstance(effect, GainLoss)
            else [non_negative("reference_effect", effect)]
        )
        remedy = "It is the fall in demand as the price rises, so give it without a minus sign."
        return [
            finite("intercept", self.intercept),
            positive("slope", self.slope, remedy),
            *effects,
        ]

    def _index(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        price, reference_price = jnp.asarray(price), jnp.asarray(reference_price)
        return demand_index(
            price, reference_price, self.intercept, self.slope, self.gain, self.loss
        )


class LinearDemand(AbstractDemand):
    """Demand that is linear in the price p and the reference price r, and not floored at zero:

        intercept − slope · p − reference_effect · (p − r)

    Attributes:
        intercept: Units per unit of time.
        slope: The long-run fall in demand per unit of money.
        reference_effect: The further, passing fall per unit of money, or a `GainLoss`.
    """

    intercept: Scalar = eqx.field(converter=as_float)
    slope: Scalar = eqx.field(converter=as_float)
    reference_effect: Scalar | GainLoss = eqx.field(converter=_as_effect, default=0.0)

    def __call__(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        return self._index(price, reference_price)

    def static_price(self, cost: Scalar) -> Scalar:
        """(intercept / slope + cost) / 2"""
        return (self.intercept / self.slope + cost) / 2


class ExponentialDemand(AbstractDemand):
    """Demand whose logarithm is linear in the price p and the reference price r:

        exp(intercept − slope · p − reference_effect · (p − r))

    Attributes:
        intercept: Log units per unit of time.
        slope: The long-run fall in log demand per unit of money.
        reference_effect: The further, passing fall per unit of money, or a `GainLoss`.
    """

    intercept: Scalar = eqx.field(converter=as_float)
    slope: Scalar = eqx.field(converter=as_float)
    reference_effect: Scalar | GainLoss = eqx.field(converter=_as_effect, default=0.0)

    def __call__(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(self._log(price, reference_price))

    def _log(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        return self._index(price, reference_price)

    def static_price(self, cost: Scalar) -> Scalar:
        """cost + 1 / slope"""
        return cost + 1 / self.slope


class ConstantElasticityDemand(AbstractDemand):
    """Demand that is a power of the price p and of the reference price r:

        exp(intercept − slope · ln p − reference_effect · ln(p / r))

    Attributes:
        intercept: Log units per unit of time at a price of 1.
        slope: The long-run price elasticity, without its sign.
        reference_effect: The further, passing elasticity, or a `GainLoss`.
    """

    intercept: Scalar = eqx.field(converter=as_float)
    slope: Scalar = eqx.field(converter=as_float)
    reference_effect: Scalar | GainLoss = eqx.field(converter=_as_effect, default=0.0)

    def __call__(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(self._log(price, reference_price))

    def _log(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        return self._index(*(_floored_log(jnp.asarray(p)) for p in (price, reference_price)))

    def static_price(self, cost: Scalar) -> Scalar:
        """cost · slope / (slope − 1), and infinite for a slope of 1 or less."""
        elastic = self.slope > 1
        return jnp.where(
            elastic, cost * self.slope / jnp.where(elastic, self.slope - 1, 1), jnp.inf
        )


DEMANDS = {
    Form.linear: LinearDemand,
    Form.exponential: ExponentialDemand,
    Form.constant_elasticity: ConstantElasticityDemand,
}


class MixedDemand(AbstractDemand):
    """Any built-in form, chosen by a `Form` in an array, so that one batch can hold them all."""

    form: Scalar = eqx.field(converter=as_float)
    intercept: Scalar = eqx.field(converter=as_float)
    slope: Scalar = eqx.field(converter=as_float)
    reference_effect: Scalar | GainLoss = eqx.field(converter=_as_effect)

    @staticmethod
    def of(demand: AbstractDemand) -> "MixedDemand":
        form = {kind: form for form, kind in DEMANDS.items()}[type(demand)]
        effect = GainLoss(demand.gain, demand.loss)
        return MixedDemand(float(form), demand.intercept, demand.slope, effect)

    def __call__(self, price: ArrayLike, reference_price: ArrayLike) -> Float[Array, "..."]:
        seen = (price_as_seen(self.form, jnp.asarray(p)) for p in (price, reference_price))
        index = self._index(*seen)
        # The cap keeps the branch that is not taken finite, and with it the gradient.
        return jnp.where(self.form == Form.linear, index, jnp.exp(jnp.minimum(index, 60)))

    def static_price(self, cost: Scalar) -> Scalar:
        """That of the form chosen."""
        prices = [kind(self.intercept, self.slope).static_price(cost) for kind in DEMANDS.values()]
        return jnp.select([self.form == form for form in DEMANDS], prices)


def _floored_log(price: Numbers) -> Any:
    # A reference price can reach 0, where values and gradients must stay finite.
    xp = namespace(price)
    return xp.log(xp.maximum(price, 1e-12))
