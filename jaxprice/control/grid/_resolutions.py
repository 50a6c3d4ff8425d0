"""The two resolutions of finite differences.

The coarse grid measures the fine one's error, gives it a first guess, and decides whether upwinding
is worth correcting. No solution here has a derivative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import tree_where
from ..._numerics._implicit import without_gradient
from .._accuracy import relative_error
from .._solution import Scalar
from ._discretisation import Equation, Nodal, Solved, iterate_policies, unsolved
from ._stencil import Stencil
from ._time_stepping import march
from ._trial_solves import Pilot, central_node

# A last step larger than this share of the value means that the corrected scheme did not settle.
_MOST_DOUBT = 1e-4
# The goal is a tenth of the error allowed, and the shape may have 0.4 of that.
_SHAPE_OVER_LEVEL = 4
# From a monotone answer, the corrected scheme settles in two to five steps if it ever will.
_MOST_SHARP_STEPS = 12


class Coarse(NamedTuple):
    """The value at time 0.

    Attributes:
        sharpness: 1 if its scheme was corrected, and otherwise 0.
        uncorrected: If it was not, the share of the value that the added variance costs.
    """

    level: Scalar
    values: Nodal
    leaked: Nodal
    widening: Scalar
    sharpness: Scalar
    uncorrected: Scalar


def solve_coarsely(
    stencil: Stencil,
    pilot: Pilot,
    rate: Scalar,
    horizon: Scalar | None,
    steps: int,
    max_steps: int,
    goal: Scalar,
) -> Coarse:
    """By the monotone scheme, and then by the corrected one if the first's error exceeds `goal`."""
    stencil, pilot, rate, horizon, goal = without_gradient((stencil, pilot, rate, horizon, goal))
    wanted, centre = stencil.mesh.wanted(), central_node(stencil.mesh, pilot.layout.centre)

    def attempt(carry: tuple[Coarse, Scalar, Array]) -> tuple[Coarse, Scalar, Array]:
        last, sharpness, _ = carry
        if horizon is None:
            scheme = stencil.blended(last.values, sharpness)
            equation = Equation(scheme, rate, -rate * last.level, last.level)
            solved = iterate_policies(
                equation, last.values, _most_steps(sharpness, max_steps), 1e-7
            )
            left_out, doubt = stencil.correction(solved.rows, solved.values), solved.doubt
            error = stencil.monotone().solve_linear(solved.rows, rate, left_out, rough=True)
            shift = solved.values[centre]
            found = last._replace(
                level=last.level + shift, values=solved.values - shift, sharpness=sharpness
            )
        else:
            scheme = stencil.choosing(dataclasses.replace(stencil.chooser, widening=last.widening))  # pyright: ignore
            history, doubt, _, audit, widening = march(
                scheme, horizon, steps, 2, (max_steps, 1e-6), sharpness, audited=True
            )
            assert audit is not None
            leaked, error = audit
            level, values = history.levels[-1], history.values[-1]
            found = Coarse(level, values, leaked, widening, sharpness, last.uncorrected)
        # The policy and the gradients depend on the value's shape, whatever its level.
        spread = lambda nodal: jnp.std(nodal, where=wanted)
        misshapen = spread(error) > _SHAPE_OVER_LEVEL * goal * spread(found.values)
        share = relative_error(error, found.level + found.values, wanted)
        found = found._replace(uncorrected=jnp.where(sharpness == 0, share, 0))
        again = (sharpness == 0) & ((share > goal) | misshapen)
        kept = (sharpness == 0) | _is_settled(doubt, wanted)
        return tree_where(kept, found, last), sharpness + 1, again

    zero = jnp.zeros_like(rate)
    start = Coarse(pilot.level, *pilot.on(stencil.mesh), stencil.chooser.widening, zero, zero)  # pyright: ignore
    return jax.lax.while_loop(lambda carry: carry[2], attempt, (start, zero, jnp.array(True)))[0]


def solve_finely(
    stencil: Stencil, coarse: Coarse, guess: Nodal, rate: Scalar, max_steps: int
) -> tuple[Equation, Solved, Scalar]:
    """The equation with no horizon, its solution, and its sharpness.

    Policy iteration on the corrected scheme can diverge even from a good guess. So it starts from
    this grid's own monotone solution, which stands if it does not settle.
    """

    def equation(stencil: Stencil, rate: Scalar, basis: Nodal, sharpness: Scalar) -> Equation:
        return Equation(stencil.blended(basis, sharpness), rate, -rate * coarse.level, coarse.level)

    def attempt(carry: tuple) -> tuple:
        (last, *_), sharpness = carry
        fixed = equation(without_gradient(stencil), without_gradient(rate), last.values, sharpness)
        accuracy = jnp.where(sharpness < coarse.sharpness, 1e-6, 1e-8)
        solved = iterate_policies(fixed, last.values, _most_steps(sharpness, max_steps), accuracy)
        solved = dataclasses.replace(solved, steps=solved.steps + last.steps)  # pyright: ignore
        kept = (sharpness == 0) | _is_settled(solved.doubt, stencil.mesh.wanted())
        return tree_where(kept, (solved, last.values, sharpness), carry[0]), sharpness + 1

    zero = jnp.zeros_like(coarse.sharpness)
    start = (unsolved(stencil, guess), guess, zero), zero
    going = lambda carry: carry[1] <= coarse.sharpness
    solved, basis, sharpness = jax.lax.while_loop(going, attempt, start)[0]
    return equation(stencil, rate, basis, sharpness), solved, sharpness


def _most_steps(sharpness: Scalar, max_steps: int) -> Array:
    return jnp.where(sharpness > 0, min(_MOST_SHARP_STEPS, max_steps), max_steps)


def _is_settled(doubt: Nodal, wanted: Array) -> Array:
    return jnp.max(jnp.where(wanted, doubt, 0)) < _MOST_DOUBT
