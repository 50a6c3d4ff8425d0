"""Several products, each with a fixed stock to sell by a deadline (Gallego and van Ryzin, 1994)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, as_float
from ..control._problem import AbstractControlProblem, Jumps
from ..control._solution import Solution
from ._task import known_solution

Vector = Float[Array, " n"]

DEADLINE = 1.0
MOST_UNITS = 12


class LimitedStock(AbstractControlProblem):
    """While product i lasts, it sells at the rate traffic[i] · exp(−sensitivity[i] · price[i])."""

    traffic: Vector = eqx.field(converter=as_float)
    sensitivity: Vector = eqx.field(converter=as_float)

    _stays_within_limits = True

    @property
    def integer_axes(self) -> tuple[int, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(range(self.traffic.size))

    @property
    def discount_rate(self) -> Scalar:
        return jnp.zeros((), self.traffic.dtype)

    @property
    def state_bounds(self) -> tuple[Vector, Vector]:
        return jnp.zeros_like(self.traffic), jnp.full_like(self.traffic, MOST_UNITS)

    @property
    def control_bounds(self) -> tuple[Vector, Vector]:
        return jnp.zeros_like(self.traffic), 6 / self.sensitivity

    def state_limits(self) -> tuple[float, float]:
        return 0.0, float(MOST_UNITS)

    def jumps(self, state: Vector, control: Vector) -> Jumps:
        rates = jnp.where(state > 0, self.traffic * jnp.exp(-self.sensitivity * control), 0)
        return Jumps(rates, state - jnp.eye(state.size, dtype=state.dtype), control)

    def reward(self, state: Vector, control: Vector) -> Scalar:
        return jnp.zeros((), state.dtype)

    def drift(self, state: Vector, control: Vector) -> Vector:
        return jnp.zeros_like(state)

    def diffusion(self, state: Vector, control: Vector) -> Scalar:
        return jnp.zeros((), state.dtype)


def random_stock(size: int, random: np.random.Generator) -> tuple[LimitedStock, np.ndarray]:
    """The problem and its first stocks. At the myopic price, most would sell out early."""
    problem = LimitedStock(random.uniform(25, 50, size), random.uniform(0.7, 1.4, size))
    return problem, random.integers(4, MOST_UNITS, size, endpoint=True).astype(float)


class _Value(eqx.Module):
    """A product adds log Σ_(k ≤ stock) (traffic · time left / e)^k / k!, over its sensitivity."""

    problem: LimitedStock

    def __call__(self, state: Vector, time: Scalar) -> Scalar:
        return self.each(state, time).sum()

    def each(self, state: Vector, time: Scalar) -> Vector:
        sold = jnp.arange(1, MOST_UNITS + 1, dtype=state.dtype)[:, None]
        terms = jnp.cumprod(self.problem.traffic * (DEADLINE - time) / np.e / sold, 0)
        stock = jax.lax.stop_gradient(state)
        return jnp.log1p(jnp.sum(terms * (sold <= stock), 0)) / self.problem.sensitivity


class _Policy(_Value):
    def __call__(self, state: Vector, time: Scalar) -> Vector:
        return 1 / self.problem.sensitivity + self.each(state, time) - self.each(state - 1, time)


def solve_limited_stock(problem: LimitedStock) -> Solution:
    return known_solution(_Policy(problem), _Value(problem), problem.traffic.shape, DEADLINE)
