"""Cubic B-splines on a tensor grid that is fine where a solution is wanted and coarse beyond."""

import functools
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Scalar
from ._elementary import inverse_sinh
from ._fusion import computed_once
from ._lyapunov import matmul
from ._points import tensor_points

# The nodes that one coefficient reads.
_FIT_WIDTH = 5


class SplineAxis(eqx.Module):
    """Nodes at centre + scale · sinh(u), for evenly spaced u, from `low` to `high`.

    A `whole` axis has a node at each whole value from `low`, and no spline.

    Attributes:
        first: The u of the first node.
        density: Cells for each unit of u.
    """

    low: Scalar
    high: Scalar
    centre: Scalar
    scale: Scalar
    first: Scalar
    density: Scalar
    nodes: Float[Array, " size"]
    whole: bool = eqx.field(static=True)

    def __init__(
        self, low: Scalar, high: Scalar, centre: Scalar, scale: Scalar, size: int, whole: bool
    ) -> None:
        self.low, self.high, self.centre, self.scale, self.whole = low, high, centre, scale, whole
        index = np.arange(size, dtype=low.dtype)
        if whole:
            self.first, self.density, self.nodes = low, scale, jnp.minimum(low + index, high)
            return
        first, last = inverse_sinh((jnp.stack([low, high]) - centre) / scale)
        density = (size - 1) / (last - first)
        nodes = jnp.where(index == 0, low, centre + scale * jnp.sinh(first + index / density))
        nodes = jnp.where(index == size - 1, high, nodes)
        self.first, self.density, self.nodes = computed_once((first, density, nodes))

    @property
    def size(self) -> int:
        return self.nodes.shape[-1]

    @property
    def coefficients(self) -> int:
        return self.size + 2 * (not self.whole)

    def weights(
        self, state: Float[Array, "*batch"], straight: bool = False
    ) -> tuple[Int[Array, "*batch"], list[Float[Array, "*batch"]]]:
        """The first coefficient that matters at a state, and the weights from there on.

        Beyond the ends they are those of the nearer end. `straight` ones join the nodes of a
        monotone fit by straight lines, and so reach no further than one cell.
        """
        state = jnp.where(
            state < self.low, self.low, jnp.where(state > self.high, self.high, state)
        )
        if self.whole:
            index = jnp.round(state - self.low).astype(jnp.int32)
            return jnp.clip(index, 0, self.size - 1), [jnp.ones_like(state)]
        stretched = inverse_sinh(computed_once((state - self.centre) * (1 / self.scale)))
        position = computed_once((stretched - self.first) * self.density)
        cell = jnp.clip(position.astype(jnp.int32), 0, self.size - 2)
        ahead = position - cell
        behind = 1 - ahead
        if straight:
            return cell + 1, [behind, ahead]
        return cell, [
            behind**3 * (1 / 6),
            2 / 3 - ahead**2 * (1 - 0.5 * ahead),
            2 / 3 - behind**2 * (1 - 0.5 * behind),
            ahead**3 * (1 / 6),
        ]

    def fit(self, values: Float[Array, "size ..."], sharp: Any) -> Float[Array, "coefficients ..."]:
        """A `sharp` fit reproduces cubics, and is fourth-order accurate. The other averages
        neighbouring values with positive weights, so it is monotone, but only second-order.
        """
        if self.whole:
            return values
        read, *rules = _fitting_rules(self.size)
        weights = jnp.where(sharp, *(rule.astype(values.dtype) for rule in rules))
        terms = jnp.expand_dims(weights, range(2, values.ndim + 1)) * take(values, read)
        return sum(jnp.unstack(terms))  # pyright: ignore[reportReturnType]

    def fitting_matrix(self, sharp: Any) -> Float[Array, "coefficients size"]:
        if self.whole:
            return jnp.eye(self.size, dtype=self.low.dtype)
        read, *rules = _fitting_rules(self.size)
        weights = jnp.where(sharp, *(rule.astype(self.low.dtype) for rule in rules))
        entries = weights[..., None] * (read[..., None] == jnp.arange(self.size))
        return sum(jnp.unstack(entries))  # pyright: ignore[reportReturnType]


@functools.cache
def _fitting_rules(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that each coefficient reads, and their weights in a sharp and a monotone fit.

    The interpolating spline's coefficients are (1 + δ² / 6)⁻¹ of the values. The sharp fit takes
    three terms of that series, with cubics to continue the values beyond the ends.
    """
    count = min(size, 4 * _FIT_WIDTH)

    def continued(rows: np.ndarray, rule: list[int]) -> np.ndarray:
        return np.vstack([rule @ rows[: len(rule)], rows, rule @ rows[::-1][: len(rule)]])

    cubic = functools.reduce(continued, [[4, -6, 4, -1]] * 3, np.eye(count))
    sharp = cubic[2:-2] - np.diff(cubic, 2, 0)[1:-1] / 6 + np.diff(cubic, 4, 0) / 36
    reads = lambda size: np.clip(np.arange(size + 2) - 3, 0, size - _FIT_WIDTH) + np.c_[:_FIT_WIDTH]
    # Away from the ends every row is the same, so those of a short axis serve.
    repeats = np.where(np.arange(count + 2) == count // 2, 1 + size - count, 1)
    sharp, monotone = (
        np.repeat(np.take_along_axis(matrix.T, reads(count), 0), repeats, 1)
        for matrix in (sharp, continued(np.eye(count), [2, -1]))
    )
    return reads(size).astype(np.int32), sharp, monotone


class SplineGrid(eqx.Module):
    """Arrays over its nodes, and over its coefficients, are flat with the last axis fastest."""

    axes: tuple[SplineAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coefficients(self) -> int:
        return math.prod(axis.coefficients for axis in self.axes)

    def nodes(self) -> Float[Array, "nodes n"]:
        return tensor_points(axis.nodes for axis in self.axes).reshape(self.size, -1)

    def fit(self, values: Float[Array, " nodes"], sharp: Bool[Array, ""] | bool) -> Array:
        table = values.reshape(self.shape)
        for index, axis in enumerate(self.axes):
            table = jnp.moveaxis(axis.fit(jnp.moveaxis(table, index, 0), sharp), 0, index)
            table = computed_once(table)
        return table.ravel()

    def on_values(
        self, rows: Float[Array, "rows coefficients"], sharp: Any
    ) -> Float[Array, "rows nodes"]:
        """A matrix that acts on the coefficients, as one that acts on the values at the nodes."""
        table = rows.reshape(-1, *(axis.coefficients for axis in self.axes))
        for axis in self.axes:
            table = matmul(jnp.moveaxis(table, 1, -1), axis.fitting_matrix(sharp))
        return table.reshape(len(rows), -1)

    def terms(
        self, states: Float[Array, "*batch n"], straight: bool = False
    ) -> tuple[Int[Array, "*batch terms"], Float[Array, "*batch terms"]]:
        """The coefficients that matter at some states, and their weights."""
        first, along = self._weights(states, straight)
        steps = itertools.product(*(range(len(weights)) for weights in along))
        offsets = np.array([np.dot(step, self._strides) for step in steps], np.int32)
        product = lambda a, b: (a[..., None] * b[..., None, :]).reshape(*first.shape, -1)
        stacked = computed_once([jnp.stack(weights, -1) for weights in along])
        return first[..., None] + offsets, functools.reduce(product, stacked)

    @jax.jit
    def evaluate(self, coefficients: Array, states: Float[Array, "*batch n"]) -> Array:
        """The spline at some states. It is level beyond the grid."""
        first, along = self._weights(states, False)

        def contracted(axis: int, offset: int) -> Any:
            if axis == len(along):
                return take(coefficients, first + offset)
            inner = lambda step: contracted(axis + 1, offset + step * self._strides[axis])
            return sum(weight * inner(step) for step, weight in enumerate(along[axis]))

        return computed_once(contracted(0, 0))

    @property
    def _strides(self) -> list[int]:
        lengths = [axis.coefficients for axis in self.axes]
        return [math.prod(lengths[index + 1 :]) for index in range(len(lengths))]

    def _weights(self, states: Array, straight: bool) -> tuple[Array, list[list[Array]]]:
        along = [axis.weights(states[..., i], straight) for i, axis in enumerate(self.axes)]
        first: Any = sum(cell * step for (cell, _), step in zip(along, self._strides, strict=True))
        return first, [weights for _, weights in along]


def take(table: Array, index: Any) -> Array:
    """Rows that are known to exist."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
