"""Maximisation over a vector of controls in a box."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._implicit import without_gradient
from ._maximise import Objective, nan_to_lowest, newton_step, search

_Vector = Float[Array, " controls"]

_MOST_SWEEPS = 12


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
    spread = jnp.asarray(_even_points(2 * candidates * low.size, low.size), low.dtype)
    points = low + (high - low) * spread
    precision = jnp.finfo(low.dtype).eps ** 0.5

    def along_coordinate(index: Array, control: _Vector) -> _Vector:
        replaced = lambda entry: jnp.where(jnp.arange(low.size) == index, entry, control)
        best = search(
            lambda entry, args: objective(replaced(entry), args),
            args,
            low[index],
            high[index],
            [kink[index] for kink in kinks],
            candidates,
            close_peaks=True,
        )
        return replaced(best)

    def sweep(carry: tuple[_Vector, Array, Array]) -> tuple[_Vector, Array, Array]:
        before, _, count = carry
        control = jax.lax.fori_loop(0, low.size, along_coordinate, before)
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


def _even_points(count: int, dimensions: int) -> np.ndarray:
    """An additive sequence in the unit cube, from the golden ratio's analogue in any dimension."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1
