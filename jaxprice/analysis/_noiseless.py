"""The same problem with its noise switched off."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Check
from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Horizon, Scalar, State
from ..control._solver import AbstractSolver
from ..markets._oligopoly import Oligopoly
from ..markets._price_timing import PriceTimingMarket
from ..markets._product_line import ProductLine
from ..markets._reference_price import PeriodicMarket, ReferencePriceMarket
from ..markets._rival import RivalMarket
from ._parameters import read_parameters, with_parameters

_MARKETS = ReferencePriceMarket, PeriodicMarket, PriceTimingMarket, RivalMarket, ProductLine


def without_noise(problem: Any) -> Any:
    # A wrapper keeps the region to solve on, which a market would shrink with its volatility.
    # But it would hide a closed form, or that the problem is a game.
    if isinstance(problem, Oligopoly) or (
        isinstance(problem, _MARKETS) and problem.has_closed_form
    ):
        values = read_parameters(problem)
        names = values.keys() & {"volatility", "rival_volatility"}
        return with_parameters(problem, {name: jnp.zeros_like(values[name]) for name in names})
    if isinstance(problem, AbstractPeriodicProblem):
        return _NoiselessPeriodic(problem)  # pyright: ignore[reportCallIssue]
    return _NoiselessContinuous(problem)  # pyright: ignore[reportCallIssue]


class _AbstractNoiseless(AbstractProblem):
    noisy: Any

    def reward(self, state: State, control: Control) -> Scalar:
        return self.noisy.reward(state, control)

    def terminal_reward(self, state: State) -> Scalar:
        return self.noisy.terminal_reward(state)

    @property
    def discount_rate(self) -> Scalar:
        return self.noisy.discount_rate

    @property
    def state_bounds(self) -> tuple[Any, Any]:
        return self.noisy.state_bounds

    @property
    def control_bounds(self) -> tuple[Any, Any]:
        return self.noisy.control_bounds

    def state_limits(self) -> tuple[Any, Any]:
        return self.noisy.state_limits()

    def control_window(self, state: State) -> tuple[Control, Control]:
        return self.noisy.control_window(state)

    def control_kinks(self, state: State) -> tuple[Control, ...]:
        return self.noisy.control_kinks(state)

    def checks(self, horizon: Horizon) -> list[Check]:
        return self.noisy.checks(horizon)

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return self.noisy.default_solver(horizon)


class _NoiselessContinuous(_AbstractNoiseless, AbstractControlProblem):
    def drift(self, state: State, control: Control) -> State:
        return self.noisy.drift(state, control)

    def diffusion(self, state: State, control: Control) -> Float[Array, "..."]:
        return jnp.zeros_like(self.noisy.diffusion(state, control))

    @property
    def is_piecewise_quadratic(self) -> bool:
        return self.noisy.is_piecewise_quadratic


class _NoiselessPeriodic(_AbstractNoiseless, AbstractPeriodicProblem):
    def transition(self, state: State, control: Control, noise: Float[Array, "..."]) -> State:
        points, chances = self.noisy.next_states(state, control)
        return jnp.sum(chances * points)

    def next_states(self, state: Scalar, control: Scalar) -> tuple[Array, Array]:
        following = self.transition(state, control, jnp.zeros_like(state))[None]
        return following, jnp.ones_like(following)
