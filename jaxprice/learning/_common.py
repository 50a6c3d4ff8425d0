import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_float
from .._errors import InputError

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def compiled(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`filter_jit`, at full precision: GPUs otherwise shorten float32 in matrix products."""

    @functools.wraps(function)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return eqx.filter_jit(precise)


def implicit_root(equations: Callable[[Array], Array], root: Array) -> Array:
    """A known `root`, with the derivative that keeps `equations` at zero."""
    return jax.lax.custom_root(
        equations,
        root,
        solve=lambda _, solution: solution,
        tangent_solve=lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
    )


def as_real(value: Any) -> Array:
    """An array of the default floating type, so that mixed inputs meet in one precision."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return as_float(value).astype(float)


def as_optional_real(value: Any) -> Array | None:
    return None if value is None else as_real(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A size, as a Python integer."""
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")


def require_scalars(**values: Array | None) -> None:
    for name, value in values.items():
        if value is not None and jnp.ndim(value) != 0:
            raise InputError(
                f"`{name}` must be one number, but has shape {jnp.shape(value)}. Use `jax.vmap` "
                "to try several values."
            )


def over_leading_axes(function: Callable[..., Value], axes: int) -> Callable[..., Value]:
    for _ in range(axes):
        function = eqx.filter_vmap(function)
    return function


def long_table(axes: tuple[str, ...], **columns: Array) -> dict[str, list[Any]]:
    """One row for each entry of equally shaped arrays. Days count from 1, other axes from 0."""
    shape = np.shape(next(iter(columns.values())))
    extra = len(shape) - len(axes)
    names = ["series"] if extra == 1 else [f"series_{axis}" for axis in range(extra)]
    indices = zip([*names, *axes], np.indices(shape), strict=True)
    table = {name: index + (name == "day") for name, index in indices} | columns
    return {name: np.ravel(column).tolist() for name, column in table.items()}
