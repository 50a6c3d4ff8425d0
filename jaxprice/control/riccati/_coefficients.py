"""An affine-quadratic problem's coefficients, read off by autodiff.

The state is shifted and scaled to y in [−1, 1]ⁿ, and the control is shifted to v. A value is a
quadratic form in z = [1, y], a policy is v = gains · z, and a reward is a quadratic form in
[1, y, v]. Each player has a reward and a value; a control problem has one player.
"""

import math
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._numerics._lyapunov import matmul
from ..._numerics._points import even_points
from .._model import loading_matrix
from .._solution import Control, Scalar, State

Values: TypeAlias = Float[Array, "players n+1 n+1"]
Gains: TypeAlias = Float[Array, "m n+1"]
Forms: TypeAlias = Float[Array, "players n+1+m n+1+m"]


def scattered_points(count: int, size: int) -> np.ndarray:
    """Fixed points in [−1, 1]^size: two opposite corners, then points spread between them."""
    return np.vstack([-np.ones(size), np.ones(size), 2 * even_points(count - 1, size)[1:] - 1])


def scattered_states(problem: Any, count: int) -> Float[Array, "count *state"]:
    """Fixed states spread over the problem's `state_bounds`."""
    low, high = jax.lax.stop_gradient(as_box(problem.state_bounds))
    shares = (scattered_points(count, low.size).reshape(count, *low.shape) + 1) / 2
    return low + (high - low) * shares.astype(low.dtype)


class Coordinates(eqx.Module):
    """The map from [y, v] to a problem's own state and control."""

    centre: State
    half_width: State
    base_control: Control
    control_reach: Control

    @staticmethod
    def of(problem: Any) -> "Coordinates":
        low, high = as_box(problem.state_bounds)
        centre = (low + high) / 2
        least, most = (
            jnp.broadcast_to(bound, problem.control_shape).astype(centre.dtype)
            for bound in problem.control_window(centre)
        )
        frame = Coordinates(centre, (high - low) / 2, (least + most) / 2, (most - least) / 2)
        return jax.lax.stop_gradient(frame)

    def split(self, point: Float[Array, " n+m"]) -> tuple[State, Control]:
        y, v = jnp.split(point, [self.centre.size])
        state = self.centre + self.half_width * y.reshape(self.centre.shape)
        return state, self.base_control + v.reshape(self.base_control.shape)

    def policy_coefficients(self, gains: Gains) -> Float[Array, "*control n+1"]:
        """The same policy as coefficients on [1, state]."""
        gains = gains.at[:, 0].add(self.base_control.reshape(-1))
        return self._on_state(gains).reshape(*self.base_control.shape, -1)

    def value_matrices(self, values: Values) -> Values:
        """The same values as quadratic forms in [1, state]."""
        return self._on_state(self._on_state(values).mT)

    def _on_state(self, rows: Array) -> Array:
        slopes = rows[..., 1:] / self.half_width.reshape(-1)
        constant = rows[..., :1] - jnp.sum(slopes * self.centre.reshape(-1), -1, keepdims=True)
        return jnp.concatenate([constant, slopes], -1)


class QuadraticModel(eqx.Module):
    """A problem's second-order expansion, which is the problem itself if it is affine-quadratic.

    With several players, each chooses the one control of the same index.
    """

    problem: Any
    frame: Coordinates
    rewards: Forms
    drift: Float[Array, "n n+1+m"]
    discount: Float[Array, " players"]

    def __init__(self, problem: Any) -> None:
        self.problem, self.frame = problem, Coordinates.of(problem)
        self.rewards = _quadratic_forms(self._reward, self._origin())
        self.drift = _affine_rows(self._drift, self._origin())
        rates = jnp.reshape(problem.discount_rate, -1).astype(self.drift.dtype)
        self.discount = jnp.broadcast_to(rates, self.rewards.shape[:1])

    @property
    def size(self) -> int:
        return math.prod(self.frame.centre.shape)

    def terminal_values(self) -> Values:
        forms = _quadratic_forms(self._terminal_reward, self._origin()[: self.size])
        return jnp.broadcast_to(forms, (len(self.rewards), *forms.shape[1:]))

    def hamiltonians(self, values: Values) -> Forms:
        """reward + drift · V′ + ½ tr(Σ V″), for each player."""

        def one(reward: Array, value: Array) -> Array:
            def spreading(point: Array) -> Array:
                loading = self._loading(point)
                return jnp.sum(loading * matmul(value[1:, 1:], loading))

            level, slope = jax.value_and_grad(spreading)(self._origin())
            half = matmul(value[:, 1:], self.drift).at[0].add(jnp.append(level, slope) / 2)
            half = jnp.pad(half, ((0, len(reward) - len(half)), (0, 0)))
            return reward + half + half.T

        return jax.vmap(one)(self.rewards, values)

    def best_gains(self, hamiltonians: Forms) -> Gains:
        """The policy at which every control meets its owner's first-order condition."""
        first = self.size + 1
        controls = np.arange(first, hamiltonians.shape[-1])
        rows = hamiltonians[controls - first if len(hamiltonians) > 1 else 0, controls]
        return -solve_linear(rows[:, first:], rows[:, :first])

    def surplus(self, values: Values, gains: Gains | None = None) -> Values:
        """Hamiltonian − discount · V under a policy, by default the best: 0 at the solution."""
        hamiltonians = self.hamiltonians(values)
        gains = self.best_gains(hamiltonians) if gains is None else gains
        closed = under_policy(under_policy(hamiltonians, gains).mT, gains)
        return (closed + closed.mT) / 2 - self.discount[:, None, None] * values

    def is_faithful(self, with_terminal_reward: bool) -> Bool[Array, ""]:
        """Whether the expansion matches the problem across its states and controls."""
        origin, reach = self._origin(), self.frame.control_reach.reshape(-1)
        spread = jnp.asarray(scattered_points(24, origin.size), origin.dtype)
        points = spread * jnp.concatenate([jnp.ones(self.size, origin.dtype), reach])
        extended = jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)
        directions = jnp.asarray(scattered_points(5, self.size)[1:], origin.dtype)
        variances = lambda point: jnp.sum(matmul(directions, self._loading(point)) ** 2, 1)
        tolerance = jnp.finfo(origin.dtype).eps ** 0.6

        def matches(function: Any, at: Array, expansion: Array) -> Array:
            actual = jax.vmap(function)(at)
            return jnp.all(jnp.abs(actual - expansion) <= tolerance * jnp.abs(actual).max(0))

        def quadratic(forms: Array, at: Array) -> Array:
            return jnp.sum(matmul(at, forms) * at, -1).T

        faithful = (
            matches(self._reward, points, quadratic(self.rewards, extended))
            & matches(self._drift, points, matmul(extended, self.drift.T))
            & matches(variances, points, matmul(extended, _affine_rows(variances, origin).T))
        )
        if with_terminal_reward:
            ends = quadratic(self.terminal_values(), extended[:, : self.size + 1])
            faithful &= matches(self._terminal_reward, points[:, : self.size], ends)
        return faithful

    def respects_bounds(self, gains: Float[Array, "*times m n+1"]) -> Bool[Array, ""]:
        """Whether the policy stays within the control bounds all over the state bounds."""
        middle = gains[..., 0] + self.frame.base_control.reshape(-1)
        swing = jnp.abs(gains[..., 1:]).sum(-1)
        slack = 100 * jnp.finfo(gains.dtype).eps * (jnp.abs(middle) + swing)
        low, high = (bound.reshape(-1) for bound in as_box(self.problem.control_bounds))
        return jnp.all((middle - swing + slack >= low) & (middle + swing - slack <= high))

    def respects_limits(self, gains: Gains, span: Scalar) -> Bool[Array, ""]:
        """Whether neither drift nor noise meets a limit of the state within the time `span`."""
        frame, closed = self.frame, under_policy(self.drift, gains)
        limits = jnp.stack(
            [jnp.broadcast_to(x, frame.centre.shape) for x in as_box(self.problem.state_limits())]
        )
        faces = ((limits - frame.centre) / frame.half_width).reshape(2, -1).astype(closed.dtype)
        finite, outward = jnp.isfinite(faces), jnp.array([[-1], [1]], closed.dtype)
        faces, own = jnp.where(finite, faces, 0), jnp.diag(closed[:, 1:])
        swing = jnp.abs(closed[:, 1:]).sum(1) - jnp.abs(own)
        push = outward * (closed[:, 0] + own * faces) + swing
        rounding = jnp.finfo(closed.dtype).eps ** 0.5 * (
            jnp.abs(closed).sum(1) + jnp.abs(own * faces)
        )

        def variance(axis: Array, face: Array) -> Array:
            y = jnp.where(jnp.arange(self.size) == axis, face, 0)
            point = jnp.concatenate([y, matmul(gains, jnp.append(1, y))])
            return jnp.sum(self._loading(point)[axis] ** 2)

        variances = jax.vmap(jax.vmap(variance), (None, 0))(jnp.arange(self.size), faces)
        # The distance from the bounds, or from where the state comes to rest if that is nearer.
        room = outward * faces - 1
        room = jnp.minimum(room, jnp.where(own < 0, push / jnp.where(own < 0, own, 1), room))
        deviation = jnp.sqrt(variances * jnp.minimum(span, 0.5 / jnp.maximum(-own, 0)))
        travel = (jnp.abs(closed).sum(1) + jnp.maximum(push, 0)) * span
        pressed = (push > rounding) & (outward * faces - 1 < travel)
        # Beyond four deviations the chance of a visit is too small to move the value by 1e-3.
        shaken = (deviation > jnp.finfo(closed.dtype).eps ** 0.25) & (room < 4 * deviation)
        return ~jnp.any(finite & (pressed | shaken))

    def _origin(self) -> Float[Array, " n+m"]:
        return jnp.zeros(self.size + self.frame.base_control.size, self.frame.centre.dtype)

    def _reward(self, point: Array) -> Float[Array, " players"]:
        return jnp.reshape(self.problem.reward(*self.frame.split(point)), -1).astype(point.dtype)

    def _terminal_reward(self, y: Array) -> Float[Array, " players"]:
        state = self.frame.centre + self.frame.half_width * y.reshape(self.frame.centre.shape)
        return jnp.reshape(self.problem.terminal_reward(state), -1).astype(y.dtype)

    def _drift(self, point: Array) -> Float[Array, " n"]:
        return jnp.reshape(self.problem.drift(*self.frame.split(point)) / self.frame.half_width, -1)

    def _loading(self, point: Array) -> Float[Array, "n noises"]:
        loading = loading_matrix(self.problem, *self.frame.split(point))
        return loading / self.frame.half_width.reshape(-1, 1)


def under_policy(rows: Float[Array, "*rows n+1+m"], gains: Gains) -> Float[Array, "*rows n+1"]:
    """Turn coefficients on [1, y, v] into coefficients on [1, y]."""
    first = gains.shape[1]
    return rows[..., :first] + matmul(rows[..., first:], gains)


def solve_linear(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return right / matrix if matrix.shape == (1, 1) else jnp.linalg.solve(matrix, right)


def _affine_rows(function: Any, origin: Array) -> Array:
    return jnp.column_stack([function(origin), jax.jacfwd(function)(origin)])


def _quadratic_forms(function: Any, origin: Array) -> Array:
    first = jnp.column_stack([function(origin), jax.jacrev(function)(origin) / 2])
    rest = jnp.concatenate([first[:, 1:, None], jax.hessian(function)(origin) / 2], 2)
    return jnp.concatenate([first[:, None], rest], 1)
