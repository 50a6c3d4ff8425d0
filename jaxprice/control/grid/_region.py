"""Where a solution is wanted, and where its state can go."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._numerics._implicit import without_gradient
from .._integer_axes import WholeAxis
from .._limits import last_finite
from .._model import gives
from ._hamiltonian import Chooser, dynamics

Box = Float[Array, "2 axes"]


class Region(eqx.Module):
    """Boxes hold the low ends in their first row and the high ends in their second.

    Attributes:
        wanted: Where the solution must meet its tolerance.
        limits: Where the state can exist. Possibly infinite.
        logarithmic: The axes whose floor the state only ever approaches, as wealth does 0. The
            value is seldom smooth there, so they are laid out in the logarithm of the height above
            it. `None` if no axis can be.
        whole: For each axis, its values if it is an integer axis.
    """

    wanted: Box
    limits: Box
    logarithmic: Bool[Array, " axes"] | None
    whole: tuple[WholeAxis | None, ...] = eqx.field(static=True)

    @property
    def is_whole(self) -> np.ndarray:
        return np.array([axis is not None for axis in self.whole])

    def to_coordinate(self, state: Float[Array, "*batch"], axis: int) -> Float[Array, "*batch"]:
        if self.logarithmic is None:
            return state
        curved, floor = self.logarithmic[axis], self.limits[0, axis]
        height = jnp.where(curved, state - jnp.where(curved, floor, 0), 1)
        return jnp.where(curved, jnp.log(jnp.maximum(height, jnp.finfo(height.dtype).tiny)), state)

    def to_state(self, coordinate: Float[Array, "*batch"], axis: int) -> Float[Array, "*batch"]:
        if self.logarithmic is None:
            return coordinate
        curved = self.logarithmic[axis]
        height = jnp.exp(jnp.where(curved, coordinate, 0))
        return jnp.where(curved, jnp.where(curved, self.limits[0, axis], 0) + height, coordinate)

    def state_derivatives(
        self, plain: Array, first: Array, second: Array, coordinate: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        """Turn a function's first two derivatives in the coordinate into those in the state."""
        if self.logarithmic is None:
            return plain, first, second
        curved = self.logarithmic[axis]
        shrink = jnp.exp(-jnp.where(curved, coordinate, 0))
        return plain, first * shrink, (second - curved * first) * shrink * shrink

    def box_coordinates(self, box: Box) -> Box:
        return jnp.stack([self.to_coordinate(ends, axis) for axis, ends in enumerate(box.T)], 1)


def find_region(
    chooser: Chooser, wanted: Box, whole: tuple[WholeAxis | None, ...], smooth: bool
) -> Region:
    """Take a problem's `state_limits`, or find them if it gives none.

    A `smooth` grid also keeps clear of a floor at which the drift has an infinite slope.
    """
    problem = chooser.problem
    shape, dtype = problem.state_shape, wanted.dtype
    is_whole = np.array([axis is not None for axis in whole])
    chooser, wanted = without_gradient((chooser, wanted))
    if not gives(problem, "state_limits"):
        endless = jnp.array([[-jnp.inf], [jnp.inf]], dtype)
        limits = jnp.where(is_whole, endless, _probe_limits(chooser, wanted))
    else:
        ends = as_box(problem.state_limits())
        limits = jnp.stack([jnp.broadcast_to(end, shape).ravel() for end in ends]).astype(dtype)
    floor, ceiling = jax.lax.stop_gradient(limits)
    wanted = jnp.clip(wanted, floor, ceiling)
    if problem.is_piecewise_quadratic or problem.square_root_noise() is not None:
        return Region(wanted, limits, None, whole)
    axes = jnp.arange(floor.size)
    finite, drift, variance = jax.vmap(lambda *at: _look(chooser, wanted, *at))(axes, floor)
    at_rest = jnp.all((drift == 0) & (variance == 0), 1)
    if smooth:
        # Over a step a million times shorter, a finite slope gives a millionth of the change.
        steps = jnp.array([[1e-3], [1e-9]], dtype) * (wanted[1] - floor)
        look = jax.vmap(jax.vmap(lambda *at: _look(chooser, wanted, *at)[1]), (None, 0))
        far, near = jnp.abs(look(axes, floor + steps) - drift).max(-1)
        at_rest |= (near > 1e-4 * far) & jnp.all(variance == 0, 1) & (wanted[0] > floor)
    logarithmic = jnp.isfinite(floor) & (at_rest | ~finite) & ~is_whole
    above_floor = jnp.where(wanted[0] > floor, wanted[0], floor + 1e-4 * (wanted[1] - floor))
    wanted = wanted.at[0].set(jnp.where(logarithmic, above_floor, wanted[0]))
    return Region(wanted, limits, logarithmic, whole)


def _look(chooser: Chooser, wanted: Box, axis: Array, place: Array) -> tuple[Array, Array, Array]:
    """Whether the problem is finite at a place on an axis, and its drift and variance there."""
    problem = chooser.problem
    state = jnp.where(jnp.arange(wanted.shape[1]) == axis, place, wanted.mean(0))
    state = state.reshape(problem.state_shape)
    low, high = chooser.window(state)

    def under(share: Array) -> tuple[Array, Array, Array]:
        control = low + share * (high - low)
        drifts, variances, _ = dynamics(problem, state, control)
        finite = jnp.isfinite(sum(drifts) + sum(variances) + problem.reward(state, control))
        return finite, jnp.stack(drifts)[axis], jnp.stack(variances)[axis]

    shares = jnp.array([0, 0.01, 0.3, 0.53, 0.7, 1], wanted.dtype)
    finite, drift, variance = jax.vmap(under)(shares)
    return finite.any(), drift, variance


def _probe_limits(chooser: Chooser, wanted: Box) -> Box:
    """A limit is where the problem stops being finite, or a 0 that the state cannot cross."""

    def limit(axis: Array, end: Array, outward: Array) -> Array:
        look = lambda place: _look(chooser, wanted, axis, place)
        far = end + outward * 30 * (wanted[1, axis] - wanted[0, axis] + jnp.abs(end))
        speck = 1e-6 * (wanted[1, axis] - wanted[0, axis])
        finite, drift, variance = jax.vmap(look)(jnp.stack([far, 0 * far, outward * speck]))
        # With no noise anywhere, a closed 0 is no different from any other state.
        noisy = jnp.any(look(wanted.mean(0)[axis])[2] > 0)
        closed = jnp.all((variance[1] == 0) & (outward * drift[1] <= 0)) & noisy
        at_zero = (outward * end <= 0) & (closed | ~finite[1] | ~finite[2])
        edge = last_finite(lambda place: look(place)[0], end, far)
        edge = jnp.where(finite[0], outward * jnp.inf, edge)
        return jnp.where(at_zero & (outward * edge > -speck), 0, edge)

    size = wanted.shape[1]
    outward = jnp.repeat(jnp.array([-1, 1], wanted.dtype), size)
    return jax.vmap(limit)(jnp.tile(jnp.arange(size), 2), wanted.ravel(), outward).reshape(2, size)
