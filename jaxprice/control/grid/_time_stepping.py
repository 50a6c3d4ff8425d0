"""Finite horizons, by backward differentiation formulas.

The steps are even in the cube root of the time left. They are therefore shortest at the horizon,
where the value changes fastest and where the formulas have no history to draw on.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics._polynomials import lagrange_weights
from .._solution import Scalar
from ._discretisation import (
    AbstractDiscretisation,
    Equation,
    Nodal,
    Solved,
    differentiable,
    iterate_policies,
)
from ._trial_solves import central_node


class History(eqx.Module):
    """The value at each step back from the horizon, as levels and differences from them."""

    levels: Float[Array, " times"]
    values: Float[Array, "times nodes"]
    horizon: Scalar
    width: int = eqx.field(static=True)

    def weights(self, time: Scalar) -> tuple[Int[Array, ""], Float[Array, " width"]]:
        """The first step that matters at `time`, and the weights that interpolate there."""
        steps = self.levels.size - 1
        left = 1 - time / self.horizon
        position = steps * jnp.cbrt(jax.lax.stop_gradient(left))
        start = position.astype(jnp.int32) - (self.width // 2 - 1)
        start = jnp.clip(start, 0, steps + 1 - self.width)
        near = ((start + jnp.arange(self.width)).astype(left.dtype) / steps) ** 3
        return start, lagrange_weights(near, left)


def march(
    scheme: AbstractDiscretisation,
    horizon: Scalar,
    steps: int,
    order: int,
    iterate: tuple[int, float],
    leakage: Callable[[Solved, Scalar, Nodal], Nodal] | None,
) -> tuple[History, Nodal, Nodal, Int[Array, ""]]:
    """Step back from the horizon.

    Returns the history, each node's largest doubt, its leakage at the start, and the number of
    policy iterations.
    """
    problem, dtype = scheme.chooser.problem, scheme.mesh.layout.centre.dtype
    discount = jnp.asarray(problem.discount_rate, dtype)
    centre = central_node(scheme.mesh, scheme.mesh.layout.centre)
    formula = _backward_differences(order)
    left = np.concatenate([np.zeros(order - 1), np.linspace(0, 1, steps + 1) ** 3])
    # Differencing the times by the same formula makes it exact for a value that grows steadily.
    lengths = jnp.asarray(np.convolve(left, formula, "valid"), dtype) * horizon
    gaps = np.diff(left[order - 1 :])
    growth = jnp.asarray(gaps / np.append(np.inf, gaps[:-1]), dtype)
    earlier = jnp.asarray(formula[1:], dtype)

    def step(carry: tuple, inputs: tuple[Scalar, Scalar]) -> tuple[tuple, tuple[Array, Array]]:
        (levels, values, doubt, leaked, count), (length, growth) = carry, inputs
        past = values + (levels - levels[0])[:, None]
        source = -discount * levels[0] - earlier @ past / length
        equation = Equation(scheme, discount + float(formula[0]) / length, source, levels[0])
        solved = iterate_policies(equation, past[0] + growth * (past[0] - past[:2][-1]), *iterate)
        level = levels[0] + solved.values[centre]
        here = differentiable(equation, solved) - (level - levels[0])
        if leakage is not None:
            memory = jax.lax.stop_gradient(float(formula[0]) / length)
            leaked = leakage(solved, equation.rate, memory * leaked)
        push = lambda new, old: jnp.concatenate([new[None], old[:-1]])
        doubt = jnp.maximum(doubt, solved.doubt)
        carry = push(level, levels), push(here, values), doubt, leaked, count + solved.steps
        return carry, (level, here)

    terminal = jax.vmap(problem.terminal_reward)(scheme.sites.state).astype(dtype)
    level = jax.lax.stop_gradient(terminal[centre])
    zeros, last = jnp.zeros_like(terminal), terminal - level
    start = (jnp.tile(level, order), jnp.tile(last, (order, 1)), zeros, zeros, jnp.array(0))
    (*_, doubt, leaked, count), (levels, values) = jax.lax.scan(step, start, (lengths, growth))
    history = History(jnp.append(level, levels), jnp.vstack([last, values]), horizon, order + 2)
    return history, doubt, leaked, count


def _backward_differences(order: int) -> np.ndarray:
    """The weights of a value and its `order` predecessors in its derivative, for a step of 1."""
    weights = np.zeros(order + 1)
    for degree in range(1, order + 1):
        for back in range(degree + 1):
            weights[back] += (-1) ** back * math.comb(degree, back) / degree
    return weights
