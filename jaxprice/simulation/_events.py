"""What befalls a path besides its scheme's step: limits, jumps and discrete shocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box
from .._checks import Check
from .._results import RESULTS
from ..control._model import AbstractPeriodicModel, gives, possible_jumps
from ..control._search import ControlSearch
from ..control._solution import Scalar, State
from ..control._time import frozen_at
from ._dynamics import Dynamics
from ._noise import Noise, to_uniform

Worth = Callable[[State], Float[Array, " *players"]]

# With one event a step on average, 1 in 10,000 is lost.
_MOST_EVENTS_IN_A_STEP = 6
_FIRST_EVENT_STREAM = 200


class Faults(NamedTuple):
    """What a path has done that it should not, each beside the total to judge it by.

    Attributes:
        pushed: How far the control pushed the state beyond its limits, in widths of its bounds.
        travelled: How far the state moved in all.
        missed: The expected number of jumps that did not fit into their step.
        jumped: The number of jumps.
    """

    pushed: Scalar
    travelled: Scalar
    missed: Scalar
    jumped: Scalar

    def checks(self) -> list[Check]:
        """For the mean over paths. A policy that rests on a limit may press on it by rounding."""
        slack = jnp.finfo(self.pushed.dtype).eps ** 0.4
        return [
            Check(
                self.pushed > 0.01 * self.travelled + slack,
                RESULTS[RESULTS.limit_binds],
                RESULTS.limit_binds,
            ),
            Check(
                self.missed > 1e-3 * self.jumped,
                "Too many jumps fall within one step. Lower `dt` to about the time between jumps.",
                RESULTS.not_converged,
            ),
            Check(jnp.isnan(self.jumped), "A rate in `jumps` is negative or NaN. Give 0 or more."),
        ]


def at_limits(
    dynamics: Dynamics, seen: State, landed: State, time: Scalar, dt: Scalar
) -> tuple[State, Scalar, Scalar]:
    """Where a step that may have crossed a limit ends, how far it pushed, and how far it went."""
    problem, control = frozen_at(dynamics.problem, time), dynamics.control(seen, time)
    inside, steers = dynamics.observe(landed), ControlSearch(problem).steers
    if isinstance(dynamics.problem, AbstractPeriodicModel):
        discrete = gives(problem, "shocks")
        calm = jnp.asarray(problem.shocks()[0])[0] if discrete else jnp.zeros_like(seen)
        motion = lambda control: jnp.asarray(problem.transition(seen, control, calm), seen.dtype)
        aimed = landed if discrete else motion(control)
        pushed = steers(motion, seen) * jnp.abs(aimed - dynamics.observe(aimed))
    else:
        held = steers(lambda control: problem.drift(seen, control) + jnp.zeros_like(seen), seen)
        noisy = dynamics.variances(inside, time) > 0
        aimed = seen + dynamics.drift(seen, time) * dt
        resting = (dynamics.observe(aimed) == seen) & (dynamics.variances(seen, time) == 0)
        pushed = held * resting * jnp.abs(aimed - seen)
        # An overshoot that the control can make good is carried along, as `Euler` describes.
        landed = jnp.where(noisy, 2 * inside - landed, jnp.where(held, landed, inside))
    low, high = as_box(problem.state_bounds)
    in_widths = lambda length: jnp.sum(jnp.abs(length) / (high - low)).astype(seen.dtype)
    return landed, in_widths(pushed), in_widths(aimed - seen)


class Jumped(NamedTuple):
    """One step's jumps. `log_chance` is their log-likelihood, whose gradient is the score."""

    state: State
    gain: Float[Array, " *players"]
    log_chance: Scalar
    count: Scalar  # pyright: ignore[reportIncompatibleMethodOverride]
    missed: Scalar


def jump(
    dynamics: Dynamics, state: State, time: Scalar, dt: Scalar, noise: Noise, worth: Worth | None
) -> Jumped:
    """Run the events' clocks through one step, with the rates renewed after each event.

    With `worth`, the gain is less the part that the events' luck explains.
    """
    problem: Any = frozen_at(dynamics.problem, time + dt / 2)
    control, dtype = dynamics.control(state, time), state.dtype

    def next_event(carry: tuple[Jumped, Scalar], stream: Array) -> tuple[tuple, None]:
        so_far, left = carry
        here = so_far.state
        jumps = possible_jumps(problem, here, dynamics.allowed(here, control))
        rates, targets, rewards = jumps.rates, jumps.states, jumps.rewards
        below = jax.lax.stop_gradient(jnp.cumsum(rates))
        clock, pick = (to_uniform(word, dtype) for word in noise.words((), stream))
        happens = -jnp.log(clock) < below[-1] * left
        wait = jnp.where(happens, -jnp.log(clock) / jnp.where(happens, below[-1], 1), left)
        kind = jnp.sum(pick * below[-1] > below[:-1])
        gain = jnp.where(happens, rewards[kind], 0)
        if worth is not None:
            changes = jnp.where(rates > 0, rewards + jax.vmap(worth)(targets) - worth(here), 0)
            gain += wait * jnp.sum(rates * changes) - jnp.where(happens, changes[kind], 0)
        log_chance = jnp.log(jnp.where(happens, rates[kind], 1)) - rates.sum() * wait
        count = jnp.where(jnp.all(rates >= 0), so_far.count + happens, jnp.nan)
        following = jnp.where(happens, targets[kind], here)
        totals = so_far.gain + gain, so_far.log_chance + log_chance, count
        return (Jumped(following, *totals, below[-1] * (left - wait)), left - wait), None

    zero, streams = jnp.zeros((), dtype), _FIRST_EVENT_STREAM + jnp.arange(_MOST_EVENTS_IN_A_STEP)
    start = Jumped(state, zero, zero, zero, zero), jax.lax.stop_gradient(dt)
    return jax.lax.scan(next_event, start, streams)[0][0]
