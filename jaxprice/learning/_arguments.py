"""Users' numbers as arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_float
from .._errors import InputError


def as_real(value: Any) -> Array:
    """An array of the default floating type, so that mixed inputs meet in one precision."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return as_float(value).astype(float)


def as_optional_real(value: Any) -> Array | None:
    return None if value is None else as_real(value)


def require_scalars(**values: Array | None) -> None:
    for name, value in values.items():
        if value is not None and jnp.ndim(value) != 0:
            raise InputError(
                f"`{name}` must be one number, but has shape {jnp.shape(value)}. Use `jax.vmap` "
                "to try several values."
            )
