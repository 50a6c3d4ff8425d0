"""Checks on values that may be traced.

Compute the checks inside the jitted function and call `enforce` outside it. The compiled program
then holds no host callback, so it can be cached on disk, and an eager call fails with a plain
message.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ._arrays import as_box, is_traced
from ._errors import InputError
from ._results import RESULTS

Tree = TypeVar("Tree")

# `jit` keys its cache on this, so a function traced while it is on is not reused once it is off.
_NAN_ON_FAILURE = jax.make_user_context(False)


class Check(eqx.Module):
    """A condition that must not hold, its message, and the result code that stands for it."""

    failed: Bool[Array, ""] = eqx.field(converter=jnp.any)
    message: str = eqx.field(static=True)
    result: RESULTS = eqx.field(default_factory=lambda: RESULTS.invalid_parameter)


def finite(name: str, value: ArrayLike) -> Check:
    return Check(~jnp.isfinite(value), f"`{name}` is NaN or infinite. Give it a finite value.")


def positive(name: str, value: ArrayLike, remedy: str = "") -> Check:
    failed = ~(jnp.isfinite(value) & jnp.greater(value, 0))
    return Check(failed, f"`{name}` must be a finite number above 0. {remedy}".strip())


def non_negative(name: str, value: ArrayLike, remedy: str = "") -> Check:
    failed = ~(jnp.isfinite(value) & jnp.greater_equal(value, 0))
    return Check(failed, f"`{name}` must be a finite number, 0 or above. {remedy}".strip())


def ordered(name: str, bounds: tuple[Any, Any]) -> Check:
    low, high = as_box(bounds)
    return Check(
        ~(low <= high), f"`{name}` are crossed or NaN. Give them as (low, high), with low ≤ high."
    )


def first_failure(checks: Sequence[Check], otherwise: RESULTS = RESULTS.successful) -> RESULTS:
    """The result code of the first check that failed."""
    result = otherwise
    for check in reversed(checks):
        result = RESULTS.where(check.failed, check.result, result)
    return result


def failures_as_nan() -> AbstractContextManager:
    """While this is open, `enforce` gives NaN in place of an error, so a search can step back."""
    return _NAN_ON_FAILURE(True)


def enforce(value: Tree, checks: Sequence[Check] = (), result: RESULTS | None = None) -> Tree:
    """Raise the first failed check's message, or else that of an unsuccessful `result`.

    Use what this returns: under `jit` a check on an unused value is compiled away. The error is
    an `equinox.EquinoxRuntimeError`, as it is under `equinox.filter_jit`.
    """
    failed = [check.failed for check in checks]
    if _NAN_ON_FAILURE.value:
        flags = jnp.array([*failed, result is not None and result != RESULTS.successful])
        spoil = lambda leaf: jnp.where(flags.any(), jnp.nan, leaf)
        return jax.tree.map(lambda x: spoil(x) if eqx.is_inexact_array(x) else x, value)
    if not is_traced(failed):
        for check in checks:
            if np.any(check.failed):
                raise eqx.EquinoxRuntimeError(check.message)
    else:
        flags = jnp.stack(failed)
        messages = [check.message for check in checks]
        # Under EQX_ON_ERROR=nan, Equinox has nothing to put in place of a random key.
        is_key = lambda leaf: eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        keys, rest = eqx.partition(value, is_key)
        value = eqx.combine(
            keys, eqx.branched_error_if(rest, flags.any(), flags.argmax(), messages)
        )
    if result is None:
        return value
    if is_traced(result):
        return result.error_if(value, result != RESULTS.successful)
    if message := RESULTS[result]:
        raise eqx.EquinoxRuntimeError(message)
    return value


def require_count(name: str, size: Any, least: int) -> int:
    if isinstance(size, bool) or not hasattr(size, "__index__") or size < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {size!r}.")
    return int(size)


def as_count(name: str, size: Any, least: int = 1) -> int:
    """As `require_count`, for arguments that also take a whole float."""
    return require_count(
        name, int(size) if isinstance(size, float) and size % 1 == 0 else size, least
    )
