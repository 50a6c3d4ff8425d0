"""Monotone finite differences on a tensor grid with uneven spacing.

Each row is the generator of a Markov chain that jumps to neighbouring nodes. Drift takes central
differences. Where that would make a rate negative, the variance is raised by just enough, which
gives upwind differences. Covariance jumps along the diagonal that matches its sign.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numerics._banded import Bands, Offset, shifted, solve_banded
from .._model import AbstractContinuousModel
from .._solution import Control, Scalar, State
from ._discretisation import AbstractDiscretisation, Nodal
from ._hamiltonian import (
    AbstractSite,
    Chooser,
    Local,
    axis_pairs,
    controls_at_drifts,
    dynamics,
    merit,
)
from ._interpolation import Mesh

# The weight that a derivative gives to the difference between each neighbour and the node.
_Rule = dict[Offset, Nodal]


class Cell(AbstractSite):
    """A node and its distances to its neighbours.

    Attributes:
        ahead: For each axis, the distance to the next node, or 0 at the grid's end.
        behind: The distance to the previous node, or 0.
        noisy: 0 at an end where the grid is cut off, whose node has no noise along that axis.
    """

    state: State
    ahead: list[Scalar]
    behind: list[Scalar]
    noisy: list[Scalar]

    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        drifts, variances, covariances = dynamics(problem, self.state, control)
        spreads = [
            jnp.maximum(
                variance * self.noisy[i],
                jnp.maximum(drift * self.ahead[i] + down, up - drift * self.behind[i]),
            )
            for i, (drift, variance, (up, down)) in enumerate(
                zip(drifts, variances, self._spent(variances, covariances)[0], strict=True)
            )
        ]
        # Not `maximum`, which at a correlation of 0 would halve the derivative of each part.
        signed = [jnp.where(side, c, 0) for c in covariances for side in (c >= 0, c < 0)]
        return [*drifts, *(spread / 2 for spread in spreads), *signed]

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        _, variances, covariances = dynamics(problem, self.state, low)
        per = lambda length: jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        targets = []
        for i, (up, down) in enumerate(self._spent(variances, covariances)[0]):
            variance = variances[i] * self.noisy[i]
            targets.append(
                ((variance - down) * per(self.ahead[i]), (up - variance) * per(self.behind[i]))
            )
        return controls_at_drifts(problem, self.state, low, high, targets)

    def is_monotone(self, problem: AbstractContinuousModel, control: Control) -> Bool[Array, ""]:
        return jnp.asarray(self._spent(*dynamics(problem, self.state, control)[1:])[1])

    def _spent(self, variances: list[Scalar], covariances: list[Scalar]) -> tuple[list, Array]:
        """The variance that diagonal jumps take from each axis's jumps up and down.

        If they take more than there is, no monotone row on these neighbours matches the
        covariance. The row then keeps a negative rate, as the alternative solves another problem.
        """
        size = len(variances)
        spent: list[list] = [[0.0, 0.0] for _ in range(size)]
        if not covariances:
            return spent, jnp.array(True)
        for pair, covariance in zip(axis_pairs(size), covariances, strict=True):
            inner = (self.ahead[pair[0]] * self.behind[pair[0]] > 0) & (
                self.ahead[pair[1]] * self.behind[pair[1]] > 0
            )
            for i, j in (pair, pair[::-1]):
                share = jnp.abs(covariance) * (self.ahead[i] + self.behind[i]) / 2
                sides = self.ahead[j], self.behind[j]
                for way in (0, 1):
                    across = jnp.where(covariance >= 0, sides[way], sides[1 - way])
                    spent[i][way] += jnp.where(inner, share / jnp.where(inner, across, 1), 0)
        enough = [jnp.maximum(*spent[i]) <= variances[i] for i in range(size)]
        monotone = jnp.stack(enough).all()
        return [[jnp.where(monotone, part, 0) for part in both] for both in spent], monotone


class Stencil(AbstractDiscretisation):
    """The derivatives are the slopes, the curvatures, and two mixed ones for each pair of axes."""

    chooser: Chooser
    mesh: Mesh
    sites: Cell
    rules: list[_Rule]

    def __init__(self, chooser: Chooser, mesh: Mesh) -> None:
        self.chooser, self.mesh = chooser, mesh
        size, closed = len(mesh.shape), mesh.layout.closed
        unit = np.eye(size, dtype=int)
        offset = lambda steps: tuple(int(step) for step in steps)
        ahead, behind, noisy, slopes, curvatures, inverse = [], [], [], [], [], []
        for axis, states in enumerate(mesh.axis_states()):
            gaps, spread = jnp.diff(states), lambda along, axis=axis: mesh.spread(along, axis)
            up, down, span = gaps[1:], gaps[:-1], gaps[1:] + gaps[:-1]
            ahead.append(spread(jnp.pad(gaps, (0, 1))))
            behind.append(spread(jnp.pad(gaps, (1, 0))))
            noisy.append(spread(_between(closed[0, axis], jnp.ones_like(up), closed[1, axis])))
            forth, back = offset(unit[axis]), offset(-unit[axis])
            slopes.append(
                {
                    forth: spread(jnp.pad(down / span / up, 1)),
                    back: spread(jnp.pad(-up / span / down, 1)),
                }
            )
            # An end node's missing neighbour mirrors its other one.
            curvatures.append(
                {
                    forth: spread(_between(2 / gaps[0] ** 2, 2 / (up * span), 0)),
                    back: spread(_between(0, 2 / (down * span), 2 / gaps[-1] ** 2)),
                }
            )
            inverse.append({1: spread(jnp.pad(1 / up, 1)), -1: spread(jnp.pad(-1 / down, 1))})
        mixed = []
        for i, j in axis_pairs(size):
            for sign in (1, -1):
                rule = {}
                for way in (1, -1):
                    weight = inverse[i][way] * inverse[j][way * sign] / 2
                    first, second = way * unit[i], way * sign * unit[j]
                    rule[offset(first + second)] = weight
                    rule |= {offset(first): -weight, offset(second): -weight}
                mixed.append(rule)
        self.sites = Cell(mesh.states(chooser.problem.state_shape), ahead, behind, noisy)
        self.rules = [*slopes, *curvatures, *mixed]

    @property
    def terms(self) -> int:
        return len(self.rules)

    def derivatives(self, values: Nodal) -> list[Nodal]:
        table = values.reshape(self.mesh.shape)
        offsets = sorted({offset for rule in self.rules for offset in rule})
        differences = {offset: shifted(table, offset).ravel() - values for offset in offsets}
        return [  # pyright: ignore[reportReturnType]
            sum(weight * differences[offset] for offset, weight in rule.items())
            for rule in self.rules
        ]

    def outward(self) -> list[Nodal]:
        return [
            (ahead == 0).astype(ahead.dtype) - (behind == 0)
            for ahead, behind in zip(self.sites.ahead, self.sites.behind, strict=True)
        ]

    def bands(self, coefficients: list[Nodal], rate: Scalar) -> Bands:
        rates: _Rule = {}
        for coefficient, rule in zip(coefficients, self.rules, strict=True):
            for offset, weight in rule.items():
                rates[offset] = rates.get(offset, 0) + coefficient * weight
        bands = {offset: -jump for offset, jump in rates.items()}
        bands[(0,) * len(self.mesh.shape)] = rate + sum(rates.values())
        return {offset: band.reshape(self.mesh.shape) for offset, band in bands.items()}

    def solve_linear(self, coefficients: list[Nodal], rate: Scalar, target: Nodal) -> Nodal:
        return solve_banded(self.bands(coefficients, rate), target.reshape(self.mesh.shape)).ravel()

    def cut_off(self, coefficients: list[Nodal], values: Nodal, rate: Scalar) -> Array:
        """For each end of each axis, a source as large as what cutting the grid there leaves out.

        That is about one jump's worth of value for each visit to the end, and all of it for a
        state that stays near. A policy that is hemmed in need not touch the end itself.
        """
        layout, size, sources = self.mesh.layout, len(self.mesh.shape), []
        bends = self.derivatives(values)[size : 2 * size]
        outskirts = 0.8 * layout.ends + 0.2 * layout.region.box_coordinates(layout.region.wanted)
        for axis, side in enumerate(self.outward()):
            nodes, jump = self.mesh.axes[axis].nodes, coefficients[size + axis] * bends[axis]
            near = jnp.stack(
                [
                    self.mesh.spread(nodes <= jnp.maximum(outskirts[0, axis], nodes[1]), axis),
                    self.mesh.spread(nodes >= jnp.minimum(outskirts[1, axis], nodes[-2]), axis),
                ]
            )
            at_end = side == jnp.array([[-1], [1]])
            missing = near * rate * jnp.abs(values) + at_end * jnp.abs(jump)
            sources.append(jnp.where(layout.closed[:, axis, None], 0, missing))
        return jnp.stack(sources, 1)


def _between(first: Array | float, middle: Array, last: Array | float) -> Array:
    ends = [jnp.asarray(end, middle.dtype)[None] for end in (first, last)]
    return jnp.concatenate([ends[0], middle, ends[1]])


class PenalisedStencil(Stencil):
    """Witte and Reisinger's penalised equation, with each row divided by its total weight.

    A row is then a mixture of the rows of some controls: the fixed one with weight 1, and each one
    whose inequality is violated with weight `penalty`.
    """

    fixed: Control
    penalty: Scalar

    def __init__(self, stencil: Stencil, fixed: Control, penalty: Scalar) -> None:
        self.chooser, self.mesh, self.sites = stencil.chooser, stencil.mesh, stencil.sites
        self.rules, self.fixed, self.penalty = stencil.rules, fixed, penalty

    def rows(self, local: Local, controls: Array, needed: Nodal) -> tuple[Nodal, list[Nodal]]:
        chooser, problem = self.chooser, self.chooser.problem

        def mixture(local: Local, best: Control, needed: Scalar) -> tuple[Scalar, list]:
            if chooser.controls is None:
                # Only the worst violation counts, and at the solution there always is one.
                options, violated = best[None], jnp.ones(1, bool)
            else:
                merits = jax.lax.stop_gradient(chooser.listed(merit, (problem, local)))
                options, violated = chooser.controls, (merits > needed) | (merits == merits.max())
            options = jnp.concatenate([self.fixed[None], options])
            weights = jnp.append(1 / self.penalty, violated)
            row = lambda control: local.site.row(problem, control)
            mix = lambda parts: jnp.sum(jnp.where(weights > 0, parts, 0) * weights) / weights.sum()
            return jax.tree.map(mix, jax.vmap(row)(options))

        return jax.vmap(mixture)(local, controls, needed)
