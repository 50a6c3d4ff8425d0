"""Moves the joints between pieces to where the policy jumps or has a corner.

The value is smooth between such places and not across them. They are found from the policy's
second differences, so a problem need not declare them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import tree_where
from ._discretisation import Nodal
from ._elements import ChebyshevAxis
from ._hamiltonian import Chooser, ExactSite, Local
from ._interpolation import Mesh

# Each kink takes a joint from the even spread, and markets have up to four.
_MOST_KINKS = 8
# Each zoom narrows a kink's place 21 times, so four leave about 1e-8 of the axis.
_SAMPLES = 64
_ZOOMS = 4


def aligned_breaks(
    chooser: Chooser, mesh: Mesh, values: Nodal, pieces: int
) -> Float[Array, " pieces+1"]:
    """Even shares of the way along the axis, with the nearest moved to each kink."""
    kinks, found = _find_kinks(chooser, mesh, values)
    even = jnp.linspace(0, 1, pieces + 1, dtype=values.dtype)

    def move(carry: tuple[Array, Array], kink: tuple[Array, Array]) -> tuple[tuple, None]:
        (shares, free), (place, real) = carry, kink
        nearest = jnp.argmin(jnp.where(free, jnp.abs(even - place), jnp.inf))
        moved = (jnp.arange(pieces + 1) == nearest) & free & real
        return (jnp.where(moved, place, shares), free & ~moved), None

    (shares, _), _ = jax.lax.scan(move, (even, (even > 0) & (even < 1)), (kinks, found))
    return jnp.sort(shares)


def _find_kinks(
    chooser: Chooser, mesh: Mesh, values: Nodal
) -> tuple[Float[Array, " kinks"], Bool[Array, " kinks"]]:
    """The sharpest kinks first. One scan of the whole axis is followed by zooms on each."""
    layout, dtype, axis = mesh.layout, values.dtype, mesh.axes[0]
    assert isinstance(axis, ChebyshevAxis)
    most = min(_MOST_KINKS, axis.breaks.size // 2 + 1)
    total = most * _SAMPLES
    everywhere = jnp.linspace(0, 1, total, dtype=dtype)
    noise = 10 * jnp.finfo(dtype).eps ** 0.5

    def roughness(shares: Array) -> tuple[Array, Array]:
        places = layout.coordinates(shares, 0)
        states = layout.region.to_state(places, 0)
        jet = layout.region.state_derivatives(*axis.at(values, places), places, 0)
        points = ExactSite(states.reshape(-1, *chooser.problem.state_shape))
        controls = jax.vmap(chooser.best)(Local(points, list(jet[1:]), []))
        controls = controls.reshape(total, -1)
        size = jnp.abs(controls) + jnp.abs(controls).mean(0) / 100 + jnp.finfo(dtype).tiny
        second = jnp.abs(jnp.diff(controls, 2, axis=0)) / size[1:-1]
        low, high = layout.region.wanted[:, 0]
        return jnp.pad(second.sum(1), 1), (states >= low) & (states <= high)

    def look(level: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places, found, spacing = carry
        near = places[:, None] + spacing * jnp.linspace(-1.5, 1.5, _SAMPLES, dtype=dtype)
        rough, wanted = roughness(jnp.where(level == 0, everywhere, near.ravel()))
        beside = lambda step: (jnp.roll(rough, step), jnp.roll(rough, -step))
        spike = (rough > beside(1)[0]) & (rough >= beside(1)[1])
        spike &= rough > 3 * jnp.minimum(*beside(3)) + noise
        spike &= (everywhere > 5 / total) & (everywhere < 1 - 5 / total)
        heights, index = jax.lax.top_k(spike * rough * jnp.where(wanted, 1, 1e-3), most)
        sharpest = 1 + jnp.argmax(rough.reshape(near.shape)[:, 1:-1], 1, keepdims=True)
        closer = jnp.take_along_axis(near, sharpest, 1)[:, 0]
        zoomed = (closer, found, spacing * 3 / (_SAMPLES - 1))
        return tree_where(level == 0, (everywhere[index], heights > 0, spacing), zoomed)

    start = (everywhere[:most], jnp.zeros(most, bool), everywhere[1])
    places, found, _ = jax.lax.fori_loop(0, 1 + _ZOOMS, look, start)
    # Two spikes can lead to one kink, and a piece needs some length.
    repeated = jnp.tril(jnp.abs(places[:, None] - places) < 0.2 / total, -1) & found
    return places, found & ~repeated.any(1)
