"""Monotone finite differences on a tensor grid with uneven spacing.

Each row is the generator of a Markov chain that jumps to neighbouring nodes. Drift takes central
differences. Where that would make a rate negative, the variance is raised by just enough, which
gives upwind differences. Covariance jumps along the diagonal that matches its sign, or where that
cannot carry it, along a `Slant`.

The added variance makes the error first order. A corrected stencil takes it away again, through
the mean curvature of a node and of the neighbour that it drifts to, as far as those two agree. It
is then exact for quadratics, and stays monotone at a kink. In the same way the diagonal takes the
slant's place, as far as those two agree.
"""

import dataclasses

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numerics._banded import (
    Bands,
    Offset,
    factorised,
    product,
    shifted,
)
from ..._numerics._fusion import computed_once
from ..._numerics._krylov import solve_near_identity
from .._model import AbstractContinuousModel, possible_jumps, watches_limits
from .._solution import Control, Scalar, State
from ._discretisation import AbstractDiscretisation, Nodal, Rows, Solved
from ._hamiltonian import (
    AbstractSite,
    Chooser,
    axis_pairs,
    controls_at_drifts,
    dynamics,
)
from ._interpolation import Mesh
from ._slant import Slant, slant_of

# The weight that a derivative gives to the difference between each neighbour and the node.
_Rule = dict[Offset, Nodal]


class Cell(AbstractSite):
    """A node and its distances to its neighbours.

    Attributes:
        ahead: For each axis, the distance to the next node, or 0 at the grid's end.
        behind: The distance to the previous node, or 0.
        noisy: 0 at an end where the grid is cut off, whose node has no noise along that axis.
        corrected: Whether the coefficients include the added variance, for drift up and down.
        slant: The wide jumps of the two axes in `pair`, if any. Their coefficient comes last.
    """

    state: State
    ahead: list[Scalar]
    behind: list[Scalar]
    noisy: list[Scalar]
    corrected: bool = eqx.field(static=True)
    slant: Slant | None = None
    pair: tuple[int, ...] = eqx.field(static=True, default=())

    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        drifts, variances, covariances = dynamics(problem, self.state, control)
        (spent, _, slanted), spreads, added = self._spent(variances, covariances), [], []
        for i, (up, down) in enumerate(spent):
            variance, raised = self._variance(i, variances[i], up)
            rising, falling = drifts[i] * self.ahead[i] + down, up - drifts[i] * self.behind[i]
            spreads.append(jnp.maximum(raised, jnp.maximum(rising, falling)) / 2)
            if self.corrected:
                extras = [jnp.maximum(need - raised, 0) for need in (rising, falling)]
                if self.slant is not None:
                    extras = [extra + (raised - variance) / 2 for extra in extras]
                added += [-extra / 2 for extra in extras]
        # Not `maximum`, which at a correlation of 0 would halve the derivative of each part.
        signed = [jnp.where(side, c, 0) for c in covariances for side in (c >= 0, c < 0)]
        return [*drifts, *spreads, *signed, *added, *slanted]

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        _, variances, covariances = dynamics(problem, self.state, low)
        per = lambda length: jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        targets = []
        for i, (up, down) in enumerate(self._spent(variances, covariances)[0]):
            variance = self._variance(i, variances[i], up)[1]
            targets.append(
                ((variance - down) * per(self.ahead[i]), (up - variance) * per(self.behind[i]))
            )
        return controls_at_drifts(problem, self.state, low, high, targets)

    def is_monotone(self, problem: AbstractContinuousModel, control: Control) -> Bool[Array, ""]:
        return jnp.asarray(self._spent(*dynamics(problem, self.state, control)[1:])[1])

    def _variance(self, axis: int, variance: Scalar, spent: Scalar) -> tuple[Scalar, Scalar]:
        """The variance along an axis, and that raised to what the slant takes of it."""
        variance = variance * self.noisy[axis]
        return variance, variance if self.slant is None else jnp.maximum(variance, spent)

    def _spent(
        self, variances: list[Scalar], covariances: list[Scalar]
    ) -> tuple[list, Array, list[Scalar]]:
        """The variance that the covariance's jumps take from each axis's jumps up and down, whether
        the row is monotone, and the covariance that the slant carries.

        Where neither the diagonal nor the slant will do, the row keeps a negative rate, as the
        alternative solves another problem.
        """
        size = len(variances)
        spent: list[list] = [[0.0, 0.0] for _ in range(size)]
        if not covariances:
            return spent, jnp.array(True), []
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
        spent = [[jnp.where(monotone, part, 0) for part in both] for both in spent]
        if self.slant is None:
            return spent, monotone, []
        covariance = covariances[axis_pairs(size).index(self.pair)]  # pyright: ignore
        carried = covariance * self.slant.sign
        slanted = ~monotone & (carried > 0)
        for i, needed in zip(self.pair, self.slant.needed, strict=True):
            slanted &= carried * needed <= (1 + 1e-5) * variances[i]
        for i, share in zip(self.pair, self.slant.spent, strict=True):
            spent[i] = [jnp.where(slanted, carried * share, part) for part in spent[i]]
        return spent, monotone | slanted, [jnp.where(slanted, covariance, 0)]


class Stencil(AbstractDiscretisation):
    """The derivatives are the slopes, the curvatures, and two mixed ones for each pair of axes.

    Attributes:
        blend: If corrected, for each axis and way, the share of the added variance to take away.
            With a slant, the last is the share of that.
    """

    chooser: Chooser
    mesh: Mesh
    sites: Cell
    rules: list[_Rule]
    blend: list[Nodal]

    def __init__(self, chooser: Chooser, mesh: Mesh, corrected: bool = False) -> None:
        self.chooser, self.mesh = chooser, mesh
        size, closed = len(mesh.shape), mesh.layout.closed
        unit = np.eye(size, dtype=int)
        offset = lambda steps: tuple(int(step) for step in steps)
        ahead, behind, noisy, slopes, curvatures, inverse = [], [], [], [], [], []
        for axis, states in enumerate(mesh.axis_states()):
            gaps, spread = jnp.diff(states), lambda along, axis=axis: mesh.spread(along, axis)
            if mesh.layout.region.whole[axis] is not None:
                for lengths in (ahead, behind, noisy):
                    lengths.append(spread(jnp.zeros_like(states)))
                for rules in (slopes, curvatures, inverse):
                    rules.append({})
                continue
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
                for way in (1, -1) if inverse[i] and inverse[j] else ():
                    weight = inverse[i][way] * inverse[j][way * sign] / 2
                    first, second = way * unit[i], way * sign * unit[j]
                    rule[offset(first + second)] = weight
                    rule |= {offset(first): -weight, offset(second): -weight}
                mixed.append(rule)
        self.sites = Cell(mesh.states(chooser.problem.state_shape), ahead, behind, noisy, corrected)
        pair = tuple(axis for axis in range(size) if mesh.layout.region.whole[axis] is None)
        # The trial solves only place the grid, and do without the slant. Square-root noises are
        # independent.
        if corrected and len(pair) == 2 and chooser.problem.square_root_noise() is None:
            slant = slant_of(chooser, mesh, pair)
            self.sites = dataclasses.replace(self.sites, slant=slant, pair=pair)  # pyright: ignore
        self.rules = [*slopes, *curvatures, *mixed]
        self.blend = [jnp.zeros_like(ahead[0])] * (
            2 * size * corrected + (self.sites.slant is not None)
        )

    @property
    def terms(self) -> int:
        return len(self.rules) + len(self.blend)

    @property
    def may_cycle(self) -> Array | bool:
        return bool(self.blend) and jnp.any(jnp.stack(self.blend) > 0)

    def blended(self, values: Nodal, sharpness: Scalar) -> "Stencil":
        if not self.blend:
            return self
        blend = []
        for here, there in jax.lax.stop_gradient(self._curvatures(values)):
            size = jnp.maximum(jnp.abs(here), jnp.abs(there)) + jnp.finfo(here.dtype).tiny
            here, there = here / size, there / size
            # Van Albada's limiter.
            agreement = 2 * here * there / jnp.maximum(here**2 + there**2, 1)
            blend.append(sharpness * jnp.maximum(agreement, 0))
        for gap, size in jax.lax.stop_gradient(self._slanted(values)):
            apart = 2 * gap / (size + jnp.finfo(size.dtype).tiny)
            blend.append(sharpness * jnp.maximum(1 - apart**2, 0))
        return eqx.tree_at(lambda stencil: stencil.blend, self, computed_once(blend))

    def monotone(self) -> "Stencil":
        if self.sites.slant is not None:
            return self
        return eqx.tree_at(lambda stencil: stencil.blend, self, [])

    def derivatives(self, values: Nodal) -> list[Nodal]:
        return self._apply(self.rules, values) + self._beyond_bands(values)

    def _beyond_bands(self, values: Nodal) -> list[Nodal]:
        """The derivatives that reach past the nearest neighbours."""
        pairs = zip(self.blend, self._curvatures(values) if self.blend else [], strict=False)
        slanted = [(1 - self.blend[-1]) * gap for gap, _ in self._slanted(values)]
        return [share * (a + b) / 2 for share, (a, b) in pairs] + slanted

    def _slanted(self, values: Nodal) -> list[tuple[Nodal, Nodal]]:
        """The slant's mixed derivative less the diagonal's, and the size of the terms in it."""
        size, slant, pair = len(self.mesh.shape), self.sites.slant, self.sites.pair
        if slant is None:
            return []
        first = 2 * size + 2 * axis_pairs(size).index(pair)  # pyright: ignore
        rules = [*self.rules[first : first + 2], *(self.rules[size + axis] for axis in pair)]
        rising, falling, *curvatures = self._apply(rules, values)
        diagonal = jnp.where(slant.sign < 0, falling, rising)
        bends = sum(a * jnp.abs(b) for a, b in zip(slant.spent, curvatures, strict=True)) / 2
        return [(slant.mixed(values, curvatures) - diagonal, jnp.abs(diagonal) + bends)]

    def _apply(self, rules: list[_Rule], values: Nodal) -> list[Nodal]:
        table = values.reshape(self.mesh.shape)
        offsets = sorted({offset for rule in rules for offset in rule})
        differences = {offset: shifted(table, offset).ravel() - values for offset in offsets}
        zeros = jnp.zeros_like(values)
        return [sum((w * differences[o] for o, w in rule.items()), zeros) for rule in rules]

    def _curvatures(self, values: Nodal) -> list[tuple[Nodal, Nodal]]:
        """For each axis and way, the curvature at each node and at its neighbour."""
        size, pairs = len(self.mesh.shape), []
        for axis, bends in enumerate(self._apply(self.rules[size : 2 * size], values)):
            if self.mesh.layout.region.whole[axis] is not None:
                pairs += [(bends, bends)] * 2
                continue
            table, count = computed_once(bends).reshape(self.mesh.shape), self.mesh.shape[axis]
            part = lambda table, *ends, axis=axis: jax.lax.slice_in_dim(table, *ends, axis=axis)
            # An end node has no curvature of its own, and borrows one from further in.
            first, last = part(table, 2, 3), part(table, -3, -2)
            padded = jnp.concatenate([first, first, part(table, 1, -1), last, last], axis)
            behind, here, ahead = (part(padded, k, k + count).ravel() for k in range(3))
            pairs += [(here, ahead), (here, behind)]
        return pairs

    def _flow_beyond_bands(self, rows: Rows, values: Nodal) -> Nodal:
        pairs = zip(rows.coefficients[len(self.rules) :], self._beyond_bands(values), strict=False)
        return sum((a * b for a, b in pairs), jnp.zeros_like(values))

    def correction(self, rows: Rows, values: Nodal) -> Nodal:
        """What correcting the monotone scheme would add to the flow."""
        flow = self.blended(values, jnp.ones((), values.dtype))._flow_beyond_bands(rows, values)
        return flow - sum(rows.coefficients[-1] * gap for gap, _ in self._slanted(values))

    def outward(self) -> list[Nodal]:
        return [
            (ahead == 0).astype(ahead.dtype) - (behind == 0)
            for ahead, behind in zip(self.sites.ahead, self.sites.behind, strict=True)
        ]

    def bands(self, rows: Rows, rate: Scalar) -> tuple[Bands, Array | None]:
        """The rows between neighbours, and the rates of the jumps that they leave out."""
        rates: _Rule = {}
        for coefficient, rule in zip(rows.coefficients, self.rules, strict=False):
            for offset, weight in rule.items():
                rates[offset] = rates.get(offset, 0) + coefficient * weight
        shape, far, diagonal = self.mesh.shape, None, rate + jnp.zeros_like(rows.sizes)
        if rows.landings is not None:
            index, far = rows.landings
            if not rates and len(shape) <= 2:
                here = jnp.unravel_index(jnp.arange(len(index))[:, None], shape)
                moves = jnp.stack(jnp.unravel_index(index, shape), -1) - jnp.stack(here, -1)
                unit = np.eye(len(shape), dtype=int)
                for offset in np.concatenate([unit, -unit]):
                    near = jnp.all(moves == offset, -1)
                    rates[tuple(offset.tolist())] = jnp.sum(far, 1, where=near)
                    far = jnp.where(near, 0, far)
            diagonal += far.sum(1)
        bands = {offset: -jump for offset, jump in rates.items()}
        bands[(0,) * len(shape)] = diagonal + sum(rates.values())
        return {offset: band.reshape(shape) for offset, band in bands.items()}, far

    def solve_linear(
        self, rows: Rows, rate: Scalar, target: Nodal, rough: bool = False, transpose: bool = False
    ) -> Nodal:
        """The bands are solved directly. Far jumps, the slant and the correction are iterated."""
        (bands, far), shape = self.bands(rows, rate), self.mesh.shape
        sums = (rate + (jnp.zeros_like(target) if far is None else far.sum(1))).reshape(shape)
        iterating = self.may_cycle if far is None else self.may_cycle | jnp.any(far != 0)
        if self.sites.slant is not None:
            iterating |= jnp.any(rows.coefficients[-1] != 0)

        def rest(values: Nodal) -> Nodal:
            flow = self._flow_beyond_bands(rows, values)
            if rows.landings is not None and far is not None:
                flow += jnp.sum(far * values[rows.landings[0]], 1)
            return flow

        def solve(target: Nodal, transpose: bool) -> Nodal:
            invert = factorised(bands, sums, transpose)
            direct = lambda right: invert(right.reshape(shape)).ravel()
            first, digits = direct(target), 1e-5 if rough else 1e-11
            if iterating is False:
                return first
            more = (lambda x: jax.linear_transpose(rest, x)(x)[0]) if transpose else rest
            sizes = 1 / rows.sizes if transpose else rows.sizes
            iterate = lambda: solve_near_identity(lambda x: direct(more(x)), first, sizes, digits)
            # Under `vmap`, a choice for each member would run both branches for all.
            return jax.lax.cond(eqxi.unvmap_any(iterating), iterate, lambda: first)

        if rough:
            return solve(target, transpose)
        return jax.lax.custom_linear_solve(
            lambda values: product(bands, values.reshape(shape)).ravel() - rest(values),
            target,
            lambda _, right: solve(right, False),
            lambda _, right: solve(right, True),
        )

    def is_blocked(self, solved: Solved) -> Bool[Array, " nodes"]:
        """Where no control is allowed, or where none can keep the state within a limit."""
        chooser, states = self.chooser, self.sites.state
        blocked = jax.vmap(chooser.is_stuck)(states)
        if not watches_limits(chooser.problem):
            return blocked
        motion = lambda state, control: jnp.stack(dynamics(chooser.problem, state, control)[0])
        steers = jax.vmap(lambda x: chooser.steers(lambda u: motion(x, u), x))(states)
        variances = jax.vmap(lambda x, u: dynamics(chooser.problem, x, u)[1])(
            states, solved.controls
        )

        def tried(state: State) -> tuple[list, list]:
            low, high = chooser.window(state)
            under = lambda share: dynamics(chooser.problem, state, low + share * (high - low))[:2]
            return jax.vmap(under)(jnp.linspace(0, 1, 3, dtype=low.dtype))

        closed = self.mesh.layout.closed
        for axis, side in enumerate(self.outward()):
            drift, gap = (
                solved.rows.coefficients[axis],
                self.sites.ahead[axis] + self.sites.behind[axis],
            )
            # A least consumption of 1e-6, say, is there to keep a logarithm finite, and no more.
            slight = 1e-3 * jnp.mean(jnp.abs(drift), where=self.mesh.wanted())
            leaving = (side * drift > slight) & (variances[axis] <= jnp.abs(drift) * gap)
            leaving &= steers[:, axis]
            if chooser.moves_noise:
                # Nor may the control buy an inward drift with noise, for the limit to reflect.
                drifts, others = (each[axis] for each in jax.vmap(tried)(states))
                noise, least = jnp.sqrt(variances[axis]), others.min(1, keepdims=True)
                bought = noise - jnp.sqrt(least[:, 0]) > 1e-3 * noise.mean(where=self.mesh.wanted())
                leaving |= bought & jnp.all((side[:, None] * drifts > slight) | (others > least), 1)
            blocked |= leaving & jnp.where(side < 0, *closed[:, axis])
        return blocked

    def cut_off(self, solved: Solved, values: Nodal, rate: Scalar) -> Array:
        """For each end of each axis, a source as large as what cutting the grid there leaves out.

        That is about one jump's worth of value for each visit to the end, and all of it for a
        state that stays near. A policy that is hemmed in need not touch the end itself.
        """
        layout, size, sources = self.mesh.layout, len(self.mesh.shape), []
        bends = self._apply(self.rules[size : 2 * size], values)
        outskirts = 0.8 * layout.ends + 0.2 * layout.region.box_coordinates(layout.region.wanted)
        jumps = None
        if solved.rows.landings is not None:
            jumps = jax.vmap(lambda *at: possible_jumps(self.chooser.problem, *at))(
                self.sites.state, solved.controls
            )
        for axis, side in enumerate(self.outward()):
            nodes, jump = (
                self.mesh.axes[axis].nodes,
                solved.rows.coefficients[size + axis] * bends[axis],
            )
            near = jnp.stack(
                [
                    self.mesh.spread(nodes <= jnp.maximum(outskirts[0, axis], nodes[1]), axis),
                    self.mesh.spread(nodes >= jnp.minimum(outskirts[1, axis], nodes[-2]), axis),
                ]
            )
            at_end = side == jnp.array([[-1], [1]])
            missing = near * rate * jnp.abs(values) + at_end * jnp.abs(jump)
            if layout.region.whole[axis] is not None:
                missing = jnp.zeros_like(missing)
            if jumps is not None:
                landed = jumps.states.reshape(*jumps.rates.shape, -1)[..., axis]
                states = self.mesh.axis_states()[axis]
                beyond = jnp.stack([landed < states[0], landed > states[-1]])
                missing += jnp.sum(beyond * jumps.rates, -1) * solved.rows.sizes
            sources.append(jnp.where(layout.closed[:, axis, None], 0, missing))
        return jnp.stack(sources, 1)


def _between(first: Array | float, middle: Array, last: Array | float) -> Array:
    ends = [jnp.asarray(end, middle.dtype)[None] for end in (first, last)]
    return jnp.concatenate([ends[0], middle, ends[1]])
