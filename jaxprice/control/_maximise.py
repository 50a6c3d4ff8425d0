"""Global maximisation over one scalar control."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from ._solution import Scalar

Objective: TypeAlias = Callable[[Scalar, Any], Scalar]


def without_gradient(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def search(
    objective: Objective,
    args: Any,
    low: Scalar,
    high: Scalar,
    kinks: Sequence[Scalar] = (),
    candidates: int = 64,
) -> Scalar:
    """The control in [low, high] with the highest `objective(control, args)`. No derivative.

    The two highest peaks on an even grid are both refined, since they may be nearly level. A best
    control at a bound or a kink is returned exactly.
    """
    args, low, high, kinks = without_gradient((args, low, high, list(kinks)))
    heights = jnp.vectorize(lambda control: _nan_to_lowest(objective(control, args)))
    corners = jnp.clip(jnp.stack([low, high, *kinks]), low, high)
    grid = jnp.linspace(low, high, candidates)
    on_grid, on_corners = jnp.split(heights(jnp.concatenate([grid, corners])), [candidates])
    padded = jnp.pad(on_grid, 1, constant_values=-jnp.inf)
    peaks = jnp.where((on_grid >= padded[:-2]) & (on_grid >= padded[2:]), on_grid, -jnp.inf)
    first = jnp.argmax(peaks)
    starts = jnp.stack([first, jnp.argmax(peaks.at[first].set(-jnp.inf))])

    def halve(_: int, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        controls, best, step = carry
        trials = jnp.clip(jnp.stack([controls - step, controls + step]), low, high)
        left, right = heights(trials)
        higher = jnp.maximum(left, right)
        moved = jnp.where(higher > best, jnp.where(left > right, *trials), controls)
        return moved, jnp.maximum(higher, best), step / 2

    # Near a smooth peak, heights resolve the control to the square root of the precision.
    halvings = jnp.finfo(grid.dtype).nmant // 2
    step = (high - low) / (2 * (candidates - 1))
    controls, best, _ = jax.lax.fori_loop(0, halvings, halve, (grid[starts], on_grid[starts], step))
    rounding = 4 * jnp.finfo(best.dtype).eps * jnp.abs(best.max())
    at_corner = on_corners.max() >= best.max() - rounding
    return jnp.where(at_corner, corners[jnp.argmax(on_corners)], controls[jnp.argmax(best)])


def maximise(
    objective: Objective,
    args: Any,
    low: Scalar,
    high: Scalar,
    kinks: Sequence[Scalar] = (),
    candidates: int = 64,
) -> Scalar:
    """`search`, with derivatives from the first-order condition, or from a binding corner."""
    found = search(objective, args, low, high, kinks, candidates)
    corners = jnp.stack([low, high, *kinks])
    nearest = corners[jnp.argmin(jnp.abs(corners - found))]
    pinned = nearest == found

    def condition(control: Scalar) -> Scalar:
        return jnp.where(pinned, control - nearest, jax.grad(objective)(control, args))

    def divide(linear: Callable[[Scalar], Scalar], target: Scalar) -> Scalar:
        curvature = linear(jnp.ones_like(target))
        return target / jnp.where(curvature == 0, jnp.inf, curvature)

    return jax.lax.custom_root(condition, found, lambda _, control: control, divide)


def _nan_to_lowest(height: Scalar) -> Scalar:
    return jnp.where(jnp.isnan(height), -jnp.inf, height)
