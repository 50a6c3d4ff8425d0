"""What a problem uses beyond the basics, who honours it, and the shapes that it must have."""

import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._arrays import as_box
from .._errors import InputError
from ._model import AbstractPeriodicModel, Jumps, gives
from ._time import changes_with_time, frozen_at

FEATURES = ("time", "jumps", "integer_axes", "stopping_reward", "feasible_controls", "shocks")


def features(problem: Any) -> list[str]:
    """Of a problem, or of a class of them."""
    special = {"time": changes_with_time(problem), "integer_axes": bool(problem.integer_axes)}
    return [name for name in FEATURES if special.get(name, gives(problem, name))]


def unhonoured(problem: Any, honoured: Collection[str]) -> list[str]:
    return [name for name in features(problem) if name not in honoured]


def require_honoured(problem: Any, honoured: Collection[str], who: str, remedy: str) -> None:
    if missing := unhonoured(problem, honoured):
        names = " and ".join(f"`{name}`" for name in missing)
        raise InputError(f"`{who}` cannot honour the {names} of {type(problem).__name__}. {remedy}")


def require_shapes(problem: Any) -> None:
    """Refuse methods whose shapes do not fit the bounds. It traces them, so call it under `jit`."""
    shape, dtype = problem.state_shape, as_box(problem.state_bounds)[0].dtype
    if len(shape) > 1 or len(problem.control_shape) > 1:
        raise InputError("The bounds must give the state and the control shape () or (n,).")
    size, axes = math.prod(shape), problem.integer_axes
    if not isinstance(axes, tuple | list) or not all(axis in range(size) for axis in axes):
        raise InputError(f"`integer_axes` must be a tuple of axes from 0 to {size - 1}: {axes!r}.")
    state, control = jnp.zeros(shape, dtype), jnp.zeros(problem.control_shape, dtype)
    now = frozen_at(problem, jnp.zeros((), dtype))

    def require(name: str, output: Any, *allowed: tuple[int, ...]) -> None:
        found = eqx.filter_eval_shape(lambda: jnp.asarray(output())).shape
        if found not in allowed:
            raise InputError(f"`{name}` must have shape {allowed[0]}, not {found}.")

    require("state_limits", lambda: as_box(now.state_limits())[0], shape, ())
    if gives(now, "feasible_controls"):
        ends = lambda: as_box(now.feasible_controls(state))[0]
        require("feasible_controls", ends, control.shape, ())
    if gives(now, "stopping_reward"):
        require("stopping_reward", lambda: now.stopping_reward(state), ())
    if isinstance(problem, AbstractPeriodicModel):
        noise = state
        if gives(now, "shocks"):
            points, chances = map(jnp.asarray, now.shocks())
            if chances.ndim != 1 or points.shape[:1] != chances.shape:
                raise InputError(
                    "`shocks` must give k points along a leading axis and k probabilities, not "
                    f"shapes {points.shape} and {chances.shape}."
                )
            noise = points[0]
        require("transition", lambda: now.transition(state, control, noise), shape)
        return
    require("drift", lambda: now.drift(state, control), shape, ())
    loading = eqx.filter_eval_shape(lambda: jnp.asarray(now.diffusion(state, control))).shape
    if loading and loading[:-1] != (size,) and not (size == 1 and len(loading) == 1):
        raise InputError(
            f"`diffusion` must have shape ({size}, independent noises), not {loading}. For a "
            "noise of its own on each axis use `jnp.diag(loading)`, and for one shared noise "
            "`loading[:, None]`."
        )
    if gives(now, "jumps"):
        jumps = eqx.filter_eval_shape(lambda: now.jumps(state, control))
        fits = isinstance(jumps, Jumps) and jumps.rates.ndim == 1
        fits = fits and jumps.states.shape == jumps.rates.shape + shape
        if not (fits and jumps.rewards.shape in ((), jumps.rates.shape)):
            raise InputError(
                "`jumps` must return `Jumps(rates, states, rewards)`, with a leading axis over the "
                f"kinds of event: shapes (k,), (k, *{shape}) and (k,)."
            )
