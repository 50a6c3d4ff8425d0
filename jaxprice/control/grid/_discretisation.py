"""What finite differences and collocation share: the discrete equation, and Newton's method.

    rate · V − max H(V) = source

Values are held as a `level` and the small differences from it, since with a low discount rate the
level is large and would take all of float32's digits.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics._implicit import implicit, without_gradient
from .._solution import Scalar
from ._hamiltonian import AbstractSite, Chooser, Local
from ._interpolation import Mesh
from ._interpolation import Nodal as Nodal

Controls = Float[Array, "nodes *control"]

# How much dearer it is to leave the grid than any plausible slope of the value.
_WALL = 1e3


class AbstractDiscretisation(eqx.Module):
    """The HJB equation on the nodes of a mesh."""

    chooser: eqx.AbstractVar[Chooser]
    mesh: eqx.AbstractVar[Mesh]
    sites: eqx.AbstractVar[AbstractSite]

    @abc.abstractmethod
    def derivatives(self, values: Nodal) -> list[Nodal]:
        """What the sites' coefficients multiply. Linear in `values`, and 0 for a constant."""

    @abc.abstractmethod
    def outward(self) -> list[Nodal]:
        """For each axis, 1 where the state may not rise, −1 where it may not fall, else 0."""

    @abc.abstractmethod
    def solve_linear(self, coefficients: list[Nodal], rate: Scalar, target: Nodal) -> Nodal:
        """Solve rate · V − Σ coefficient · derivative(V) = target."""

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """The number of derivatives."""

    def locals(self, values: Nodal, level: Scalar) -> Local:
        derivatives = self.derivatives(values)
        wanted = self.mesh.layout.region.wanted
        table, walls = jax.lax.stop_gradient(values).reshape(self.mesh.shape), []
        size = jnp.abs(level) + jnp.abs(table)
        for axis, (states, side) in enumerate(
            zip(self.mesh.axis_states(), self.outward(), strict=True)
        ):
            ends = [jax.lax.slice_in_dim(table, k, k + 2 or None, axis=axis) for k in (0, -2)]
            low, high = (jnp.abs(jnp.diff(end, axis=axis)) for end in ends)
            slope = jnp.where(
                side.reshape(table.shape) < 0,
                low / (states[1] - states[0]),
                high / (states[-1] - states[-2]),
            )
            steep = slope + size / (wanted[1, axis] - wanted[0, axis])
            walls.append(jax.lax.stop_gradient(_WALL * side * steep.ravel()))
        return Local(self.sites, derivatives, walls)

    def rows(self, local: Local, controls: Controls, needed: Nodal) -> tuple[Nodal, list[Nodal]]:
        """Each node's reward and coefficients, given its best control and the H that it needs."""
        return jax.vmap(lambda site, u: site.row(self.chooser.problem, u))(local.site, controls)

    def typical(self, values: Nodal, level: Scalar) -> Scalar:
        """The size of the value where it is wanted."""
        wanted = self.mesh.wanted()
        size = geometric_mean(jnp.abs(level + values), wanted)
        return jnp.maximum(size, jnp.finfo(values.dtype).tiny ** 0.5)


class Equation(eqx.Module):
    """rate · V − max H(V) = source, for V = level + values. `source` allows for the level."""

    scheme: AbstractDiscretisation
    rate: Scalar
    source: Nodal | Scalar
    level: Scalar

    def linearised(self, local: Local, values: Nodal, controls: Controls) -> tuple[Nodal, list]:
        """The equation's error at each node, and the coefficients of its Jacobian."""
        needed = self.rate * values - self.source
        reward, coefficients = self.scheme.rows(local, controls, needed)
        flow = sum(a * b for a, b in zip(coefficients, local.derivatives, strict=True))
        return needed - reward - flow, coefficients


class Solved(eqx.Module):
    """`doubt` is the last step's size at each node, as a share of the value."""

    values: Nodal
    controls: Controls
    coefficients: list[Nodal]
    doubt: Nodal
    steps: Int[Array, ""]


def unsolved(guess: Nodal, control_shape: tuple[int, ...], terms: int) -> Solved:
    zeros, controls = jnp.zeros_like(guess), jnp.zeros(guess.shape + control_shape, guess.dtype)
    return Solved(guess, controls, [zeros] * terms, zeros + 1, jnp.array(0))


def iterate_policies(equation: Equation, guess: Nodal, max_steps: int, accuracy: float) -> Solved:
    """Policy iteration, which is Newton's method here. No derivative.

    It stops after a step smaller than `accuracy`, or when only rounding keeps it moving.
    """
    equation, guess = without_gradient((equation, guess))
    scheme, eps = equation.scheme, float(jnp.finfo(guess.dtype).eps)
    accuracy = max(accuracy, 30 * eps)
    wanted = scheme.mesh.wanted()

    def step(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        last, previous, _ = carry
        local = scheme.locals(last.values, equation.level)
        controls = jax.lax.optimization_barrier(jax.vmap(scheme.chooser.best)(local))
        error, coefficients = equation.linearised(local, last.values, controls)
        change = scheme.solve_linear(coefficients, equation.rate, error)
        values = last.values - change
        sizes = jnp.abs(values) + jnp.abs(equation.level)
        floor = geometric_mean(sizes, wanted) * 1e-3 + jnp.finfo(values.dtype).tiny
        doubt = jnp.abs(change) / (sizes + floor)
        largest = doubt.max()
        stalled = (largest < 3 * eps**0.5) & (largest >= previous)
        going = (largest > accuracy) & ~stalled & (last.steps + 1 < max_steps)
        return Solved(values, controls, coefficients, doubt, last.steps + 1), largest, going

    start = unsolved(guess, scheme.chooser.problem.control_shape, scheme.terms)
    carry = (start, jnp.array(jnp.inf, guess.dtype), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], step, carry)[0]


def differentiable(equation: Equation, solved: Solved) -> Nodal:
    """The solved values, with derivatives from the discrete equation."""
    return implicit(solved.values, (equation, solved.controls), _error, _solve_jacobian)


def geometric_mean(sizes: Array, counted: Array) -> Scalar:
    counted &= sizes > 0
    logarithms = jnp.log(jnp.where(counted, sizes, 1))
    return jnp.where(counted.any(), jnp.exp(logarithms.sum() / jnp.maximum(counted.sum(), 1)), 0)


def _linearised(values: Nodal, args: Any) -> tuple[Nodal, list[Nodal]]:
    equation, found = args
    local = equation.scheme.locals(values, equation.level)
    # The envelope theorem does not excuse a control that is held by a moving bound or kink.
    controls = jax.vmap(equation.scheme.chooser.attach)(local, found)
    return equation.linearised(local, values, controls)


def _error(values: Nodal, args: Any) -> Nodal:
    return _linearised(values, args)[0]


def _solve_jacobian(values: Nodal, args: Any, target: Nodal) -> Nodal:
    scheme, rate, coefficients = args[0].scheme, args[0].rate, _linearised(values, args)[1]
    change = scheme.solve_linear(coefficients, rate, target)
    if values.dtype == jnp.float64:
        return change
    # In float32 the matrix's diagonal keeps few of the discount rate's digits.
    flow = sum(a * b for a, b in zip(coefficients, scheme.derivatives(change), strict=True))
    return change + scheme.solve_linear(coefficients, rate, target - rate * change + flow)
