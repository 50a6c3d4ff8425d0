"""Separate markets, seen through a rotation that hides that they are separate."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, as_float
from .._numerics._lyapunov import matmul
from ..control._problem import AbstractControlProblem
from ..control._solution import Solution, as_pointwise, make_solution
from ..control._solve import solve
from ..markets._product_line import ProductLine

Vector = Float[Array, " n"]


class RotatedLine(AbstractControlProblem):
    """A product line whose state is rotation · (reference prices − centre). Controls are prices."""

    line: ProductLine
    rotation: Float[Array, "n n"] = eqx.field(converter=as_float)
    centre: Vector = eqx.field(converter=as_float)

    def reference_prices(self, state: Vector) -> Vector:
        return self.centre + matmul(state, self.rotation)

    @property
    def discount_rate(self) -> Scalar:
        return self.line.discount_rate

    @property
    def state_bounds(self) -> tuple[Vector, Vector]:
        """Uniform states in these give reference prices within about a quarter of `centre`."""
        reach = jnp.full_like(self.centre, 0.4) * self.centre.mean()
        return -reach, reach

    @property
    def control_bounds(self) -> tuple[Vector, Vector]:
        return self.line.control_bounds

    def control_kinks(self, state: Vector) -> tuple[Vector, ...]:
        return self.line.control_kinks(self.reference_prices(state))

    def reward(self, state: Vector, control: Vector) -> Scalar:
        return self.line.reward(self.reference_prices(state), control)

    def drift(self, state: Vector, control: Vector) -> Vector:
        return matmul(self.rotation, self.line.drift(self.reference_prices(state), control))

    def diffusion(self, state: Vector, control: Vector) -> Float[Array, "n n"]:
        return matmul(self.rotation, self.line.diffusion(self.reference_prices(state), control))


class _Each(eqx.Module):
    """Every market's own policy or value, at its reference price."""

    problem: RotatedLine
    functions: Callable[[Scalar, Scalar], Scalar]
    summed: bool = eqx.field(static=True)

    def __call__(self, state: Vector, time: Scalar) -> Array:
        one = lambda function, reference: function(reference, time)
        each = eqx.filter_vmap(one)(self.functions, self.problem.reference_prices(state))
        return each.sum() if self.summed else each


@eqx.filter_jit
def solve_rotated_line(problem: RotatedLine) -> Solution:
    """From one grid solution for each market."""

    def alone(market: AbstractControlProblem) -> tuple:
        solution = solve(market)
        return as_pointwise(solution.policy), as_pointwise(solution.value), solution.residual

    policies, values, residuals = eqx.filter_vmap(alone)(problem.line.stacked)
    policy, value = _Each(problem, policies, False), _Each(problem, values, True)
    shape, residual = problem.centre.shape, residuals.max()
    return make_solution(policy, value, state_shape=shape, horizon=None, residual=residual)
