"""Values and derivatives between the nodes of a tensor grid."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics._fusion import computed_once
from ..._numerics._points import tensor_points
from .._solution import Scalar, State
from ._hamiltonian import axis_pairs
from ._region import Region
from ._spacing import Layout

Nodal = Float[Array, " nodes"]
Weights = tuple[Float[Array, " width"], Float[Array, " width"], Float[Array, " width"]]


class AbstractAxis(eqx.Module):
    """The nodes along one axis, in the layout's coordinates."""

    nodes: eqx.AbstractVar[Float[Array, " nodes"]]

    def cell_ends(self, table: Array, axis: int = 0) -> tuple[Array, Array]:
        """A table's entries at the first and at the last node of each cell."""
        ends = (0, -1), (1, None)
        first, last = (jax.lax.slice_in_dim(table, *end, axis=axis) for end in ends)
        return first, last

    @abc.abstractmethod
    def weights(self, coordinate: Scalar, share: Scalar) -> tuple[Int[Array, ""], Weights]:
        """The first node that matters, and the weights for a value and two derivatives."""

    @abc.abstractmethod
    def at_middles(self, table: Float[Array, "*rest nodes"]) -> tuple[Array, Array, Array]:
        """The value and two derivatives in the middle of each cell."""

    @abc.abstractmethod
    def resample(self, table: Float[Array, "*rest nodes"], places: Array, shares: Array) -> Array:
        """The value at some coordinates, well enough for a first guess."""


class CubicAxis(AbstractAxis):
    """Each cell takes the cubic through its own two nodes and their neighbours."""

    nodes: Float[Array, " nodes"]

    def weights(self, coordinate: Scalar, share: Scalar) -> tuple[Int[Array, ""], Weights]:
        count = self.nodes.size
        start = jnp.clip((share * (count - 1)).astype(jnp.int32) - 1, 0, count - 4)
        near = jax.lax.dynamic_slice(self.nodes, (start,), (4,))
        others = [near[(np.arange(4) + shift) % 4] for shift in (1, 2, 3)]
        inverse = 1 / ((near - others[0]) * (near - others[1]) * (near - others[2]))
        a, b, c = (coordinate - other for other in others)
        return start, (
            a * b * c * inverse,
            (a * b + (a + b) * c) * inverse,
            2 * (a + b + c) * inverse,
        )

    def at_middles(self, table: Float[Array, "*rest nodes"]) -> tuple[Array, Array, Array]:
        nodes, count = self.nodes, self.nodes.size
        first = jnp.diff(table) / jnp.diff(nodes)
        second = jnp.diff(first) / (nodes[2:] - nodes[:-2])
        third = jnp.diff(second) / (nodes[3:] - nodes[:-3])
        # Newton's form, from the cell's own nodes and then the one before, or at first the next.
        second = jnp.concatenate([second[..., :1], second], -1)
        third = jnp.concatenate([third[..., :1], third, third[..., -1:]], -1)
        half = jnp.diff(nodes) / 2
        other = nodes[:-1] + half - jnp.concatenate([nodes[2:3], nodes[: count - 2]])
        bend = second + third * other
        return table[..., :-1] + half * (first - half * bend), first - half**2 * third, 2 * bend

    def resample(self, table: Float[Array, "*rest nodes"], places: Array, shares: Array) -> Array:
        # A cubic in the nodes' index, which saves looking up where they are.
        position = shares * (self.nodes.size - 1)
        start = jnp.clip(position.astype(jnp.int32) - 1, 0, self.nodes.size - 4)
        x = position - start
        pick = lambda row, k: row.at[start + k].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

        def along(row: Array) -> Array:
            a, b, c, d = (pick(row, k) for k in range(4))
            bend = c - 2 * b + a + (x - 2) / 3 * (d - a + 3 * (b - c))
            return computed_once(a + x * (b - a + (x - 1) / 2 * bend))

        return jnp.vectorize(along, signature="(n)->(m)")(table)


class IntegerAxis(AbstractAxis):
    """Each whole value is a cell of its own, and nothing has a slope."""

    nodes: Float[Array, " nodes"]

    def cell_ends(self, table: Array, axis: int = 0) -> tuple[Array, Array]:
        return table, table

    def weights(self, coordinate: Scalar, share: Scalar) -> tuple[Int[Array, ""], Weights]:
        one = jnp.ones(1, coordinate.dtype)
        return jnp.round(coordinate - self.nodes[0]).astype(jnp.int32), (one, 0 * one, 0 * one)

    def at_middles(self, table: Float[Array, "*rest nodes"]) -> tuple[Array, Array, Array]:
        return table, jnp.zeros_like(table), jnp.zeros_like(table)

    def resample(self, table: Float[Array, "*rest nodes"], places: Array, shares: Array) -> Array:
        return table


class Mesh(eqx.Module):
    """A tensor grid. Arrays over its nodes are flat, with the last axis running fastest."""

    layout: Layout
    axes: tuple[AbstractAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.nodes.size for axis in self.axes)

    def axis_states(self) -> list[Float[Array, " _"]]:
        return [self.layout.region.to_state(axis.nodes, i) for i, axis in enumerate(self.axes)]

    def spread(self, along: Array, axis: int) -> Array:
        """An array along one axis, repeated for every node."""
        return jax.lax.broadcast_in_dim(along, self.shape, (axis,)).ravel()

    def states(self, state_shape: tuple[int, ...]) -> Float[Array, "nodes *state"]:
        return self._points(self.axis_states(), state_shape)

    def _points(self, along: list[Array], state_shape: tuple[int, ...]) -> Array:
        # An integer axis may hold more values than can exist. The spare ones are never reached.
        region = self.layout.region
        along = [
            x if whole is None else jnp.minimum(x, top)
            for x, whole, top in zip(along, region.whole, region.limits[1], strict=True)
        ]
        return tensor_points(along).reshape(-1, *state_shape)

    def spare(self) -> Array:
        """Marks the nodes of an integer axis that lie beyond its limit."""
        region, marks = self.layout.region, jnp.zeros(self.shape, bool).ravel()
        for axis in np.flatnonzero(region.is_whole).tolist():
            marks |= self.spread(self.axes[axis].nodes > region.limits[1, axis], axis)
        return marks

    def wanted(self) -> Array:
        """Marks the nodes of the cells that meet the wanted region."""
        marks, wanted = jnp.array(True), self.layout.region.wanted
        for axis, states in enumerate(self.axis_states()):
            padded = jnp.pad(states, 1, mode="edge")
            meets = (padded[2:] > wanted[0, axis]) & (padded[:-2] < wanted[1, axis])
            if self.layout.region.whole[axis] is not None:
                meets = (states >= wanted[0, axis]) & (states <= wanted[1, axis])
            marks &= self.spread(meets, axis)
        return marks

    def jet(
        self, values: Float[Array, "*rows nodes"], state: State, *row: Int[Array, ""]
    ) -> tuple[Scalar, list[Scalar]]:
        """The value at a state, and its slopes, curvatures and mixed derivatives.

        Beyond the grid the value goes on in a straight line.
        """
        region, size = self.layout.region, len(self.axes)
        starts, weights, beyond = [], [], []
        for index, (axis, place) in enumerate(zip(self.axes, state.reshape(size), strict=True)):
            low, high = region.to_state(axis.nodes[:: axis.nodes.size - 1], index)
            # Not `clip`, which would halve the derivative at the grid's very end.
            inside = jnp.where(place < low, low, jnp.where(place > high, high, place))
            coordinate = region.to_coordinate(inside, index)
            start, along = axis.weights(coordinate, self.layout.shares(coordinate, index))
            starts.append(start)
            weights.append(region.state_derivatives(*along, coordinate, index))
            beyond.append(place - inside)
        widths = [along[0].size for along in weights]
        table = values.reshape(values.shape[:-1] + self.shape)
        patch = jax.lax.dynamic_slice(table, [*row, *starts], [1] * len(row) + widths)
        patch = patch.reshape(widths)
        # Differences keep the digits that a large common part would cancel.
        base = jax.lax.stop_gradient(patch[tuple(min(1, width - 1) for width in widths)])

        def derivative(*axes: int) -> Scalar:
            reduced = patch - base
            for index in reversed(range(size)):
                reduced = jnp.sum(reduced * weights[index][axes.count(index)], -1)
            return reduced

        slopes = [derivative(i) for i in range(size)]
        value = base + derivative() + sum(a * b for a, b in zip(slopes, beyond, strict=True))
        pairs = [*((i, i) for i in range(size)), *axis_pairs(size)]
        return value, [*slopes, *(derivative(*pair) for pair in pairs)]

    def corners(self, state: State) -> tuple[Int[Array, " corners"], Float[Array, " corners"]]:
        """The nodes around a state, and their weights in a straight line, which are never negative.

        Beyond the grid they are those of its nearest point.
        """
        index, weight = jnp.zeros(1, jnp.int32), jnp.ones(1, state.dtype)
        for i, (axis, states) in enumerate(zip(self.axes, self.axis_states(), strict=True)):
            place, count = state.reshape(-1)[i], states.size
            place = jnp.where(
                place < states[0], states[0], jnp.where(place > states[-1], states[-1], place)
            )
            if isinstance(axis, IntegerAxis):
                index = index * count + axis.weights(place, place)[0]
                continue
            share = self.layout.shares(self.layout.region.to_coordinate(place, i), i)
            cell = jnp.clip((share * (count - 1)).astype(jnp.int32), 0, count - 2)
            ahead = (place - states[cell]) / (states[cell + 1] - states[cell])
            index = jnp.concatenate([index * count + cell, index * count + cell + 1])
            weight = jnp.concatenate([weight * (1 - ahead), weight * ahead])
        return index, weight

    def middles(self, state_shape: tuple[int, ...]) -> Float[Array, "cells *state"]:
        halfway = [jnp.add(*axis.cell_ends(axis.nodes)) / 2 for axis in self.axes]
        to_state = self.layout.region.to_state
        return self._points([to_state(x, i) for i, x in enumerate(halfway)], state_shape)

    def jets_at_middles(self, values: Nodal) -> tuple[Array, list[Array]]:
        """`jet` in the middle of every cell, one axis at a time."""
        region, size = self.layout.region, len(self.axes)
        tables: dict[tuple[int, ...], Array] = {(): values.reshape(self.shape)}
        for index, axis in enumerate(self.axes):
            halfway = jnp.add(*axis.cell_ends(axis.nodes)) / 2
            for taken, table in list(tables.items()):
                orders = axis.at_middles(jnp.moveaxis(table, index, -1))
                orders = region.state_derivatives(*orders, halfway, index)
                for order in range(3 - len(taken)):
                    tables[taken + (index,) * order] = jnp.moveaxis(orders[order], -1, index)
        wanted = [*((i,) for i in range(size)), *((i, i) for i in range(size)), *axis_pairs(size)]
        return tables[()].ravel(), [tables[taken].ravel() for taken in wanted]

    def resample(self, values: Nodal, target: "Mesh") -> Nodal:
        """The values at another grid's nodes, taken as level beyond this grid. No derivative."""
        source, values, target = jax.lax.stop_gradient((self, values, target))
        table = values.reshape(self.shape)
        for index, (axis, other) in enumerate(zip(source.axes, target.axes, strict=True)):
            places = jnp.clip(other.nodes, axis.nodes[0], axis.nodes[-1])
            shares = source.layout.shares(places, index)
            table = axis.resample(jnp.moveaxis(table, index, -1), places, shares)
            table = jnp.moveaxis(table, -1, index)
        return table.ravel()


def cubic_mesh(layout: Layout, shape: Sequence[int]) -> Mesh:
    shares = lambda count: jnp.asarray(np.linspace(0, 1, count), layout.centre.dtype)
    kinds = [CubicAxis if whole is None else IntegerAxis for whole in layout.region.whole]
    return Mesh(
        layout,
        tuple(
            kinds[i](layout.coordinates(shares(n), i))
            for i, n in enumerate(with_whole(layout.region, shape))
        ),
    )


def with_whole(region: Region, shape: Sequence[int]) -> tuple[int, ...]:
    """`shape`, but with each integer axis at its own length."""
    return tuple(
        n if whole is None else whole.levels for n, whole in zip(shape, region.whole, strict=True)
    )
