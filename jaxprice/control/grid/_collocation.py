import dataclasses
import math
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import as_float
from ..._checks import require_count
from ..._numerics._implicit import without_gradient
from .._model import AbstractProblem
from .._options import optional_sizes, per_axis
from .._solution import Horizon, Scalar, Solution
from ._breakpoints import aligned_breaks
from ._discretisation import Equation, Solved, differentiable, iterate_policies, unsolved
from ._elements import ChebyshevAxis, Elements
from ._functions import GridValue, Stationary
from ._hamiltonian import Chooser
from ._interpolation import Mesh
from ._solver import (
    AbstractGridSolver,
    difference,
    discount_rate,
    working_dtype,
)
from ._spacing import Layout
from ._stencil import Stencil
from ._time_stepping import march
from ._trial_solves import MOST_PILOT_NODES, Pilot, carry_over

# Degree and pieces along each axis, by the number of axes and by whether there is a horizon.
_SIZES = {
    (1, False): (14, 24),
    (1, True): (10, 16),
    (2, False): (8, 5),
    (2, True): (6, 3),
    (3, False): (10, 1),
    (3, True): (6, 1),
}
_TIME_STEPS = {1: 200, 2: 64, 3: 64}
# The joints settle in two or three rounds, unless the kinks are spurious.
_MOST_ALIGNMENTS = 6


class Collocation(AbstractGridSolver):
    """Chebyshev collocation with Newton's method, for a state of 1 to 3 dimensions.

    The value is a polynomial on each of several pieces, and the error falls exponentially with the
    degree wherever the value is smooth. In 1 dimension with no horizon, the joints between pieces
    move to wherever the policy jumps or has a corner, so that kinks cost no accuracy. Otherwise
    the joints stay put, and confine a kink's harm to the pieces that it crosses. A coarse monotone
    solution chooses the domain and gives the first guess. A horizon is crossed by implicit,
    fourth-order steps.

    `Solution.stats` has `steps`, the number of Newton steps, and the `value_error` and
    `boundary_error` of `FiniteDifference`. The second resolution has another degree.

    Attributes:
        degree: Of each piece: one number, or one for each axis. By default 14, 8 and 10 in 1, 2
            and 3 dimensions, and less with a horizon or in float32.
        pieces: Along each axis. By default 24, 5 and 1, and fewer with a horizon or in float32.
            The linear equations are dense, with Π (degree · pieces + 1) unknowns.
        domain: `(low, high)`, in place of the problem's `state_bounds`.
        tolerance: The largest `residual` that counts as success. By default 1e-6 in 1 dimension
            with no horizon, in float64. Otherwise 0.01 in 1 dimension and 0.05 in more. It
            also bounds `value_error`, as for `FiniteDifference`.
        time_steps: For a finite horizon. By default 200 in 1 dimension and 64 in more.
        candidates: The number of evenly spaced controls from which the search starts.
        max_steps: The most Newton steps on one grid, for each time step if there is a horizon.
    """

    honours = ("time", "feasible_controls")

    _: KW_ONLY
    degree: int | tuple[int, ...] | None = eqx.field(
        static=True, converter=optional_sizes, default=None
    )
    pieces: int | tuple[int, ...] | None = eqx.field(
        static=True, converter=optional_sizes, default=None
    )
    max_steps: int = eqx.field(static=True, default=25)

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        problem = self._accept(problem, 3)
        axes, precise = math.prod(problem.state_shape), working_dtype(problem) == jnp.float64
        degree, count = _SIZES[axes, horizon is not None]
        if not precise:
            degree, count = min(degree, 6), min(count, 12)
        degrees = per_axis("degree", self.degree, degree, axes, 3)
        pieces = per_axis("pieces", self.pieces, count, axes, 1)
        aligning = axes == 1 and horizon is None
        default = 1e-6 if aligning and precise else 1e-2 if axes == 1 else 5e-2
        tolerance = as_float(default) if self.tolerance is None else self.tolerance
        coarse = tuple(
            min(max(a * b, 24), MOST_PILOT_NODES[axes])
            for a, b in zip(degrees, pieces, strict=True)
        )
        leak = jnp.minimum(tolerance, default) * 1e-3
        chooser, pilot = self._plan(problem, horizon, None, coarse, leak, smooth=True)
        rate = discount_rate(problem)
        shares = [jnp.asarray(np.linspace(0, 1, n + 1), rate.dtype) for n in pieces]

        def other_degree(shares: list[Array]) -> Elements:
            others = tuple(degree - 2 if degree >= 6 else degree + 1 for degree in degrees)
            return Elements(chooser, _mesh(pilot.layout, shares, others))

        if horizon is not None:
            scheme = Elements(chooser, _mesh(pilot.layout, shares, degrees))
            steps = _TIME_STEPS[axes] if self.time_steps is None else self.time_steps
            length, steps = jnp.asarray(horizon, rate.dtype), require_count("time_steps", steps, 8)
            stencil, fixed = without_gradient((Stencil(chooser, pilot.mesh), length))
            rough, _, _, audit, widening = march(stencil, fixed, 24, 1, (60, 1e-4), audited=True)
            assert audit is not None
            chooser = dataclasses.replace(chooser, widening=widening)  # pyright: ignore
            scheme, other = scheme.choosing(chooser), other_degree(shares).choosing(chooser)
            second = march(
                without_gradient(other), fixed, max(steps // 3, 8), 4, (self.max_steps, 1e-7)
            ).history
            table, doubt, steps = march(scheme, length, steps, 4, (self.max_steps, 1e-9))[:3]
            monotone = rough.levels[-1] + pilot.mesh.resample(rough.values[-1], scheme.mesh)
            leaked = carry_over(pilot.mesh, audit[0], scheme.mesh)
            values = table.levels[-1] + table.values[-1]
        else:
            solved = None
            if aligning and pieces[0] > 1:
                search, trial, discount = without_gradient((chooser, pilot, rate))
                shares[0], solved = _align(
                    search, trial, discount, shares[0], degrees, self.max_steps
                )
            scheme = Elements(chooser, _mesh(pilot.layout, shares, degrees))
            equation = Equation(scheme, rate, -rate * pilot.level, pilot.level)
            guess, leaked = pilot.on(scheme.mesh)
            if solved is None:
                solved = iterate_policies(equation, guess, self.max_steps, 1e-9)
            table = Stationary(pilot.level, differentiable(equation, solved))
            doubt, steps = solved.doubt, solved.steps
            values, monotone = pilot.level + solved.values, pilot.level + guess
            other = other_degree(shares)
            start = scheme.mesh.resample(solved.values, other.mesh)
            again = iterate_policies(
                Equation(other, rate, equation.source, pilot.level), start, 1, 0
            )
            second = Stationary(pilot.level, again.values)

        # The equation has other roots than the value, and only a monotone scheme is sure to miss
        # them. They lie far off, so a coarse one can tell.
        largest = lambda nodal: jnp.max(jnp.abs(nodal) * scheme.mesh.wanted())
        astray = largest(values - monotone) > largest(monotone) / 2 + largest(values) / 4
        # Two degrees lower, the error is several times larger even at a kink.
        apart = difference(GridValue(scheme.mesh, table), GridValue(other.mesh, second)) / 2
        errors = (jnp.where(astray, 1, doubt), leaked, apart)
        return self._conclude(
            scheme, table, pilot, errors, tolerance, {"steps": steps}, allow_corners=False
        )


def _mesh(layout: Layout, shares: list[Array], degrees: tuple[int, ...]) -> Mesh:
    breaks = [layout.coordinates(along, axis) for axis, along in enumerate(shares)]
    return Mesh(layout, tuple(map(ChebyshevAxis, breaks, degrees)))


def _align(
    chooser: Chooser,
    pilot: Pilot,
    rate: Scalar,
    even: Array,
    degrees: tuple[int, ...],
    max_steps: int,
) -> tuple[Array, Solved]:
    """Solve, move the joints to the policy's kinks, and repeat until they stay where they are."""
    settled = float(jnp.finfo(even.dtype).eps) ** 0.4

    def again(carry: tuple) -> tuple:
        _, shares, last_mesh, last, turn, _ = carry
        scheme = Elements(chooser, _mesh(pilot.layout, [shares], degrees))
        equation = Equation(scheme, rate, -rate * pilot.level, pilot.level)
        # After a failure, better joints deserve a fresh start.
        guess = last_mesh.resample(last.values, scheme.mesh)
        guess = jnp.where(last.doubt.max() < 1e-3, guess, pilot.on(scheme.mesh)[0])
        solved = iterate_policies(equation, guess, max_steps, 1e-9)
        solved = dataclasses.replace(solved, steps=solved.steps + last.steps)  # pyright: ignore
        trusted = jnp.where(solved.doubt.max() < 1e-3, solved.values, guess)
        moved = aligned_breaks(chooser, scheme.mesh, trusted, even.size - 1)
        going = (jnp.abs(moved - shares).max() > settled) & (turn + 1 < _MOST_ALIGNMENTS)
        return shares, moved, scheme.mesh, solved, turn + 1, going

    mesh = _mesh(pilot.layout, [even], degrees)
    nothing = unsolved(Elements(chooser, mesh), jnp.zeros_like(mesh.axes[0].nodes))
    start = (even, even, mesh, nothing, jnp.array(0), jnp.array(True))
    shares, _, _, solved, _, _ = jax.lax.while_loop(lambda carry: carry[-1], again, start)
    return shares, solved
