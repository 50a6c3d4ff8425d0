import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import annuity, as_float, safe_sqrt
from .._checks import Check, enforce, finite, non_negative, ordered, positive
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractControlProblem, SquareRootNoise
from ..control._quadratic import AffinePolicy, QuadraticValue
from ..control._solution import Horizon, Scalar, Solution, as_pointwise, make_solution
from ..control._solver import AbstractSolver, ClosedForm
from ..control.riccati._solver import Riccati, sampled_residual
from ._reference_market import as_price_bounds

_SLOPE_REMEDY = "It is the fall in demand as the price rises, so give it without a minus sign."
# The share of the value that may hinge on states beyond the ceiling, where there is no noise.
_CEILING_TOLERANCE = 1e-3


def static_price(intercept: ArrayLike, slope: ArrayLike, cost: ArrayLike = 0.0) -> Array:
    """The best price for the demand `intercept − slope · price`, with no dynamics:

        (intercept + slope · cost) / (2 · slope)

    Every market with linear demand charges it once its dynamic and cross effects are 0.
    """
    intercept, slope, cost = as_float(intercept), as_float(slope), as_float(cost)
    checks = [
        finite("intercept", intercept),
        positive("slope", slope, _SLOPE_REMEDY),
        finite("cost", cost),
    ]
    return enforce((intercept / slope + cost) / 2, checks)


class PriceTimingMarket(AbstractControlProblem):
    """A firm whose state r grows with its sales, shifts its demand and lowers its cost (Itô):

        sales = intercept − slope · p + state_effect · r
        dr = sales dt + volatility · sqrt(ceiling − r) dW
        V(r) = max E ∫ exp(−discount_rate · t) (p − cost + cost_learning · r) sales dt

    Attributes:
        intercept: Units per unit of time.
        slope: The fall in sales per unit of money.
        state_effect: Per unit of time. Negative where past sales saturate the market, and
            positive where they spread the word.
        cost: Money per unit, at r = 0.
        cost_learning: The fall in the unit cost per unit of r.
        volatility: In sqrt(units per unit of time).
        ceiling: The r at which the noise dies out, in units.
        discount_rate: Per unit of time.
        price_bounds: `(low, high)`, where either may be `None`; or `None`.
    """

    intercept: Scalar = eqx.field(converter=as_float)
    slope: Scalar = eqx.field(converter=as_float)
    state_effect: Scalar = eqx.field(converter=as_float)
    cost: Scalar = eqx.field(converter=as_float)
    cost_learning: Scalar = eqx.field(converter=as_float)
    volatility: Scalar = eqx.field(converter=as_float)
    ceiling: Scalar = eqx.field(converter=as_float)
    discount_rate: Scalar = eqx.field(converter=as_float)
    price_bounds: tuple[Scalar, Scalar] | None = eqx.field(
        converter=as_price_bounds, default=None, kw_only=True
    )

    def sales(self, state: Scalar, price: Scalar) -> Scalar:
        """Units per unit of time."""
        return self.intercept - self.slope * price + self.state_effect * state

    def unit_cost(self, state: Scalar) -> Scalar:
        """Money per unit."""
        return self.cost - self.cost_learning * state

    def reward(self, state: Scalar, control: Scalar) -> Scalar:
        return (control - self.unit_cost(state)) * self.sales(state, control)

    def drift(self, state: Scalar, control: Scalar) -> Scalar:
        return self.sales(state, control)

    def diffusion(self, state: Scalar, control: Scalar) -> Scalar:
        return self.volatility * safe_sqrt(self.ceiling - state)

    def square_root_noise(self) -> SquareRootNoise:
        return SquareRootNoise(self.volatility, self.ceiling, -1.0)

    @property
    def control_bounds(self) -> tuple[Scalar, Scalar]:
        if self.price_bounds is None:
            return jnp.full_like(self.cost, -jnp.inf), jnp.full_like(self.cost, jnp.inf)
        return self.price_bounds

    @property
    def state_bounds(self) -> tuple[Scalar, Scalar]:
        """From a new firm's 0, or from as far below as the noise reaches, up to the ceiling."""
        # A firm that ignores the future sells off its margin in the time `hasty`. A patient one
        # takes longer, by at most the geometric mean of that and the time over which it discounts.
        margin, growth = self._margin()
        fades = growth < 0
        fading = jnp.where(fades, -growth, 1)
        hasty = fades * 2 / (self.slope * fading)
        discount = jnp.where(self.discount_rate > 0, self.discount_rate, jnp.inf)
        duration = hasty + safe_sqrt(hasty / discount)
        # In the long run ceiling − r is then Gamma, with about this mean and scale.
        gap, scale = self.ceiling - fades * margin / fading, self.volatility**2 * duration / 2
        # The patient firm also holds back against the noise.
        gap += fades * self.volatility**2 / (2 * discount)
        reach = gap + 6 * safe_sqrt(gap * scale) + 10 * scale
        low = jnp.minimum(self.ceiling - reach, 0) - 0.1 * self.ceiling
        return jax.lax.stop_gradient((low, self.ceiling))

    def state_limits(self) -> tuple[Any, Any]:
        return -np.inf, self.ceiling

    def control_window(self, state: Scalar) -> tuple[Scalar, Scalar]:
        low, high = self.control_bounds
        choke = (self.intercept + self.state_effect * state) / self.slope
        # The best price is half a margin below the choke price, and the shadow price in that
        # margin is at most of the order of the static margin at either end of the region.
        span = self.ceiling - self.state_bounds[0]
        margin, growth = self._margin()
        reach = jax.lax.stop_gradient(2 * (jnp.abs(margin) + jnp.abs(growth) * span))
        choke = jnp.clip(jax.lax.stop_gradient(choke), low, high)
        return (
            jnp.where(jnp.isfinite(low), low, choke - reach),
            jnp.where(jnp.isfinite(high), high, choke + reach),
        )

    @property
    def is_piecewise_quadratic(self) -> bool:
        return True

    @property
    def has_closed_form(self) -> bool:
        return self.price_bounds is None

    def parameter_checks(self) -> list[Check]:
        return [
            finite("intercept", self.intercept),
            positive("slope", self.slope, _SLOPE_REMEDY),
            finite("state_effect", self.state_effect),
            finite("cost", self.cost),
            finite("cost_learning", self.cost_learning),
            non_negative("volatility", self.volatility),
            positive("ceiling", self.ceiling),
            ordered("price_bounds", self.control_bounds),
        ]

    def checks(self, horizon: Horizon) -> list[Check]:
        if horizon is not None:
            return super().checks(horizon)
        if self.price_bounds is not None:
            return [*super().checks(horizon), *self._bounded_price_checks()]
        sales, growth = self._best_sales()
        return [
            *super().checks(horizon),
            Check(
                self._discriminant() <= 0,
                "Profit is unbounded: each sale raises demand or lowers cost by more than "
                "discounting takes away. `discount_rate` must exceed 2 · (`state_effect` + "
                "`slope` · `cost_learning`). Raise it, or set a short horizon.",
                RESULTS.unbounded,
            ),
            Check(
                (growth < 0) & (sales + growth * self.ceiling > 0),
                "The state leaves its region: its long-run mean lies above `ceiling`, where the "
                "noise is not defined. Raise `ceiling`.",
                RESULTS.state_leaves_region,
            ),
        ]

    def closed_form(self, horizon: Horizon) -> Solution:
        if not self.has_closed_form:
            raise InputError(
                "There is no closed form with `price_bounds`. Call `solve` with no solver to get "
                "a numerical solution."
            )
        solution = self._stationary() if horizon is None else Riccati().solve(self, horizon)
        error = jax.lax.stop_gradient(self._ceiling_error(solution, horizon))
        leaves = (solution.result == RESULTS.successful) & (error > _CEILING_TOLERANCE)
        # With no horizon, the checks have already caught a mean above the ceiling.
        cause = RESULTS.no_steady_state if horizon is None else RESULTS.state_leaves_region
        result = RESULTS.where(leaves, cause, solution.result)
        return dataclasses.replace(solution, result=result, stats={"ceiling_error": error})  # pyright: ignore

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return ClosedForm() if self.has_closed_form else super().default_solver(horizon)

    def _bounded_price_checks(self) -> list[Check]:
        return [
            Check(
                self.sales(self.ceiling, self.control_bounds[1]) > 0,
                "The state leaves its region: even at the highest price, sales carry it past "
                "`ceiling`. Raise `ceiling`, or the upper bound in `price_bounds`.",
                RESULTS.state_leaves_region,
            )
        ]

    def _margin(self) -> tuple[Scalar, Scalar]:
        """The choke price less the unit cost, at r = 0 and per unit of r."""
        return (
            self.intercept / self.slope - self.cost,
            self.state_effect / self.slope + self.cost_learning,
        )

    def _discriminant(self) -> Scalar:
        return self.discount_rate * (self.discount_rate - 2 * self.slope * self._margin()[1])

    def _shadow_price(self) -> tuple[Scalar, Scalar]:
        """V′ at r = 0 and per unit of r, in a form that keeps its digits for weak effects."""
        (margin, growth), discount = self._margin(), self.discount_rate
        total = discount + safe_sqrt(self._discriminant())
        total = jnp.where(total > 0, total, 1)
        curvature = 2 * discount * self.slope * (growth / total) ** 2
        pull = self.slope * margin * (growth + curvature) - self.volatility**2 * curvature
        return pull / total, curvature

    def _best_sales(self) -> tuple[Scalar, Scalar]:
        """Sales under the best unbounded price, at r = 0 and per unit of r."""
        (margin, growth), (shadow, curvature) = self._margin(), self._shadow_price()
        return self.slope * (margin + shadow) / 2, self.slope * (growth + curvature) / 2

    def _stationary(self) -> Solution:
        (sales, growth), (shadow, curvature) = self._best_sales(), self._shadow_price()
        flow = sales**2 / self.slope + self.volatility**2 * self.ceiling * curvature / 2
        prices = jnp.stack([self.intercept - sales, self.state_effect - growth]) / self.slope
        matrix = jnp.array([[2 * flow / self.discount_rate, shadow], [shadow, curvature]]) / 2
        policy, value = AffinePolicy(prices), QuadraticValue(matrix)
        residual = sampled_residual(self, policy, value, None)
        return make_solution(policy, value, state_shape=(), horizon=None, residual=residual)

    def _ceiling_error(self, solution: Solution, horizon: Horizon) -> Float[Array, ""]:
        """Roughly, the share of V(ceiling) that the formula owes to a negative variance beyond."""
        policy, value = as_pointwise(solution.policy), as_pointwise(solution.value)
        now, top = jnp.zeros_like(self.ceiling), self.ceiling
        outflow, growth = jax.value_and_grad(lambda r: self.sales(r, policy(r, now)))(top)
        if horizon is None:
            exposure = 1 / (self.discount_rate * (self.discount_rate - growth))
        else:
            outflow = jnp.maximum(outflow, self.sales(top, policy(top, now + horizon)))
            exposure = annuity(self.discount_rate, horizon) * annuity(
                self.discount_rate - growth, horizon
            )
        curvature = jax.hessian(lambda r: value(r, now))(top)
        error = self.volatility**2 * jnp.abs(curvature) / 2 * jnp.maximum(outflow, 0) * exposure
        return jnp.where(error > 0, error / jnp.abs(value(top, now)), 0)
