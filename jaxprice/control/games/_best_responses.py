"""Feedback Nash equilibria of two-player games by iterated numerical best response."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._arrays import as_box
from ..._numerics._fixed_point import fixed_point
from ..._numerics._implicit import without_gradient
from ..._numerics._points import tensor_points
from ..._results import RESULTS
from .._problem import AbstractControlProblem
from .._solution import Scalar, Solution, State, StateFunction, as_pointwise, make_solution
from .._solver import AbstractSolver
from ._player import Player

Tables = Float[Array, "2 nodes nodes"]


class _Arena(eqx.Module):
    """A game, with its boxes worked out once rather than at each of a solver's many calls."""

    game: AbstractControlProblem
    solver: AbstractSolver
    low: State
    high: State
    window: Float[Array, "2 2"]

    def states(self, nodes: int) -> Float[Array, "nodes nodes 2"]:
        return tensor_points(jnp.linspace(self.low, self.high, nodes, axis=1))

    def respond(self, tables: Tables, index: Array, free: Array) -> Solution:
        policy = _TabulatedPolicy(tables, self.low, self.high, as_box(self.game.control_bounds))
        return self.solver.solve(_Deviator(self.game, index, policy, self, free), None)  # pyright: ignore[reportCallIssue]


class _TabulatedPolicy(eqx.Module):
    """Both players' controls: bilinear in each cell, and continued beyond the outer ones."""

    tables: Tables
    low: State
    high: State
    bounds: tuple[Array, Array]

    def __call__(self, state: State) -> Float[Array, " 2"]:
        cells = self.tables.shape[1] - 1
        place = (state - self.low) / (self.high - self.low) * cells
        cell = jnp.clip(jnp.floor(place), 0, cells - 1)
        (row, column), (down, across) = cell.astype(int), place - cell
        corners = jax.lax.dynamic_slice(self.tables, (0, row, column), (2, 2, 2))
        edges = corners[:, 0] + down * (corners[:, 1] - corners[:, 0])
        return jnp.clip(edges[:, 0] + across * (edges[:, 1] - edges[:, 0]), *self.bounds)


class _Deviator(Player):
    """A player who, unless `free`, is held to the policy: its value is then that policy's worth."""

    arena: _Arena
    free: Bool[Array, ""]

    def controls(self, state: State, control: Scalar) -> Float[Array, " players"]:
        return jnp.where(self.free & (jnp.arange(2) == self.index), control, self.policy(state))

    def reward(self, state: State, control: Scalar) -> Scalar:
        controls = self.controls(state, control)
        # An idle control still needs one best setting, at no cost.
        rewards = self.game.reward(state, controls) - (control - controls) ** 2
        return jnp.where(self.index == 0, rewards[0], rewards[1])

    @property
    def state_bounds(self) -> tuple[State, State]:
        return self.arena.low, self.arena.high

    def control_window(self, state: State) -> tuple[Scalar, Scalar]:
        low, high = self.control_bounds
        least, most = self.arena.window[:, self.index]
        return jnp.where(jnp.isfinite(low), low, least), jnp.where(jnp.isfinite(high), high, most)


class _EachPlayer(eqx.Module):
    """Functions whose leaves have a leading axis over the players."""

    functions: Any

    def __call__(self, state: State, time: Scalar) -> Float[Array, " players"]:
        return jax.vmap(lambda function: function(state, time))(self.functions)


def iterate_best_responses(
    game: AbstractControlProblem,
    solver: AbstractSolver,
    tolerance: Any,
    max_steps: int,
    nodes: int,
) -> Solution:
    """Let the players take turns to answer each other's tabulated policy, until it settles."""
    low, high = jax.lax.stop_gradient(as_box(game.state_bounds))
    least, most = jax.vmap(game.control_window)(jnp.stack([low, high]))
    window = jax.lax.stop_gradient(jnp.stack([least.min(0), most.max(0)]))
    arena = _Arena(game, solver, low, high, window)
    start = jnp.broadcast_to((0.75 * least[0] + 0.25 * most[0])[:, None, None], (2, nodes, nodes))
    tables, change, steps = fixed_point(_one_round, start, arena, tolerance, max_steps)

    cases = jnp.array([0, 1, 0, 1]), jnp.array([True, True, False, False])
    solved = jax.lax.map(lambda case: arena.respond(tables, *case), cases)
    replies = jax.tree.map(lambda leaf: leaf[:2], solved)
    assert isinstance(solved.value, StateFunction)
    worth = _on_grid(arena.states(41), _EachPlayer(without_gradient(solved.value.pointwise)))
    first, second = (jax.tree.map(lambda code, i=i: code[i], solved.result) for i in range(2))
    result = RESULTS.where(change <= tolerance, RESULTS.successful, RESULTS.not_converged)
    for own in (second, first):
        result = RESULTS.where(own == RESULTS.successful, result, own)
    domain = solved.value.domain
    return make_solution(
        _EachPlayer(replies.policy.pointwise),
        _EachPlayer(replies.value.pointwise),
        state_shape=(2,),
        horizon=None,
        residual=replies.residual.max(),
        result=result,
        domain=None if domain is None else (domain[0][:2].max(0), domain[1][:2].min(0)),
        stats={
            "steps": steps,
            "deviation_gain": jnp.max(worth[..., :2] - worth[..., 2:], initial=0),
        },
    )


def _one_round(tables: Tables, arena: _Arena) -> Tables:
    def take_turn(tables: Tables, index: Array) -> tuple[Tables, None]:
        policy = as_pointwise(arena.respond(tables, index, jnp.array(True)).policy)
        return tables.at[index].set(_on_grid(arena.states(tables.shape[1]), policy)), None

    return jax.lax.scan(take_turn, tables, jnp.arange(2))[0]


def _on_grid(states: Array, function: Any) -> Array:
    now = jnp.zeros((), states.dtype)
    return jax.vmap(jax.vmap(lambda state: function(state, now)))(states)
