import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box
from .._numerics._lyapunov import matmul
from ..control._model import allowed_controls, gives, loading_matrix
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ..simulation._dynamics import clip

Vector = Float[Array, " n"]


class ClosedLoop(eqx.Module):
    """A problem's dynamics under a policy, on states that are vectors even if of length 1.

    For a periodic problem the drift and the covariance are those of one period's change.

    Attributes:
        value: The value that the policy maximises, if known. It tells where the policy jumps.
        domain: `(low, high)` outside which the policy is a mere extrapolation, or `None`.
    """

    problem: Any
    policy: Callable[[State, Scalar], Control]
    value: Callable[[State, Scalar], Array] | None = None
    domain: tuple[State, State] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.problem.state_shape)

    def region(self) -> tuple[Vector, Vector]:
        """Where the policy was solved, or else where the problem wants it."""
        bounds = self.problem.state_bounds if self.domain is None else self.domain
        return jax.lax.stop_gradient(self._as_vectors(bounds))

    def limits(self) -> tuple[Vector, Vector]:
        return self._as_vectors(self.problem.state_limits())

    def shaped(self, state: Vector) -> State:
        return state.reshape(self.problem.state_shape)

    def control(self, state: Vector) -> Control:
        control = self.policy(self.shaped(state), jnp.zeros((), state.dtype))
        control = jnp.asarray(control, state.dtype)
        if gives(self.problem, "feasible_controls"):
            return clip(control, allowed_controls(self.problem, self.shaped(state)))
        return control

    def drift(self, state: Vector, control: Control | None = None) -> Vector:
        control = self.control(state) if control is None else control
        if isinstance(self.problem, AbstractPeriodicProblem):
            points, weights = self.problem.next_states(self.shaped(state), control)
            return jnp.sum(weights * (points - state), keepdims=True)
        return jnp.broadcast_to(self.problem.drift(self.shaped(state), control), state.shape)

    def loading(self, state: Vector, control: Control | None = None) -> Float[Array, "n noises"]:
        control = self.control(state) if control is None else control
        return loading_matrix(self.problem, self.shaped(state), control)

    def covariance(self, state: Vector, control: Control | None = None) -> Float[Array, "n n"]:
        control = self.control(state) if control is None else control
        if isinstance(self.problem, AbstractPeriodicProblem):
            points, weights = self.problem.next_states(self.shaped(state), control)
            # Offsets from one of the points are exactly 0 where there is no noise.
            offsets = points - points[jnp.argmax(weights)]
            return jnp.sum(weights * (offsets - jnp.sum(weights * offsets)) ** 2).reshape(1, 1)
        loading = self.loading(state, control)
        return matmul(loading, loading.T)

    def variances(self, state: Vector) -> Vector:
        return jnp.sum(self.loading(state) ** 2, 1)

    def _as_vectors(self, bounds: tuple[Any, Any]) -> tuple[Vector, Vector]:
        dtype = as_box(self.problem.state_bounds)[0].dtype
        low, high = (jnp.broadcast_to(x, (self.size,)).astype(dtype) for x in as_box(bounds))
        return low, high
