"""A problem under a policy, as the schemes see it. Every method takes one state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_box, safe_sqrt
from .._errors import InputError
from ..control._model import AbstractContinuousModel, AbstractProblem, allowed_controls, gives
from ..control._solution import Control, Scalar, State
from ..control._time import at_time
from ._schedule import BlendedSchedule


def clip(value: Array, bounds: tuple[Any, Any]) -> Array:
    """Like `jnp.clip`, but free where a bound is absent, and with a derivative of 1 at a bound."""
    for bound, beyond in zip(bounds, (jnp.less, jnp.greater), strict=True):
        if bound is None or (isinstance(bound, float) and np.isinf(bound)):
            continue
        bound = jnp.asarray(bound, value.dtype)
        value = jnp.where(beyond(value, bound), bound, value)
    return value


@jax.custom_jvp
def faded(value: Array, kept: Array) -> Array:
    """0, with the part of `value`'s derivative that is not `kept`."""
    # `vmap` must see that this varies by path, as its derivative does. XLA folds it to a constant.
    return jnp.where(False, value + kept, 0)


faded.defjvps(lambda tangent, _, value, kept: (1 - jax.lax.stop_gradient(kept)) * tangent, None)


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
    # False where a step is a whole period, and so too long for the bias of `steadied`.
    steadies: bool = eqx.field(static=True, default=True)

    @property
    def continuous(self) -> AbstractContinuousModel:
        assert isinstance(self.problem, AbstractContinuousModel)
        return self.problem

    def observe(self, state: State) -> State:
        """The nearest state that can exist."""
        return clip(state, self.problem.state_limits())

    def holding(self, state: State, time: Scalar) -> "Dynamics":
        """The same problem, with the control fixed at the policy's choice here."""
        if isinstance(self.policy, BlendedSchedule):
            return self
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
        return self.allowed(state, jnp.broadcast_to(control, shape))

    def allowed(self, state: State, control: Control) -> Control:
        if gives(self.problem, "feasible_controls"):
            return clip(control, allowed_controls(self.problem, state))
        return clip(control, self.problem.control_bounds)

    def _under_policy(self, name: str, state: State, time: Scalar) -> Array:
        method = at_time(getattr(self.problem, name), time)
        at = lambda control: jnp.asarray(method(state, control), state.dtype)
        if not isinstance(self.policy, BlendedSchedule):
            return at(self.control(state, time))
        controls = self.policy.schedule.controls.astype(state.dtype)
        shaped = lambda control: jnp.broadcast_to(control, self.problem.control_shape)
        each = jax.vmap(lambda control: at(self.allowed(state, shaped(control))))(controls)
        return jnp.sum(each.T * self.policy.shares(time), -1).T

    def reward(self, state: State, time: Scalar) -> Float[Array, " *players"]:
        return self._under_policy("reward", state, time)

    def drift(self, state: State, time: Scalar) -> State:
        return jnp.broadcast_to(self._under_policy("drift", state, time), state.shape)

    def loading(self, state: State, time: Scalar) -> Float[Array, "..."]:
        """The diffusion: of the state's shape if each coordinate has its own noise, or a matrix."""
        if self.continuous.square_root_noise() is not None:
            volatility, boundary, direction = self.square_root(state)
            return volatility * safe_sqrt(direction * (state - boundary))
        loading = self._under_policy("diffusion", state, time)
        if loading.shape in ((), state.shape):
            return jnp.broadcast_to(loading, state.shape)
        return loading.reshape(*state.shape, -1)

    def room(self, state: State) -> State | None:
        """The offset from the nearest place where the noise may die out, if there is one."""
        if self.continuous.square_root_noise() is not None:
            return state - self.square_root(state)[1]
        if not gives(self.problem, "state_limits"):
            return None
        low, high = (limit.astype(state.dtype) for limit in as_box(self.problem.state_limits()))
        return state - jnp.where(state - low < high - state, low, high)

    def steadied(self, state: State, time: Scalar, dt: Scalar) -> State:
        """`state`, for a loading whose derivative stays bounded near a boundary.

        Within one step's noise of it, a square root's slope gives the paths' derivatives an
        infinite variance. Fading that slope out there adds a bias of the order of `dt`.
        """
        if (room := self.room(state)) is None:
            return state
        room = jnp.where(jnp.isfinite(room), room, jnp.finfo(state.dtype).max ** 0.25)
        spread = jnp.sqrt(jax.lax.stop_gradient(self.variances(state, time) * dt))
        kept = jnp.where(jnp.abs(room) > spread, 1, jnp.abs(room) / jnp.where(room == 0, 1, spread))
        state = state - faded(room, kept)
        if self.continuous.square_root_noise() is not None:
            return state
        # A user's own square root has an infinite slope at the limit itself.
        inside = jnp.finfo(state.dtype).eps * jnp.abs(state) + jnp.finfo(state.dtype).tiny ** 0.25
        inward = jnp.where(state <= as_box(self.problem.state_limits())[0], 1, -1)
        return state + jax.lax.stop_gradient(jnp.where(room == 0, inward * inside, 0))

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
            return () if gives(self.problem, "shocks") else state.shape
        shape = jax.eval_shape(lambda x: self.loading(x, jnp.zeros((), x.dtype)), state).shape
        return shape if shape == state.shape else shape[-1:]


def apply_loading(loading: Float[Array, "..."], normal: Float[Array, "..."], state: State) -> State:
    if loading.shape == state.shape:
        return loading * normal
    # A small product fuses with its neighbours only if it is not a matrix multiplication.
    if normal.size <= 4:
        return sum((loading[..., j] * normal[j] for j in range(normal.size)), jnp.zeros_like(state))
    return jnp.matmul(loading, normal, precision="highest")
