"""Feedback Nash equilibria of two-player games by iterated numerical best response."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float

from .._arrays import as_box
from .._results import RESULTS
from ._fixed_point import fixed_point
from ._implicit import without_gradient
from ._player import Player
from ._problem import AbstractControlProblem
from ._solution import Scalar, Solution, State, StateFunction, as_pointwise, make_solution
from ._solver import AbstractSolver

Tables = Float[Array, "2 nodes nodes"]


class _TabulatedPolicy(eqx.Module):
    """Both players' controls, bilinear between nodes and constant beyond the outer ones."""

    tables: Tables
    low: State
    high: State

    def __call__(self, state: State) -> Float[Array, " 2"]:
        place = (state - self.low) / (self.high - self.low) * (self.tables.shape[1] - 1)
        look_up = lambda table: map_coordinates(table, list(place), order=1, mode="nearest")
        return jax.vmap(look_up)(self.tables)


class _Deviator(Player):
    """A player who, unless `free`, is held to the policy: its value is then that policy's worth."""

    free: Bool[Array, ""]

    def controls(self, state: State, control: Scalar) -> Float[Array, " players"]:
        return jnp.where(self.free, super().controls(state, control), self.policy(state))

    def reward(self, state: State, control: Scalar) -> Scalar:
        # An idle control still needs one best setting, at no cost.
        idle = (control - self.policy(state)[self.index]) ** 2
        return super().reward(state, control) - jnp.where(self.free, 0, idle)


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
    axes = jnp.linspace(low, high, nodes, axis=1)
    states = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)
    now = jnp.zeros((), low.dtype)

    def respond(tables: Tables, index: Array, free: Array) -> Solution:
        return solver.solve(_Deviator(game, index, _TabulatedPolicy(tables, low, high), free), None)

    def on(points: Array, function: Any) -> Array:
        return jax.vmap(jax.vmap(lambda state: function(state, now)))(points)

    def take_turn(tables: Tables, index: Array) -> tuple[Tables, None]:
        reply = respond(tables, index, jnp.array(True))
        return tables.at[index].set(on(states, as_pointwise(reply.policy))), None

    one_round = lambda tables: jax.lax.scan(take_turn, tables, jnp.arange(2))[0]
    least, most = game.control_window(low)
    start = jnp.broadcast_to((0.75 * least + 0.25 * most)[:, None, None], (2, nodes, nodes))
    tables, change, steps = fixed_point(one_round, start, tolerance, max_steps)

    cases = jnp.array([0, 1, 0, 1]), jnp.array([True, True, False, False])
    solved = jax.lax.map(lambda case: respond(tables, *case), cases)
    replies = jax.tree.map(lambda leaf: leaf[:2], solved)
    assert isinstance(solved.value, StateFunction)
    worth = on(states[::4, ::4], _EachPlayer(without_gradient(solved.value.pointwise)))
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
