"""Finite horizons, by backward differentiation formulas.

The steps are even in the cube root of the time left. They are therefore shortest at the horizon,
where the value changes fastest and where the formulas have no history to draw on.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._lyapunov import matmul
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
from ._trial_solves import MOST_WIDENING, central_node, terminal_values

# Under a steep terminal reward the value's shape collapses in the first steps, and extrapolating
# would turn it inside out. So a first guess moves it by no more than this share,
_MOST_EXTRAPOLATED = 0.25
# and after a step in which it shrank by this factor, the next step is first order.
_COLLAPSE = 2.0


class History(eqx.Module):
    """The value at each step back from the horizon, as levels and differences from them."""

    levels: Float[Array, " times"]
    values: Float[Array, "times nodes"]
    stopped: Bool[Array, "times nodes"] | None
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


class Marched(NamedTuple):
    """The history, and what was seen on the way.

    Attributes:
        doubt: Each node's largest over the steps.
        audit: The discounted sums, from time 0, of the sources that were asked for.
        widening: How far the search for controls had to reach.
    """

    history: History
    doubt: Nodal
    steps: Int[Array, ""]
    audit: Float[Array, "sources nodes"] | None
    widening: Scalar


def march(
    scheme: AbstractDiscretisation,
    horizon: Scalar,
    steps: int,
    order: int,
    iterate: tuple[int, float],
    sharpness: Any = 0.0,
    audited: bool = False,
) -> Marched:
    """Step back from the horizon.

    An `audited` stencil also sums what its cut ends leave out, and its first-order error.
    """
    problem, dtype = scheme.chooser.at(horizon).problem, scheme.mesh.layout.centre.dtype
    wanted = scheme.mesh.wanted()
    discount = jnp.asarray(problem.discount_rate, dtype)
    centre = central_node(scheme.mesh, scheme.mesh.layout.centre)
    formula = _backward_differences(order)
    left = np.concatenate([np.zeros(order - 1), np.linspace(0, 1, steps + 1) ** 3])
    # Differencing the times by the same formula makes it exact for a value that grows steadily.
    lengths = jnp.asarray(np.convolve(left, formula, "valid"), dtype) * horizon
    gaps = np.diff(left[order - 1 :])
    growth = jnp.asarray(gaps / np.append(np.inf, gaps[:-1]), dtype)
    first_order = np.pad(_backward_differences(1), (0, order - 1))
    times, gaps = (horizon * jnp.asarray(shares, dtype) for shares in (1 - left[order:], gaps))
    size = lambda nodal: jnp.max(jnp.abs(jax.lax.stop_gradient(nodal - nodal[centre])) * wanted)

    def step(carry: tuple, inputs: tuple[Scalar, ...]) -> tuple[tuple, tuple]:
        levels, values, controls, doubt, count, audit, widening = carry
        length, gap, growth, time = inputs
        past = values + (levels - levels[0])[:, None]
        collapsing = size(past[:2][-1]) > _COLLAPSE * size(past[0])
        weights = jnp.where(collapsing, *(x.astype(dtype) for x in (first_order, formula)))
        weights /= jnp.where(collapsing, gap, length)
        source = -discount * levels[0] - matmul(weights[1:], past)
        chooser = dataclasses.replace(scheme.chooser.at(time), widening=widening)  # pyright: ignore
        now = scheme.blended(past[0], sharpness).choosing(chooser)
        equation = Equation(now, discount + weights[0], source, levels[0])
        trend = growth * (past[0] - past[:2][-1])
        trust = _MOST_EXTRAPOLATED * size(past[0]) / (size(trend) + jnp.finfo(dtype).tiny)
        guess = past[0] + jnp.where(size(trend) > 0, jnp.minimum(trust, 1), 1) * trend
        solved = iterate_policies(equation, guess, *iterate, controls)
        level = levels[0] + solved.values[centre]
        here = differentiable(equation, solved) - (level - levels[0])
        if audited:
            held = jax.vmap(chooser.is_cramped)(now.sites.state, solved.controls)
            sources = _sources(now, solved, held, discount + 1 / horizon)
            plain = scheme.monotone()
            solve = lambda source: plain.solve_linear(
                solved.rows, equation.rate, source, rough=True
            )
            audit = jax.lax.map(solve, sources + weights[0] * audit)
            # A steep terminal reward can call for far larger controls than the trial solves saw.
            loosening = jnp.any(held & wanted) & (widening < MOST_WIDENING)
            widening = jnp.where(loosening, 16 * widening + 4, widening)
        push = lambda new, old: jnp.concatenate([new[None], old[:-1]])
        seen = jnp.maximum(doubt, solved.doubt), count + solved.steps, audit, widening
        carry = push(level, levels), push(here, values), solved.controls, *seen
        return carry, (level, here, solved.rows.stopped)

    terminal = terminal_values(problem, scheme.sites.state)
    level = jax.lax.stop_gradient(terminal[centre])
    zeros, last = jnp.zeros_like(terminal), terminal - level
    seen = zeros, jnp.array(0), jnp.stack([zeros] * 2) if audited else None, scheme.chooser.widening
    controls = jnp.zeros(last.shape + problem.control_shape, dtype)
    start = jnp.tile(level, order), jnp.tile(last, (order, 1)), controls, *seen
    each = lengths, gaps, growth, times
    (_, _, _, *seen), (levels, values, stopped) = jax.lax.scan(step, start, each)
    stopped = None if stopped is None else jnp.vstack([stopped[0], stopped])
    levels, values = jnp.append(level, levels), jnp.vstack([last, values])
    return Marched(History(levels, values, stopped, horizon, order + 2), *seen)  # pyright: ignore


def _sources(stencil: Any, solved: Solved, held: Array, pace: Scalar) -> Float[Array, "2 nodes"]:
    near = solved.values
    leaking = stencil.cut_off(solved, near, pace).sum((0, 1)) + held * pace * jnp.abs(near)
    return jnp.stack([leaking, stencil.correction(solved.rows, near)])


def _backward_differences(order: int) -> np.ndarray:
    """The weights of a value and its `order` predecessors in its derivative, for a step of 1."""
    weights = np.zeros(order + 1)
    for degree in range(1, order + 1):
        for back in range(degree + 1):
            weights[back] += (-1) ** back * math.comb(degree, back) / degree
    return weights
