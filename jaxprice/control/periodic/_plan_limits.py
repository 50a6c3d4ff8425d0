"""What a planned sequence of controls may do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Limits are met to this relative precision, so that 0.1 × 3 counts as a multiple of 0.1.
SLACK = 1e-6


class Limits(NamedTuple):
    """Constraints on n positive controls. They must leave each control some first value.

    Attributes:
        low: The least value.
        high: The greatest.
        step: Values are multiples of this, or are free where it is 0.
        last: The value before the first period.
        lowest_ratio: The least ratio, at most 1, of each period's value to the one before.
        highest_ratio: The greatest, at least 1.
        is_held: Whether the control keeps one value throughout.
    """

    low: Float[Any, "*n"]
    high: Float[Any, "*n"]
    step: Float[Any, "*n"]
    last: Float[Any, "*n"]
    lowest_ratio: Float[Any, "*n periods"]
    highest_ratio: Float[Any, "*n periods"]
    is_held: Bool[Any, "*n"]

    def window(self, last: Array, period: Array | int) -> tuple[Array, Array]:
        """The least and greatest value in `period`, after the value `last`."""
        low = jnp.maximum(self.low, last * self.lowest_ratio[..., period])
        high = jnp.minimum(self.high, last * self.highest_ratio[..., period])
        return (
            self._on_step(low, lambda count: jnp.ceil(count * (1 - SLACK))),
            self._on_step(high, lambda count: jnp.floor(count * (1 + SLACK))),
        )

    def nearest(self, values: Array, last: Array, period: Array | int) -> Array:
        """The allowed values that are nearest to these."""
        return jnp.clip(self._on_step(values, jnp.round), *self.window(last, period))

    def _on_step(self, values: Array, rounded: Callable[[Array], Array]) -> Array:
        step = jnp.where(self.step > 0, self.step, 1)
        return jnp.where(self.step > 0, rounded(values / step) * step, values)
