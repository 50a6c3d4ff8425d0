"""A periodic problem under a fixed sequence of controls, whole or one control at a time.

Noise is left out: a batch of problems carries the doubt.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arrays import Scalar
from ..._numerics._loops import scan
from .._model import AbstractPeriodicModel
from .._solution import State
from .._time import at_time

Period = Int[Array, ""]
Controls = Float[Array, "periods n"]


class AbstractOneControl(eqx.Module):
    """A problem with one free control, while the others follow their sequences.

    A problem whose controls meet only in a few sums can offer these through a method
    `one_control_at_a_time(start, controls)`, batched over the controls. Planning then costs time
    in proportion to their number, and not to its square.
    """

    start: Any

    @abc.abstractmethod
    def step(self, state: Any, value: Scalar, period: Period) -> tuple[Any, Scalar]:
        """The next state, and the period's reward discounted to time 0."""

    @abc.abstractmethod
    def worth(self, state: Any, period: Period) -> Scalar:
        """The terminal reward if the plan ended before `period`, discounted to time 0."""

    def total(self, values: Float[Array, " periods"]) -> Scalar:
        """The rewards of a sequence, and the worth of what it leaves."""

        def step(carry: tuple[Any, Scalar], inputs: tuple) -> tuple[tuple[Any, Scalar], None]:
            state, reward = self.step(carry[0], *inputs)
            return (state, carry[1] + reward), None

        first = self.start, jnp.zeros((), values.dtype)
        (left, earned), _ = scan(step, first, (values, jnp.arange(len(values))))
        return earned + self.worth(left, jnp.asarray(len(values)))


class _Whole(AbstractOneControl):
    """Any problem, with the controls in `is_free` set from outside."""

    problem: AbstractPeriodicModel
    controls: Controls
    is_free: Array

    def step(self, state: State, value: Array, period: Period) -> tuple[State, Scalar]:
        problem, time = self.problem, period.astype(value.dtype)
        control = jnp.where(self.is_free, value, self.controls[period])
        control = control.reshape(problem.control_shape)
        reward = at_time(problem.reward, time)(state, control)
        following = at_time(problem.transition, time)(state, control, jnp.zeros_like(state))
        return following, jnp.exp(-problem.discount_rate * time) * reward

    def worth(self, state: State, period: Period) -> Scalar:
        return jnp.exp(-self.problem.discount_rate * period) * self.problem.terminal_reward(state)


def mean_reward(problems: AbstractPeriodicModel, starts: Array, controls: Controls) -> Scalar:
    """The discounted reward of one sequence, terminal reward included, averaged over problems."""

    def total(problem: AbstractPeriodicModel, start: State) -> Scalar:
        return _Whole(start, problem, controls, jnp.asarray(True)).total(controls)

    return eqx.filter_vmap(total)(problems, starts).mean()


def split(problems: AbstractPeriodicModel, starts: Array, controls: Controls) -> Any:
    """Each control's own problems. Controls lie along the first axis, and problems the last."""

    def each_control(problem: Any, start: State) -> AbstractOneControl:
        if hasattr(problem, "one_control_at_a_time"):
            return problem.one_control_at_a_time(start, controls)
        alone = lambda is_free: _Whole(start, problem, controls, is_free)
        return eqx.filter_vmap(alone)(jnp.eye(controls.shape[1], dtype=bool))

    # The last axis is the one along which a CPU vectorises.
    return eqx.filter_vmap(each_control, out_axes=eqx.if_array(-1))(problems, starts)


def in_float32(tree: Any) -> Any:
    """For what only ranks options. A CPU then takes logarithms a vector at a time, not singly."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, tree)


def over_problems(function: Any, alone: Any) -> Any:
    """`function` of each of one control's problems, with results along the last axis."""
    return eqx.filter_vmap(function, in_axes=eqx.if_array(-1), out_axes=-1)(alone)


def totals(alone: Any, options: Float[Array, "options periods"]) -> Float[Array, "options draws"]:
    """What each of one control's sequences earns in each of its problems."""
    return jax.vmap(lambda values: over_problems(lambda one: one.total(values), alone))(options)
