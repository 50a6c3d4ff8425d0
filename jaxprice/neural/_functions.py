"""Networks dressed as values and policies, in the problem's own units."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import annuity
from .._numerics._implicit import along
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ._network import Packed, ShallowNetwork

TIME_INPUTS = 2


class Frame(eqx.Module):
    """Turns a state and a time into a network's inputs, each of a size near 1.

    Attributes:
        centre: The typical state, flattened.
        width: The typical distance from it.
        pace: How fast the state moves, in widths per unit of time.
        horizon: The last time, or `None`.
    """

    centre: Float[Array, " n"]
    width: Float[Array, " n"]
    pace: Scalar
    horizon: Scalar | None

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
        frame = Frame(centre, width, self.pace, self.horizon)
        return frame, network.holding(jax.tree.leaves(rebased))


class LearnedValue(eqx.Module):
    """V = scale · network + the present worth of a steady `flow` of reward.

    The flow carries the constant, which dwarfs the rest when discounting is weak, and which only
    shifts the equation's residual. With a horizon the network fades into the terminal reward, so
    the terminal condition holds exactly.
    """

    network: Packed
    frame: Frame
    scale: Scalar
    flow: Scalar
    problem: Packed

    def __call__(self, state: State, time: Scalar) -> Scalar:
        problem, horizon = self.problem.open(), self.frame.horizon
        rate = jnp.asarray(problem.discount_rate, self.flow.dtype)
        lasting = 1 / rate if horizon is None else annuity(rate, horizon - time)
        if isinstance(problem, AbstractPeriodicProblem):
            lasting = lasting / annuity(rate, 1.0)
        return self.relative(state, time) + self.flow * lasting

    def relative(self, state: State, time: Scalar) -> Scalar:
        """The value without the flow's part."""
        learned = self.scale * jnp.reshape(self.network.open()(self.frame(state, time)), ())
        return self._blend(learned, lambda: self.problem.open().terminal_reward(state), time)

    def curvature(self, state: State, time: Scalar, loading: Float[Array, "..."]) -> Scalar:
        """tr(Lᵀ V″ L) for a loading L as `Dynamics.loading` gives it. No Hessian is formed."""
        network, size = self.network.open(), jnp.size(state)
        loading = jnp.reshape(loading, (size,) if loading.shape == state.shape else (size, -1))
        if not isinstance(network, ShallowNetwork):
            return directional_curvature(lambda x: self.relative(x, time), state, loading)
        scaled = (loading.T / self.frame.width).T
        learned = self.scale * network.curvature(self.frame(state, time), scaled)
        terminal = lambda x: jnp.asarray(self.problem.open().terminal_reward(x), x.dtype)
        return self._blend(learned, lambda: directional_curvature(terminal, state, loading), time)

    def holding(self, floats: list[Array]) -> "LearnedValue":
        network = self.network.holding(floats)
        return LearnedValue(network, self.frame, self.scale, self.flow, self.problem)

    def _blend(self, learned: Scalar, terminal: Callable[[], Scalar], time: Scalar) -> Scalar:
        if self.frame.horizon is None:
            return learned
        nearness = self.frame.nearness(time)
        return nearness * terminal() + (1 - nearness) * learned


def directional_curvature(
    function: Callable[[State], Scalar], state: State, loading: Array
) -> Scalar:
    columns = jnp.diag(loading) if loading.ndim == 1 else loading.T
    columns = columns.reshape(-1, *state.shape).astype(state.dtype)
    return jax.vmap(lambda column: along(function, state, column)[1])(columns).sum()


class LearnedPolicy(eqx.Module):
    """control = centre + width · network, clipped to `low` and `high`."""

    network: Packed
    frame: Frame
    centre: Control
    width: Control
    low: Control
    high: Control

    def __call__(self, state: State, time: Scalar) -> Control:
        return jnp.clip(self.unclipped(state, time), self.low, self.high)

    def unclipped(self, state: State, time: Scalar) -> Control:
        output = self.network.open()(self.frame(state, time))
        return self.centre + self.width * jnp.reshape(output, self.centre.shape)

    def holding(self, floats: list[Array]) -> "LearnedPolicy":
        return eqx.tree_at(lambda policy: policy.network, self, self.network.holding(floats))


def is_default(function: Any) -> bool:
    return isinstance(function.network.open(), ShallowNetwork)
