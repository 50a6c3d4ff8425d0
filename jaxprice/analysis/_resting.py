"""Where a state with no noise comes to rest: at one of several points, or anywhere in a band."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Scalar
from ._closed_loop import ClosedLoop

MOST_ATTRACTORS = 8
# A smaller share of the largest drift may be a numerical policy's own error.
_STILL = 1e-3


def turning_points(
    nodes: Float[Array, " nodes"], drift: Float[Array, " nodes"]
) -> tuple[Float[Array, " most"], Float[Array, " most-1"]]:
    """Where the drift turns from up to down, and where from down to up. NaN fills the rest."""
    still = _STILL * jnp.abs(drift).max()
    # The ends of the grid hold the state in.
    nodes, drift = (
        jnp.pad(nodes, 1, mode="edge"),
        jnp.pad(drift, 1, constant_values=((2 * still, -2 * still),)),
    )
    moving = jnp.abs(drift) > still
    before = jax.lax.cummax(jnp.where(moving, jnp.arange(nodes.size), 0))[:-1]
    first, second = drift[before], drift[1:]
    turns = moving[1:] & (first * second < 0)
    places = nodes[before] + (nodes[1:] - nodes[before]) * first / jnp.where(
        turns, first - second, 1
    )

    def listed(found: Array, most: int) -> Array:
        return jnp.append(places, jnp.nan)[jnp.nonzero(found, size=most, fill_value=-1)[0]]

    return listed(turns & (first > 0), MOST_ATTRACTORS), listed(
        turns & (first < 0), MOST_ATTRACTORS - 1
    )


def exact_band(loop: ClosedLoop, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The ends of a best policy's band, from the problem itself and a grid's guess at them.

    Within the band the value is that of staying for ever, W. At each end, a small move of the
    control to one side stops losing: ∂/∂u (reward + W′ · drift) = 0, with W′ discounted for a
    period. A grid blurs the jump in the value's curvature there, which widens the band.
    """
    problem, width = loop.problem, ends[1] - ends[0]
    rate, periodic = problem.discount_rate, isinstance(problem, AbstractPeriodicProblem)
    patience = 1 / jnp.expm1(rate) if periodic else 1 / rate
    drift = lambda state, control: loop.drift(state[None], control)[0]
    reward = lambda state, control: problem.reward(loop.shaped(state), control)
    guess = loop.control(ends.mean(keepdims=True))

    def staying(state: Scalar) -> Scalar:
        return _newton(lambda control: drift(state, control), guess)

    def gain(state: Scalar, side: Scalar) -> Scalar:
        slope = patience * jax.jacfwd(lambda x: reward(x, staying(x)))(state)
        nudge = jnp.finfo(state.dtype).eps ** 0.6 * (jnp.abs(guess) + width)
        return jax.jacfwd(lambda u: reward(state, u) + slope * drift(state, u))(
            staying(state) + side * nudge
        )

    sides = jnp.array([-1, 1], ends.dtype)
    roots = jnp.sort(jax.vmap(lambda side: _newton(lambda x: gain(x, side), ends.mean()))(sides))
    controls, (low, high) = jax.vmap(staying)(roots), as_box(problem.control_bounds)
    fits = (jnp.abs(roots - ends) < 0.45 * width) & (controls >= low) & (controls <= high)
    return jnp.where(fits, roots, ends)


def _newton(function: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
    """A fixed few steps, through which derivatives of any order pass."""

    def step(_: int, point: Scalar) -> Scalar:
        value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return point - value / slope

    return jax.lax.fori_loop(0, 5, step, start)
