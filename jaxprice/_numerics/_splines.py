"""Cubic B-splines on a tensor grid that is fine where a solution is wanted and coarse beyond."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar
from ._elementary import inverse_sinh
from ._points import tensor_points

# Each term of a spline at some states: the index of its coefficient, and its weight.
Terms = list[tuple[Int[Array, "*batch"], Float[Array, "*batch"]]]


class SplineAxis(eqx.Module):
    """Nodes at centre + scale · sinh(u), for evenly spaced u, from `low` to `high`.

    A `whole` axis has a node at each whole value from `low`, and no spline.
    """

    low: Scalar
    high: Scalar
    centre: Scalar
    scale: Scalar
    size: int = eqx.field(static=True)
    whole: bool = eqx.field(static=True, default=False)

    def state_at(self, position: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The state at a fractional node index."""
        if self.whole:
            return jnp.minimum(self.low + jnp.floor(position), self.high)
        first, last = self._stretch(self.low), self._stretch(self.high)
        stretched = first + (last - first) * position / (self.size - 1)
        state = jnp.where(position <= 0, self.low, self.centre + self.scale * jnp.sinh(stretched))
        return jnp.where(position >= self.size - 1, self.high, state)

    def nodes(self) -> Float[Array, " size"]:
        return self.state_at(jnp.arange(self.size, dtype=self.low.dtype))

    def terms(self, state: Float[Array, "*batch"], straight: bool = False) -> Terms:
        """Beyond the ends they are those of the nearer end. `straight` ones join the nodes of a
        monotone fit by straight lines, and so reach no further than one cell.
        """
        state = jnp.where(
            state < self.low, self.low, jnp.where(state > self.high, self.high, state)
        )
        if self.whole:
            return [(jnp.round(state - self.low).astype(jnp.int32), jnp.ones_like(state))]
        first, last = self._stretch(self.low), self._stretch(self.high)
        position = (self._stretch(state) - first) * ((self.size - 1) / (last - first))
        cell = jnp.clip(position.astype(jnp.int32), 0, self.size - 2)
        ahead = position - cell
        behind = 1 - ahead
        if straight:
            return [(cell + 1, behind), (cell + 2, ahead)]
        return [
            (cell, behind**3 / 6),
            (cell + 1, 2 / 3 - ahead**2 * (1 - ahead / 2)),
            (cell + 2, 2 / 3 - behind**2 * (1 - behind / 2)),
            (cell + 3, ahead**3 / 6),
        ]

    def fit(self, values: Float[Array, "size ..."], sharp: Any) -> Float[Array, "coefficients ..."]:
        """A `sharp` fit reproduces cubics, and is fourth-order accurate. The other averages
        neighbouring values with positive weights, so it is monotone, but only second-order.
        """
        if self.whole:
            return values

        def extended(rows: Array, rule: tuple[int, ...]) -> Array:
            first, last = (
                sum(a * rows[k] for a, k in zip(rule, way, strict=False))
                for way in ((0, 1, 2, 3), (-1, -2, -3, -4))
            )
            return jnp.concatenate([jnp.asarray(first)[None], rows, jnp.asarray(last)[None]])

        cubic = extended(extended(values, (4, -6, 4, -1)), (4, -6, 4, -1))
        return jnp.where(
            sharp, cubic[1:-1] - jnp.diff(cubic, 2, axis=0) / 6, extended(values, (2, -1))
        )

    def _stretch(self, state: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        return inverse_sinh((state - self.centre) * (1 / self.scale))


class SplineGrid(eqx.Module):
    """Arrays over its nodes, and over its coefficients, are flat with the last axis fastest."""

    axes: tuple[SplineAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes(self) -> Float[Array, "nodes n"]:
        return tensor_points(axis.nodes() for axis in self.axes).reshape(self.size, -1)

    def fit(self, values: Float[Array, " nodes"], sharp: Bool[Array, ""] | bool) -> Array:
        table = values.reshape(self.shape)
        for index, axis in enumerate(self.axes):
            table = jnp.moveaxis(axis.fit(jnp.moveaxis(table, index, 0), sharp), 0, index)
        return table.ravel()

    def terms(self, states: Float[Array, "*batch n"], straight: bool = False) -> Terms:
        along = [axis.terms(states[..., index], straight) for index, axis in enumerate(self.axes)]
        lengths = [axis.size + 2 * (not axis.whole) for axis in self.axes]
        terms = []
        for (index, weight), *others in itertools.product(*along):
            for (place, factor), length in zip(others, lengths[1:], strict=True):
                index, weight = index * length + place, weight * factor
            terms.append((index, weight))
        return terms

    def evaluate(self, coefficients: Array, states: Float[Array, "*batch n"]) -> Array:
        """The spline at some states. It is level beyond the grid."""
        return combine(coefficients, self.terms(states))


def combine(coefficients: Array, terms: Terms) -> Array:
    parts = (weight * jnp.take(coefficients, index, mode="clip") for index, weight in terms)
    return sum(parts)  # pyright: ignore[reportReturnType]
