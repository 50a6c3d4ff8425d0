from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_arrays
from .._checks import Check, enforce, first_failure
from .._errors import InputError
from .._results import RESULTS
from ._compile import all_finite
from ._moments import Estimate


def mean_gradient(
    outcomes: Callable[[Any], Float[Array, "paths ..."]], parameters: Any, *, throw: bool = True
) -> Estimate:
    """The gradient of a mean over simulated paths, with its standard error.

    Args:
        outcomes: Maps `parameters` to one outcome for each path, such as `simulate(...).reward`.
        parameters: A number, an array or a pytree of them. Time and memory grow with their count.
        throw: Whether failure raises. It is a failure if one path holds most of the variance,
            since the standard error then means nothing.

    Returns:
        An `Estimate` whose `estimate` and `standard_error` have the structure of `parameters`.
    """

    def checked(parameters: Any) -> Array:
        found = outcomes(parameters)
        if jnp.ndim(found) == 0 or len(found) < 100:
            raise InputError(
                "`outcomes` must give a figure for each of at least 100 paths, as "
                "`simulate(...).reward` does, and not their mean."
            )
        return found

    slopes = jax.jacfwd(checked)(as_arrays(parameters))
    means = jax.tree.map(lambda each: each.mean(0), slopes)
    errors = jax.tree.map(lambda each: each.std(0, ddof=1) / len(each) ** 0.5, slopes)

    def ruled_by_one(each: Array) -> Array:
        squares = (each - each.mean(0)) ** 2
        beyond_rounding = squares.max(0) > jnp.finfo(each.dtype).eps * jnp.mean(each**2, 0)
        return jnp.any(beyond_rounding & (squares.max(0) > 0.8 * squares.sum(0)))

    wild = Check(
        jnp.stack([ruled_by_one(each) for each in jax.tree.leaves(slopes)]),
        "One path holds most of the gradient's variance, so its standard error cannot be trusted. "
        "Simulate more paths, or use `compare` on two nearby policies.",
        RESULTS.not_converged,
    )
    checks = [all_finite((means, errors)), wild]
    estimate = Estimate(means, errors, first_failure(checks))
    return enforce(estimate, checks) if throw else estimate
