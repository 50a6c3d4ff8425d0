"""Where a problem's best control is looked for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import as_box
from .._numerics._fusion import computed_once
from .._numerics._maximise import Objective, nan_to_lowest, search
from .._numerics._maximise_vector import FULL_PATIENCE, search_box, search_stencils
from ._model import allowed_controls, gives
from ._solution import Control, Scalar, State


class Hint(NamedTuple):
    """What lets a search over several controls take a cheaper way: see `search_stencils`."""

    guess: Control
    slack: Scalar | float = 0.0
    patience: Array | int = FULL_PATIENCE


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
        floor, ceiling = allowed_controls(self.problem, state)
        low, high = (end.astype(state.dtype) for end in as_box(self.problem.control_window(state)))
        extra = jax.lax.stop_gradient(self.widening * (high - low))
        low = jnp.where(low - extra > floor, low - extra, floor).astype(state.dtype)
        high = jnp.where(high + extra < ceiling, high + extra, ceiling).astype(state.dtype)
        if gives(self.problem, "feasible_controls"):
            # A problem's own window need not know of the feasible controls.
            low = jnp.where(low > ceiling, ceiling, low).astype(state.dtype)
            high = jnp.where(high < low, low, high)
        return computed_once((low, high))

    def is_cramped(self, state: State, control: Control) -> Bool[Array, ""]:
        """Whether the control is held by the search's window, and not by the problem's bounds."""
        if self.controls is not None:
            return jnp.array(False)
        (low, high), (floor, ceiling) = self.window(state), allowed_controls(self.problem, state)
        near = 1e-5 * (high - low)
        return jnp.any(
            ((control <= low + near) & (low > floor + near))
            | ((control >= high - near) & (high < ceiling - near))
        )

    def allowed(self, state: State | None = None) -> Bool[Array, " controls"]:
        assert self.controls is not None
        bounds = self.problem.control_bounds
        low, high = as_box(bounds) if state is None else allowed_controls(self.problem, state)
        # A price list made by `arange` may overshoot a bound by rounding.
        slack = 16 * jnp.finfo(self.controls.dtype).eps * jnp.abs(self.controls)
        inside = (self.controls >= low - slack) & (self.controls <= high + slack)
        return inside.reshape(len(inside), -1).all(1)

    def corners(self, state: State) -> list[Control]:
        """The window's two ends, and then the kinks."""
        corners = *self.window(state), *self.problem.control_kinks(state)
        shape = self.problem.control_shape
        return [jnp.broadcast_to(jnp.asarray(corner, state.dtype), shape) for corner in corners]

    def listed(self, objective: Objective, args: Any, state: State) -> Float[Array, " controls"]:
        """The objective at each of `controls`, and −∞ at those that are not allowed."""
        heights = jax.vmap(lambda control: objective(control, args))(self.controls)
        return jnp.where(self.allowed(state), nan_to_lowest(heights), -jnp.inf)

    def find(
        self, objective: Objective, args: Any, state: State, close_peaks: bool, hint: Hint | None
    ) -> Control:
        """The control with the highest `objective(control, args)`. No derivative."""
        if self.controls is not None:
            return self.controls[jnp.argmax(self.listed(objective, args, state))]
        low, high, *kinks = self.corners(state)
        if not low.ndim:
            return search(
                objective, args, low, high, kinks, self.candidates, close_peaks=close_peaks
            )
        if hint is None:
            return search_box(objective, args, low, high, kinks, self.candidates)
        best = search_stencils(objective, args, low, high, self.candidates, *hint)
        for kink in kinks:
            best = jnp.where(jnp.abs(best - kink) < 1e-5 * (high - low), kink, best)
        return best

    def is_stuck(self, state: State) -> Bool[Array, ""]:
        """Whether no control at all is allowed here."""
        if self.controls is not None:
            return ~self.allowed(state).any()
        return self.is_barred(state)

    def is_barred(self, state: State) -> Bool[Array, ""]:
        """Whether the problem's feasible controls have run out here."""
        if not gives(self.problem, "feasible_controls"):
            return jnp.array(False)
        least, most = as_box(self.problem.feasible_controls(state))
        low, high = as_box(self.problem.control_bounds)
        low, high = jnp.maximum(least, low), jnp.minimum(most, high)
        return jnp.any(low - high > 100 * jnp.finfo(state.dtype).eps * jnp.abs(low))

    def steers(self, motion: Callable[[Control], State], state: State) -> Bool[Array, "*state"]:
        """For each coordinate, whether the control has any hold on `motion` here."""
        low, high = self.window(state)
        shares = jnp.array([0, 0.37, 1], low.dtype)
        tried = jax.vmap(lambda share: motion(low + share * (high - low)))(shares)
        return jnp.any(tried != tried[0], 0)

    def restored(
        self, control: Control, state: State, excess: Callable[[Control], Array]
    ) -> Control:
        """The control moved straight back to where no entry of `excess` is above 0.

        With several controls, a limit is a ridge across the coordinates, on which a search would
        stall. Searching among restored controls lets it slide along the ridge.
        """
        low, high = self.window(state)
        width = jax.lax.stop_gradient(high - low)
        # The second turn makes good what the first lost to a bound, or to a second limit.
        for _ in range(2):
            worst = lambda control: jnp.max(excess(control))
            over, slope = worst(control), jax.jacfwd(worst)(control)
            free = jnp.where(slope > 0, control > low, control < high)
            way = jax.lax.stop_gradient(jnp.where(free, slope * width**2, 0))
            along = jnp.sum(way * slope)
            moves = (over > 0) & (along > 0)
            control -= jnp.where(moves, over / jnp.where(moves, along, 1) * way, 0)
            control = jnp.where(control < low, low, jnp.where(control > high, high, control))
        return control

    def find_within(
        self,
        objective: Objective,
        args: Any,
        state: State,
        excess: Callable[[Control], Array],
        hint: Hint | None,
    ) -> Control:
        """`find` for several controls, among those that keep `excess` from rising above 0."""
        restored = lambda control: self.restored(control, state, excess)
        within = lambda control, args: objective(restored(control), args)
        return restored(self.find(within, args, state, True, hint))
