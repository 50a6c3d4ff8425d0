"""The Hamiltonian at one state, as a scheme sees it, and the control that maximises it.

    H = reward + drift · ∇V + ½ trace(covariance ∇²V)

Every scheme writes H as the reward plus a sum of coefficients, which depend on the control, times
derivatives of the value, which do not.
"""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._numerics._implicit import without_gradient
from ..._numerics._maximise import polish, search_parabolas, with_derivatives
from .._model import AbstractContinuousModel
from .._search import ControlSearch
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

    def row(self, problem: AbstractContinuousModel, control: Control) -> tuple[Scalar, list]:
        return problem.reward(self.state, control), self.coefficients(problem, control)

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        """Where the coefficients of a piecewise quadratic problem have kinks in the control."""
        return []


class ExactSite(AbstractSite):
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
    total, coefficients = local.site.row(problem, control)
    for coefficient, derivative in zip(coefficients, local.derivatives, strict=True):
        total += coefficient * derivative
    for drift, wall in zip(coefficients, local.walls, strict=False):
        total -= jnp.maximum(drift * wall, 0)
    return total


class Chooser(ControlSearch):
    """Finds the control that maximises the Hamiltonian at one site."""

    def best(self, local: Local) -> Control:
        """The best control, well enough for the Hamiltonian's value. No derivative."""
        chooser, local = without_gradient((self, local))
        args = (chooser.problem, local)
        if chooser.controls is None and self._is_exact:
            low, high, *kinks = chooser._corners(local)
            return search_parabolas(merit, args, low, high, kinks)
        return chooser.find(merit, args, local.site.state, close_peaks=True)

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
        corners = self.corners(local.site.state)
        if self._is_exact:
            corners += local.site.scheme_kinks(self.problem, *corners[:2])
        return corners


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
