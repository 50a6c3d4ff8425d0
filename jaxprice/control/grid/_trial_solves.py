"""Chooses the grid, by solving the problem on coarse ones.

Each pass finds where the controlled state spends its time, and how much of the value hangs on
each place where the grid is cut off. The next pass crowds its nodes in the first, and moves the
second further out.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._banded import solve_banded, transposed
from ..._numerics._implicit import without_gradient
from .._accuracy import relative_error
from .._model import gives, watches_limits
from .._solution import Scalar
from .._time import ProblemAt
from ._discretisation import Equation, Nodal, Solved, iterate_policies, unsolved
from ._hamiltonian import Chooser
from ._interpolation import Mesh, cubic_mesh, with_whole
from ._region import Box, Region
from ._spacing import Layout
from ._stencil import Stencil

# By the number of axes. The pilot only places the grid, so it must cost a small part of the solve.
MOST_PILOT_NODES = {1: 256, 2: 48, 3: 16}
# Enough to widen the margin to its limit, and then to crowd the nodes.
_MOST_PASSES = 8
# A control that still gains from a window this many times wider is taken to be unbounded.
MOST_WIDENING = 1e4
# A finite horizon's pilot ends at random, at this many times the horizon's inverse.
_PAYOUT = 2.0
# Shares of the horizon. Their gaps are uneven, so that they do not all fall in one season.
_TIMES = (0.97, 0.04, 0.71, 0.22, 0.43)


class Pilot(eqx.Module):
    """The last coarse solution, and the grid and search that it recommends.

    Attributes:
        leaked: About how much of each node's value is owed to cutting off the grid, or the search.
        exhausted: Whether the grid or the search was still too narrow at its widest.
        blocked: The share of the value that is owed to states where no control is feasible.
    """

    mesh: Mesh
    solved: Solved
    level: Scalar
    leaked: Nodal
    layout: Layout
    widening: Scalar
    passes: Int[Array, ""]
    exhausted: Bool[Array, ""]
    blocked: Scalar

    def on(self, mesh: Mesh) -> tuple[Nodal, Nodal]:
        """The values, less the level, and the leakage, at another grid's nodes."""
        return self.mesh.resample(self.solved.values, mesh), carry_over(
            self.mesh, self.leaked, mesh
        )


def carry_over(source: Mesh, leaked: Nodal, target: Mesh) -> Nodal:
    """A leakage at another grid's nodes, whose large cells must not inflate it."""
    worst = jnp.max(jnp.where(source.wanted(), jnp.abs(leaked), 0))
    moved = jnp.abs(source.resample(leaked, target))
    return jnp.where(target.wanted(), jnp.minimum(moved, worst), moved)


def run_pilot(
    chooser: Chooser,
    region: Region,
    rate: Scalar,
    horizon: Scalar | None,
    shape: tuple[int, ...],
    leak: Scalar,
) -> Pilot:
    """Solve until the cut-off ends carry less than the share `leak` of the value.

    A horizon is stood in for by a random one, and a problem that changes with
    time is frozen at another time in each pass.
    """
    live_region = region
    chooser, region, rate, horizon, leak = without_gradient((chooser, region, rate, horizon, leak))
    shape, whole = with_whole(region, shape), region.is_whole
    payout_rate = None if horizon is None else _PAYOUT / horizon
    timed = isinstance(chooser.problem, ProblemAt)
    problem, dtype = chooser.problem, region.wanted.dtype
    frame = _frame(region)
    curved = jnp.zeros(len(shape), bool) if region.logarithmic is None else region.logarithmic
    width = frame[1] - frame[0]
    first_margin = (
        2 * jnp.maximum(width, jnp.abs(frame).max(0)) if (~whole).sum() == 1 else width / 2
    )
    first_margin = jnp.where(curved, 4, first_margin)
    growth = 8 if (~whole).sum() == 1 else 3
    precise = dtype == jnp.float64
    widest = jnp.where(curved, 48 if precise else 8, first_margin * (8**5 if precise else 8**2))
    outward = jnp.array([[-1], [1]], dtype)
    rate = rate if payout_rate is None else rate + payout_rate

    stopping = gives(problem, "stopping_reward")
    # The edge of a stopping region moves by one node a step.
    most_steps = max(60, max(shape) * stopping)

    def one_pass(carry: tuple[Pilot, Array]) -> tuple[Pilot, Array]:
        last, layout = carry[0], carry[0].layout
        search = dataclasses.replace(chooser, widening=last.widening)  # pyright: ignore
        if timed and horizon is not None:
            search = search.at(horizon * jnp.array(_TIMES, dtype)[last.passes % len(_TIMES)])
        stencil = Stencil(search, cubic_mesh(layout, shape))
        states, wanted = stencil.sites.state, stencil.mesh.wanted()
        source = -rate * last.level
        if payout_rate is not None:
            source += payout_rate * terminal_values(search.problem, states)
        guess = last.mesh.resample(last.solved.values, stencil.mesh)
        solved = iterate_policies(
            Equation(stencil, rate, source, last.level), guess, most_steps, 1e-4
        )
        finite = jnp.isfinite(solved.values).all()
        solved = jax.tree.map(lambda x: jnp.where(finite, x, jnp.zeros_like(x)), solved)

        near = solved.values - solved.values[central_node(stencil.mesh, layout.centre)]
        sources = stencil.cut_off(solved, near, rate)
        held = jax.vmap(search.is_cramped)(states, solved.controls)
        forgone = held * rate * jnp.abs(near)
        source = sources.sum((0, 1)) + forgone
        sources_of = [source]
        if watches_limits(problem) or gives(problem, "feasible_controls"):
            sources_of.append(stencil.is_blocked(solved) * rate * solved.rows.sizes)
        soon, eventually, leaked, *owed = _trace(stencil, solved, rate, sources_of, wanted)
        centre, scale = _crowd(stencil.mesh, eventually, frame, curved)
        level = last.level + solved.values[central_node(stencil.mesh, centre)]
        values = solved.values - (level - last.level)

        sizes = jnp.abs(level + values) + stencil.typical(values, level)
        lost = jnp.sum(sources * soon, -1)
        failing = finite & jnp.any(wanted & (leaked > leak * sizes))
        notable = jnp.sum(source * soon) / 100
        leaking = failing & (lost > notable)
        margin = outward * (layout.reach - frame)
        growing = leaking & (margin < 0.99 * widest) & ~whole
        margin = jnp.where(
            growing, jnp.minimum(margin * jnp.where(curved, 2, growth), widest), margin
        )
        margin = jnp.where(finite | whole, margin, margin / 5)
        cramped = (failing & (jnp.sum(forgone * soon) > notable)) | (
            finite & jnp.any(wanted & held)
        )
        loosening = cramped & (last.widening < MOST_WIDENING)
        scale = jnp.where(curved, margin.max(0) / 3, scale)
        if horizon is not None or stopping:
            # A payoff's corners lie among the wanted states, and seldom far below the top.
            centre = jnp.where(curved, jnp.maximum(centre, frame[1] - 1), centre)
            scale = jnp.where(curved, jnp.minimum(scale, jnp.minimum(width / 2, 1)), scale)
        moved = jnp.any((scale < layout.scale / 8) & ~curved & ~whole)
        again = (
            growing.any() | loosening | moved | ~finite | (timed & (last.passes + 1 < len(_TIMES)))
        )
        again &= last.passes + 1 < _MOST_PASSES + timed * len(_TIMES)
        reach = jnp.where(again & ~whole, frame + outward * margin, layout.reach)
        following = Pilot(
            stencil.mesh,
            dataclasses.replace(solved, values=values),  # pyright: ignore
            level,
            leaked,
            Layout(region, reach, centre, scale),
            jnp.where(loosening & again, 16 * last.widening + 4, last.widening),
            last.passes + 1,
            (leaking & ~whole).any() | cramped,
            relative_error(owed[0], level + values, wanted) if owed else last.blocked,
        )
        return following, again

    reach = frame + outward * first_margin
    for axis, values in enumerate(region.whole):
        if values is not None:
            first = values.first(region.wanted[0, axis], region.limits[0, axis])
            reach = reach.at[:, axis].set(first + jnp.array([0, values.levels - 1], dtype))
    layout = Layout(region, reach, frame.mean(0), width / 2)
    mesh = cubic_mesh(layout, shape)
    zeros, zero = jnp.zeros(math.prod(shape), dtype), jnp.zeros((), dtype)
    nothing = unsolved(Stencil(chooser, mesh), zeros)
    start = Pilot(mesh, nothing, zero, zeros, layout, zero, jnp.array(0), jnp.array(False), zero)
    pilot, _ = jax.lax.while_loop(lambda carry: carry[1], one_pass, (start, jnp.array(True)))
    # A limit that is a parameter moves the grid's end with it.
    return eqx.tree_at(lambda pilot: pilot.layout.region, pilot, live_region)


def central_node(mesh: Mesh, centre: Float[Array, " axes"]) -> Int[Array, ""]:
    index: Any = 0
    for axis, place in zip(mesh.axes, centre, strict=True):
        index = index * axis.nodes.size + jnp.argmin(jnp.abs(axis.nodes - place))
    return index


def terminal_values(problem: Any, states: Array) -> Nodal:
    values = jax.vmap(problem.terminal_reward)(states).astype(states.dtype)
    if gives(problem, "stopping_reward"):
        taken = jax.vmap(problem.stopping_reward)(states).astype(states.dtype)
        return jnp.where(taken > values, taken, values)
    return values


def _trace(
    stencil: Stencil, solved: Solved, rate: Scalar, sources: list[Nodal], wanted: Array
) -> list[Nodal]:
    """Where a state from the wanted region spends its time, soon and later; and each source's
    discounted sum along the paths from each node.
    """
    rates, wanted = jnp.stack([rate, rate / 20]), wanted.astype(rate.dtype)
    if solved.rows.landings is not None:
        solve = lambda rate, source: stencil.solve_linear(solved.rows, rate, source, rough=True)
        back = lambda rate: stencil.solve_linear(solved.rows, rate, wanted, True, transpose=True)
        owed = jax.lax.map(lambda source: solve(rate, source), jnp.stack(sources))
        return [*jnp.abs(jax.lax.map(back, rates)), *jnp.abs(owed)]
    bands, patient = (stencil.bands(solved.rows, rate)[0] for rate in rates)
    systems = transposed(bands), transposed(patient), *[bands] * len(sources)
    systems = jax.tree.map(lambda *x: jnp.stack(x), *systems)
    targets = jnp.stack([wanted, wanted, *sources]).reshape(-1, *stencil.mesh.shape)
    return list(jnp.abs(jax.vmap(solve_banded)(systems, targets).reshape(len(targets), -1)))


def _frame(region: Region) -> Box:
    """The wanted coordinates, rounded outwards.

    A small change in a parameter then leaves the grid as it is, so that gradients agree with
    finite differences. The odd offsets keep the rounding's steps away from round numbers.
    """
    low, high = region.box_coordinates(region.wanted)
    high = jnp.where(region.is_whole, jnp.maximum(high, low + 1), high)
    step = 2 ** (jnp.floor(jnp.log2(high - low) + 0.37) - 4)
    return (jnp.stack([jnp.floor(low / step - 0.31), jnp.ceil(high / step - 0.31)]) + 0.31) * step


def _crowd(mesh: Mesh, mass: Nodal, frame: Box, curved: Array) -> tuple[Array, Array]:
    """The median of each coordinate's long-run law, and a scale from its quartiles."""
    table, centres, scales = jnp.abs(mass).reshape(mesh.shape), [], []
    floor = mesh.layout.region.limits[0]
    for index, axis in enumerate(mesh.axes):
        below = jnp.cumsum(table.sum([other for other in range(table.ndim) if other != index]))
        shares = jnp.array([[0.25], [0.5], [0.75]], below.dtype)
        quartiles = axis.nodes[jnp.minimum((below < shares * below[-1]).sum(1), below.size - 1)]
        low, centre, high = jnp.clip(quartiles, *frame[:, index])
        width = frame[1, index] - frame[0, index]
        # With little noise the state comes to rest, but its paths there still need nodes.
        least = jnp.clip(centre - floor[index], 1e-4 * width, width) / 4
        centres.append(jnp.where(curved[index], frame[:, index].mean(), centre))
        scales.append(jnp.maximum(1.5 * (high - low), least))
    return jnp.stack(centres), jnp.stack(scales)
