"""What a product line and an oligopoly share: firms whose prices shift each other's demand."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from .._checks import Check, finite
from .._errors import InputError
from .._numerics._lyapunov import matmul
from .._results import RESULTS
from ..control._problem import AbstractControlProblem, SquareRootNoise
from ..control._solution import Horizon
from ._firms import Firm, demand_line, merged_checks, with_extra_demand

Vector = Float[Array, " n"]


def as_cross_effects(cross_effects: Any, stacked: Firm) -> Float[Array, "n n"]:
    size = len(stacked.cost)
    try:
        matrix = as_float(cross_effects)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.shape != (size, size):
        raise InputError(
            f"`cross_effects` must be a {size} by {size} matrix of numbers, with a row for each "
            "demand and a column for each price."
        )
    return matrix


class AbstractLinkedMarkets(AbstractControlProblem):
    """n markets, each with its own state and price, linked by the demand `cross_effects · p`."""

    # One market whose parameters have an entry for each member.
    stacked: eqx.AbstractVar[Firm]
    cross_effects: eqx.AbstractVar[Float[Array, "n n"]]

    def profits(self, state: Vector, control: Vector) -> Vector:
        """Each member's profit per unit of time."""
        return jax.vmap(type(self.stacked).reward)(self._facing(control), state, control)  # pyright: ignore

    def drift(self, state: Vector, control: Vector) -> Vector:
        return jax.vmap(type(self.stacked).drift)(self._facing(control), state, control)  # pyright: ignore

    def diffusion(self, state: Vector, control: Vector) -> Float[Array, "n n"]:
        return jnp.diag(jax.vmap(type(self.stacked).diffusion)(self.stacked, state, control))  # pyright: ignore

    def square_root_noise(self) -> SquareRootNoise:
        return self.stacked.square_root_noise()

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.cross_effects.shape[-1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.state_shape

    @property
    def control_bounds(self) -> tuple[Vector, Vector]:
        # With complements a price below 0 can pay, so there is no floor unless one is given.
        endless = jnp.full_like(self.stacked.cost, jnp.inf)
        return self.stacked.price_bounds or (-endless, endless)

    @property
    def state_bounds(self) -> tuple[Vector, Vector]:
        """Each member's own bounds, with its demand raised by the others' static prices."""
        return self._each_alone(lambda firm: firm.state_bounds)

    def state_limits(self) -> tuple[Any, Any]:
        low, high = (jnp.broadcast_to(x, self.state_shape) for x in self.stacked.state_limits())
        return low, high

    def control_window(self, state: Vector) -> tuple[Vector, Vector]:
        return self._each_alone(lambda firm, own: firm.control_window(own), state)

    def control_kinks(self, state: Vector) -> tuple[Vector, ...]:
        return self.stacked.control_kinks(state)

    @property
    def has_closed_form(self) -> bool:
        return self.stacked.has_closed_form

    def parameter_checks(self) -> list[Check]:
        return [
            *merged_checks(jax.vmap(lambda firm: firm.parameter_checks())(self.stacked)),
            finite("cross_effects", self.cross_effects),
            Check(
                jnp.diag(self.cross_effects) != 0,
                "The diagonal of `cross_effects` must be 0: a price acts on its own demand "
                "through `slope`.",
            ),
        ]

    def checks(self, horizon: Horizon) -> list[Check]:
        general = super().checks(horizon)
        known = {check.message for check in general}
        alone = merged_checks(self._each_alone(lambda firm: firm.checks(horizon)))
        if horizon is None:
            general.append(self._spiral_check())
        return general + [check for check in alone if check.message not in known]

    @abc.abstractmethod
    def _static_conditions(self) -> tuple[Float[Array, "n n"], Vector]:
        """With no dynamics, 2 slope p = intercept + slope cost + links p + offset: these two."""

    @abc.abstractmethod
    def _spiral_check(self) -> Check:
        """Whether the cross effects let prices drive each other up without limit."""

    def _unbounded(self, failed: Array, message: str) -> Check:
        no_ceiling = ~jnp.isfinite(self.control_bounds[1])
        return Check(failed & no_ceiling.all(), message, RESULTS.unbounded)

    def _facing(self, prices: Vector) -> Firm:
        if len(prices) == 2:
            # Unlike a matrix product, this fuses into a grid solver's loops.
            return with_extra_demand(self.stacked, jnp.sum(self.cross_effects * prices, 1))
        return with_extra_demand(self.stacked, matmul(self.cross_effects, prices))

    def _static_system(self) -> tuple[Float[Array, "n n"], Vector]:
        line, (links, offset) = demand_line(self.stacked), self._static_conditions()
        pull = line.intercept + line.slope * self.stacked.cost + offset
        return jax.lax.stop_gradient((2 * jnp.diag(line.slope) - links, pull))

    def _each_alone(self, function: Callable[..., Any], *arguments: Vector) -> Any:
        """Map over the members as monopolies that would charge this market's static prices."""
        links, offset = self._static_conditions()
        prices, (low, high) = jnp.linalg.solve(*self._static_system()), self.control_bounds
        fallback = jnp.where(jnp.isfinite(high), high, jnp.maximum(low, 0))
        prices = jnp.where(jnp.isfinite(prices) & (prices > 0), prices, fallback)
        extra = matmul(links, jnp.clip(prices, low, high)) + offset
        # Complements only narrow the prices worth charging, so they can be left out.
        extra = jax.lax.stop_gradient(jnp.maximum(extra, 0))
        return jax.vmap(function)(with_extra_demand(self.stacked, extra), *arguments)

    def _members(self) -> tuple[Firm, ...]:
        return tuple(
            jax.tree.map(lambda leaf, index=index: leaf[..., index], self.stacked)
            for index in range(self.state_shape[0])
        )
