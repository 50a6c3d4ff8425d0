"""Networks dressed as values and policies, in the problem's own units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import annuity
from .._numerics._implicit import along
from ..control._problem import AbstractPeriodicProblem
from ..control._search import ControlSearch
from ..control._solution import Control, Scalar, State
from ._limits import kept
from ._network import Packed, ShallowNetwork, TerminalNetwork, polynomials

TIME_INPUTS = 2
LEVELS = 16
# How long before a limit it acts, as a share of the state's time scale.
_INSTANT = 0.02


class Frame(eqx.Module):
    """Turns a state and a time into a network's inputs, each of a size near 1.

    Attributes:
        centre: The typical state, flattened.
        width: The typical distance from it.
        pace: How fast the state moves, in widths per unit of time.
        horizon: The last time, or `None`.
        terminal: The terminal reward's mean and deviation, for a network that takes it in.
        fade: The power of time / horizon by which the terminal reward fades from a value.
    """

    centre: Float[Array, " n"]
    width: Float[Array, " n"]
    pace: Scalar
    horizon: Scalar | None
    terminal: Float[Array, "2"] | None = None
    fade: int = eqx.field(static=True, default=2)

    @property
    def instant(self) -> Scalar:
        return _INSTANT / self.pace

    def __call__(self, state: State, time: Scalar) -> Float[Array, " inputs"]:
        scaled = (jnp.ravel(state) - self.centre) / self.width
        if self.horizon is None:
            return scaled
        # A long problem changes only near its end, so time also enters on the state's own scale.
        clocks = jnp.stack([time / self.horizon, self.nearness(time)])
        return jnp.concatenate([scaled, 3 * clocks.astype(scaled.dtype) - 1.5])

    def nearness(self, time: Scalar) -> Scalar:
        """1 at the horizon, fading to 0 long before it."""
        assert self.horizon is not None
        return jnp.exp(self.pace * (time - self.horizon))

    def moved(
        self, network: Packed, centre: Array, width: Array, gain: Array
    ) -> tuple["Frame", Packed]:
        """A new frame, and the default network that gives `gain` times the old output in it."""
        extra = (0, 0 if self.horizon is None else TIME_INPUTS)
        stretch = jnp.pad(width / self.width, extra, constant_values=1)
        shift = jnp.pad((centre - self.centre) / self.width, extra)
        rebased = network.open().rebased(stretch, shift, gain)
        frame = Frame(centre, width, self.pace, self.horizon, self.terminal, self.fade)
        return frame, network.holding(jax.tree.leaves(rebased))


class LearnedValue(eqx.Module):
    """V = scale · network + the present worth of a steady `flow` of reward + `levels` in time.

    The last two carry all that does not depend on the state. It dwarfs the rest when discounting is
    weak or the state is large, and it only shifts the equation's residual, so least squares finds
    it and the network never has to. With a horizon the network fades into the terminal reward, so
    the terminal condition holds exactly. In a game the value has an entry for each player.

    With a `sign` of 1 or −1, the first term is sign · scale · exp(network).
    """

    network: Packed
    frame: Frame
    scale: Float[Array, " *players"]
    flow: Float[Array, " *players"]
    levels: Float[Array, "levels *players"]
    problem: Packed
    sign: int = eqx.field(static=True, default=0)

    def replace(self, **changes: Any) -> "LearnedValue":
        return dataclasses.replace(self, **changes)  # pyright: ignore

    def __call__(self, state: State, time: Scalar) -> Scalar:
        problem, horizon = self.problem.open(), self.frame.horizon
        rate = jnp.asarray(problem.discount_rate, self.flow.dtype)
        lasting = 1 / rate if horizon is None else annuity(rate, horizon - time)
        if isinstance(problem, AbstractPeriodicProblem):
            lasting = lasting / annuity(rate, 1.0)
        level = jnp.sum(self.levels.T * self._shapes(time), -1)
        return self.relative(state, time) + self.flow * lasting + level

    def flows(self, time: Scalar) -> Float[Array, "*players 1+levels"]:
        """How much of the equation's terms a unit of `flow`, and of each level, balances."""
        problem, ones = self.problem.open(), jnp.ones((*self.flow.shape, 1), self.flow.dtype)
        if not len(self.levels):
            return ones
        rate = jnp.asarray(problem.discount_rate, self.flow.dtype)[..., None]
        now, slope = jax.jvp(self._shapes, (time,), (jnp.ones_like(time),))
        periodic = isinstance(problem, AbstractPeriodicProblem)
        paid = now - jnp.exp(-rate) * self._shapes(time + 1) if periodic else rate * now - slope
        return jnp.concatenate([ones, paid], -1)

    def flow_at(self, time: Scalar) -> Float[Array, " *players"]:
        """What the equation's terms should sum to."""
        return jnp.sum(self.flows(time) * jnp.concatenate([self.flow[None], self.levels]).T, -1)

    def levelled(self, amounts: Float[Array, "*players 1+levels"]) -> "LearnedValue":
        return self.replace(flow=amounts[..., 0], levels=amounts[..., 1:].T)

    def _shapes(self, time: Scalar) -> Float[Array, " levels"]:
        if self.frame.horizon is None or not len(self.levels):
            return jnp.zeros(0, self.flow.dtype)
        nearness = self.frame.nearness(time)
        clock = time / self.frame.horizon + nearness - 1
        return (1 - nearness) * polynomials(clock, len(self.levels))

    def relative(self, state: State, time: Scalar) -> Scalar:
        """The value without the flow's and the levels' part."""
        learned = self._scaled(self.network.open()(self.frame(state, time)))
        if self.frame.horizon is None:
            return learned
        return (1 - self.frame.nearness(time)) * learned + self._echo(self._terminal(state), time)

    def curvature(self, state: State, time: Scalar, loading: Float[Array, "..."]) -> Scalar:
        """tr(Lᵀ V″ L) for a loading L as `Dynamics.loading` gives it. No Hessian is formed."""
        network, size = self.network.open(), jnp.size(state)
        loading = jnp.reshape(loading, (size,) if loading.shape == state.shape else (size, -1))
        if self.sign or not isinstance(network, ShallowNetwork):
            return directional_curvature(lambda x: self.relative(x, time), state, loading)
        scaled = (loading.T / self.frame.width).T
        learned = self._scaled(network.curvature(self.frame(state, time), scaled))
        if self.frame.horizon is None:
            return learned
        reward, slope = jax.value_and_grad(self._terminal)(state)
        slope = jnp.ravel(slope)
        reach = slope * loading if loading.ndim == 1 else jnp.sum(slope[:, None] * loading, 0)
        first, second = along(lambda g: self._echo(g, time), reward, jnp.ones_like(reward))
        echo = first * directional_curvature(self._terminal, state, loading)
        return (1 - self.frame.nearness(time)) * learned + echo + second * jnp.sum(reach**2)

    def holding(self, floats: list[Array]) -> "LearnedValue":
        return self.replace(network=self.network.holding(floats))

    def _scaled(self, output: Array) -> Array:
        output = self.sign * jnp.exp(output) if self.sign else output
        return self.scale * jnp.reshape(output, self.scale.shape)

    def _terminal(self, state: State) -> Scalar:
        return jnp.asarray(self.problem.open().terminal_reward(state), state.dtype)

    def _echo(self, reward: Scalar, time: Scalar) -> Scalar:
        """The part of the value that follows the terminal `reward`: at the horizon, all of it."""
        frame, network = self.frame, self.network.open()
        assert frame.horizon is not None
        nearness, elapsed = frame.nearness(time), time / frame.horizon
        # Noise may smooth the reward's shape away, and the network would have to undo it.
        echo = nearness * elapsed**frame.fade * reward
        if frame.terminal is None or not isinstance(network, TerminalNetwork):
            return echo
        mean, deviation = frame.terminal
        learned = network.echo((reward - mean) / deviation, elapsed + nearness - 1)
        return echo + (1 - nearness) * elapsed * deviation * learned


def directional_curvature(
    function: Callable[[State], Scalar], state: State, loading: Array
) -> Scalar:
    columns = jnp.diag(loading) if loading.ndim == 1 else loading.T
    columns = columns.reshape(-1, *state.shape).astype(state.dtype)
    return jax.vmap(lambda column: along(function, state, column)[1])(columns).sum(0)


class LearnedPolicy(eqx.Module):
    """control = centre + width · network, kept to what the problem allows.

    A network may give one control for each side of the problem's `control_kinks`. Each then counts
    on its own side, and where both lie beyond the kink, the control rests on it.
    """

    network: Packed
    frame: Frame
    centre: Control
    width: Control
    problem: Packed

    def __call__(self, state: State, time: Scalar) -> Control:
        dtype = jnp.result_type(state, self.centre)
        state, time = jnp.asarray(state, dtype), jnp.asarray(time, dtype)
        return self.keep(state, time, self.wanted(state, time))

    def keep(self, state: State, time: Scalar, control: Control) -> Control:
        return kept(self.problem.open(), state, time, control, self.frame.instant)

    def wanted(self, state: State, time: Scalar) -> Control:
        output = self.network.open()(self.frame(state, time))
        sides = self.centre + self.width * jnp.reshape(output, (-1, *self.centre.shape))
        if len(sides) == 1:
            return sides[0]
        kinks = jnp.stack(ControlSearch(self.problem.open()).corners(state)[2:])
        kinks = jnp.sort(kinks, 0) if len(kinks) > 1 else kinks
        beyond = lambda controls: jnp.where(controls > kinks, controls - kinks, 0).sum(0)
        return sides[0] + beyond(sides[1:]) - beyond(sides[:-1])

    def holding(self, floats: list[Array]) -> "LearnedPolicy":
        return eqx.tree_at(lambda policy: policy.network, self, self.network.holding(floats))


def is_default(function: Any) -> bool:
    return isinstance(function.network.open(), ShallowNetwork)
