"""Maximisation over a vector of controls in a box."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, tree_where
from ._fusion import computed_once
from ._implicit import without_gradient
from ._maximise import Objective, nan_to_lowest, newton_step, search
from ._points import even_points

_Vector = Float[Array, " controls"]

# Smooth problems take 2 sweeps or some 20 steps of a climb. The caps end a zigzag along a ridge.
_MOST_SWEEPS = 12
_MOST_CLIMBS = 200
# A smooth peak takes 2 to 6 stencils, and a kink about 30.
LEAST_PATIENCE, FULL_PATIENCE = 2, 60
# Two climbs that come within this share of the box are on one peak.
_SAME_PEAK = 1 / 512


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
    objective: Objective,
    args: Any,
    low: _Vector,
    high: _Vector,
    candidates: int,
    guess: _Vector,
    slack: Scalar | float = 0.0,
    patience: Array | int = FULL_PATIENCE,
) -> _Vector:
    """The best control in a box, at a small part of the evaluations of `search_box`.

    It climbs from the best of some points spread through the box, and from the best on its faces,
    where a fixed cost makes a peak of its own. `guess` competes with them. A climb fits a quadratic
    to a small stencil and steps to its top, or else falls back on the best point of the stencil.
    It never differentiates `objective`.

    Args:
        slack: The height that may be left ungained.
        patience: The most stencils in a climb. A few will do if the search is to be resumed from
            its result. At `LEAST_PATIENCE` there is only one climb.
    """
    args, low, high, guess, slack = without_gradient((args, low, high, guess, slack))
    size, dtype, eps = low.size, low.dtype, jnp.finfo(low.dtype).eps
    placed = lambda share: jnp.where(share >= 1, high, low + (high - low) * share)

    def heights(shares: Array) -> Array:
        controls = computed_once(placed(shares))
        found = jax.vmap(lambda control: nan_to_lowest(objective(control, args)))(controls)
        return computed_once(found)

    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    corners = [sign * (unit[i] + unit[j]) for i, j in pairs for sign in (1, -1)]
    stencil = jnp.asarray(np.vstack([0 * unit[0], unit, -unit, *corners]), dtype)

    def step(old: _Stencils, leader: _Stencils) -> _Stencils:
        base, radii = jnp.where(old.wary, old.best, old.trial), old.radii
        centre = jnp.clip(base, radii, 1 - radii)
        points = computed_once(jnp.vstack([old.trial, centre + radii * stencil]))
        seen = heights(points)
        on_trial, middle, *others = jnp.unstack(seen)
        up, down, diagonal = others[:size], others[size : 2 * size], others[2 * size :]
        slope = [(a - b) / 2 for a, b in zip(up, down, strict=True)]
        bend = {(i, i): up[i] + down[i] - 2 * middle for i in range(size)}
        for (i, j), a, b in zip(pairs, diagonal[::2], diagonal[1::2], strict=True):
            bend[i, j] = bend[j, i] = (a + b - 2 * middle - bend[i, i] - bend[j, j]) / 2
        room, reach = (-centre / radii, (1 - centre) / radii), jnp.maximum(old.reach / radii, 4)
        box = jnp.maximum(room[0], -reach), jnp.minimum(room[1], reach)
        move, gain = computed_once(_top_of_quadratic(slope, bend, (base - centre) / radii, *box))
        proposal = jnp.where(move <= room[0], 0, jnp.clip(centre + radii * move, 0, 1))
        proposal = computed_once(jnp.where(move >= room[1], 1, proposal))

        top = computed_once(functools.reduce(jnp.maximum, [on_trial, middle, *others]))
        highest, rounding = jnp.maximum(top, old.highest), 8 * eps * jnp.abs(top)
        best = jnp.where(top > old.highest, points[jnp.argmax(seen)], old.best)
        rose = on_trial >= old.highest - rounding
        near = rose | old.wary
        # A climb that trails need only show that it will not catch up.
        enough = jnp.maximum(slack + rounding, (leader.highest - highest) / 50)
        on_base = jnp.where(old.wary, old.highest, on_trial)
        level = near & (gain <= enough) & (top - on_base <= enough)
        # A radius shrinks only once it holds the peak of its own coordinate. So a kink in one
        # coordinate, which spoils every quadratic, cannot hold the others back.
        held = (jnp.stack(up) <= middle + rounding) | (centre >= 1 - radii)
        held &= (jnp.stack(down) <= middle + rounding) | (centre <= radii)
        strides = jnp.nan_to_num(jnp.abs(proposal - base))
        smaller = jnp.where(old.wary, radii / 3, jnp.clip(strides / 4, radii / 8, radii / 2))
        larger = jnp.minimum(jnp.clip(strides / 2, radii, 2 * radii), 0.125)
        radii = jnp.where(near, jnp.where(held, jnp.maximum(smaller, eps**0.6), larger), radii)
        # One stencil can look level by chance on a kink, but not two of different sizes.
        going = ~(level & old.level) & (radii.max() > eps**0.55)
        going &= (jnp.abs(best - leader.best).max() > _SAME_PEAK) | (highest > leader.highest)
        fits = near & jnp.isfinite(gain)
        trial = jnp.where(fits, proposal, (3 * best + base) / 4)
        reach = jnp.where(rose, 4 * strides.max(), 0)
        return _Stencils(best, highest, trial, reach, radii, ~(rose & fits), level, going)

    spread = jnp.asarray(np.clip(1.3 * even_points(candidates, size) - 0.15, 0, 1), dtype)
    guessed = jnp.clip(jnp.nan_to_num((guess - low) / (high - low)), 0, 1)
    starts = jnp.vstack([guessed, spread])
    on_face, seen = jnp.any((starts == 0) | (starts == 1), 1), heights(starts)

    def started(index: Array) -> _Stencils:
        radii = jnp.full(size, jnp.where(index == 0, 1 / 256, 1 / 32), dtype)
        start, reach = starts[index], jnp.asarray(1 / 4, dtype)
        return _Stencils(start, seen[index], start, reach, radii, index < 0, index < 0, index >= 0)

    first = jnp.argmax(seen)
    second = jnp.argmax(jnp.where(on_face == on_face[first], -jnp.inf, seen))

    def climb_from(turn: Array, leader: _Stencils) -> _Stencils:
        _, end = jax.lax.while_loop(
            lambda carry: carry[1].going & (carry[0] < patience),
            lambda carry: (carry[0] + 1, step(carry[1], leader)),
            (0, started(jnp.where(turn == 0, first, second))),
        )
        return tree_where((turn == 0) | (end.highest > leader.highest), end, leader)

    nobody = started(first)._replace(highest=jnp.asarray(-jnp.inf, seen.dtype))
    climbs = jnp.where(patience > LEAST_PATIENCE, 2, 1)
    return placed(jax.lax.fori_loop(0, climbs, climb_from, nobody).best)


class _Stencils(NamedTuple):
    """A climb, in shares of the box.

    Attributes:
        trial: The next point to try. The stencil goes there too, unless the climb is `wary`.
        reach: How far the quadratic may be believed.
        wary: Whether the last trial failed, so that the stencil stays on the best point.
        level: Whether the last stencil saw nothing to gain.
    """

    best: _Vector
    highest: Scalar
    trial: _Vector
    reach: Scalar
    radii: _Vector
    wary: Array
    level: Array
    going: Array


def _top_of_quadratic(
    slope: list[Scalar],
    bend: dict[tuple[int, int], Scalar],
    start: _Vector,
    low: _Vector,
    high: _Vector,
) -> tuple[_Vector, Scalar]:
    """Where slope · x + x · bend · x / 2 is highest in a box, and how far above `start` that is.

    It moves one coordinate at a time.
    """
    axes = range(len(slope))
    across = lambda i, x: sum(bend[i, j] * x[j] for j in axes if j != i)
    height = lambda x: sum(x[i] * (slope[i] + (bend[i, i] * x[i] + across(i, x)) / 2) for i in axes)

    def sweep(_: int, entries: list[Scalar]) -> list[Scalar]:
        entries = list(entries)
        for i in axes:
            rise = slope[i] + across(i, entries)
            uphill = jnp.where(rise > 0, high[i], jnp.where(rise < 0, low[i], entries[i]))
            top = jnp.where(bend[i, i] < 0, -rise / bend[i, i], uphill)
            entries[i] = jnp.clip(top, low[i], high[i])
        return entries

    top = jax.lax.fori_loop(0, 12, sweep, list(start))
    return jnp.stack(top), jnp.asarray(height(top) - height(start))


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
