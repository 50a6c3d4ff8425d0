from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._lyapunov import matmul
from ._model import AbstractContinuousModel, AbstractPeriodicModel, loading_matrix
from ._solution import Control, Scalar, State


def equation_terms(
    problem: AbstractContinuousModel | AbstractPeriodicModel,
    value: Callable[[State, Scalar], Scalar],
    state: State,
    control: Control,
    time: Scalar,
) -> Float[Array, " terms"]:
    """The terms of the HJB or Bellman equation. They sum to 0 at the solution."""
    reward, here = problem.reward(state, control), value(state, time)
    if isinstance(problem, AbstractPeriodicModel):
        points, weights = problem.next_states(state, control)
        following = matmul(weights, jax.vmap(lambda point: value(point, time + 1))(points))
        interest = jnp.expm1(-problem.discount_rate) * following
        return jnp.stack([reward, following - here, interest])
    size = jnp.size(state)
    loading = loading_matrix(problem, state, control)
    curvature = jnp.reshape(jax.hessian(lambda x: value(x, time))(state), (size, size))
    slope, ageing = jax.grad(lambda x, t: value(x, t), argnums=(0, 1))(state, time)
    transport = jnp.sum(problem.drift(state, control) * slope)
    spreading = jnp.sum(loading * matmul(curvature, loading)) / 2
    return jnp.stack([reward, transport, spreading, ageing, -problem.discount_rate * here])


def relative_residual(
    problem: AbstractContinuousModel | AbstractPeriodicModel,
    policy: Callable[[State, Scalar], Control],
    value: Callable[[State, Scalar], Scalar],
    states: Float[Array, "points *state"],
    time: Scalar,
) -> Scalar:
    """The equation's largest error over `states`, as a share of its largest term there."""
    terms = jax.vmap(lambda x: equation_terms(problem, value, x, policy(x, time), time))(states)
    terms = jax.lax.stop_gradient(terms)
    return jnp.max(jnp.abs(terms.sum(1))) / (jnp.max(jnp.abs(terms)) + jnp.finfo(terms.dtype).tiny)
