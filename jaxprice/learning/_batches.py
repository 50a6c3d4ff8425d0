"""Many series at once: compiled, mapped over leading axes, and laid out as a table."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._arrays import precisely

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def compiled(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    return eqx.filter_jit(precisely(function))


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
