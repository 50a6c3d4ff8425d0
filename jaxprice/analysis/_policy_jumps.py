"""Jumps of a best policy, as under gain seeking.

A jump lies where two controls are equally good. Evaluating the policy at fixed nodes would place it
only to within a cell, and a gradient would miss that it moves with the parameters.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._points import tensor_points
from ..control._residual import equation_terms
from ..control.games._player import Player
from ..markets._oligopoly import Oligopoly
from ._closed_loop import ClosedLoop
from ._fitted_grid import Axes, NodalLoop

_MOST_JUMPS = 32


def nodes_following_jumps(loop: ClosedLoop, dynamics: NodalLoop) -> Axes:
    """In one dimension: shift the two nodes beside each jump, so that they move with it."""
    offsets = dynamics.offsets[0]
    sizes, cells = jax.lax.top_k(_jump_sizes(dynamics.controls).max(-1), _MOST_JUMPS)
    pairs = cells[:, None] + jnp.arange(2)
    states = dynamics.centre + offsets[pairs][..., None]
    places, _ = _places(loop, states, dynamics.controls[pairs], sizes > 0)
    # A little short of the full shift, so that no two nodes can meet.
    places -= jax.lax.stop_gradient(0.1 * places)
    return offsets.at[pairs].add((places * jnp.diff(offsets)[cells])[:, None])[None]


def blend_across_jumps(loop: ClosedLoop, dynamics: NodalLoop) -> NodalLoop:
    """In two dimensions: each node beside a jump takes its mean under a hat over its two cells.

    That keeps both the jump's size and its place, so the gradient is second order in the spacing.
    """
    both = lambda table: jnp.stack([table, table.swapaxes(0, 1)], 1)
    # Axes: the place along a grid line, the line's direction, the line.
    states = both(dynamics.centre + tensor_points(dynamics.offsets))
    tables = both(dynamics.controls), both(dynamics.drift)
    controls = jax.lax.stop_gradient(tables[0])
    sizes = _jump_sizes(controls)
    # Each control's curve of jumps counts once, along the direction that crosses it more often.
    direction = jnp.argmax(sizes.max(0).sum(1), 0)
    counted = (jnp.arange(2)[:, None, None] == direction) & (sizes >= sizes.max(-1, keepdims=True))
    sizes = jnp.where(counted, sizes, 0).max(-1)
    cells = jnp.maximum(sizes.argmax(0), 1)[..., None]
    pairs, around = cells + jnp.arange(2), cells + jnp.arange(-1, 2)
    index = pairs, jnp.arange(2)[:, None, None], jnp.arange(len(states))[:, None]
    flat = lambda table: table.reshape(-1, *table.shape[2:])
    places, real = _places(loop, flat(states[index]), flat(controls[index]), flat(sizes.max(0) > 0))
    widths = jnp.diff(dynamics.offsets)[index[1], around]
    hats = (widths[..., :2] + widths[..., 1:]) / 2 / widths[..., 1:2]
    across = jnp.stack([-((0.5 - places) ** 2), (0.5 + places) ** 2], -1) / 2
    shares = jnp.where(real[:, None], across, 0).reshape(hats.shape) / hats

    def blended(table: Array) -> Array:
        slopes = jnp.diff(table, axis=0)[around, *index[1:]] / widths[..., None]
        # The jump is the step across its cell, less the slope on either side.
        step = jnp.diff(slopes, 2, axis=2) / 2 * widths[..., 1:2, None]
        change = jnp.zeros_like(table).at[index].add(step * shares[..., None])
        return table[:, 0] + change[:, 0] + change[:, 1].swapaxes(0, 1)

    return eqx.tree_at(lambda d: (d.controls, d.drift), dynamics, tuple(map(blended, tables)))


def _jump_sizes(controls: Float[Array, "nodes *lines m"]) -> Float[Array, "cells *lines m"]:
    """Each control's step between neighbours, where it dwarfs the steps beside it, and else 0."""
    steps = jnp.abs(jnp.diff(controls, axis=0))
    edge = jnp.full_like(steps[:1], jnp.inf)
    beside = jnp.concatenate([edge, steps[:-2] + steps[2:], edge])
    return jnp.where(steps > 1.5 * beside + 1e-4 * jnp.ptp(controls, 0), steps, 0)


def _places(
    loop: ClosedLoop,
    states: Float[Array, "jumps 2 n"],
    controls: Float[Array, "jumps 2 m"],
    found: Array,
) -> tuple[Float[Array, " jumps"], Array]:
    """Where in its cell each jump lies, from −½ to ½, and whether it is one of a best policy."""

    def lead(state: Array, pair: Array) -> Array:
        """How much better the first node's control is at this state than the second's."""
        problem: Any = loop.problem
        value: Any = loop.value
        if isinstance(problem, Oligopoly):
            firm = jnp.argmax(jnp.abs(pair[1] - pair[0]))
            problem = Player(problem, firm, lambda _, others=pair[0]: others)  # pyright: ignore[reportCallIssue]
            value, pair = lambda x, t, values=value: values(x, t)[firm], pair[:, firm]
        now, pair = jnp.zeros((), state.dtype), pair.reshape(2, *problem.control_shape)
        terms = jax.vmap(lambda u: equation_terms(problem, value, loop.shaped(state), u, now))(pair)
        return jnp.sum(terms[0] - terms[1])

    leads = jax.vmap(jax.vmap(lead, (0, None)))(states, controls)
    fall = jax.lax.stop_gradient(leads[:, 0] - leads[:, 1])
    real = found & (fall > 0)
    places = jnp.where(real, leads.mean(1) / jnp.where(real, fall, 1), 0)
    return places - jax.lax.stop_gradient(jnp.where(jnp.abs(places) < 0.5, 0, places)), real
