"""A policy that switches between controls at given times."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from .._errors import InputError
from ..control._solution import Control, Scalar, State


class Schedule(eqx.Module):
    """Holds each of `controls` in turn. Simulated results have gradients in the switching times.

    A policy written with `jnp.where(time < switch, ...)` has a gradient of 0 in `switch`.

    Attributes:
        times: When to switch, in rising order.
        controls: One more than there are `times`, along a leading axis.
    """

    times: Float[Array, " switches"] = eqx.field(converter=lambda x: jnp.atleast_1d(as_float(x)))
    controls: Float[Array, "switches+1 *control"] = eqx.field(converter=as_float)
    _takes_time = True

    def __check_init__(self) -> None:
        if self.times.ndim != 1 or self.controls.shape[:1] != (self.times.size + 1,):
            raise InputError(
                "A `Schedule` needs a flat list of `times` and one more of `controls`; got shapes "
                f"{self.times.shape} and {self.controls.shape}."
            )

    def __call__(self, state: Any, time: Any = 0.0) -> Control:
        return self.controls[jnp.sum(jnp.asarray(time)[..., None] >= self.times, -1)]


class BlendedSchedule(eqx.Module):
    """A schedule whose rewards and dynamics pass from one control's to the next over two steps.

    Attributes:
        lead: How long after the time that a scheme asks about the middle of its step lies.
    """

    schedule: Schedule
    dt: Scalar
    lead: Scalar

    def __call__(self, state: State, time: Scalar) -> Control:
        return self.schedule(state, time)

    def shares(self, time: Scalar) -> Float[Array, " switches+1"]:
        # The slope of this ramp is a hat, whose samples sum to 1 wherever the switch falls.
        past = jnp.clip((time + self.lead - self.schedule.times) / self.dt, -1, 1)
        switched = 0.5 + past - past * jnp.abs(past) / 2
        return -jnp.diff(switched, prepend=1, append=0)
