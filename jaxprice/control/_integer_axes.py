"""How many whole values a grid must hold. It is a size, so it is read off before `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_box, is_traced
from .._checks import Check
from ._model import gives, noise_rule
from ._search import ControlSearch
from ._time import frozen_at

# The values held where the bounds are traced, if the state has one axis and if it has more.
_UNKNOWN_COUNTS = 256, 32
# Known limits set the count instead, unless they are so far apart as to stand for none.
_MOST_BETWEEN_LIMITS = 2**14
# Enough for the tail of a queue that is 80% busy.
_LEAST_MARGIN = 48


class WholeAxis(NamedTuple):
    """`levels` consecutive values, of which `below` lie under the wanted ones if they can."""

    below: int
    levels: int

    def first(self, wanted_low: Array, floor: Array) -> Array:
        return jax.lax.stop_gradient(
            jnp.maximum(jnp.ceil(wanted_low) - self.below, jnp.ceil(floor))
        )


def whole_axes(problem: Any, domain: Any, nodes: Any) -> tuple[WholeAxis | None, ...]:
    """For each axis, its values if it is an integer axis. A tuple of `nodes` sets their number."""
    with jax.ensure_compile_time_eval():
        size = int(np.prod(problem.state_shape))
        bounds = _known(problem.state_bounds if domain is None else domain, size)
        limits = _known(problem.state_limits(), size)
        found: list[WholeAxis | None] = [None] * size
        for axis in (axis for axis in range(size) if axis in problem.integer_axes):
            floor, ceiling = (-np.inf, np.inf) if limits is None else limits[:, axis]
            if isinstance(nodes, tuple) and len(nodes) == size:
                spare = 0 if bounds is None else nodes[axis] - 1 - np.ptp(bounds[:, axis])
                above = 0 if bounds is None else min(spare // 2, ceiling - bounds[1, axis])
                found[axis] = WholeAxis(int(max(spare - above, 0)), nodes[axis])
            elif bounds is None or not np.isfinite(bounds).all():
                closed = ceiling - floor < _MOST_BETWEEN_LIMITS
                count = int(ceiling - floor) + 1 if closed else _UNKNOWN_COUNTS[size > 1]
                found[axis] = WholeAxis(count if closed else 0, count)
            else:
                low, high = np.ceil(max(bounds[0, axis], floor)), min(bounds[1, axis], ceiling) // 1
                margin = max(2 * (high - low), _LEAST_MARGIN)
                below, above = (
                    min(room // 1, margin)
                    if room > 0 and _can_leave(problem, bounds, axis, way)
                    else 0
                    for room, way in (
                        (min(low - floor, margin), -1),
                        (min(ceiling - high, margin), 1),
                    )
                )
                found[axis] = WholeAxis(int(below), max(int(high - low + below + above) + 1, 2))
    return tuple(found)


def coverage_check(axes: tuple[WholeAxis | None, ...], wanted: Array, floor: Array) -> Check:
    short = [
        whole.first(wanted[0, axis], floor[axis]) + whole.levels <= wanted[1, axis]
        for axis, whole in enumerate(axes)
        if whole is not None
    ]
    return Check(
        jnp.array(short, bool),
        "An integer axis has more values within `state_bounds` than the grid holds. Where the "
        "bounds are traced, give the solver `nodes`: a tuple with a number for each axis.",
    )


def _known(box: Any, size: int) -> np.ndarray | None:
    ends = jax.lax.stop_gradient(as_box(box))
    return None if is_traced(ends) else np.stack([np.broadcast_to(end, size) for end in ends])


def _can_leave(problem: Any, bounds: Float[np.ndarray, "2 n"], axis: int, way: int) -> bool:
    """Whether one move may cross this end of the bounds. A regime's cannot, and needs no margin.

    It is a guess from a few states and controls. The solver's own check of its ends has the say.
    """
    problem = frozen_at(problem, jnp.zeros(()))
    edge, periodic = bounds[int(way > 0), axis], gives(problem, "transition")
    if not (periodic or gives(problem, "jumps")):
        return False

    def crosses(state: Array, share: Array) -> Array:
        low, high = ControlSearch(problem).window(state)
        control = low + share * (high - low)
        if periodic:
            noise, rates = noise_rule(problem, state, control)
            targets = jax.vmap(lambda shock: problem.transition(state, control, shock))(noise)
        else:
            jumps = problem.jumps(state, control)
            targets, rates = jumps.states, jumps.rates
        beyond = way * (targets.reshape(len(rates), -1)[:, axis] - edge) > 0
        return jnp.any(beyond if is_traced(rates) else beyond & (rates != 0))

    states = np.concatenate([bounds, bounds.mean(0, keepdims=True) // 1])
    states[:2, axis] = edge
    states = [jnp.asarray(state).reshape(problem.state_shape) for state in states]
    answers = [crosses(state, jnp.asarray(share)) for state in states for share in (0.0, 0.5, 1.0)]
    return is_traced(answers) or any(map(bool, answers))
