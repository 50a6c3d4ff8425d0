"""Global maximisation over one scalar control, and the derivatives of any best control."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar, tree_where
from ._implicit import implicit, without_gradient

Control: TypeAlias = Float[Array, "*control"]
Objective: TypeAlias = Callable[[Control, Any], Scalar]

# Each zoom makes the cells four times finer.
_ZOOMS = 3
# Beyond this many controls, conjugate gradients cost less than forming and inverting the Hessian.
_MOST_DENSE = 8


def search(
    objective: Objective,
    args: Any,
    low: Scalar,
    high: Scalar,
    kinks: Sequence[Scalar] = (),
    candidates: int = 64,
    *,
    close_peaks: bool = False,
) -> Scalar:
    """The control in [low, high] with the highest `objective(control, args)`. No derivative.

    The two highest peaks on an even grid are both refined, since they may be nearly level. A best
    control at a bound or a kink is returned exactly. `close_peaks` also tells apart peaks that
    share a cell of the grid, by zooming in on the best cell and climbing each side of each kink.
    """
    args, low, high, kinks = without_gradient((args, low, high, list(kinks)))
    heights = jnp.vectorize(lambda control: nan_to_lowest(objective(control, args)))
    corners = jnp.clip(jnp.stack([low, high, *kinks]), low, high)
    grid = jnp.linspace(low, high, candidates)
    on_grid, on_corners = jnp.split(heights(jnp.concatenate([grid, corners])), [candidates])
    starts, cell = _two_peaks(on_grid), (high - low) / (candidates - 1)
    # One climb: its control, its height, its first step, and the ends of its range.
    climbs = [(grid[start], on_grid[start], cell / 2, low, high) for start in starts]
    if close_peaks:

        def zoom(_: int, pair: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
            (centre, _, step), rival = pair
            fine = centre + step * jnp.linspace(-4, 4, 17, dtype=grid.dtype)
            on_fine = jnp.where((fine >= low) & (fine <= high), heights(fine), -jnp.inf)
            top, other = _two_peaks(on_fine)
            closer = (other != top) & (on_fine[other] > rival[1])
            found = [(fine[i], on_fine[i], step / 4) for i in (top, other)]
            return found[0], tree_where(closer, found[1], rival)

        nothing = (low, jnp.full_like(on_grid[0], -jnp.inf), cell)
        pair = jax.lax.fori_loop(0, _ZOOMS, zoom, (climbs[0][:3], nothing))
        climbs[:1] = [(*climb, low, high) for climb in pair]
        for kink, height in zip(corners[2:], on_corners[2:], strict=True):
            climbs += [(kink, height, cell / 8, low, kink), (kink, height, cell / 8, kink, high)]
    controls, best, steps, floors, ceilings = map(jnp.stack, zip(*climbs, strict=True))

    def halve(_: int, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        controls, best, steps = carry
        trials = jnp.clip(jnp.stack([controls - steps, controls + steps]), floors, ceilings)
        left, right = heights(trials)
        higher = jnp.maximum(left, right)
        moved = jnp.where(higher > best, jnp.where(left > right, *trials), controls)
        return moved, jnp.maximum(higher, best), steps / 2

    # Near a smooth peak, heights resolve the control to the square root of the precision.
    halvings = jnp.finfo(grid.dtype).nmant // 2
    controls, best, _ = jax.lax.fori_loop(0, halvings, halve, (controls, best, steps))
    rounding = 4 * jnp.finfo(best.dtype).eps * jnp.abs(best.max())
    at_corner = on_corners.max() >= best.max() - rounding
    return jnp.where(at_corner, corners[jnp.argmax(on_corners)], controls[jnp.argmax(best)])


def search_parabolas(
    objective: Objective, args: Any, low: Scalar, high: Scalar, kinks: Sequence[Scalar] = ()
) -> Scalar:
    """`search`, exact and much cheaper, for an objective that is quadratic between its kinks."""
    args, low, high, kinks = without_gradient((args, low, high, list(kinks)))
    inner = [jnp.clip(kink, low, high) for kink in kinks]

    def next_parabola(_: int, carry: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        left, on_left, best, highest = carry
        right = high
        for kink in inner:
            right = jnp.where((kink > left) & (kink < right), kink, right)
        on_middle, on_right = objective((left + right) / 2, args), objective(right, args)
        rise, sag = (on_right - on_left) / 2, (on_middle - on_left) + (on_middle - on_right)
        inside = jnp.abs(rise) < sag
        shift = rise / jnp.where(inside, sag, 1)
        peak = jnp.where(inside, (left + right + shift * (right - left)) / 2, right)
        on_peak = jnp.where(inside, on_middle + rise * shift / 2, on_right)
        best = jnp.where(on_peak > highest, peak, best)
        return right, on_right, best, jnp.maximum(on_peak, highest)

    on_low = objective(low, args)
    return jax.lax.fori_loop(0, len(kinks) + 1, next_parabola, (low, on_low, low, on_low))[2]


def with_derivatives(
    objective: Objective,
    args: Any,
    found: Control,
    corners: Sequence[Control],
    *,
    hidden_kinks: bool = False,
) -> Control:
    """A best control, scalar or vector, that moves as the optimum does when `args` change.

    `corners` are the low bound, the high bound and then the kinks. `hidden_kinks` allows for an
    optimum at a kink that is not among them.
    """
    condition = functools.partial(_optimality, objective, hidden_kinks)
    return implicit(found, (args, list(corners)), condition, functools.partial(_newton, condition))


def off_roots(
    function: Callable[[Control], Scalar], control: Control, low: Control, high: Control
) -> Control:
    """The control, moved by a hair wherever `function` has an infinite slope, as √u has at 0.

    Such a slope times a change of 0 would make every derivative NaN. No derivative.
    """
    control, low, high = jax.lax.stop_gradient((control, low, high))
    precision = jnp.finfo(control.dtype)
    steep = ~jnp.isfinite(jax.lax.stop_gradient(jax.grad(function)(control)))
    hair = jnp.maximum(2 * precision.eps * jnp.abs(control), precision.tiny**0.25)
    moved = control + jnp.where((control >= high) & (high > low), -hair, hair)
    return jnp.where(steep & ((control <= low) | (control >= high)), moved, control)


def polish(objective: Objective, args: Any, found: Control, corners: Sequence[Control]) -> Control:
    """One Newton step, from the square root of the precision to the precision itself."""
    found, inputs = without_gradient((found, (args, list(corners))))
    condition = functools.partial(_optimality, objective, False)
    step = _newton(condition, found, inputs, condition(found, inputs))
    low, high = inputs[1][:2]
    # A longer step means that the peak is not smooth.
    short = jnp.all(jnp.abs(step) <= 30 * jnp.finfo(found.dtype).eps ** 0.5 * (high - low))
    rounding = 1e4 * jnp.finfo(found.dtype).eps
    moved = jnp.clip(found - step, low, high)
    before, after = jax.vmap(lambda control: objective(control, inputs[0]))(
        jnp.stack([found, moved])
    )
    return jnp.where(short & (after >= before - rounding * jnp.abs(before)), moved, found)


def newton_step(
    objective: Objective, args: Any, control: Control, corners: Sequence[Control]
) -> Control:
    """The step to the nearest stationary point, in the coordinates that are not at a corner."""
    condition = functools.partial(_optimality, objective, False)
    inputs = (args, list(corners))
    return -_newton(condition, control, inputs, condition(control, inputs))


def nan_to_lowest(height: Scalar) -> Scalar:
    return jnp.where(jnp.isnan(height), -jnp.inf, height)


def _two_peaks(heights: Float[Array, " candidates"]) -> tuple[Array, Array]:
    padded = jnp.pad(heights, 1, constant_values=-jnp.inf)
    peaks = jnp.where((heights >= padded[:-2]) & (heights >= padded[2:]), heights, -jnp.inf)
    first = jnp.argmax(peaks)
    others = jnp.where(jnp.arange(peaks.size) == first, -jnp.inf, peaks)
    return first, jnp.where(others.max() > -jnp.inf, jnp.argmax(others), first)


def _optimality(objective: Objective, hidden_kinks: bool, control: Control, inputs: Any) -> Control:
    """What is 0 at the optimum: the slope, or else the distance from the corner that holds it."""
    args, corners = inputs
    condition = jax.grad(objective)(control, args)
    if hidden_kinks:
        low, high = jax.lax.stop_gradient(corners[:2])
        # A search over several controls stops further from a kink.
        nudge = (high - low) * jnp.finfo(control.dtype).eps ** (0.32 if control.ndim else 0.5)
        within = lambda moved, args: objective(_clipped(moved, low, high), args)
        kinked, tilt = _straddle(within, args, control, nudge)
        condition = jnp.where(kinked, tilt, condition)
    for corner in reversed(corners):
        condition = jnp.where(_is_at(control, corner), control - corner, condition)
    return condition


def _clipped(control: Control, low: Control, high: Control) -> Control:
    return jnp.where(control < low, low, jnp.where(control > high, high, control))


def _is_at(control: Control, corner: Control) -> Bool[Array, "*control"]:
    # A batched search may round differently from this comparison.
    return jnp.abs(control - corner) <= 4 * jnp.finfo(control.dtype).eps * jnp.abs(control)


def _straddle(
    objective: Objective, args: Any, control: Control, nudge: Control
) -> tuple[Bool[Array, "*control"], Control]:
    """For each coordinate, whether the peak is a kink, and the difference in height across it.

    Across a smooth peak the slope's drop grows with the distance, and across a kink it does not.
    """

    def along(direction: Control) -> tuple[Array, Array]:
        height = lambda distance: objective(control + distance * nudge * direction, args)
        distances = jnp.array([-1, 1, -8, 8], control.dtype)
        heights, slopes = jax.vmap(jax.value_and_grad(height))(distances)
        near, far = slopes[0] - slopes[1], slopes[2] - slopes[3]
        return (near > far / 2) & (far > 0), heights[1] - heights[0]

    directions = jnp.eye(control.size, dtype=control.dtype).reshape(-1, *control.shape)
    kinked, tilt = jax.vmap(along)(directions)
    return kinked.reshape(control.shape), tilt.reshape(control.shape)


def _newton(condition: Callable, control: Control, inputs: Any, target: Control) -> Control:
    """Solve with the condition's Jacobian. A coordinate that does not matter does not move."""
    if control.size > _MOST_DENSE:
        held = jnp.stack([_is_at(control, corner) for corner in inputs[1]]).any(0)
        product = jax.linearize(lambda moved: condition(moved, inputs), control)[1]
        curvature = lambda step: jnp.where(held, step, -product(jnp.where(held, 0, step)))
        right = jnp.where(held, target, product(jnp.where(held, target, 0)) - target)
        # On its own `cg` starts from an array made from `right`, which reverse mode refuses.
        precision = float(jnp.finfo(control.dtype).eps) ** 0.5
        solve = lambda matrix, vector: cg(matrix, vector, tol=precision)[0]
        return jax.lax.custom_linear_solve(curvature, right, solve, symmetric=True)
    jacobian = jax.jacfwd(condition)(control, inputs)
    if control.ndim == 0:
        flat = ~(jnp.abs(jacobian) > 0)
        return target * jnp.where(flat, 0, 1 / jnp.where(flat, 1, jacobian))
    flat = ~(jnp.abs(jnp.diag(jacobian)) > 0)
    jacobian = jnp.where(flat[:, None], jnp.eye(control.size, dtype=control.dtype), jacobian)
    inverse = jnp.linalg.inv(jacobian)
    return jnp.sum(jnp.where(jnp.isfinite(inverse), inverse, 0) * jnp.where(flat, 0, target), -1)
