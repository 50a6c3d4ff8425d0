"""How nodes are spread along each axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics._fusion import computed_once
from ._region import Box, Region

# The share of the nodes over which the spacing shrinks towards a limit of the state.
_TAPER = 0.05


class Layout(eqx.Module):
    """Coordinates centre + scale · sinh(u), for evenly spaced u.

    The spacing is even within `scale` of the centre and grows in proportion beyond, so a wide
    margin costs few nodes. It also shrinks towards a limit, where the noise dies out.

    Attributes:
        reach: The coordinates that the grid would span if the state had no limits.
    """

    region: Region
    reach: Box
    centre: Float[Array, " axes"]
    scale: Float[Array, " axes"]

    @property
    def closed(self) -> Bool[Array, "2 axes"]:
        """The ends of the grid that are limits of the state, and not where we chose to stop."""
        limits = self.region.limits
        floor, ceiling = self.region.box_coordinates(limits)
        at_floor = self.reach[0] <= floor
        return jnp.stack([at_floor, self.reach[1] >= ceiling]) & jnp.isfinite(limits)

    @property
    def ends(self) -> Box:
        closed = self.closed
        limits = self.region.box_coordinates(jnp.where(closed, self.region.limits, 1))
        return computed_once(jnp.where(closed, limits, self.reach))

    def coordinates(self, shares: Float[Array, " nodes"], axis: int) -> Float[Array, " nodes"]:
        """The coordinates at shares of the way along an axis, which run from exactly 0 to 1."""
        if self.region.whole[axis] is not None:
            return self.reach[0, axis] + jnp.arange(shares.size, dtype=shares.dtype)
        ends, closed = self.ends[:, axis], self.closed[:, axis]
        centre, scale, fixed = self.centre[axis], self.scale[axis], jax.lax.stop_gradient(ends)
        first, last = self._stretched(fixed, axis)
        eased = 1 - _ease(1 - _ease(shares, closed[0]), closed[1])
        inner = centre + scale * jnp.sinh(first + (last - first) * eased)
        # A limit that is a parameter carries the nodes along. Were they to stay crowded where it
        # was, the grid's own error would have a large derivative.
        moved, way = ends - fixed, (inner - fixed[0]) / (fixed[1] - fixed[0])
        inner += moved[0] + way * (moved[1] - moved[0])
        return computed_once(
            jnp.where(shares <= 0, ends[0], jnp.where(shares >= 1, ends[1], inner))
        )

    def shares(self, coordinates: Float[Array, "*batch"], axis: int) -> Float[Array, "*batch"]:
        """The inverse of `coordinates`. No derivative."""
        layout, coordinates = jax.lax.stop_gradient((self, coordinates))
        closed, (first, last) = (
            layout.closed[:, axis],
            layout._stretched(layout.ends[:, axis], axis),
        )
        eased = jnp.clip((layout._stretched(coordinates, axis) - first) / (last - first), 0, 1)
        return computed_once(_unease(1 - _unease(1 - eased, closed[1]), closed[0]))

    def _stretched(self, coordinates: Float[Array, "*batch"], axis: int) -> Float[Array, "*batch"]:
        return computed_once(jnp.arcsinh((coordinates - self.centre[axis]) / self.scale[axis]))


def _ease(share: Array, closed: Array) -> Array:
    taper = _TAPER * closed.astype(share.dtype)
    return (1 + taper) * share**2 / jnp.maximum(share + taper, jnp.finfo(share.dtype).tiny)


def _unease(eased: Array, closed: Array) -> Array:
    taper = _TAPER * closed.astype(eased.dtype)
    half = computed_once(jnp.maximum(eased, 0) / (2 + 2 * taper))
    return half + jnp.sqrt(half * (half + 2 * taper))
