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
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._banded import solve_banded, transposed
from ..._numerics._implicit import without_gradient
from .._solution import Scalar
from ._discretisation import Equation, Nodal, Solved, iterate_policies, unsolved
from ._hamiltonian import Chooser
from ._interpolation import CubicAxis, Mesh, cubic_mesh
from ._region import Box, Region
from ._spacing import Layout
from ._stencil import Stencil

# By the number of axes. The pilot only places the grid, so it must cost a small part of the solve.
MOST_PILOT_NODES = {1: 256, 2: 48, 3: 16}
# Enough to widen the margin to its limit, and then to crowd the nodes.
_MOST_PASSES = 8


class Pilot(eqx.Module):
    """The last coarse solution, and the grid and search that it recommends.

    Attributes:
        leaked: About how much of each node's value is owed to cutting off the grid, or the search.
        exhausted: Whether the grid or the search was still too narrow at its widest.
    """

    mesh: Mesh
    solved: Solved
    level: Scalar
    leaked: Nodal
    layout: Layout
    widening: Scalar
    passes: Int[Array, ""]
    exhausted: Bool[Array, ""]

    def on(self, mesh: Mesh) -> tuple[Nodal, Nodal]:
        """The values, less the level, and the leakage, at another grid's nodes."""
        return self.mesh.resample(self.solved.values, mesh), self.carry_over(self.leaked, mesh)

    def carry_over(self, leaked: Nodal, mesh: Mesh) -> Nodal:
        """A leakage at another grid's nodes, whose large cells must not inflate it."""
        worst = jnp.max(jnp.where(self.mesh.wanted(), leaked, 0))
        moved = jnp.abs(self.mesh.resample(leaked, mesh))
        return jnp.where(mesh.wanted(), jnp.minimum(moved, worst), moved)


def run_pilot(
    chooser: Chooser,
    region: Region,
    rate: Scalar,
    payout_rate: Scalar | None,
    shape: tuple[int, ...],
    leak: Scalar,
) -> Pilot:
    """Solve until the cut-off ends carry less than the share `leak` of the value.

    A horizon is stood in for by a random one, which comes at `payout_rate`.
    """
    live_region = region
    chooser, region, rate, payout_rate, leak = without_gradient(
        (chooser, region, rate, payout_rate, leak)
    )
    problem, dtype = chooser.problem, region.wanted.dtype
    frame = _frame(region)
    curved = jnp.zeros(len(shape), bool) if region.logarithmic is None else region.logarithmic
    width = frame[1] - frame[0]
    first_margin = 2 * jnp.maximum(width, jnp.abs(frame).max(0)) if len(shape) == 1 else width / 2
    first_margin = jnp.where(curved, 4, first_margin)
    growth = 8 if len(shape) == 1 else 3
    precise = dtype == jnp.float64
    widest = jnp.where(curved, 48 if precise else 8, first_margin * (8**5 if precise else 8**2))
    outward = jnp.array([[-1], [1]], dtype)
    rate = rate if payout_rate is None else rate + payout_rate

    def one_pass(carry: tuple[Pilot, Array]) -> tuple[Pilot, Array]:
        last, layout = carry[0], carry[0].layout
        search = dataclasses.replace(chooser, widening=last.widening)  # pyright: ignore
        stencil = Stencil(search, cubic_mesh(layout, shape))
        states, wanted = stencil.sites.state, stencil.mesh.wanted()
        source = -rate * last.level
        if payout_rate is not None:
            source += payout_rate * jax.vmap(problem.terminal_reward)(states)
        guess = last.mesh.resample(last.solved.values, stencil.mesh)
        solved = iterate_policies(Equation(stencil, rate, source, last.level), guess, 60, 1e-4)
        finite = jnp.isfinite(solved.values).all()
        solved = jax.tree.map(lambda x: jnp.where(finite, x, jnp.zeros_like(x)), solved)

        near = solved.values - solved.values[central_node(stencil.mesh, layout.centre)]
        sources = stencil.cut_off(solved.coefficients, near, rate)
        held = jax.vmap(search.is_cramped)(states, solved.controls)
        forgone = held * rate * jnp.abs(near)
        source = sources.sum((0, 1)) + forgone
        leaked, soon, eventually = _trace(stencil, solved, rate, source, wanted)
        centre, scale = _crowd(stencil.mesh, eventually, frame, curved)
        level = last.level + solved.values[central_node(stencil.mesh, centre)]
        values = solved.values - (level - last.level)

        sizes = jnp.abs(level + values) + stencil.typical(values, level)
        lost = jnp.sum(sources * soon, -1)
        failing = finite & jnp.any(wanted & (leaked > leak * sizes))
        notable = jnp.sum(source * soon) / 100
        leaking = failing & (lost > notable)
        margin = outward * (layout.reach - frame)
        growing = leaking & (margin < 0.99 * widest)
        margin = jnp.where(
            growing, jnp.minimum(margin * jnp.where(curved, 2, growth), widest), margin
        )
        margin = jnp.where(finite, margin, margin / 5)
        cramped = (failing & (jnp.sum(forgone * soon) > notable)) | (
            finite & jnp.any(wanted & held)
        )
        loosening = cramped & (last.widening < 1e4)
        scale = jnp.where(curved, margin.max(0) / 3, scale)
        moved = jnp.any((scale < layout.scale / 8) & ~curved)
        again = (growing.any() | loosening | moved | ~finite) & (last.passes + 1 < _MOST_PASSES)
        reach = jnp.where(again, frame + outward * margin, layout.reach)
        following = Pilot(
            stencil.mesh,
            dataclasses.replace(solved, values=values),  # pyright: ignore
            level,
            leaked,
            Layout(region, reach, centre, scale),
            jnp.where(loosening & again, 16 * last.widening + 4, last.widening),
            last.passes + 1,
            leaking.any() | cramped,
        )
        return following, again

    layout = Layout(region, frame + outward * first_margin, frame.mean(0), width / 2)
    mesh = Mesh(layout, tuple(CubicAxis(jnp.asarray(np.arange(n), dtype)) for n in shape))
    zeros, zero = jnp.zeros(math.prod(shape), dtype), jnp.zeros((), dtype)
    nothing = unsolved(zeros, problem.control_shape, len(shape) * (len(shape) + 1))
    start = Pilot(mesh, nothing, zero, zeros, layout, zero, jnp.array(0), jnp.array(False))
    pilot, _ = jax.lax.while_loop(lambda carry: carry[1], one_pass, (start, jnp.array(True)))
    # A limit that is a parameter moves the grid's end with it.
    return eqx.tree_at(lambda pilot: pilot.layout.region, pilot, live_region)


def central_node(mesh: Mesh, centre: Float[Array, " axes"]) -> Int[Array, ""]:
    index: Any = 0
    for axis, place in zip(mesh.axes, centre, strict=True):
        index = index * axis.nodes.size + jnp.argmin(jnp.abs(axis.nodes - place))
    return index


def leakage(
    stencil: Stencil, horizon: Scalar, solved: Solved, rate: Scalar, carried: Nodal
) -> Nodal:
    """`Pilot.leaked` for one time step, given the source `carried` from the step before."""
    stencil, horizon, solved, rate = without_gradient((stencil, horizon, solved, rate))
    pace = (stencil.chooser.problem.discount_rate + 1 / horizon).astype(rate.dtype)
    held = jax.vmap(stencil.chooser.is_cramped)(stencil.sites.state, solved.controls)
    source = stencil.cut_off(solved.coefficients, solved.values, pace).sum((0, 1))
    source += held * pace * jnp.abs(solved.values) + carried
    return jnp.abs(stencil.solve_linear(solved.coefficients, rate, source))


def _trace(
    stencil: Stencil, solved: Solved, rate: Scalar, source: Nodal, wanted: Array
) -> Float[Array, "3 nodes"]:
    """The leakage, and where a state from the wanted region spends its time: soon, and later."""
    bands = stencil.bands(solved.coefficients, rate)
    patient = stencil.bands(solved.coefficients, rate / 20)
    systems = jax.tree.map(lambda *x: jnp.stack(x), bands, transposed(bands), transposed(patient))
    targets = jnp.stack([source, wanted, wanted]).reshape(3, *stencil.mesh.shape)
    return jnp.abs(jax.vmap(solve_banded)(systems, targets).reshape(3, -1))


def _frame(region: Region) -> Box:
    """The wanted coordinates, rounded outwards.

    A small change in a parameter then leaves the grid as it is, so that gradients agree with
    finite differences. The odd offsets keep the rounding's steps away from round numbers.
    """
    low, high = region.box_coordinates(region.wanted)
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
