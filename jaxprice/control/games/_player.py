from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._arrays import as_box
from .._model import SquareRootNoise, watches_limits
from .._problem import AbstractControlProblem
from .._solution import Scalar, State


class Player(AbstractControlProblem):
    """One player's control problem in a game, while the others follow `policy`.

    A game is a problem with one reward, one discount rate and one control for each player.
    """

    game: AbstractControlProblem
    index: Int[Array, ""]
    policy: Callable[[State], Float[Array, " players"]]

    def controls(self, state: State, control: Scalar) -> Float[Array, " players"]:
        others = self.policy(state)
        return jnp.where(jnp.arange(others.size) == self.index, control, others)

    def reward(self, state: State, control: Scalar) -> Scalar:
        return self.game.reward(state, self.controls(state, control))[self.index]

    def drift(self, state: State, control: Scalar) -> State:
        return self.game.drift(state, self.controls(state, control))

    def diffusion(self, state: State, control: Scalar) -> Float[Array, "..."]:
        return self.game.diffusion(state, self.controls(state, control))

    @property
    def discount_rate(self) -> Scalar:
        return self.game.discount_rate[self.index]

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.game.state_shape

    @property
    def control_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def state_bounds(self) -> tuple[Any, Any]:
        return self.game.state_bounds

    @property
    def control_bounds(self) -> tuple[Scalar, Scalar]:
        low, high = as_box(self.game.control_bounds)
        return low[self.index], high[self.index]

    @property
    def is_piecewise_quadratic(self) -> bool:
        return self.game.is_piecewise_quadratic

    @property
    def _stays_within_limits(self) -> bool:
        return not watches_limits(self.game)

    def square_root_noise(self) -> SquareRootNoise | None:
        return self.game.square_root_noise()

    def state_limits(self) -> tuple[Any, Any]:
        return self.game.state_limits()

    def control_window(self, state: State) -> tuple[Scalar, Scalar]:
        low, high = self.game.control_window(state)
        return low[self.index], high[self.index]

    def control_kinks(self, state: State) -> tuple[Scalar, ...]:
        return tuple(kink[self.index] for kink in self.game.control_kinks(state))
