"""Merton's consumption and portfolio problem, with many assets."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, as_float, safe_sqrt
from .._numerics._lyapunov import matmul
from ..control._problem import AbstractControlProblem
from ..control._solution import Solution
from ._task import known_solution

Control = Float[Array, " assets+1"]


class Merton(AbstractControlProblem):
    """The state is log wealth x. The control is each asset's share π of it, and then the share c
    that is consumed per unit of time. Relative risk aversion is 2:

        dx = (interest + π·premium − c − π·covariance·π / 2) dt + sqrt(π·covariance·π) dW
        reward = −1 / (c · wealth)
    """

    premium: Float[Array, " assets"] = eqx.field(converter=as_float)
    covariance: Float[Array, "assets assets"] = eqx.field(converter=as_float)
    interest: Scalar = eqx.field(converter=as_float, default=0.03)
    discount_rate: Scalar = eqx.field(converter=as_float, default=0.1)

    @property
    def state_bounds(self) -> tuple[float, float]:
        return -2.0, 2.0

    @property
    def control_bounds(self) -> tuple[Control, Control]:
        ones = jnp.ones_like(self.premium)
        return jnp.append(-2 * ones, 0.01), jnp.append(2 * ones, 0.5)

    def _variance(self, control: Control) -> Scalar:
        return jnp.sum(control[:-1] * matmul(self.covariance, control[:-1]))

    def reward(self, state: Scalar, control: Control) -> Scalar:
        return -jnp.exp(-state) / control[-1]

    def drift(self, state: Scalar, control: Control) -> Scalar:
        earned = self.interest + jnp.sum(control[:-1] * self.premium)
        return earned - control[-1] - self._variance(control) / 2

    def diffusion(self, state: Scalar, control: Control) -> Scalar:
        return safe_sqrt(self._variance(control))


def random_merton(size: int, random: np.random.Generator) -> Merton:
    """Assets with three common factors, priced so that the best Sharpe ratio is 0.4."""
    factors = random.normal([0.12, 0, 0], 0.06, (size, 3))
    covariance = factors @ factors.T + np.diag(random.uniform(0.15, 0.3, size) ** 2)
    held = random.normal(0.5, 1, size)
    premium = 0.4 * covariance @ held / np.sqrt(held @ covariance @ held)
    return Merton(premium, covariance)


class _Constant(eqx.Module):
    control: Control

    def __call__(self, state: Scalar, time: Scalar) -> Control:
        return self.control


class _Value(eqx.Module):
    consumption: Scalar

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        return -jnp.exp(-state) / self.consumption**2


def solve_merton(problem: Merton) -> Solution:
    shares = jnp.linalg.solve(problem.covariance, problem.premium) / 2
    certain = problem.interest + jnp.sum(shares * problem.premium) / 2
    consumption = (problem.discount_rate + certain) / 2
    return known_solution(_Constant(jnp.append(shares, consumption)), _Value(consumption), (), None)
