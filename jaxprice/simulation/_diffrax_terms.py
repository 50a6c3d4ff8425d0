"""One step of a problem as diffrax terms, with time counted from the start of the step."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..control._solution import Scalar, State
from ._dynamics import Dynamics, apply_loading
from ._noise import Noise

_LEVY_STREAM = 2


class _Diffusion(diffrax.AbstractTerm):
    """The noise term, with the step's Brownian increment and Lévy areas already drawn."""

    dynamics: Dynamics
    time: Scalar
    increment: diffrax.SpaceTimeTimeLevyArea

    def vf(self, t: Any, y: State, args: Any) -> Float[Array, "..."]:
        return self.dynamics.loading(self.dynamics.observe(y), _clock(self.time, t))

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.increment if options.get("use_levy") else self.increment.W

    def prod(self, vf: Float[Array, "..."], control: Float[Array, "..."]) -> State:
        like_state = jnp.zeros(self.dynamics.problem.state_shape, vf.dtype)
        return apply_loading(vf, control, like_state)


def step_terms(
    dynamics: Dynamics,
    stratonovich: bool,
    time: Scalar,
    dt: Scalar,
    normal: Float[Array, "..."],
    noise: Noise,
) -> diffrax.MultiTerm:
    def drift(elapsed: Any, state: State, args: Any) -> State:
        now = _clock(time, elapsed)
        ito = dynamics.drift(dynamics.observe(state), now)
        return ito - _correction(dynamics, state, now) if stratonovich else ito

    first, second = noise.normals(normal.shape, normal.dtype, _LEVY_STREAM)
    increment = diffrax.SpaceTimeTimeLevyArea(
        dt, normal * jnp.sqrt(dt), first * jnp.sqrt(dt / 12), second * jnp.sqrt(dt / 720)
    )
    return diffrax.MultiTerm(diffrax.ODETerm(drift), _Diffusion(dynamics, time, increment))


def _clock(time: Scalar, elapsed: Any) -> Scalar:
    return time + jnp.asarray(elapsed, time.dtype)


def _correction(dynamics: Dynamics, state: State, time: Scalar) -> State:
    """The Itô drift less the Stratonovich drift."""
    if dynamics.continuous.square_root_noise() is not None:
        volatility, boundary, direction = dynamics.square_root(state)
        return jnp.where(direction * (state - boundary) > 0, direction * volatility**2 / 4, 0)

    def effect_on_itself(unit: Array) -> State:
        push = lambda x: apply_loading(dynamics.loading(dynamics.observe(x), time), unit, x)
        return jax.jvp(push, (state,), (push(state),))[1] / 2

    shape = dynamics.noise_shape(state)
    if not shape:
        return effect_on_itself(jnp.ones_like(state))
    return jax.vmap(effect_on_itself)(jnp.eye(shape[0], dtype=state.dtype)).sum(0)
