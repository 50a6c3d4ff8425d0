"""Cubic B-splines on a grid that is fine where a solution is wanted and coarse beyond."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Scalar


class SplineGrid(eqx.Module):
    """Nodes at centre + scale · sinh(u), for evenly spaced u, from `low` to `high`."""

    low: Scalar
    high: Scalar
    centre: Scalar
    scale: Scalar
    size: int = eqx.field(static=True)

    def state_at(self, position: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The state at a fractional node index."""
        first, last = self._stretch(self.low), self._stretch(self.high)
        state = self.centre + self.scale * jnp.sinh(
            first + (last - first) * position / (self.size - 1)
        )
        return jnp.clip(state, self.low, self.high)

    def nodes(self) -> Float[Array, " size"]:
        return self.state_at(jnp.arange(self.size, dtype=self.low.dtype))

    def basis(
        self, state: Float[Array, "*batch"]
    ) -> tuple[Int[Array, "*batch"], list[Float[Array, "*batch"]]]:
        """The first of the four coefficients that matter at `state`, and their weights."""
        first, last = self._stretch(self.low), self._stretch(self.high)
        position = (self._stretch(state) - first) / (last - first) * (self.size - 1)
        position = jnp.clip(position, 0, self.size - 1)
        cell = jnp.clip(position.astype(jnp.int32), 0, self.size - 2)
        ahead = position - cell
        behind = 1 - ahead
        return cell, [
            behind**3 / 6,
            2 / 3 - ahead**2 * (1 - ahead / 2),
            2 / 3 - behind**2 * (1 - behind / 2),
            ahead**3 / 6,
        ]

    def evaluate(
        self, coefficients: Float[Array, " size+2"], state: Float[Array, "*batch"]
    ) -> Float[Array, "*batch"]:
        """The spline at `state`. It is level beyond the grid."""
        cell, weights = self.basis(state)
        return sum(  # pyright: ignore[reportReturnType]
            weight * jnp.take(coefficients, cell + offset, mode="clip")
            for offset, weight in enumerate(weights)
        )

    def fitting_matrices(self) -> Float[Array, "2 size+2 size"]:
        """Two maps from values at the nodes to coefficients.

        The first averages neighbouring values with positive weights, so it is monotone, but only
        second-order accurate. The second reproduces cubics, and is fourth-order accurate.
        """
        identity = np.eye(self.size)

        def extended(rows: np.ndarray, rule: list[int]) -> np.ndarray:
            return np.vstack([rule @ rows[: len(rule)], rows, rule @ rows[::-1][: len(rule)]])

        cubic = extended(extended(identity, [4, -6, 4, -1]), [4, -6, 4, -1])
        sharp = cubic[1:-1] - np.diff(cubic, 2, axis=0) / 6
        return jnp.asarray(np.stack([extended(identity, [2, -1]), sharp]), self.low.dtype)

    def _stretch(self, state: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        return jnp.arcsinh((state - self.centre) / self.scale)
