"""Policy evaluation: fit a value to its equation on a sample, with the controls held fixed.

The loss is the variance of the residual, not its mean square. The mean, and with a horizon any
function of time alone, belongs to the value's flow and levels, which are set from it.

Early in training `patience` is below 1, and the equation discounts more steeply than the problem
does. Even a policy that lets the state explode then has a finite value, so policy iteration starts
on the stable solution and follows it. The equation's other solutions send the state to infinity.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from ..control._solution import Control, Scalar, State
from ._equation import terms
from ._functions import LearnedPolicy, LearnedValue
from ._population import Sample

Function = TypeVar("Function", LearnedValue, LearnedPolicy)

# A least-squares step costs the cube of the number of weights that it moves.
MOST_POLISHED = 1024
# The discount rate added when training starts, as a multiple of the rate at which the state moves.
# A quadratic value grows at up to twice that rate, so 4 keeps any policy's value finite.
_IMPATIENCE = 4.0


def descend(
    loss: Callable[[Function, PRNGKeyArray], Scalar],
    function: Function,
    optimiser: Any,
    memory: Any,
    rates: Float[Array, " updates"],
    key: PRNGKeyArray,
) -> tuple[Function, Any]:
    """One step of an optax optimiser for each of `rates`, which scale its updates."""

    def update(carry: tuple[list[Array], Any], inputs: tuple[Scalar, Array]) -> tuple[Any, None]:
        (floats, memory), (rate, key) = carry, inputs
        # The optimiser sees the user's own module, so that masks and labels by field work.
        as_module = lambda leaves: trainable(function.holding(leaves))
        gradient = jax.grad(lambda leaves: loss(function.holding(leaves), key))(floats)
        changes, memory = optimiser.update(as_module(gradient), memory, as_module(floats))
        pairs = zip(floats, jax.tree.leaves(changes), strict=True)
        return ([(leaf + rate * change).astype(leaf.dtype) for leaf, change in pairs], memory), None

    start, inputs = (function.network.floats, memory), (rates, jax.random.split(key, len(rates)))
    floats, memory = jax.lax.scan(update, start, inputs)[0]
    return function.holding(floats), memory


def trainable(function: LearnedValue | LearnedPolicy) -> Any:
    return eqx.filter(function.network.open(), eqx.is_inexact_array)


def _residual(
    value: LearnedValue, patience: Scalar, state: State, time: Scalar, control: Control
) -> Scalar:
    extra = _IMPATIENCE * value.frame.pace * (1 - patience) ** 2
    here = value.relative(state, time)
    residual = terms(value, state, time, control).sum(0) - extra * here
    return residual / (here * value.frame.pace) if value.sign else residual


def unexplained(
    value: LearnedValue, times: Array, errors: Float[Array, "points ..."], weights: Array
) -> tuple[Float[Array, "points ..."], Array]:
    """What is left of `errors` by the flow and levels that fit them best, and those amounts.

    The axes after the first are the players', and then any others.
    """
    flows = jax.lax.stop_gradient(jax.vmap(value.flows)(times))
    players, count = value.flow.size, flows.shape[-1]
    flows, rows = flows.reshape(-1, players, count), errors.reshape(len(times), players, -1)
    product = functools.partial(jnp.einsum, precision="highest")
    shares = weights / weights.sum()
    amounts = product("n,npc->pc", shares, rows)[:, None]
    if count > 1:
        means = product("n,npk->pk", shares, flows[..., 1:])
        shapes = flows[..., 1:] - means
        normal = product("n,npk,npl->pkl", shares, shapes, shapes)
        # Shapes that the times cannot tell apart, as with few periods, then stay near 0.
        ridge = jnp.finfo(normal.dtype).eps ** 0.6 * jnp.trace(normal, axis1=1, axis2=2)
        normal += (ridge[:, None, None] + jnp.finfo(normal.dtype).tiny ** 0.5) * jnp.eye(
            count - 1, dtype=normal.dtype
        )
        levels = jnp.linalg.solve(normal, product("n,npk,npc->pkc", shares, shapes, rows))
        amounts = jnp.concatenate(
            [amounts - product("pk,pkc->pc", means, levels)[:, None], levels], 1
        )
    left = rows - (product("npk,pkc->npc", flows, amounts) if count > 1 else amounts[:, 0])
    return left.reshape(errors.shape), amounts


def _rows(value: LearnedValue, times: Array, errors: Array, weights: Array) -> Array:
    """Numbers whose squares sum to the weighted mean square of what is `unexplained`."""
    if value.sign:
        # A value in logs has no constant to spare, and its relative errors count alike everywhere.
        return errors / len(errors) ** 0.5
    left = unexplained(value, times, errors, weights)[0]
    return (left.T * jnp.sqrt(weights / weights.sum())).T


@eqx.filter_jit
def fit(
    value: LearnedValue,
    sample: Sample,
    variation: Float[Array, " *players"],
    patience: Scalar,
    optimiser: Any,
    memory: Any,
    rates: Float[Array, " updates"],
    key: PRNGKeyArray,
) -> tuple[LearnedValue, Any]:
    """First-order steps, each on as many random points as there are paths."""

    def loss(value: LearnedValue, key: PRNGKeyArray) -> Scalar:
        points = sample.drawn(sample.times.shape[1], key)
        errors = jax.vmap(lambda *point: _residual(value, patience, *point))(*points[:3])
        return jnp.sum(
            _rows(value, points.times, errors / (1 if value.sign else variation), points.weights)
            ** 2
        )

    return descend(loss, value, optimiser, memory, rates, key)


def can_polish(value: LearnedValue) -> bool:
    return first_polished(value) < len(value.network.floats)


def first_polished(value: LearnedValue) -> int:
    """The index from which the network's arrays are few enough to polish."""
    sizes = [leaf.size for leaf in value.network.floats]
    return next(i for i in range(len(sizes) + 1) if sum(sizes[i:]) <= MOST_POLISHED)


@eqx.filter_jit
def polish(
    value: LearnedValue, sample: Sample, patience: Scalar, damping: Scalar, iterations: Any
) -> tuple[LearnedValue, Scalar]:
    """Levenberg–Marquardt steps on a small network, or on the last layers of a large one.

    Each row of the Jacobian is one point's gradient, so all cost one reverse pass. optimistix
    takes a pass for each weight or for each point: 25 times as long for 129 weights.
    """
    first, floats = first_polished(value), value.network.floats
    start, unravel = ravel_pytree(floats[first:])
    rebuilt = lambda vector: value.holding([*floats[:first], *unravel(vector)])
    weights = jnp.ravel(sample.weights)
    residual = lambda vector, *point: _residual(rebuilt(vector), patience, *point) / value.scale

    def over_sample(function: Callable[..., Array], vector: Array, *columns: int) -> Array:
        rows = jax.lax.map(
            lambda row: jax.vmap(lambda *at: function(vector, *at))(*row), sample[:3]
        )
        return _rows(value, sample.times.ravel(), rows.reshape(weights.size, -1), weights).reshape(
            -1, *columns
        )

    def iterate(_: int, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        vector, damping = carry
        errors = over_sample(residual, vector)
        jacobian = over_sample(jax.jacrev(residual), vector, vector.size)
        normal = jnp.matmul(jacobian.T, jacobian, precision="highest")
        gradient = jnp.matmul(errors, jacobian, precision="highest")
        ridge = jnp.trace(normal) / vector.size * jnp.eye(vector.size, dtype=vector.dtype)

        def attempt(trial: tuple[Array, Scalar, Array]) -> tuple[Array, Scalar, Array]:
            damping = 5 * trial[1]
            factor = jax.scipy.linalg.cho_factor(normal + damping * ridge)
            moved = vector - jax.scipy.linalg.cho_solve(factor, gradient)
            after = over_sample(residual, moved)
            return moved, damping, jnp.sum(after**2) < jnp.sum(errors**2)

        least = jnp.maximum(damping / 25, jnp.finfo(vector.dtype).eps)
        moved, damping, better = jax.lax.while_loop(
            lambda trial: ~trial[2] & (trial[1] < 1e3), attempt, (vector, least, jnp.array(False))
        )
        return jnp.where(better, moved, vector), damping

    vector, damping = jax.lax.fori_loop(0, iterations, iterate, (start, damping))
    return rebuilt(vector), damping
