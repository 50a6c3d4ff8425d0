"""The Hamiltonian at one state, as a scheme sees it, and the control that maximises it.

    H = reward + drift · ∇V + ½ trace(covariance ∇²V)

Every scheme writes H as the reward plus a sum of coefficients, which depend on the control, times
derivatives of the value, which do not.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics._dependence import depends
from ..._numerics._implicit import without_gradient
from ..._numerics._maximise import off_roots, polish, search_parabolas, with_derivatives
from .._model import AbstractContinuousModel, gives, loading_matrix, possible_jumps, watches_limits
from .._search import ControlSearch, Hint
from .._solution import Control, Scalar, State
from .._time import frozen_at


def axis_pairs(dimensions: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(dimensions), 2))


def dynamics(
    problem: AbstractContinuousModel, state: State, control: Control
) -> tuple[list[Scalar], list[Scalar], list[Scalar]]:
    """The drift and the variance along each axis, and the covariance of each pair of axes."""
    size = state.size
    drift = jnp.broadcast_to(problem.drift(state, control), state.shape).astype(state.dtype)
    loading = loading_matrix(problem, state, control).astype(state.dtype)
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
    walled: bool = eqx.field(static=True, default=False)

    def scheme_kinks(
        self, problem: AbstractContinuousModel, low: Scalar, high: Scalar
    ) -> list[Scalar]:
        at_rest = [(jnp.zeros_like(low),)] * self.state.size
        return controls_at_drifts(problem, self.state, low, high, at_rest) if self.walled else []

    def coefficients(self, problem: AbstractContinuousModel, control: Control) -> list[Scalar]:
        drifts, variances, covariances = dynamics(problem, self.state, control)
        return [*drifts, *(variance / 2 for variance in variances), *covariances]


class Local(eqx.Module):
    """A site and the value's derivatives there.

    Attributes:
        walls: For each axis, a price on drift. It is large and positive at the top of the grid and
            large and negative at the bottom, and applies only to drift that would leave.
        noise_walls: For each axis, a price on variance at a limit, if the control moves the noise.
            Reflected noise would otherwise be a way to be paid for nothing.
    """

    site: AbstractSite
    derivatives: list[Scalar]
    walls: list[Scalar]
    noise_walls: list[Scalar] = eqx.field(default_factory=list)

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
    if local.noise_walls:
        variances = dynamics(problem, local.site.state, control)[1]
        total -= sum(a * b for a, b in zip(variances, local.noise_walls, strict=True))
    return total


class _WithJumps(eqx.Module):
    """A problem whose reward includes Σ rate · (reward + V(landing) − V(state)) over its jumps."""

    problem: Any
    worth: Callable[[State], Scalar]
    changes: Float[Array, " k"] | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("problem", "worth", "changes"):
            raise AttributeError(name)
        return getattr(self.problem, name)

    def at_state(self, state: State) -> "_WithJumps":
        """Where the control moves only the rates, a search need not look the values up again."""
        control = jnp.zeros(self.problem.control_shape, state.dtype)
        if depends(lambda control: self.problem.jumps(state, control).states, control):
            return self
        return _WithJumps(self.problem, self.worth, self._changes(state, control))

    def _changes(self, state: State, control: Control) -> Float[Array, " k"]:
        landings = possible_jumps(self.problem, state, control).states
        values = jax.vmap(self.worth)(jnp.concatenate([state[None], landings]))
        return values[1:] - values[0]

    def reward(self, state: State, control: Control) -> Scalar:
        jumps = possible_jumps(self.problem, state, control)
        changes = self._changes(state, control) if self.changes is None else self.changes
        flows = list(jumps.rates * (jumps.rewards + changes))
        return sum(flows, jnp.asarray(self.problem.reward(state, control), state.dtype))


class Chooser(ControlSearch):
    """Finds the control that maximises the Hamiltonian at one site."""

    def at(self, time: Scalar) -> "Chooser":
        return dataclasses.replace(self, problem=frozen_at(self.problem, time))  # pyright: ignore

    def knowing(self, worth: Callable[[State], Scalar]) -> "Chooser":
        """With the value, which jumps need at other states than the site's."""
        if not gives(self.problem, "jumps"):
            return self
        return dataclasses.replace(self, problem=_WithJumps(self.problem, worth))  # pyright: ignore

    @property
    def moves_noise(self) -> bool:
        state, control = (
            jnp.zeros(s) for s in (self.problem.state_shape, self.problem.control_shape)
        )
        return depends(lambda control: self.problem.diffusion(state, control), control)

    def best(self, local: Local, hint: Hint | None = None) -> Control:
        """The best control, well enough for the Hamiltonian's value. No derivative."""
        chooser, local = without_gradient((self._at_site(local), local))
        args = (chooser.problem, local)
        if chooser.controls is None and self._is_exact:
            low, high, *kinks = chooser._corners(local)
            return search_parabolas(merit, args, low, high, kinks)
        state, walls = local.site.state, local.walls
        if (
            chooser.controls is None
            and chooser.problem.control_shape
            and walls
            and watches_limits(chooser.problem)
        ):
            sides = jnp.sign(jnp.stack(walls))
            leaving = lambda u: sides * jnp.stack(dynamics(chooser.problem, state, u)[0])
            return chooser.find_within(merit, args, state, leaving, hint)
        return chooser.find(merit, args, state, True, hint)

    def attach(self, local: Local, found: Control) -> Control:
        """`found`, with the derivatives of the best control."""
        if self.controls is not None:
            return found
        args, corners = (self._at_site(local).problem, local), self._corners(local)
        if not self._is_exact:
            found = off_roots(lambda u: merit(u, without_gradient(args)), found, *corners[:2])
        return with_derivatives(merit, args, found, corners, hidden_kinks=not self._is_exact)

    def __call__(self, local: Local) -> Control:
        """The best control, to full precision and with derivatives."""
        self = self._at_site(local)
        found = self.best(local)
        if self.controls is None and not self._is_exact:
            found = polish(merit, (self.problem, local), found, self._corners(local))
        return self.attach(local, found)

    def _at_site(self, local: Local) -> "Chooser":
        if not isinstance(self.problem, _WithJumps) or self.problem.changes is not None:
            return self
        return dataclasses.replace(self, problem=self.problem.at_state(local.site.state))  # pyright: ignore

    @property
    def _is_exact(self) -> bool:
        plain = not (self.problem.control_shape or gives(self.problem, "jumps"))
        return plain and self.problem.is_piecewise_quadratic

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
    targets: list[tuple[Scalar, ...]],
) -> list[Scalar]:
    """The controls at which each axis's drift, which is affine in them, meets its targets."""
    controls = []
    at_low, at_high = dynamics(problem, state, low)[0], dynamics(problem, state, high)[0]
    for start, end, pair in zip(at_low, at_high, targets, strict=True):
        fixed = start == end
        run = jnp.where(fixed, 0, (high - low) / jnp.where(fixed, 1, end - start))
        controls += [low + run * (target - start) for target in pair]
    return controls
