from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from .._errors import InputError
from ..control._time import takes_time


def as_numbers(name: str, value: Any) -> Float[Array, "..."]:
    try:
        return as_float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"`{name}` must be an array of numbers, with rows of one length; got {value!r:.60}."
        ) from None


def shocks_of(problem: Any) -> tuple[Array, Array] | None:
    """A periodic problem's discrete noise, as points and probabilities, if it has any."""
    shocks = getattr(problem, "shocks", lambda: None)()
    return None if shocks is None else (jnp.asarray(shocks[0]), as_float(shocks[1]))


def refuse_events(problem: Any, who: str) -> None:
    """Refuse dynamics that the likelihoods would otherwise ignore."""
    kinds = [k for k in type(problem).__mro__ if not k.__module__.startswith("jaxprice.control")]
    found = [name for name in ("jumps", "stopping_reward") if any(name in vars(k) for k in kinds)]
    if any(takes_time(getattr(problem, name, abs)) for name in ("drift", "diffusion")):
        found.append("time")
    if found:
        raise InputError(
            f"`{who}` cannot honour the `{found[0]}` of {type(problem).__name__}. Write its "
            "log-likelihood as a function of your own, which `maximise_likelihood` can still fit."
        )
