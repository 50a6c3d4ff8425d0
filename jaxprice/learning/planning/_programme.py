"""One firm's revenue problem as a quadratic programme, and the derivative of its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._numerics._implicit import implicit


class Programme(NamedTuple):
    """Minimise ½ xᵀ hessian x + linear·x subject to rows x ≤ limits and −1 ≤ x ≤ 1.

    x is the price, with −1 at its lower bound and 1 at its upper. The objective is lost revenue,
    scaled so that its largest coefficient is 1. Rows have unit length.
    """

    hessian: Float[Array, "n n"]
    linear: Float[Array, " n"]
    rows: Float[Array, "m n"]
    limits: Float[Array, " m"]

    def objective(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return x @ (self.hessian @ x / 2 + self.linear)

    def gradient(self, x: Float[Array, " n"], z: Float[Array, " m"]) -> Float[Array, " n"]:
        """The gradient of the Lagrangian, with multipliers `z` on the rows."""
        return self.hessian @ x + self.linear + z @ self.rows

    def excess(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.rows @ x - self.limits

    def conditions(self, x: Array, z: Array) -> tuple[Array, Array]:
        return self.gradient(x, z), self.excess(x)

    def violation(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.maximum(jnp.max(self.excess(x)), 0)

    def residual(self, x: Float[Array, " n"], z: Float[Array, " m"]) -> Float[Array, ""]:
        """The larger of the violation and the duality gap per price; infinite for NaN.

        For x in the box and z ≥ 0 the gap bounds how far a convex objective is from its minimum,
        whatever method found the pair.
        """
        gradient = self.gradient(x, z)
        gap = z @ jnp.maximum(-self.excess(x), 0) + jnp.sum(jnp.abs(gradient) + gradient * x)
        residual = jnp.maximum(gap / x.size, self.violation(x))
        return jnp.where(jnp.isnan(residual), jnp.inf, residual)


def to_prices(x: Array, low: Array, high: Array) -> Array:
    # In this form −1 and 1 give the bounds exactly.
    x = x.reshape(low.shape)
    return low * (1 - x) / 2 + high * (1 + x) / 2


def from_prices(prices: Array, low: Array, high: Array) -> Array:
    return ((2 * prices - low - high) / jnp.where(high > low, high - low, 1)).ravel()


def revenue_programme(
    demand_at_midpoint: Float[Array, "service day"],
    response: Float[Array, "service day day"],
    low: Float[Array, "service day"],
    high: Float[Array, "service day"],
    usage: Float[Array, "resource service"],
    capacity: Float[Array, "resource day"],
    discounts: Float[Array, " day"],
) -> Programme:
    """Build the programme of a firm whose demand moves by `response` times its price changes.

    The rows keep demand non-negative, by service and day, and then respect capacity, by resource
    and day.
    """
    services, days = low.shape
    size = services * days
    middle, half = (low + high) / 2, (high - low) / 2
    moves = jnp.einsum("ij,its,is->itjs", jnp.eye(services), response, half)
    demand_rows = moves.reshape(size, size)

    weighted = (discounts * half).reshape(size, 1) * demand_rows
    hessian = -(weighted + weighted.T)
    linear = -(discounts * half * demand_at_midpoint).ravel()
    linear -= (discounts * middle).ravel() @ demand_rows
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(hessian).max(), jnp.abs(linear).max()))
    scale = jnp.where(scale > 0, scale, 1)
    # A price with equal bounds drops out of the problem; some curvature keeps it regular.
    hessian = hessian / scale + jnp.diag(half.ravel() == 0)

    load_rows = jnp.einsum("ri,itjs->rtjs", usage, moves).reshape(-1, size)
    rows = jnp.concatenate([-demand_rows, load_rows])
    spare = capacity - usage @ demand_at_midpoint
    limits = jnp.concatenate([demand_at_midpoint.ravel(), spare.ravel()])
    lengths = jnp.linalg.norm(lax.stop_gradient(rows), axis=1)
    lengths = jnp.where(lengths > 0, lengths, jnp.maximum(lengths.max(), 1))
    rows = rows / lengths[:, None]
    # Limits that no price can reach, infinite ones among them, would only spoil the scaling.
    reach = jnp.abs(lax.stop_gradient(rows)).sum(axis=1)
    limits = jnp.where(limits >= reach * lengths, reach + 1, limits / lengths)
    return Programme(hessian, linear / scale, rows, limits)


def differentiable(
    conditions: Callable[[Array, Array, Any], tuple[Array, Array]], x: Array, z: Array, args: Any
) -> Array:
    """Return the solution `x`, with the derivative in `args` that its optimality conditions imply.

    `conditions(x, z, args)` gives the gradient of the Lagrangian and the excess of each row. The
    constraints that bind are held binding, so the derivative is exact wherever it exists.
    """
    # Binding rows are often dependent, and then only x is determined.
    ridge = float(jnp.finfo(x.dtype).eps) ** 0.75
    root, split = ravel_pytree((x, z))

    def equations(unknowns: Array, args: Any) -> Array:
        x, z = split(unknowns)
        gradient, excess = conditions(x, z, args)
        stationary = jnp.where(jnp.abs(x - gradient) >= 1, x, gradient + ridge * x)
        complementary = jnp.where(z + excess > 0, excess - ridge * z, z)
        return ravel_pytree((stationary, complementary))[0]

    return split(implicit(root, args, equations))[0]
