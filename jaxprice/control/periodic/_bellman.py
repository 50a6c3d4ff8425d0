"""The Bellman operator of a periodic problem, for a next period's value that is a spline."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._fusion import computed_once
from ..._numerics._implicit import without_gradient
from ..._numerics._maximise import off_roots, with_derivatives
from ..._numerics._maximise_vector import FULL_PATIENCE, LEAST_PATIENCE
from ..._numerics._splines import SplineGrid, take
from .._model import gives, noise_rule
from .._search import ControlSearch, Hint
from .._solution import Control, Scalar, State
from .._time import ProblemAt, frozen_at

Nodal = Float[Array, " nodes"]
Coefficients = Float[Array, " coefficients"]
Box = Float[Array, "2 n"]

# States searched at once. It bounds the memory that a search takes, whatever the grid.
_BATCH = 512
# Up to this many points are added one by one, which XLA fuses with what comes before and after.
_MOST_UNROLLED = 12


class Moves(NamedTuple):
    """The chances of moving from each node, as a linear map from the next period's coefficients."""

    places: Int[Array, "nodes terms"]
    weight: Float[Array, "nodes terms"]

    def expected(self, coefficients: Coefficients) -> Nodal:
        return jnp.sum(self.weight * take(coefficients, self.places), -1)


class Bellman(ControlSearch):
    """With stopping, the spline holds the value of going on, which has no kink where it stops.

    Attributes:
        limits: Where the state can exist, declared or found.
        widths: Of the wanted region, along each axis.
        quadrature: The points for each normal, if the transition reads one, two or three.
    """

    _: dataclasses.KW_ONLY
    grid: SplineGrid
    limits: Box
    widths: Float[Array, " n"]
    quadrature: tuple[int, ...] = eqx.field(static=True)

    @property
    def discount_factor(self) -> Scalar:
        return jnp.exp(-jnp.asarray(self.problem.discount_rate, self.widths.dtype))

    @property
    def can_stop(self) -> bool:
        return gives(self.problem, "stopping_reward")

    def at(self, time: Any) -> "Bellman":
        time = jnp.asarray(time, self.widths.dtype)
        return dataclasses.replace(self, problem=frozen_at(self.problem, time))  # pyright: ignore

    def nodes(self) -> Float[Array, "nodes *state"]:
        return self.grid.nodes().reshape(-1, *self.problem.state_shape)

    def outcomes(self, state: State, control: Control) -> tuple[Float[Array, "points n"], Array]:
        points, chances = outcomes(self.problem, state, control, self.quadrature)
        return computed_once(points.astype(state.dtype)), chances.astype(state.dtype)

    def stopping_reward(self, points: Float[Array, "points n"], later: int) -> Array:
        problem = self.problem
        if isinstance(problem, ProblemAt):
            problem = frozen_at(problem, problem.time + later)
        points = jnp.clip(points, *self.limits).reshape(-1, *problem.state_shape)
        return jax.vmap(problem.stopping_reward)(points).astype(points.dtype)

    def worth(self, state: State, control: Control, following: Coefficients) -> Scalar:
        """The reward, and the discounted value of what follows."""
        points, chances = self.outcomes(state, control)
        values = self.grid.evaluate(following, points)
        if self.can_stop:
            values = jnp.maximum(values, self.stopping_reward(points, 1))
        reward = jnp.asarray(self.problem.reward(state, control), state.dtype)
        return reward + self.discount_factor * _mean(chances, values)

    def moves(self, controls: Array, following: Coefficients, straight: bool = False) -> Moves:
        points, chances = jax.vmap(self.outcomes)(self.nodes(), controls)
        lost = ~jnp.isfinite(points).all(-1)
        points = jnp.where(lost[..., None], self.grid.nodes()[:, None], points)
        index, weight = self.grid.terms(points, straight)
        if self.can_stop:
            taken = jax.vmap(lambda points: self.stopping_reward(points, 1))(points)
            chances = jnp.where(taken > jnp.sum(weight * take(following, index), -1), 0, chances)
        return Moves(*(x.reshape(len(index), -1) for x in (index, weight * chances[..., None])))

    def excess(self, state: State, control: Control) -> Box:
        """How far beyond each limit the next state lies, in widths: at worst, or for normal noise
        on average.
        """
        points, chances = self.outcomes(state, control)
        if gives(self.problem, "shocks"):
            possible = chances[:, None] > 0
            ends = [
                end(points, 0, where=possible, initial=start)
                for end, start in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
            ]
        else:
            ends = [_mean(chances[:, None], points)] * 2
        finite = jnp.isfinite(self.limits)
        beyond = (jnp.stack(ends) - jnp.where(finite, self.limits, 0)) * np.array([[-1], [1]])
        return jnp.where(finite, beyond * (1 / self.widths), -1)

    def steered(self, state: State) -> Bool[Array, "2 n"]:
        """The limits that the control must keep to from this state, as it has a hold on them."""
        return self.steers(lambda control: self.excess(state, control), state)

    def found(self, state: State, following: Coefficients, hint: Hint | None = None) -> Control:
        """The best control, before it is `restored`. No derivative."""
        bellman, state, following = without_gradient((self, state, following))
        args = bellman._arguments(state, following)
        if bellman.controls is not None or not bellman.problem.control_shape:
            return bellman.find(_merit, args, state, False, None)
        restored = lambda control, args: _merit(bellman._restored(control, args), args)
        hint = Hint(jnp.add(*bellman.window(state)) / 2) if hint is None else hint
        return bellman.find(restored, args, state, False, hint)

    def control(self, state: State, following: Coefficients, found: Control) -> Control:
        """The control that `found` stands for, with the derivatives of the best one."""
        if self.controls is not None:
            return found
        args, corners = self._arguments(state, following), self.corners(state)
        fixed, here = without_gradient((self, state))
        effects = lambda u: fixed.problem.reward(here, u) + fixed.outcomes(here, u)[0][0].sum()
        found = off_roots(effects, found, *corners[:2])
        if not found.ndim:
            return with_derivatives(_merit, args, found, corners, hidden_kinks=args[3] is not None)
        free = with_derivatives(_merit, (*args[:3], None), found, corners, hidden_kinks=True)
        if args[3] is None:
            return free
        # On a limit, the envelope theorem lets the control slide along it unheeded.
        pressing = jnp.any(args[3] & (self.excess(state, found) > 0))
        for corner in corners:
            found = jnp.where(found == corner, corner, found)
        return self._restored(jnp.where(pressing, found, free), args)

    def sweep(
        self, following: Coefficients, guesses: Array, slack: Nodal, hasty: Array | bool = False
    ) -> Array:
        """`found` at every node."""
        patience = jnp.where(hasty, LEAST_PATIENCE, FULL_PATIENCE)
        found = lambda state, guess, slack: self.found(
            state, following, Hint(guess, slack, patience)
        )
        return computed_once(in_batches(found, self.nodes(), guesses, slack))

    def backed_up(self, following: Coefficients, found: Array) -> tuple[Nodal, Array, Array]:
        """Each node's worth and control, and whether no control gives it a finite worth.

        Such a node takes the worst worth of the others, so that the rest stay finite.
        """

        def one(state: State, found: Control) -> tuple[Scalar, Control]:
            control = self.control(state, following, found)
            return self.worth(state, control, following), control

        worths, controls = computed_once(jax.vmap(one)(self.nodes(), found))
        finite = jnp.isfinite(worths)
        worst = jax.lax.stop_gradient(jnp.min(jnp.where(finite, worths, jnp.inf)))
        return jnp.where(finite, worths, worst), controls, ~finite

    def _arguments(self, state: State, following: Coefficients) -> tuple:
        walls = None if self.problem._stays_within_limits else self.steered(state)
        return self, state, following, walls

    def _restored(self, control: Control, args: tuple) -> Control:
        _, state, _, walls = args
        if walls is None or not gives(self.problem, "state_limits"):
            return control
        return self.restored(control, state, lambda u: jnp.where(walls, self.excess(state, u), -1))


def _merit(control: Control, args: tuple) -> Scalar:
    """The worth, less a price on breaking a limit that no worth can pay."""
    bellman, state, following, walls = args
    worth, precision = bellman.worth(state, control, following), jnp.finfo(state.dtype)
    if walls is None:
        return worth
    slack = 100 * precision.eps if control.ndim or bellman.controls is not None else 0
    broken = sum((walls * jnp.maximum(bellman.excess(state, control) - slack, 0)).ravel())
    return worth - precision.max ** (1 / 2.5) * broken


def _mean(chances: Array, values: Array) -> Array:
    terms = chances * values
    return terms.sum(0) if len(terms) > _MOST_UNROLLED else sum(jnp.unstack(terms))  # pyright: ignore


def uses_own_law(problem: Any) -> bool:
    """Whether the problem's `next_states` stand for its transition, in place of a quadrature."""
    plain = not (gives(problem, "shocks") or isinstance(problem.transition, functools.partial))
    return plain and gives(problem, "next_states")


def outcomes(
    problem: Any, state: State, control: Control, quadrature: tuple[int, ...]
) -> tuple[Float[Array, "points n"], Float[Array, " points"]]:
    if uses_own_law(problem):
        points, chances = problem.next_states(state, control)
    else:
        noise, chances = noise_rule(problem, state, control, quadrature)
        points = jax.vmap(lambda shock: problem.transition(state, control, shock))(noise)
    return points.reshape(len(chances), -1), chances


def in_batches(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap`, a batch at a time. The batches are equal, so that one program serves them all."""
    count = len(arrays[0])
    batches = -(-count // _BATCH)
    if batches == 1:
        return jax.vmap(function)(*arrays)
    size = -(-count // batches)
    index = jnp.minimum(jnp.arange(batches * size), count - 1).reshape(batches, size)
    batch = lambda index: jax.vmap(function)(*jax.tree.map(lambda array: array[index], arrays))
    return jax.tree.map(lambda out: jax.lax.collapse(out, 0, 2)[:count], jax.lax.map(batch, index))
