"""The policy that is greedy for a learned value. In a game, each player's is."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics._fixed_point import fixed_point
from .._numerics._maximise import Objective, search, search_parabolas, with_derivatives
from .._numerics._maximise_vector import along_coordinates, climb
from ..control._model import gives, watches_limits
from ..control._search import ControlSearch
from ..control._solution import Control, Scalar, State
from ._equation import Hamiltonian, Payoff, hamiltonian
from ._functions import LearnedValue
from ._limits import kept
from ._seat import Seat

# How closely several controls are found, as a share of their window.
TOLERANCE = 1e-8
_MOST_REPLIES = 100


def best_control(
    objective: Objective,
    args: Any,
    corners: Sequence[Control],
    smooth: bool = True,
    tolerance: Scalar | float = TOLERANCE,
    parabolas: bool = False,
) -> Control:
    """The control with the highest `objective(control, args)`: global for one, local for several.

    If `smooth`, it has the derivatives that its first-order condition implies. If not, `objective`
    is never differentiated.
    """
    low, high, *kinks = corners
    if low.size == 1:
        scalar = lambda control, args: objective(control.reshape(low.shape), args)
        first, last, *inner = (corner.reshape(()) for corner in corners)
        find = search_parabolas if parabolas else search
        found = find(scalar, args, first, last, inner).reshape(low.shape)
    elif smooth:
        found = climb(objective, args, low, high, kinks, tolerance)
    else:
        found = along_coordinates(
            objective, args, (low + high) / 2, low, high, kinks, 16, sweeps=3, close_peaks=False
        )
    return with_derivatives(objective, args, found, corners) if smooth else found


class GreedyPolicy(eqx.Module):
    """The control that maximises the Hamiltonian of `foresight` · value. At 0 it is myopic."""

    value: LearnedValue
    foresight: Scalar
    tolerance: Scalar
    smooth: bool = eqx.field(static=True, default=True)

    def __call__(self, state: State, time: Scalar) -> Control:
        dtype = jnp.result_type(state, self.value.scale)
        return self._best(self._hamiltonian(jnp.asarray(state, dtype), jnp.asarray(time, dtype)))

    def gain(self, state: State, time: Scalar, control: Control) -> Payoff:
        """How much more than `control` this policy earns. In a game, by one player's change."""
        at = self._hamiltonian(state, time)
        if self.value.scale.ndim == 0:
            return at(self._best(at)) - at(control)
        replies, players = _replies(control, (at, _corners(at))), jnp.arange(control.size)
        alone = lambda reply, index: _own(reply, (at, control, index))
        return jax.vmap(alone)(replies, players) - at(control)

    def _hamiltonian(self, state: State, time: Scalar) -> Hamiltonian:
        value = self.value
        instant = value.frame.instant
        return hamiltonian(value.problem, value.relative, state, time, self.foresight, instant)

    def _best(self, at: Hamiltonian) -> Control:
        problem, corners = at.problem.open(), _corners(at)
        if isinstance(problem, Seat):
            controls = jnp.asarray(problem.policy(at.state, at.time), at.state.dtype)
            return _with(controls, problem.index, _reply(at, corners, controls, problem.index))
        if self.value.scale.ndim:
            start = 0.75 * corners[0] + 0.25 * corners[1]
            tolerance = jnp.maximum(self.tolerance, 100 * jnp.finfo(start.dtype).eps)
            return fixed_point(_replies, start, (at, corners), tolerance, _MOST_REPLIES)[0]
        if watches_limits(problem) and corners[0].size > 1:
            # A limit is a ridge across the controls, along which a search among kept ones slides.
            return _kept(at, best_control(_within, at, corners, self.smooth, self.tolerance))
        if watches_limits(problem):
            corners[:2] = (_kept(at, end) for end in corners[:2])
        return best_control(_whole, at, corners, self.smooth, self.tolerance, _is_parabolic(at))


def greedy(
    value: LearnedValue, foresight: Any = 1.0, tolerance: float = TOLERANCE, smooth: bool = True
) -> GreedyPolicy:
    dtype = value.scale.dtype
    return GreedyPolicy(value, jnp.asarray(foresight, dtype), jnp.asarray(tolerance, dtype), smooth)


def _corners(at: Hamiltonian) -> list[Control]:
    return ControlSearch(at.problem.open()).corners(at.state)


def _is_parabolic(at: Hamiltonian) -> bool:
    problem = at.problem.open()
    plain = not (gives(problem, "jumps") or watches_limits(problem))
    return plain and getattr(problem, "is_piecewise_quadratic", False)


def _kept(at: Hamiltonian, control: Control) -> Control:
    assert at.instant is not None
    return kept(at.problem.open(), at.state, at.time, control, at.instant)


def _whole(control: Control, at: Hamiltonian) -> Scalar:
    return at(control)


def _within(control: Control, at: Hamiltonian) -> Scalar:
    return at(_kept(at, control))


def _with(controls: Control, index: Array, own: Scalar) -> Control:
    return jnp.where(jnp.arange(controls.size) == index, own, controls)


def _own(control: Scalar, args: tuple[Hamiltonian, Control, Array]) -> Scalar:
    at, controls, index = args
    payoff = at(_with(controls, index, control))
    return payoff[index] if payoff.ndim else payoff


def _reply(at: Hamiltonian, corners: list[Control], controls: Control, index: Array) -> Scalar:
    own = [corner[index] for corner in corners]
    return best_control(_own, (at, controls, index), own, parabolas=_is_parabolic(at))


def _replies(controls: Control, args: tuple[Hamiltonian, list[Control]]) -> Control:
    return jax.vmap(lambda index: _reply(*args, controls, index))(jnp.arange(controls.size))
