"""Chooses the grid of a periodic problem, by solving it on coarse ones.

Each pass follows the controlled state from where the answer is wanted, and finds how much of the
value hangs on each place where the grid is cut off. The next pass moves those places further out.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._numerics._fusion import computed_once
from ..._numerics._implicit import without_gradient
from ..._numerics._splines import SplineAxis, SplineGrid
from .._accuracy import usual_size
from .._integer_axes import WholeAxis
from .._limits import last_finite
from .._model import gives
from .._search import ControlSearch
from .._solution import Scalar
from ._bellman import Bellman, Box, Nodal, outcomes
from ._iteration import Continuation, Solved, System, iterate_policies, recurse, sizes_of

_Axes = Float[Array, " n"]

# Enough to widen a margin a million times.
_MOST_PASSES = 8
_MOST_WIDENING = 1e4


class Extent(eqx.Module):
    """Boxes hold the low ends in their first row and the high ends in their second.

    Attributes:
        margins: How far the grid reaches beyond the wanted region, if the limits let it.
        singular: The axes along which the problem has a pole or a root at the floor, as log wealth
            has. They are laid out in the logarithm of the height above it.
        depths: For those, the least height that the grid holds.
        deepest: The height below which such an axis is smooth, and needs no more nodes.
        grounded: Whether the problem is finite at the floor itself.
    """

    wanted: Box
    limits: Box
    margins: Box
    singular: Bool[Array, " n"]
    depths: _Axes
    deepest: _Axes
    grounded: Bool[Array, " n"]
    whole: tuple[WholeAxis | None, ...] = eqx.field(static=True)

    @property
    def is_whole(self) -> np.ndarray:
        return np.array([axis is not None for axis in self.whole])

    @property
    def widths(self) -> _Axes:
        return self.wanted[1] - self.wanted[0] + self.is_whole

    def ends(self) -> tuple[Box, Bool[Array, "2 n"]]:
        """The grid's ends, and which of them are limits of the state."""
        floor, ceiling = self.limits
        low, high = self.wanted + jnp.array([[-1], [1]]) * self.margins
        resolved = self.grounded & (self.depths <= self.deepest)
        base = jnp.where(self.singular, floor, 0)
        low = jnp.where(self.singular, base + jnp.where(resolved, 0, self.depths), low)
        for axis, whole in enumerate(self.whole):
            if whole is not None:
                first = whole.first(self.wanted[0, axis], floor[axis])
                low, high = low.at[axis].set(first), high.at[axis].set(first + whole.levels - 1)
        closed = jnp.stack([low <= floor, high >= ceiling])
        return computed_once(jnp.where(closed, self.limits, jnp.stack([low, high]))), closed

    def grid(self, shape: tuple[int, ...]) -> SplineGrid:
        (low, high), closed = self.ends()
        centre = jnp.where(self.singular, self.limits[0], self.wanted.mean(0))
        scale = self.widths / (2 if (~self.is_whole).sum() == 1 else 1)
        scale = jnp.where(self.singular, self.depths / jnp.where(closed[0], 1, 16), scale)
        sizes = [
            n if whole is None else whole.levels for n, whole in zip(shape, self.whole, strict=True)
        ]
        axis = lambda i: SplineAxis(
            low[i], high[i], centre[i], scale[i], sizes[i], bool(self.is_whole[i])
        )
        return SplineGrid(tuple(map(axis, range(len(shape)))))

    def marks(self, grid: SplineGrid) -> Bool[Array, " nodes"]:
        """The nodes of the cells that meet the wanted region."""
        marks = jnp.array(True)
        for index, (axis, (low, high)) in enumerate(zip(grid.axes, self.wanted.T, strict=True)):
            nodes = jnp.pad(axis.nodes, 1, mode="edge")
            meets = (nodes[1:-1] >= low) & (nodes[1:-1] <= high)
            meets |= (nodes[2:] > low) & (nodes[:-2] < high) & (not axis.whole)
            marks &= jax.lax.broadcast_in_dim(meets, grid.shape, (index,))
        return marks.ravel()


def first_extent(search: ControlSearch, wanted: Box, whole: tuple[WholeAxis | None, ...]) -> Extent:
    """Take the problem's limits, or find them, and see how it behaves near each floor."""
    problem, dtype, size = search.problem, wanted.dtype, len(whole)
    search, wanted = without_gradient((search, wanted))
    axes, continuous = jnp.arange(size), np.array([axis is None for axis in whole])
    width = wanted[1] - wanted[0]

    def look(axis: Array, place: Scalar) -> Float[Array, "shares n+1"]:
        """The reward and the mean next state at a place on an axis, under a few controls."""
        middle = jnp.where(continuous, wanted.mean(0), jnp.round(wanted.mean(0)))
        state = jnp.where(axes == axis, place, middle).reshape(problem.state_shape)
        low, high = search.window(state)

        def under(share: Scalar) -> Array:
            control = low + share * (high - low)
            points, chances = outcomes(search.problem, state, control, (2, 2, 2))
            reward = jnp.where(search.is_barred(state), jnp.nan, problem.reward(state, control))
            return jnp.append(chances @ points, reward).astype(dtype)

        return jax.vmap(under)(jnp.array([0.37, 0, 1e-3, 0.7, 1], dtype))

    is_finite = lambda axis, place: jnp.isfinite(look(axis, place)).all(1).any()

    def limit(axis: Array, end: Scalar, outward: Scalar) -> Scalar:
        far = end + outward * 30 * (width[axis] + jnp.abs(end))
        edge = last_finite(lambda place: is_finite(axis, place), end, far)
        edge = jnp.where(jnp.abs(edge) < 1e-9 * width[axis], 0, edge)
        at_far, at_zero = jax.vmap(is_finite, (None, 0))(axis, jnp.stack([far, 0 * far]))
        edge = jnp.where(at_far, outward * jnp.inf, edge)
        # A pole, as in −1 / wealth, has finite values beyond it.
        return jnp.where(~at_zero & (outward * end <= 0) & (outward * edge > 0), 0, edge)

    if gives(problem, "state_limits"):
        ends = as_box(problem.state_limits())
        limits = jnp.stack([jnp.broadcast_to(end, problem.state_shape).ravel() for end in ends])
    else:
        outward = jnp.array([-1, 1], dtype)
        limits = jax.vmap(jax.vmap(limit, (0, 0, None)), (None, 0, 0))(axes, wanted, outward)
        limits = jnp.where(continuous, limits, outward[:, None] * jnp.inf)
    limits = computed_once(limits.astype(dtype))
    floor, ceiling = jax.lax.stop_gradient(limits)
    wanted = jnp.clip(wanted, floor, ceiling)

    # Down each decade of height a smooth function changes ten times less, a root about three times
    # less, and a logarithm as much as before.
    base = jnp.where(jnp.isfinite(floor), floor, wanted[0])
    decades = 10.0 ** -np.arange(2, 15 if dtype == jnp.float64 else 7)
    heights = (wanted[1] - base)[:, None] * jnp.asarray(np.append(decades, 0), dtype)
    seen = computed_once(jax.vmap(jax.vmap(look, (None, 0)))(axes, base[:, None] + heights))
    changes = jnp.abs(jnp.diff(seen[:, :-1, 0], axis=1))
    steep = (changes[:, 1:] > 0.17 * changes[:, :-1]) & (changes[:, 1:] > 1e-4 * changes[:, :1])
    steep &= changes[:, 1:] > 100 * jnp.finfo(dtype).eps * jnp.abs(seen[:, :1, 0])
    count = jnp.cumprod(steep.any(-1), 1).sum(1)
    singular = jnp.isfinite(floor) & continuous & (count > 0)
    deepest, grounded = heights[axes, count + 1], jnp.isfinite(seen[:, -1]).all(-1).any(-1)
    raised = singular & ~grounded & (wanted[0] <= floor)
    wanted = wanted.at[0].set(jnp.where(raised, base + 1e-3 * width, wanted[0]))
    depths = jnp.where(wanted[0] > base, (wanted[0] - base) / 16, deepest)
    margins = jnp.stack([width, width]) * (3 if continuous.sum() == 1 else 0.5)
    deepest = jnp.minimum(deepest, depths)
    return computed_once(
        Extent(wanted, limits, margins, singular, depths, deepest, grounded, whole)
    )


class Trial(NamedTuple):
    """The last coarse solution.

    Attributes:
        leaked: The share of the value that is owed to cutting off the grid.
        cramped: The share that is owed to where the search's window holds the control back.
        blocked: The share that is owed to states where no control is feasible.
        exhausted: Whether the grid was still too narrow at its widest.
    """

    extent: Extent
    grid: SplineGrid
    widening: Scalar
    solved: Solved
    leaked: Scalar
    cramped: Scalar
    blocked: Scalar
    exhausted: Bool[Array, ""]


def on_grid(bellman: Bellman, extent: Extent, shape: tuple[int, ...], widening: Scalar) -> Bellman:
    return dataclasses.replace(bellman, grid=extent.grid(shape), widening=widening)  # pyright: ignore


def resampled(solved: Solved, source: SplineGrid, target: SplineGrid) -> Nodal:
    return source.evaluate(source.fit(solved.values, solved.sharp), target.nodes())


def guess_from(
    solved: Solved, source: SplineGrid, target: SplineGrid
) -> tuple[Scalar, Nodal, Array]:
    """The level, the values and the controls at another grid's nodes, roughly."""
    found = solved.found[0]
    controls = jnp.zeros((target.size, *found.shape[1:]), found.dtype)
    if found.ndim > 1:
        moved = lambda control: source.evaluate(source.fit(control, False), target.nodes())
        controls = jax.vmap(moved, 1, 1)(found)
    return solved.level, resampled(solved, source, target), controls


def run_trials(
    bellman: Bellman, extent: Extent, periods: int | None, max_steps: int, goal: Scalar
) -> Trial:
    """Solve on `bellman`'s size of grid until its ends carry less than the share `goal`."""
    bellman, extent, goal = without_gradient((bellman, extent, goal))
    shape, dtype = bellman.grid.shape, extent.wanted.dtype
    growth = 8 if (~extent.is_whole).sum() == 1 else 3

    def one_pass(carry: tuple[Trial, Extent, Scalar, Array, Array]) -> tuple:
        last, extent, widening, count, _ = carry
        now = on_grid(bellman, extent, shape, widening)
        wanted = extent.marks(now.grid)
        if periods is None:
            guess = guess_from(last.solved, last.grid, now.grid)
            guess = jax.tree.map(
                lambda part: jnp.where(jnp.isfinite(guess[1]).all(), part, 0), guess
            )
            solved = iterate_policies(now, wanted, guess, False, max_steps, 1e-4)
        else:
            solved = recurse(now, wanted, periods)
        leaks, cramped, blocked = _audit(now, extent, solved, wanted, periods)
        leaking = (leaks.sum() > goal) & (leaks > leaks.sum() / 100) & ~extent.is_whole
        deepened = extent.singular & leaking[0]
        depths = jnp.where(
            deepened, jnp.maximum(extent.depths / growth**3, extent.deepest), extent.depths
        )
        margins = jnp.where(leaking, growth * extent.margins, extent.margins)
        # An overflow far out says that the margin is already too wide.
        finite = jnp.isfinite(solved.values).all()
        margins = jnp.where(finite, margins, margins / 5)
        following = dataclasses.replace(extent, margins=margins, depths=depths)  # pyright: ignore
        loosening = (cramped > goal) & (widening < _MOST_WIDENING)
        again = (leaking.any() | loosening | ~finite) & (count + 1 < _MOST_PASSES)
        trial = Trial(
            extent, now.grid, widening, solved, leaks.sum(), cramped, blocked, leaking.any()
        )
        return trial, following, jnp.where(loosening, 16 * widening + 4, widening), count + 1, again

    zero, no, nodes = jnp.zeros((), dtype), jnp.array(False), bellman.grid.size
    controls = jnp.zeros((periods or 1, nodes, *bellman.problem.control_shape), dtype)
    coefficients = jnp.zeros(bellman.grid.coefficients, dtype)
    continuation = Continuation(
        jnp.zeros(periods or 1, dtype), jnp.tile(coefficients, (periods or 1, 1)), periods is None
    )
    hopeless = jnp.zeros(controls.shape[:2], bool)
    nothing = Solved(
        continuation,
        zero,
        jnp.zeros(nodes, dtype),
        controls,
        controls,
        hopeless,
        no,
        no,
        jnp.array(0),
    )
    start = Trial(extent, bellman.grid, zero, nothing, zero, zero, zero, no)
    start = start, extent, zero, jnp.array(0), ~no
    return jax.lax.while_loop(lambda carry: carry[-1], one_pass, start)[0]


def _audit(
    bellman: Bellman, extent: Extent, solved: Solved, wanted: Array, periods: int | None
) -> tuple[Box, Scalar, Scalar]:
    """The shares of the value that are owed to each end, to the window, and to blocked states.

    They are means over the wanted region, of sums over where the state goes from there.
    """
    (ends, closed), nodes, states = extent.ends(), bellman.grid.nodes(), bellman.nodes()
    inside = jnp.all((nodes >= extent.wanted[0]) & (nodes <= extent.wanted[1]), 1)
    wanted = jnp.where(inside.any(), inside, wanted)
    whole_values, sizes = solved.level + solved.values, sizes_of(solved.values, wanted)
    starts = (
        wanted / wanted.sum() / jnp.maximum(jnp.abs(whole_values), usual_size(whole_values, wanted))
    )
    pace = 1 - bellman.discount_factor + (0 if periods is None else 1 / periods)
    shape = bellman.problem.state_shape
    # A policy that is hemmed in need not touch the end itself.
    outskirts = 0.8 * ends + 0.2 * extent.wanted
    low = jnp.where(extent.singular, extent.limits[0] + 2 * extent.depths, outskirts[0])
    near = jnp.stack([nodes <= low, nodes >= outskirts[1]], 1) & ~extent.is_whole

    def owed(now: Bellman, visits: Nodal, controls: Array, hopeless: Array) -> tuple:
        points, chances = jax.vmap(now.outcomes)(states, controls)
        slack = 1e-6 * extent.widths * (closed | ~extent.singular)
        beyond = jnp.stack([points < ends[0] - slack[0], points > ends[1] + slack[1]], 2)
        leaving = pace * near + jnp.sum(chances[..., None, None] * beyond, 1)
        cramped = jax.vmap(now.is_cramped)(states, controls)
        blocked = hopeless | jax.vmap(now.is_stuck)(states)
        if not now.problem._stays_within_limits:
            # A least consumption of 1e-6, say, is there to keep a logarithm finite, and no more.
            broken = lambda x, u: jnp.any(now.steered(x) & (now.excess(x, u) > 1e-5))
            blocked |= jax.vmap(broken)(states, controls)
        if gives(now.problem, "feasible_controls") and not gives(now.problem, "state_limits"):
            # The grid may stop where the feasible controls run out, but noise need not.
            barred = jax.vmap(jax.vmap(now.is_barred))(points.reshape(*chances.shape, *shape))
            blocked = jnp.maximum(blocked, jnp.sum(chances * barred * beyond.any((2, 3)), 1))
        weights = visits * sizes
        leaks = jnp.where(closed, 0, jnp.sum(weights[:, None, None] * leaving, 0))
        return leaks, pace * jnp.sum(weights * cramped), jnp.sum(weights * blocked)

    def system(now: Bellman, controls: Array, following: Array) -> System:
        # A spline's long reach would show visits to ends that the state never nears.
        return System(
            now, now.moves(controls, following, straight=True), False, jnp.zeros_like(wanted)
        )

    followings = solved.continuation.coefficients
    if periods is None:
        visits = system(bellman, solved.controls[0], followings[0]).solve(starts, sizes, 1e-7, True)
        return jax.tree.map(jnp.abs, owed(bellman, visits, solved.controls[0], solved.hopeless[0]))

    def step(visits: Nodal, period: tuple) -> tuple[Nodal, tuple]:
        time, controls, hopeless, following = period
        now = bellman.at(time)
        back = jax.linear_transpose(system(now, controls, following).apply, visits)
        return visits - back(visits)[0], owed(now, visits, controls, hopeless)

    each = jnp.arange(periods), solved.controls, solved.hopeless, followings
    return jax.tree.map(lambda shares: jnp.abs(shares.sum(0)), jax.lax.scan(step, starts, each)[1])
