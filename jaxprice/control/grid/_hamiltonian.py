"""The Hamiltonian at one state, as a scheme sees it, and the control that maximises it.

    H = reward + drift · ∇V + ½ trace(covariance ∇²V)

Every scheme writes H as the reward plus a sum of coefficients, which depend on the control, times
derivatives of the value, which do not.
"""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._numerics._implicit import without_gradient
from ..._numerics._maximise import nan_to_lowest, polish, search, search_parabolas, with_derivatives
from ..._numerics._maximise_vector import search_box
from .._model import AbstractContinuousModel
from .._solution import Control, Scalar, State


def axis_pairs(dimensions: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(dimensions), 2))


def dynamics(
    problem: AbstractContinuousModel, state: State, control: Control
) -> tuple[list[Scalar], list[Scalar], list[Scalar]]:
    """The drift and the variance along each axis, and the covariance of each pair of axes."""
    size = state.size
    drift = jnp.broadcast_to(problem.drift(state, control), state.shape).astype(state.dtype)
    loading = jnp.reshape(problem.diffusion(state, control), (size, -1)).astype(state.dtype)
    # Sums of scalars, as these fuse with their neighbours and a matrix product does not.
    rows = [list(row) for row in loading]
    product = lambda i, j: sum(a * b for a, b in zip(rows[i], rows[j], strict=True))
    return (  # pyright: ignore[reportReturnType]
        list(drift.reshape(size)),
        [product(i, i) for i in range(size)],
        [product(i, j) for i, j in axis_pairs(size)],
    )


class AbstractSite(eqx.Module):
    """A state, with what a scheme needs to know of its surroundings."""

    state: eqx.AbstractVar[State]

    @abc.abstractmethod
    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        """What multiplies each derivative. The first are the drifts, one for each axis."""

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        """Where the coefficients of a piecewise quadratic problem have kinks in the control."""
        return []


class Point(AbstractSite):
    """The equation itself. The derivatives are the slopes, the curvatures and the mixed ones."""

    state: State

    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        drifts, variances, covariances = dynamics(problem, self.state, control)
        return [*drifts, *(variance / 2 for variance in variances), *covariances]


class Local(eqx.Module):
    """A site and the value's derivatives there.

    Attributes:
        walls: For each axis, a price on drift. It is large and positive at the top of the grid and
            large and negative at the bottom, and applies only to drift that would leave.
    """

    site: AbstractSite
    derivatives: list[Scalar]
    walls: list[Scalar]

    def terms(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        coefficients = self.site.coefficients(problem, control)
        products = (a * b for a, b in zip(coefficients, self.derivatives, strict=True))
        return [jnp.asarray(problem.reward(self.site.state, control)), *products]


def merit(control: Control, args: tuple[AbstractContinuousModel, Local]) -> Scalar:
    """The Hamiltonian, less the price of leaving the grid."""
    problem, local = args
    coefficients = local.site.coefficients(problem, control)
    total = problem.reward(local.site.state, control)
    for coefficient, derivative in zip(coefficients, local.derivatives, strict=True):
        total += coefficient * derivative
    for drift, wall in zip(coefficients, local.walls, strict=False):
        total -= jnp.maximum(drift * wall, 0)
    return total


class Chooser(eqx.Module):
    """Finds a problem's best control at one state.

    Attributes:
        controls: The only controls allowed, or `None` for all within the bounds.
        widening: How many of its own widths to add to the problem's `control_window`.
    """

    problem: AbstractContinuousModel
    controls: Float[Array, "controls *control"] | None
    candidates: int = eqx.field(static=True)
    widening: Scalar

    def window(self, state: State) -> tuple[Control, Control]:
        floor, ceiling = as_box(self.problem.control_bounds)
        low, high = (end.astype(state.dtype) for end in as_box(self.problem.control_window(state)))
        extra = jax.lax.stop_gradient(self.widening * (high - low))
        return (
            jnp.where(low - extra > floor, low - extra, floor).astype(state.dtype),
            jnp.where(high + extra < ceiling, high + extra, ceiling).astype(state.dtype),
        )

    def is_cramped(self, state: State, control: Control) -> Bool[Array, ""]:
        """Whether the control is held by the search's window, and not by the problem's bounds."""
        if self.controls is not None:
            return jnp.array(False)
        (low, high), (floor, ceiling) = self.window(state), as_box(self.problem.control_bounds)
        near = 1e-5 * (high - low)
        return jnp.any(
            ((control <= low + near) & (low > floor + near))
            | ((control >= high - near) & (high < ceiling - near))
        )

    def allowed(self) -> Bool[Array, " controls"]:
        assert self.controls is not None
        low, high = as_box(self.problem.control_bounds)
        # A price list made by `arange` may overshoot a bound by rounding.
        slack = 16 * jnp.finfo(self.controls.dtype).eps * jnp.abs(self.controls)
        inside = (self.controls >= low - slack) & (self.controls <= high + slack)
        return inside.reshape(len(inside), -1).all(1)

    def merits(self, local: Local) -> Float[Array, " controls"]:
        heights = jax.vmap(lambda control: merit(control, (self.problem, local)))(self.controls)
        return jnp.where(self.allowed(), nan_to_lowest(heights), -jnp.inf)

    def best(self, local: Local) -> Control:
        """The best control, well enough for the Hamiltonian's value. No derivative."""
        chooser, local = without_gradient((self, local))
        if chooser.controls is not None:
            return chooser.controls[jnp.argmax(chooser.merits(local))]
        low, high, *kinks = chooser._corners(local)
        args = (chooser.problem, local)
        if low.ndim:
            return search_box(merit, args, low, high, kinks, self.candidates)
        if self._is_exact:
            return search_parabolas(merit, args, low, high, kinks)
        return search(merit, args, low, high, kinks, self.candidates, close_peaks=True)

    def attach(self, local: Local, found: Control) -> Control:
        """`found`, with the derivatives of the best control."""
        if self.controls is not None:
            return found
        args, corners = (self.problem, local), self._corners(local)
        return with_derivatives(merit, args, found, corners, hidden_kinks=not self._is_exact)

    def __call__(self, local: Local) -> Control:
        """The best control, to full precision and with derivatives."""
        found = self.best(local)
        if self.controls is None and not self._is_exact:
            found = polish(merit, (self.problem, local), found, self._corners(local))
        return self.attach(local, found)

    @property
    def _is_exact(self) -> bool:
        return self.problem.is_piecewise_quadratic and not self.problem.control_shape

    def _corners(self, local: Local) -> list[Any]:
        state = local.site.state
        low, high = self.window(state)
        kinks = [jnp.asarray(kink, state.dtype) for kink in self.problem.control_kinks(state)]
        if self._is_exact:
            kinks += local.site.scheme_kinks(self.problem, low, high)
        return [low, high, *(jnp.broadcast_to(kink, low.shape) for kink in kinks)]


def controls_at_drifts(
    problem: AbstractContinuousModel,
    state: State,
    low: Scalar,
    high: Scalar,
    targets: list[tuple[Scalar, Scalar]],
) -> list[Scalar]:
    """The controls at which each axis's drift, which is affine in them, meets its two targets."""
    controls = []
    at_low, at_high = dynamics(problem, state, low)[0], dynamics(problem, state, high)[0]
    for start, end, pair in zip(at_low, at_high, targets, strict=True):
        fixed = start == end
        run = jnp.where(fixed, 0, (high - low) / jnp.where(fixed, 1, end - start))
        controls += [low + run * (target - start) for target in pair]
    return controls
