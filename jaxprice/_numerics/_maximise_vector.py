"""Maximisation over a vector of controls in a box."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, tree_where
from ._implicit import without_gradient
from ._maximise import Objective, nan_to_lowest, newton_step, search
from ._points import even_points

_Vector = Float[Array, " controls"]

# Smooth problems take 2 sweeps or some 20 steps of a climb. The caps end a zigzag along a ridge.
_MOST_SWEEPS = 12
_MOST_CLIMBS = 200
# A smooth peak takes 5 to 11 stencils, and a kink about 30.
_MOST_STENCILS = 60


def search_box(
    objective: Objective,
    args: Any,
    low: _Vector,
    high: _Vector,
    kinks: Sequence[_Vector],
    candidates: int,
) -> _Vector:
    """The best control in a box. No derivative.

    It starts from the best of some points spread through the box. Each sweep is a global search
    along every coordinate, which finds bounds and kinks, and then a Newton step, which follows
    valleys that lie across the coordinates.
    """
    args, low, high, kinks = without_gradient((args, low, high, list(kinks)))
    heights = jax.vmap(lambda control: nan_to_lowest(objective(control, args)))
    spread = jnp.asarray(even_points(2 * candidates * low.size, low.size), low.dtype)
    points = low + (high - low) * spread
    precision = jnp.finfo(low.dtype).eps ** 0.5

    def sweep(carry: tuple[_Vector, Array, Array]) -> tuple[_Vector, Array, Array]:
        before, _, count = carry
        control = along_coordinates(objective, args, before, low, high, kinks, candidates)
        step = newton_step(objective, args, control, [low, high, *kinks])
        shares = jnp.array([0, 1, 1 / 2, 1 / 4, 1 / 16], low.dtype)[:, None]
        trials = jnp.clip(control + shares * jnp.nan_to_num(step), low, high)
        on_trials = heights(jnp.concatenate([trials, before[None]]))
        best = on_trials[:-1].max()
        gaining = best - on_trials[-1] > precision**1.5 * jnp.abs(best)
        moving = jnp.any(jnp.abs(control - before) > 30 * precision * (high - low))
        return trials[jnp.argmax(on_trials[:-1])], gaining & moving, count + 1

    start = (points[jnp.argmax(heights(points))], jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_SWEEPS), sweep, start)[0]


def along_coordinates(
    objective: Objective,
    args: Any,
    start: _Vector,
    low: _Vector,
    high: _Vector,
    kinks: Sequence[_Vector],
    candidates: int,
    *,
    sweeps: int = 1,
    close_peaks: bool = True,
) -> _Vector:
    """A global search along each coordinate in turn. It never differentiates `objective`."""

    def improve(turn: Array, control: _Vector) -> _Vector:
        index = turn % low.size
        replaced = lambda entry: jnp.where(jnp.arange(low.size) == index, entry, control)
        along = lambda entry, args: objective(replaced(entry), args)
        ends = low[index], high[index], [kink[index] for kink in kinks]
        return replaced(search(along, args, *ends, candidates, close_peaks=close_peaks))

    return jax.lax.fori_loop(0, sweeps * low.size, improve, start)


def search_stencils(
    objective: Objective, args: Any, low: _Vector, high: _Vector, candidates: int, guess: _Vector
) -> _Vector:
    """The best control in a box, at about a tenth of the evaluations of `search_box`.

    It climbs from the best of some points spread through the box, and from the best on its faces,
    where a fixed cost makes a peak of its own. `guess` competes with them. A climb fits a quadratic
    to a small stencil and steps to its top, or else falls back on the best point of the stencil.
    It never differentiates `objective`.
    """
    args, low, high, guess = without_gradient((args, low, high, guess))
    size, dtype, eps = low.size, low.dtype, jnp.finfo(low.dtype).eps
    placed = lambda share: jnp.where(share >= 1, high, low + (high - low) * share)
    heights = jax.vmap(lambda share: nan_to_lowest(objective(placed(share), args)))
    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    corners = [a * unit[i] + b * unit[j] for i, j in pairs for a in (1, -1) for b in (1, -1)]
    stencil = jnp.asarray(np.vstack([0 * unit[0], unit, -unit, *corners]), dtype)

    def step(carry: tuple) -> tuple:
        best, highest, trial, radius, count, _ = carry
        centre = jnp.clip(trial, radius, 1 - radius)
        points = jnp.vstack([trial, centre + radius * stencil])
        seen = heights(points)
        middle, up, down = seen[1], seen[2 : 2 + size], seen[2 + size : 2 + 2 * size]
        bend = jnp.diag(up + down - 2 * middle)
        for (i, j), four in zip(pairs, seen[2 + 2 * size :].reshape(-1, 4), strict=True):
            mixed = (four[0] - four[1] - four[2] + four[3]) / 4
            bend = bend.at[i, j].set(mixed).at[j, i].set(mixed)
        reach = jnp.maximum(-centre / radius, -4), jnp.minimum((1 - centre) / radius, 4)
        move = _top_of_quadratic((up - down) / 2, bend, *reach)
        proposal = jnp.where(move <= -centre / radius, 0, jnp.clip(centre + radius * move, 0, 1))
        proposal = jnp.where(move >= (1 - centre) / radius, 1, proposal)
        trusted = (seen[0] >= highest - 4 * eps * jnp.abs(highest)) & jnp.isfinite(move).all()
        best = jnp.where(seen.max() > highest, points[jnp.argmax(seen)], best)
        stride = jnp.abs(proposal - trial).max()
        # A stencil this small, whose top is this near and is no lower than any of its points.
        settled = trusted & (radius < eps**0.17) & (stride < eps**0.33) & (seen[0] >= seen.max())
        radius = jnp.where(
            trusted, jnp.clip(stride / 2, radius / 8, jnp.minimum(2 * radius, 0.125)), radius / 3
        )
        going = ~settled & (radius > eps**0.42) & (count < _MOST_STENCILS)
        return (
            best,
            jnp.maximum(seen.max(), highest),
            jnp.where(trusted, proposal, best),
            radius,
            count + 1,
            going,
        )

    def climbed(start: _Vector, height: Scalar) -> tuple[_Vector, Scalar]:
        first = start, height, start, jnp.asarray(1 / 32, dtype), jnp.array(0), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[-1], step, first)[:2]

    spread = jnp.asarray(np.clip(1.3 * even_points(candidates, size) - 0.15, 0, 1), dtype)
    guessed = jnp.clip(jnp.nan_to_num((guess - low) / (high - low)), 0, 1)
    starts = jnp.vstack([guessed, spread])
    on_face, seen = jnp.any((starts == 0) | (starts == 1), 1), heights(starts)
    chosen = jnp.argmax(jnp.where(jnp.stack([on_face, ~on_face]), seen, -jnp.inf), 1)
    found, height = jax.vmap(climbed)(starts[chosen], seen[chosen])
    return placed(found[jnp.argmax(height)])


def _top_of_quadratic(slope: _Vector, bend: Array, low: _Vector, high: _Vector) -> _Vector:
    """Where slope · x + x · bend · x / 2 is highest in a box, one coordinate at a time."""

    def sweep(_: int, entries: list[Scalar]) -> list[Scalar]:
        entries = list(entries)
        for i in range(slope.size):
            rise = slope[i] + sum(bend[i, j] * x for j, x in enumerate(entries) if j != i)
            top = jnp.where(bend[i, i] < 0, -rise / bend[i, i], 8 * jnp.sign(rise))
            entries[i] = jnp.clip(top, low[i], high[i])
        return entries

    return jnp.stack(jax.lax.fori_loop(0, 12, sweep, list(jnp.zeros_like(slope))))


class _Climber(NamedTuple):
    control: _Vector
    height: Scalar
    slope: _Vector
    stride: Scalar
    moved: Scalar
    steps: Array


def climb(
    objective: Objective,
    args: Any,
    low: _Vector,
    high: _Vector,
    kinks: Sequence[_Vector],
    tolerance: Scalar | float,
) -> _Vector:
    """Projected gradient ascent with Barzilai–Borwein strides. A step stops at any kink.

    It is local, and each step costs one gradient however many controls there are: with 20,
    it is 100 times faster than `search_box`.
    """
    args, low, high, kinks, tolerance = without_gradient((args, low, high, list(kinks), tolerance))
    span, precision = jnp.where(high > low, high - low, 1), jnp.finfo(low.dtype)

    def look(control: _Vector) -> tuple[Scalar, _Vector]:
        """The height, and the uphill slope per span: 0 at a bound or kink that holds."""
        height, up = jax.value_and_grad(objective)(control, args)
        down = up
        if kinks:
            on_kink = jnp.any(jnp.stack(kinks) == control, axis=0)
            nudge = on_kink * 8 * precision.eps * (span + jnp.abs(control))
            up, down = (jax.grad(objective)(control + side * nudge, args) for side in (1, -1))
        up = jnp.where((control < high) & (up > 0), up, 0)
        down = jnp.where((control > low) & (down < 0), down, 0)
        slope = jnp.clip(span * jnp.where(up > -down, up, down), -1e15, 1e15)
        return nan_to_lowest(height), slope

    def step(old: _Climber) -> _Climber:
        floor, ceiling = low, high
        for kink in kinks:
            floor = jnp.where(kink < old.control, jnp.maximum(floor, kink), floor)
            ceiling = jnp.where(kink > old.control, jnp.minimum(ceiling, kink), ceiling)
        control = jnp.clip(old.control + old.stride * span * old.slope, floor, ceiling)
        height, slope = look(control)
        move = (control - old.control) / span
        bend = jnp.sum(move * (old.slope - slope))
        stride = jnp.where(bend > 0, jnp.sum(move * move) / bend, 4 * old.stride)
        # A step that a kink cut short says nothing of how near the top is.
        moved = jnp.max(jnp.abs(old.stride * old.slope))
        uphill = height >= old.height - 16 * precision.eps * jnp.abs(old.height)
        new = _Climber(control, height, slope, stride, moved, old.steps + 1)
        back = old._replace(stride=old.stride / 4, moved=moved, steps=new.steps)
        return tree_where(uphill, new, back)

    start = (low + high) / 2
    height, slope = look(start)
    stride = 0.1 / (jnp.max(jnp.abs(slope)) + precision.tiny**0.5)
    tolerance = jnp.maximum(tolerance, 10 * precision.eps)
    return jax.lax.while_loop(
        lambda climber: (climber.moved > tolerance) & (climber.steps < _MOST_CLIMBS),
        step,
        _Climber(start, height, slope, stride, jnp.ones_like(stride), jnp.zeros((), int)),
    ).control
