"""Exact solutions of the reference-price markets with linear, symmetric demand.

The value is quadratic in the reference price and the price is affine in it.
docs/models/reference-price.md derives the coefficients.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import annuity
from ..control._quadratic import AffinePolicy, QuadraticValue
from ..control._residual import relative_residual
from ..control._solution import Horizon, Scalar, Solution, make_solution
from ._reference_market import AbstractReferenceMarket
from ._reference_step import learned_share


class _Coefficients(NamedTuple):
    """value = quadratic r² + linear r + constant, and price = base_price + pass_through r."""

    quadratic: Scalar
    linear: Scalar
    constant: Scalar
    base_price: Scalar
    pass_through: Scalar

    def policy(self) -> AffinePolicy:
        return AffinePolicy(jnp.stack([self.base_price, self.pass_through]))

    def value(self) -> QuadraticValue:
        half = self.linear / 2
        return QuadraticValue(jnp.array([[self.constant, half], [half, self.quadratic]]))


def _profit_terms(market: AbstractReferenceMarket) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """profit = −response p² + (pull + effect r) p − cost · effect · r − outlay."""
    demand = market.demand
    response = demand.slope + demand.gain
    pull = demand.intercept + market.cost * response
    return response, pull, demand.gain, market.cost * demand.intercept


def _continuous_stationary(market: AbstractReferenceMarket) -> _Coefficients:
    """The infinite-horizon coefficients, with `constant` still a flow per unit of time."""
    response, pull, effect, outlay = _profit_terms(market)
    adaptation, discount = market.adaptation, market.discount_rate
    fast, slow = (
        discount + 2 * adaptation,
        discount + 2 * adaptation * market.demand.slope / response,
    )
    # The smaller root of the Riccati equation, in a form with no subtraction.
    quadratic = effect**2 / (response * (jnp.sqrt(fast) + jnp.sqrt(slow)) ** 2)
    pass_through = (effect + 2 * adaptation * quadratic) / (2 * response)
    linear = (pass_through * pull - market.cost * effect + market.volatility**2 * quadratic) / (
        discount + adaptation * (1 - pass_through)
    )
    base_price = (pull + adaptation * linear) / (2 * response)
    return _Coefficients(
        quadratic, linear, response * base_price**2 - outlay, base_price, pass_through
    )


class _ContinuousSchedule(eqx.Module):
    """The finite-horizon coefficients: the stationary ones, plus gaps that close exactly."""

    market: AbstractReferenceMarket
    horizon: Scalar

    def __call__(self, time: Scalar) -> _Coefficients:
        market, remaining = self.market, self.horizon - time
        response = _profit_terms(market)[0]
        adaptation, discount = market.adaptation, market.discount_rate
        steady = _continuous_stationary(market)
        speed = adaptation * (1 - steady.pass_through)

        def gaps(left: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
            bend = adaptation**2 / response * steady.quadratic
            damping = 1 + bend * annuity(discount + 2 * speed, left)
            forcing = (2 * adaptation * steady.base_price + market.volatility**2) * steady.quadratic
            decay = jnp.exp(-(discount + speed) * left) / damping
            return (
                -steady.quadratic * jnp.exp(-speed * left) * decay,
                -(steady.linear + forcing * annuity(speed, left)) * decay,
            )

        # The constant integrates the base price. Its gap is below rounding after 40 time scales.
        nodes, weights = np.polynomial.legendre.leggauss(64)
        nodes, weights = (jnp.asarray(x, speed.dtype) for x in ((nodes + 1) / 2, weights / 2))
        span = jnp.where(remaining * speed < 40, remaining, 40 / speed)
        left = span * nodes**2
        price_gap = adaptation * gaps(left)[1] / (2 * response)
        flow_gap = response * price_gap * (2 * steady.base_price + price_gap)
        transient = (
            2 * span * jnp.sum(weights * nodes * jnp.exp(discount * (left - remaining)) * flow_gap)
        )
        quadratic_gap, linear_gap = gaps(remaining)
        return _Coefficients(
            steady.quadratic + quadratic_gap,
            steady.linear + linear_gap,
            steady.constant * annuity(discount, remaining) + transient,
            steady.base_price + adaptation * linear_gap / (2 * response),
            steady.pass_through + adaptation * quadratic_gap / response,
        )


def continuous_solution(market: AbstractReferenceMarket, horizon: Horizon) -> Solution:
    if horizon is not None:
        return _scheduled(market, _ContinuousSchedule(market, jnp.asarray(horizon)), horizon)
    steady = _continuous_stationary(market)
    steady = steady._replace(constant=steady.constant / market.discount_rate)
    return _verified(market, steady.policy(), steady.value(), None)


def _periodic_step(market: AbstractReferenceMarket, following: _Coefficients) -> _Coefficients:
    """One step back of the Bellman equation."""
    response, pull, effect, outlay = _profit_terms(market)
    kept, learned = jnp.exp(-market.adaptation), learned_share(market.adaptation)
    quadratic, linear, constant = (jnp.exp(-market.discount_rate) * x for x in following[:3])
    noise_worth = quadratic * market.volatility**2 * learned / market.adaptation
    curvature = response - quadratic * learned**2
    pass_through = (effect + 2 * quadratic * kept * learned) / (2 * curvature)
    base_price = (pull + learned * (linear + noise_worth / 2)) / (2 * curvature)
    return _Coefficients(
        curvature * pass_through**2 + quadratic * kept**2,
        2 * curvature * base_price * pass_through
        - market.cost * effect
        + kept * (linear + noise_worth),
        curvature * base_price**2 - outlay + constant,
        base_price,
        pass_through,
    )


def _periodic_stationary(market: AbstractReferenceMarket) -> _Coefficients:
    effect, adaptation, discount = market.demand.gain, market.adaptation, market.discount_rate
    kept, learned = jnp.exp(-adaptation), learned_share(adaptation)
    root_factor = jnp.exp(-discount / 2)
    slow = -market.demand.slope * jnp.expm1(-discount - 2 * adaptation)
    slow -= effect * jnp.expm1(-discount / 2) * (1 + root_factor * kept)
    fast = slow + 2 * root_factor * learned * effect
    quadratic = effect**2 / (jnp.sqrt(fast) + jnp.sqrt(slow)) ** 2
    # Given the quadratic term, the step is affine in the linear one, and then in the constant.
    zero = jnp.zeros_like(quadratic)
    first = _periodic_step(market, _Coefficients(quadratic, zero, zero, zero, zero))
    leak = -jnp.expm1(-discount) + root_factor**2 * learned * (1 - first.pass_through)
    linear = first.linear / leak
    second = _periodic_step(market, _Coefficients(quadratic, linear, zero, zero, zero))
    return second._replace(constant=second.constant / -jnp.expm1(-discount))


class _PeriodicSchedule(eqx.Module):
    by_period: _Coefficients

    def __call__(self, time: Scalar) -> _Coefficients:
        period = jnp.floor(time + 1e-3).astype(int)
        return jax.tree.map(lambda table: jnp.take(table, period, mode="clip"), self.by_period)


def periodic_solution(market: AbstractReferenceMarket, horizon: Horizon) -> Solution:
    if horizon is None:
        steady = _periodic_stationary(market)
        return _verified(market, steady.policy(), steady.value(), None)

    def step(following: _Coefficients, _: None) -> tuple[_Coefficients, _Coefficients]:
        earlier = _periodic_step(market, following)
        return earlier, earlier

    zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(market)))
    _, table = jax.lax.scan(step, _Coefficients(*[zero] * 5), length=int(horizon), reverse=True)
    # At the horizon nothing is left to earn, and the last period's rule still stands.
    ends = (zero, zero, zero, table.base_price[-1], table.pass_through[-1])
    table = _Coefficients(*map(jnp.append, table, ends))
    return _scheduled(market, _PeriodicSchedule(table), horizon)


class _ScheduledPolicy(eqx.Module):
    schedule: _ContinuousSchedule | _PeriodicSchedule

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        return self.schedule(time).policy()(state, time)


class _ScheduledValue(eqx.Module):
    schedule: _ContinuousSchedule | _PeriodicSchedule

    def __call__(self, state: Scalar, time: Scalar) -> Scalar:
        return self.schedule(time).value()(state, time)


def _scheduled(
    market: AbstractReferenceMarket,
    schedule: _ContinuousSchedule | _PeriodicSchedule,
    horizon: Horizon,
) -> Solution:
    return _verified(market, _ScheduledPolicy(schedule), _ScheduledValue(schedule), horizon)


def _verified(market: Any, policy: Any, value: Any, horizon: Horizon) -> Solution:
    low, high = market.state_bounds
    states = jnp.linspace(low, high, 5)
    residual = relative_residual(market, policy, value, states, jnp.zeros_like(states[0]))
    return make_solution(policy, value, state_shape=(), horizon=horizon, residual=residual)
