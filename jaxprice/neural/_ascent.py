"""The best control, scalar or vector, for a given objective."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from .._numerics._maximise import maximise, search, without_gradient
from ..control._problem import AbstractProblem
from ..control._solution import Control, Scalar, State

Objective: TypeAlias = Callable[[Control, Any], Scalar]

TOLERANCE = 1e-8
_MOST_STEPS = 200
_SWEEPS = 3


def best_control(
    objective: Objective,
    args: Any,
    problem: AbstractProblem,
    state: State,
    smooth: bool = True,
    tolerance: Scalar | float = TOLERANCE,
) -> Control:
    """The control with the highest `objective(control, args)`, within the problem's bounds.

    The search is global for one control and local for several. If `smooth`, the result has the
    derivatives that its first-order condition implies. If not, `objective` is never differentiated.
    Several controls are found to `tolerance`, as a share of the control's window.
    """
    shape = problem.control_shape
    cast = lambda corner: jnp.broadcast_to(jnp.asarray(corner, state.dtype), shape)
    low, high = map(cast, problem.control_window(state))
    kinks = [cast(kink) for kink in problem.control_kinks(state)]
    if low.size == 1:
        scalar = lambda control, args: objective(control.reshape(shape), args)
        low, high, *kinks = (corner.reshape(()) for corner in (low, high, *kinks))
        return (maximise if smooth else search)(scalar, args, low, high, kinks).reshape(shape)
    if not smooth:
        return _sweep(objective, args, low, high, kinks)
    found = _climb(objective, *without_gradient((args, low, high, kinks, tolerance)))
    pinned, corner = jnp.zeros(shape, bool), found
    for candidate in (low, high, *kinks):
        here = found == candidate
        pinned, corner = pinned | here, jnp.where(here, candidate, corner)

    def condition(control: Control) -> Control:
        slope = jax.grad(objective)(jnp.where(pinned, corner, control), args)
        return jnp.where(pinned, control - corner, -slope)

    def divide(linear: Callable[[Control], Control], target: Control) -> Control:
        # On its own `cg` starts from an array made from `target`, which reverse mode refuses.
        precision = float(jnp.finfo(target.dtype).eps) ** 0.5
        solve = lambda product, vector: cg(product, vector, tol=precision)[0]
        return jax.lax.custom_linear_solve(linear, target, solve, symmetric=True)

    return jax.lax.custom_root(condition, found, lambda _, control: control, divide)


class _Climber(NamedTuple):
    control: Control
    height: Scalar
    slope: Control
    stride: Scalar
    moved: Scalar
    steps: Array


def _climb(
    objective: Objective,
    args: Any,
    low: Control,
    high: Control,
    kinks: Sequence[Control],
    tolerance: Scalar | float,
) -> Control:
    """Projected gradient ascent with Barzilai–Borwein strides. A step stops at any kink."""
    span, precision = jnp.where(high > low, high - low, 1), jnp.finfo(low.dtype)

    def look(control: Control) -> tuple[Scalar, Control]:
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
        return jnp.where(jnp.isnan(height), -jnp.inf, height), slope

    def step(old: _Climber) -> _Climber:
        floor, ceiling = low, high
        for kink in kinks:
            floor = jnp.where(kink < old.control, jnp.maximum(floor, kink), floor)
            ceiling = jnp.where(kink > old.control, jnp.minimum(ceiling, kink), ceiling)
        control = jnp.clip(old.control + old.stride * span * old.slope, floor, ceiling)
        height, slope = look(control)
        move = (control - old.control) / span
        bend = move @ (old.slope - slope)
        stride = jnp.where(bend > 0, move @ move / bend, 4 * old.stride)
        # A step that a kink cut short says nothing of how near the top is.
        moved = jnp.max(jnp.abs(old.stride * old.slope))
        uphill = height >= old.height - 16 * precision.eps * jnp.abs(old.height)
        new = _Climber(control, height, slope, stride, moved, old.steps + 1)
        back = old._replace(stride=old.stride / 4, moved=moved, steps=new.steps)
        return jax.tree.map(lambda *both: jnp.where(uphill, *both), new, back)

    start = (low + high) / 2
    height, slope = look(start)
    stride = 0.1 / (jnp.max(jnp.abs(slope)) + precision.tiny**0.5)
    tolerance = jnp.maximum(tolerance, 10 * precision.eps)
    return jax.lax.while_loop(
        lambda climber: (climber.moved > tolerance) & (climber.steps < _MOST_STEPS),
        step,
        _Climber(start, height, slope, stride, jnp.ones_like(stride), jnp.zeros((), int)),
    ).control


def _sweep(
    objective: Objective, args: Any, low: Control, high: Control, kinks: Sequence[Control]
) -> Control:
    """Search along each coordinate in turn."""

    def improve(turn: Array, control: Control) -> Control:
        index = turn % low.size
        along = lambda entry, args: objective(control.at[index].set(entry), args)
        best = search(along, args, low[index], high[index], [kink[index] for kink in kinks], 16)
        return control.at[index].set(best)

    return jax.lax.fori_loop(0, _SWEEPS * low.size, improve, (low + high) / 2)
