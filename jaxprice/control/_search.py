"""Where a problem's best control is looked for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import as_box
from .._numerics._maximise import Objective, nan_to_lowest, search
from .._numerics._maximise_vector import search_box
from ._solution import Control, Scalar, State


class ControlSearch(eqx.Module):
    """The controls among which a solver chooses at each state.

    Attributes:
        controls: The only controls allowed, or `None` for all within the bounds.
        candidates: The number of evenly spaced controls from which a search starts.
        widening: How many of its own widths to add to the problem's `control_window`.
    """

    problem: Any
    controls: Float[Array, "controls *control"] | None = None
    candidates: int = eqx.field(static=True, default=64)
    widening: Scalar | float = 0.0

    def window(self, state: State) -> tuple[Control, Control]:
        floor, ceiling = as_box(self.problem.control_bounds)
        low, high = (end.astype(state.dtype) for end in as_box(self.problem.control_window(state)))
        extra = jax.lax.stop_gradient(self.widening * (high - low))
        return (
            jnp.where(low - extra > floor, low - extra, floor).astype(state.dtype),
            jnp.where(high + extra < ceiling, high + extra, ceiling).astype(state.dtype),
        )

    def is_cramped(self, state: State, control: Control) -> Bool[Array, ""]:
        """Whether the control is held by the search's window, and not by the problem's bounds."""
        if self.controls is not None:
            return jnp.array(False)
        (low, high), (floor, ceiling) = self.window(state), as_box(self.problem.control_bounds)
        near = 1e-5 * (high - low)
        return jnp.any(
            ((control <= low + near) & (low > floor + near))
            | ((control >= high - near) & (high < ceiling - near))
        )

    def allowed(self) -> Bool[Array, " controls"]:
        assert self.controls is not None
        low, high = as_box(self.problem.control_bounds)
        # A price list made by `arange` may overshoot a bound by rounding.
        slack = 16 * jnp.finfo(self.controls.dtype).eps * jnp.abs(self.controls)
        inside = (self.controls >= low - slack) & (self.controls <= high + slack)
        return inside.reshape(len(inside), -1).all(1)

    def corners(self, state: State) -> list[Control]:
        """The window's two ends, and then the kinks."""
        corners = *self.window(state), *self.problem.control_kinks(state)
        shape = self.problem.control_shape
        return [jnp.broadcast_to(jnp.asarray(corner, state.dtype), shape) for corner in corners]

    def listed(self, objective: Objective, args: Any) -> Float[Array, " controls"]:
        """The objective at each of `controls`, and −∞ at those that are not allowed."""
        heights = jax.vmap(lambda control: objective(control, args))(self.controls)
        return jnp.where(self.allowed(), nan_to_lowest(heights), -jnp.inf)

    def find(self, objective: Objective, args: Any, state: State, close_peaks: bool) -> Control:
        """The control with the highest `objective(control, args)`. No derivative."""
        if self.controls is not None:
            return self.controls[jnp.argmax(self.listed(objective, args))]
        low, high, *kinks = self.corners(state)
        if low.ndim:
            return search_box(objective, args, low, high, kinks, self.candidates)
        return search(objective, args, low, high, kinks, self.candidates, close_peaks=close_peaks)
