"""Chebyshev collocation on pieces, with the equation imposed at every Lobatto point.

Neighbouring pieces share a node. Where noise is strong enough, that node's equation makes the
slope continuous; where drift prevails, it is the equation of the piece that the state moves into.
Where the grid is cut off the third derivative is held at 0, which a quadratic value satisfies.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from ..._numerics._polynomials import chebyshev_basis
from .._model import AbstractContinuousModel
from .._solution import Control, Scalar, State
from ._discretisation import AbstractDiscretisation, Nodal, Rows
from ._hamiltonian import AbstractSite, Chooser, Local, axis_pairs, controls_at_drifts, dynamics
from ._interpolation import AbstractAxis, Mesh, Weights

_Matrix = Float[Array, "nodes nodes"]


@functools.cache
def _reference(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto points on [−1, 1], and maps from values there to the series of three derivatives."""
    points = np.sin(np.pi * np.arange(-degree, degree + 1, 2) / (2 * degree))
    fit = np.linalg.inv(chebyshev.chebvander(points, degree))
    series = [np.pad(chebyshev.chebder(fit, order), ((0, order), (0, 0))) for order in range(3)]
    return points, np.stack(series)


class ChebyshevAxis(AbstractAxis):
    breaks: Float[Array, " pieces+1"]
    nodes: Float[Array, " nodes"]
    degree: int = eqx.field(static=True)

    def __init__(self, breaks: Float[Array, " pieces+1"], degree: int) -> None:
        self.breaks, self.degree = breaks, degree
        shares = jnp.asarray((_reference(degree)[0][:-1] + 1) / 2, breaks.dtype)
        self.nodes = jnp.append(breaks[:-1, None] + jnp.diff(breaks)[:, None] * shares, breaks[-1])

    def weights(self, coordinate: Scalar, share: Scalar) -> tuple[Int[Array, ""], Weights]:
        piece = jnp.sum(coordinate >= self.breaks[1:-1], dtype=jnp.int32)
        stretch = 2 / (self.breaks[piece + 1] - self.breaks[piece])
        place = (coordinate - self.breaks[piece]) * stretch - 1
        basis = chebyshev_basis(place, self.degree + 1)
        series = jnp.asarray(_reference(self.degree)[1], place.dtype)
        plain, first, second = jnp.einsum("k,okn->on", basis, series, precision="highest")
        return piece * self.degree, (plain, first * stretch, second * stretch**2)

    def at_middles(self, table: Float[Array, "*rest nodes"]) -> tuple[Array, Array, Array]:
        points, series = _reference(self.degree)
        halfway = chebyshev.chebvander((points[1:] + points[:-1]) / 2, self.degree) @ series
        starts = table[..., : -1 : self.degree, None]
        rises = table[..., 1:].reshape(*table.shape[:-1], -1, self.degree) - starts
        weights = jnp.asarray(halfway[:, :, 1:], table.dtype)
        plain, first, second = jnp.einsum("...n,omn->o...m", rises, weights, precision="highest")
        stretch = 2 / jnp.diff(self.breaks)[:, None]
        flat = lambda pieces: pieces.reshape(*table.shape[:-1], -1)
        return flat(starts + plain), flat(first * stretch), flat(second * stretch**2)

    def resample(self, table: Float[Array, "*rest nodes"], places: Array, shares: Array) -> Array:
        return self.at(table, places)[0]

    def at(self, table: Float[Array, "*rest nodes"], places: Array) -> tuple[Array, Array, Array]:
        """The value and two derivatives at many coordinates, by Clenshaw's recurrence."""
        piece = jnp.searchsorted(self.breaks[1:-1], places, "right", method="compare_all")
        stretch = (2 / jnp.diff(self.breaks))[piece]
        place = (places - self.breaks[piece]) * stretch - 1
        starts = table[..., : -1 : self.degree]
        rises = table[..., 1:].reshape(*starts.shape, self.degree) - starts[..., None]
        fits = jnp.asarray(_reference(self.degree)[1][:, :, 1:], table.dtype)

        def evaluate(fit: Array) -> Array:
            series = jnp.einsum("...n,kn->k...", rises, fit, precision="highest")[..., piece]
            step = lambda last, term: ((term + 2 * place * last[0] - last[1], last[0]), None)
            zero = jnp.zeros_like(series[0])
            (total, previous), _ = jax.lax.scan(step, (zero, zero), series, reverse=True)
            return total - place * previous

        plain, first, second = map(evaluate, fits)
        return starts[..., piece] + plain, first * stretch, second * stretch**2


class Joint(AbstractSite):
    """A node, with its part in joining pieces. Inside a piece the bend it multiplies is 0.

    Attributes:
        ahead: For each axis, the length by which upward drift weighs the bend.
        behind: The same for downward drift.
    """

    state: State
    ahead: list[Scalar]
    behind: list[Scalar]

    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        drifts, variances, covariances = dynamics(problem, self.state, control)
        spreads = []
        for i, (drift, variance) in enumerate(zip(drifts, variances, strict=True)):
            upwind = jnp.maximum(drift * self.ahead[i], -drift * self.behind[i])
            spreads.append(jnp.maximum(variance, upwind))
        return [*drifts, *(part / 2 for part in (*variances, *spreads)), *covariances]

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        per = lambda length: jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        targets = [
            (variance * per(self.ahead[i]), -variance * per(self.behind[i]))
            for i, variance in enumerate(dynamics(problem, self.state, low)[1])
        ]
        return controls_at_drifts(problem, self.state, low, high, targets)


class Elements(AbstractDiscretisation):
    """The derivatives are the slopes, the curvatures, the bends at joints, and the mixed ones.

    Attributes:
        operators: For each derivative, the matrix that it applies along each axis it involves.
        stiffness: For each axis, how many times its natural weight a bend gets if noise prevails.
    """

    chooser: Chooser
    mesh: Mesh
    sites: Joint
    operators: list[dict[int, _Matrix]]
    stiffness: list[Nodal]

    def __init__(self, chooser: Chooser, mesh: Mesh) -> None:
        self.chooser, self.mesh = chooser, mesh
        axes = range(len(mesh.axes))
        matrices, lengths = zip(*(_along_axis(mesh, axis) for axis in axes), strict=True)
        self.operators = [{axis: matrices[axis][kind]} for kind in range(3) for axis in axes]
        self.operators += [{i: matrices[i][0], j: matrices[j][0]} for i, j in axis_pairs(len(axes))]
        spread = [[mesh.spread(lengths[axis][kind], axis) for axis in axes] for kind in range(3)]
        self.sites = Joint(mesh.states(chooser.problem.state_shape), *spread[:2])
        self.stiffness = spread[2]

    @property
    def terms(self) -> int:
        return len(self.operators)

    def derivatives(self, values: Nodal) -> list[Nodal]:
        def apply(operator: dict[int, _Matrix]) -> Nodal:
            table = values.reshape(self.mesh.shape)
            for axis, matrix in operator.items():
                # Each row sums to 0, so differences give the same with less rounding.
                table = jnp.moveaxis(table, axis, -1)
                table = jnp.sum(matrix * (table[..., None, :] - table[..., :, None]), -1)
                table = jnp.moveaxis(table, -1, axis)
            return table.ravel()

        return [apply(operator) for operator in self.operators]

    def rows(self, local: Local, controls: Array, needed: Nodal) -> tuple[Nodal, list[Nodal]]:
        # Stiffened after the control is chosen, or the choice would serve to dodge the weight.
        reward, coefficients = super().rows(local, controls, needed)
        size = len(self.stiffness)
        for i, stiffness in enumerate(self.stiffness):
            drift, length = coefficients[i], jnp.maximum(self.sites.ahead[i], self.sites.behind[i])
            noisy = coefficients[size + i] > 2 * jnp.abs(drift) * length
            coefficients[2 * size + i] *= jnp.where(noisy, stiffness, 1)
        return reward, coefficients

    def outward(self) -> list[Nodal]:
        closed = self.mesh.layout.closed.astype(self.sites.state.dtype)
        return [
            self.mesh.spread(_at_ends(count, -closed[0, axis], closed[1, axis]), axis)
            for axis, count in enumerate(self.mesh.shape)
        ]

    def solve_linear(self, rows: Rows, rate: Scalar, target: Nodal, rough: bool = False) -> Nodal:
        identities = [jnp.eye(count, dtype=target.dtype) for count in self.mesh.shape]
        matrix = rate * jnp.eye(target.size, dtype=target.dtype)
        for coefficient, operator in zip(rows.coefficients, self.operators, strict=True):
            factors = [operator.get(axis, same) for axis, same in enumerate(identities)]
            matrix -= coefficient[:, None] * functools.reduce(jnp.kron, factors)
        # Rows differ in size by many orders, which would mislead the pivoting.
        sizes = jnp.abs(matrix).max(1)
        return jnp.linalg.solve(matrix / sizes[:, None], target / sizes)


def _at_ends(count: int, first: Array, last: Array) -> Array:
    index = np.arange(count)
    return (index == 0) * first + (index == count - 1) * last


def _along_axis(mesh: Mesh, index: int) -> tuple[tuple[_Matrix, ...], tuple[Array, ...]]:
    """The slope, curvature and bend matrices of one axis, and its joints' lengths and stiffness."""
    axis, region = mesh.axes[index], mesh.layout.region
    assert isinstance(axis, ChebyshevAxis)
    degree, count, dtype = axis.degree, axis.nodes.size, axis.nodes.dtype
    points, series = _reference(degree)
    local = chebyshev.chebvander(points, degree) @ series[1:]
    node, pieces = np.arange(count), axis.breaks.size - 1
    one = jnp.ones_like(axis.nodes)
    per_state = region.state_derivatives(one, one, one, axis.nodes, index)[1]

    def seen_from(piece: np.ndarray) -> tuple[Array, Array, Array]:
        rows = np.zeros((2, count, count))
        columns = degree * piece[:, None] + np.arange(degree + 1)
        rows[:, node[:, None], columns] = local[:, node - degree * piece]
        half = jnp.diff(axis.breaks)[piece] / 2
        first, second = (jnp.asarray(rows[k], dtype) / half[:, None] ** (k + 1) for k in (0, 1))
        # The last is the end point's weight in Clenshaw–Curtis quadrature.
        return first, second, half / (degree**2 - 1) / per_state

    slope_below, curve_below, below = seen_from(np.maximum(node - 1, 0) // degree)
    slope_above, curve_above, above = seen_from(np.minimum(node // degree, pieces - 1))
    share = (below / (below + above))[:, None]
    slope = slope_above + share * (slope_below - slope_above)
    curve = curve_above + share * (curve_below - curve_above)
    joins = (node % degree == 0)[:, None]
    bend = jnp.where(joins, 2 * (slope_above - slope_below) / (below + above)[:, None], 0)
    inward = np.clip(node, 1, count - 2)
    change = (curve[inward] - curve) * per_state[:, None] ** 2
    _, slope, curve = region.state_derivatives(one, slope, curve, axis.nodes[:, None], index)

    # At a limit the state is reflected, as if the value were mirrored there.
    closed = mesh.layout.closed[:, index].astype(dtype)
    mirror = _at_ends(count, closed[0], -closed[1])
    cut = _at_ends(count, closed[0] - 1, 1 - closed[1])
    bend = bend * per_state[:, None] + (2 * mirror / above)[:, None] * slope
    bend += jnp.abs(cut)[:, None] * change
    slope *= (mirror == 0)[:, None]
    gap = jnp.abs(axis.nodes[inward] - axis.nodes) / per_state
    ahead = jnp.where(cut > 0, gap, below * ((cut == 0) & (mirror >= 0)))
    behind = jnp.where(cut < 0, gap, above * ((cut == 0) & (mirror <= 0)))
    stiffness = jnp.where(cut == 0, one * jnp.finfo(dtype).eps ** -0.25, 1)
    return (slope, curve, bend), (ahead, behind, stiffness)
