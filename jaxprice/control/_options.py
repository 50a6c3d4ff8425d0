"""The options that the grid solvers share, and what they ask of a problem."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box
from .._checks import require_count
from .._errors import InputError
from ._time import at_time


def optional_box(value: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]] | None:
    if value is None:
        return None
    try:
        return as_box(value)
    except (TypeError, ValueError):
        raise InputError(f"`domain` must be (low, high) or None, not {value!r}.") from None


def optional_sizes(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def per_axis(name: str, sizes: Any, default: int, axes: int, least: int) -> tuple[int, ...]:
    """A size for each axis, from one for all, one for each, or `None`."""
    sizes = default if sizes is None else sizes
    sizes = sizes if isinstance(sizes, tuple) else (sizes,) * axes
    if len(sizes) != axes:
        raise InputError(f"`{name}` must be one number, or one for each of the {axes} axes.")
    return tuple(require_count(name, size, least) for size in sizes)


def require_one_reward(problem: Any) -> None:
    zeros = lambda shape: jnp.zeros(shape, as_box(problem.state_bounds)[0].dtype)
    reward = at_time(problem.reward, zeros(()))
    arguments = zeros(problem.state_shape), zeros(problem.control_shape)
    if shape := eqx.filter_eval_shape(lambda: jnp.asarray(reward(*arguments))).shape:
        raise InputError(
            f"`reward` must have shape (), not {shape}. For a game, use `equilibrium`."
        )


def require_options(
    problem: Any, controls: Array | None, domain: tuple[Array, Array] | None
) -> None:
    shape = problem.state_shape
    if domain is not None and domain[0].shape not in ((), shape):
        raise InputError(f"`domain` must be (low, high), each of the state's shape, {shape}.")
    shape = problem.control_shape
    if controls is not None and not (
        controls.ndim and controls.size and controls.shape[1:] == shape
    ):
        raise InputError(f"`controls` must list at least one control, each of shape {shape}.")
