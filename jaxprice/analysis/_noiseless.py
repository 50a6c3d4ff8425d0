"""The same problem with its noise switched off."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Control, Scalar, State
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


def _kept(name: str) -> Any:
    return property(lambda self: getattr(self.noisy, name))


class _AbstractNoiseless(AbstractProblem):
    noisy: Any

    reward = _kept("reward")
    terminal_reward = _kept("terminal_reward")
    discount_rate = _kept("discount_rate")
    state_bounds = _kept("state_bounds")
    control_bounds = _kept("control_bounds")
    state_limits = _kept("state_limits")
    feasible_controls = _kept("feasible_controls")
    control_window = _kept("control_window")
    control_kinks = _kept("control_kinks")
    checks = _kept("checks")
    _stays_within_limits = _kept("_stays_within_limits")
    default_solver = _kept("default_solver")


class _NoiselessContinuous(_AbstractNoiseless, AbstractControlProblem):
    drift = _kept("drift")
    is_piecewise_quadratic = _kept("is_piecewise_quadratic")  # pyright: ignore

    def diffusion(self, state: State, control: Control) -> Float[Array, "..."]:
        return jnp.zeros_like(self.noisy.diffusion(state, control))


class _NoiselessPeriodic(_AbstractNoiseless, AbstractPeriodicProblem):
    def transition(self, state: State, control: Control, noise: Float[Array, "..."]) -> State:
        points, chances = self.noisy.next_states(state, control)
        return jnp.sum(chances * points)

    def next_states(self, state: Scalar, control: Scalar) -> tuple[Array, Array]:
        following = self.transition(state, control, jnp.zeros_like(state))[None]
        return following, jnp.ones_like(following)
