"""A problem under a policy, as the schemes see it. Every method takes one state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import safe_sqrt
from .._errors import InputError
from ..control._model import AbstractContinuousModel, AbstractProblem
from ..control._solution import Control, Scalar, State
from ..control._time import at_time


def clip(value: Array, bounds: tuple[Any, Any]) -> Array:
    """Like `jnp.clip`, but free where a bound is absent, and with a derivative of 1 at a bound."""
    for bound, beyond in zip(bounds, (jnp.less, jnp.greater), strict=True):
        if bound is None or (isinstance(bound, float) and np.isinf(bound)):
            continue
        bound = jnp.asarray(bound, value.dtype)
        value = jnp.where(beyond(value, bound), bound, value)
    return value


class Held(eqx.Module):
    """The policy that keeps one control."""

    control: Control

    def __call__(self, state: State, time: Scalar) -> Control:
        return self.control


class _Chosen(Held):
    """A held control that is already within its bounds."""


class Dynamics(eqx.Module):
    """The closed loop. It keeps the state's dtype, whatever the user's functions return."""

    problem: AbstractProblem
    policy: Callable[[State, Scalar], Control]

    @property
    def continuous(self) -> AbstractContinuousModel:
        assert isinstance(self.problem, AbstractContinuousModel)
        return self.problem

    def observe(self, state: State) -> State:
        """The nearest state that can exist."""
        return clip(state, self.problem.state_limits())

    def holding(self, state: State, time: Scalar) -> "Dynamics":
        """The same problem, with the control fixed at the policy's choice here."""
        return Dynamics(self.problem, _Chosen(self.control(state, time)))

    def control(self, state: State, time: Scalar) -> Control:
        if isinstance(self.policy, _Chosen):
            return self.policy.control
        control = jnp.asarray(self.policy(state, time), state.dtype)
        shape = self.problem.control_shape
        if control.shape not in (shape, ()):
            raise InputError(
                f"The policy returned shape {control.shape} for one state, but `control_bounds` "
                f"give a control the shape {shape}. A policy takes one state, not a batch."
            )
        return clip(jnp.broadcast_to(control, shape), self.problem.control_bounds)

    def reward(self, state: State, time: Scalar) -> Float[Array, " *players"]:
        reward = at_time(self.problem.reward, time)
        return jnp.asarray(reward(state, self.control(state, time)), state.dtype)

    def drift(self, state: State, time: Scalar) -> State:
        drift = jnp.asarray(self.continuous.drift(state, self.control(state, time)), state.dtype)
        if drift.shape not in (state.shape, ()):
            raise InputError(f"`drift` must have the state's shape {state.shape}: {drift.shape}.")
        return jnp.broadcast_to(drift, state.shape)

    def loading(self, state: State, time: Scalar) -> Float[Array, "..."]:
        """The diffusion: of the state's shape if each coordinate has its own noise, or a matrix."""
        if self.continuous.square_root_noise() is not None:
            volatility, boundary, direction = self.square_root(state)
            return volatility * safe_sqrt(direction * (state - boundary))
        loading = self.continuous.diffusion(state, self.control(state, time))
        loading = jnp.asarray(loading, state.dtype)
        if loading.shape in ((), state.shape):
            return jnp.broadcast_to(loading, state.shape)
        if loading.shape[:-1] == state.shape:
            return loading
        if loading.shape[:-1] == (1,) and not state.shape:
            return loading[0]
        raise InputError(
            f"`diffusion` returned shape {loading.shape} for a state of shape {state.shape}. Give "
            "it the shape (), or (states, independent noises)."
        )

    def variances(self, state: State, time: Scalar) -> State:
        squares = self.loading(state, time) ** 2
        return squares if squares.shape == state.shape else squares.sum(-1)

    def square_root(self, state: State) -> tuple[Array, Array, Array]:
        """The volatility, boundary and direction of square-root noise."""
        noise = self.continuous.square_root_noise()
        assert noise is not None
        cast = lambda value: jnp.asarray(value, state.dtype)
        return cast(noise.volatility), cast(noise.boundary), cast(noise.direction)

    def noise_shape(self, state: State) -> tuple[int, ...]:
        """The shape of the standard normal that drives one step."""
        if not isinstance(self.problem, AbstractContinuousModel):
            return state.shape
        shape = jax.eval_shape(lambda x: self.loading(x, jnp.zeros((), x.dtype)), state).shape
        return shape if shape == state.shape else shape[-1:]


def apply_loading(loading: Float[Array, "..."], normal: Float[Array, "..."], state: State) -> State:
    if loading.shape == state.shape:
        return loading * normal
    # A small product fuses with its neighbours only if it is not a matrix multiplication.
    if normal.size <= 4:
        return sum((loading[..., j] * normal[j] for j in range(normal.size)), jnp.zeros_like(state))
    return jnp.matmul(loading, normal, precision="highest")
