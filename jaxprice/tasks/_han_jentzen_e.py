"""The test problem of Han, Jentzen and E (2018), whose value is far from quadratic."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, as_float
from ..control._problem import AbstractControlProblem
from ..control._solution import Solution
from ._task import known_solution

Vector = Float[Array, " n"]

HORIZON = 1.0
# Logs of the variable of integration. They span the peak for strengths from 1 to 50, at any state
# within reach, in steps below its width; the trapezium rule is then exact to rounding.
_NODES = np.arange(-32.0, 5.5, 0.1)


class HanJentzenE(AbstractControlProblem):
    """dX = 2 √strength · m dt + √2 dW, at the cost ∫ |m|² dt + log((1 + |X|²) / 2) at time 1."""

    strength: Scalar = eqx.field(converter=as_float)
    size: int = eqx.field(static=True)

    @property
    def discount_rate(self) -> Scalar:
        return 0 * self.strength

    @property
    def state_bounds(self) -> tuple[Vector, Vector]:
        """Three standard deviations of the state, if nothing is done."""
        reach = jnp.full(self.size, 3 * (2 * HORIZON) ** 0.5)
        return -reach, reach

    @property
    def control_bounds(self) -> tuple[Vector, Vector]:
        return jnp.full(self.size, -jnp.inf), jnp.full(self.size, jnp.inf)

    def control_window(self, state: Vector) -> tuple[Vector, Vector]:
        # The cost's slope is at most 1, and so is the value's.
        reach = jnp.full(self.size, 1.5) * jnp.sqrt(self.strength)
        return -reach, reach

    def reward(self, state: Vector, control: Vector) -> Scalar:
        return -jnp.sum(control**2)

    def terminal_reward(self, state: Vector) -> Scalar:
        return -jnp.log((1 + jnp.sum(state**2)) / 2)

    def drift(self, state: Vector, control: Vector) -> Vector:
        return 2 * jnp.sqrt(self.strength) * control

    def diffusion(self, state: Vector, control: Vector) -> Float[Array, "n n"]:
        return 2**0.5 * jnp.eye(self.size, dtype=state.dtype)


class _Value(eqx.Module):
    """V = log E (2 / (1 + |Y|²))^λ / λ, for Y normal around the state with variance 2 × time left.

    As (1 + a)^−λ = ∫ s^(λ−1) exp(−s (1 + a)) ds / Γ(λ), that is one integral over s.
    """

    strength: Scalar

    def __call__(self, state: Vector, time: Scalar) -> Scalar:
        log_s = jnp.asarray(_NODES, state.dtype)
        s, strength = jnp.exp(log_s), self.strength
        spread = 4 * s * (HORIZON - time)
        terms = strength * log_s - s - s * jnp.sum(state**2) / (1 + spread)
        total = jax.nn.logsumexp(terms - state.size / 2 * jnp.log1p(spread))
        return (
            jnp.log(2)
            + (total + np.log(_NODES[1] - _NODES[0]) - jax.lax.lgamma(strength)) / strength
        )


class _Policy(_Value):
    def __call__(self, state: Vector, time: Scalar) -> Vector:
        return jnp.sqrt(self.strength) * jax.grad(super().__call__)(state, time)


def solve_han_jentzen_e(problem: HanJentzenE) -> Solution:
    strength = problem.strength
    return known_solution(_Policy(strength), _Value(strength), (problem.size,), HORIZON)
