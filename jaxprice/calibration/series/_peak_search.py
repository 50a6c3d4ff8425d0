"""Gradient search of the Kalman likelihood, for one series and one demand form.

The linear coefficients drop out by least squares. Six parameters remain: log adaptation, the
starting reference price, the fast level's persistence, the two levels' shares of the variance,
and the tilt of noise with price.
Fisher scoring moves them, with derivatives of the filter by autodiff, and each step also
re-weighs the outliers and the tails. That changes the objective at every step, which rules out a
general minimiser.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import tree_where
from ..._numerics._small_systems import invert
from ...estimation._level import Noise, kalman_filter, leave_one_out
from ._candidates import LOG_ADAPTATION_SPREAD, WIDE_SPREAD
from ._level_filter import (
    Observations,
    Periods,
    Scalar,
    cross,
    noise_model,
    price_index,
    reference_prices,
    variance_floor,
)

# Parameters are measured from their prior means, which `unpack` adds. These are their prior
# standard deviations, in the order of `Parameters`: wide enough for any share or tilt.
SPREAD = np.array([LOG_ADAPTATION_SPREAD, 1.0, 1.2, 2.0, 1.5, 1.5])
# A priori the fast level keeps 0.57 of itself each period.
PERSISTENCE_LOGIT = 0.3
# Scoring overshoots far from the peak, so no step goes much beyond one prior deviation.
_LONGEST_STEP = np.array([0.7, 2.0, 1.0, 1.5, 1.5, 1.5])
# The likelihood can have several peaks in adaptation: try a quarter of the likeliest, to 4 times.
_STARTS = np.array([-1.4, 0.0, 1.3])
# The peak only places the quadrature in `weigh`, so it need not be exact. A fixed count also keeps
# a batch from waiting for its slowest series.
_STEPS = 5
# The size of the yearly wave during the search, between those that `weigh` integrates over.
_SEASON_SPREAD = 0.15
# A period's noise variance is widened at most this much; a larger surprise is an outlier.
_WIDEST = 12.0


class SearchState(NamedTuple):
    """Where the search stands.

    `weight` is each period's chance of being no outlier. `heaviness` is 1 over the degrees of
    freedom of the white noise's Student law, and `widening` is what that does to each period.
    `surprises` are the standardised one-step surprises in sales and in price.
    """

    parameters: Float[Array, " 6"]
    weight: Periods
    widening: Periods
    heaviness: Scalar
    variance: Scalar
    outlier_rate: Scalar
    parameter_variance: Float[Array, " 6"]
    surprises: Float[Array, "2 periods"]


class Parameters(NamedTuple):
    log_adaptation: Scalar
    start: Scalar
    persistence: Scalar
    fast: Scalar
    slow: Scalar
    tilt: Scalar


def unpack(data: Observations, parameters: Float[Array, "*batch 6"]) -> Parameters:
    adaptation, start, persistence, fast, slow, tilt = jnp.unstack(parameters, axis=-1)
    fast, slow = jnp.exp(fast + data.centre[0]), jnp.exp(slow + data.centre[1])
    # Half a percent of the variance is always white.
    total = 1.005 * (1 + fast + slow)
    return Parameters(
        data.log_adaptation_range[1] + adaptation,
        jnp.exp(data.log_start + data.log_start_spread * start),
        lax.logistic(persistence + PERSISTENCE_LOGIT),
        fast / total,
        slow / total,
        tilt * data.may_tilt,
    )


def control_ridge(data: Observations, season_spread: Array | float) -> Float[Array, " controls"]:
    """The prior precision of each control's coefficient."""
    return (data.control_spread * (1 + data.is_yearly * (season_spread - 1))) ** -2


def search(data: Observations) -> SearchState:
    """Try each start, and climb from the best."""
    dtype = data.price.dtype
    zeros = jnp.zeros(6, dtype)
    guess = jnp.asarray(0.05, dtype)
    ones = jnp.ones_like(data.price)
    first = SearchState(
        zeros, data.trusted, ones, guess, guess, guess, zeros, jnp.stack([ones, ones])
    )
    starts = np.zeros((len(_STARTS) + _STEPS, 6), dtype)
    starts[: len(_STARTS), 0] = _STARTS
    is_start = np.arange(len(starts)) < len(_STARTS)

    def step(carry: tuple[SearchState, Array], plan: tuple[Any, Any]) -> tuple[tuple, None]:
        (best, best_height), (start, is_start) = carry, plan
        state, height = _climb(data, tree_where(is_start, first._replace(parameters=start), best))
        keep = (~is_start | (height > best_height)) & jnp.isfinite(jnp.sum(state.parameters))
        return (tree_where(keep, state, best), jnp.maximum(height, best_height)), None

    (best, _), _ = lax.scan(step, (first, jnp.asarray(-jnp.inf, dtype)), (starts, is_start))
    return best


def _model(
    data: Observations, widening: Periods, parameters: Array
) -> tuple[Float[Array, "periods 3"], Noise]:
    log_adaptation, start, *noise = unpack(data, parameters)
    _, reference = reference_prices(data, log_adaptation, start)
    index = price_index(data.form, data.price)
    gap = index - price_index(data.form, reference)
    return -jnp.stack([index, gap, jnp.abs(gap)], axis=1), noise_model(data, widening, *noise)


def _climb(data: Observations, state: SearchState) -> tuple[SearchState, Scalar]:
    """One scoring step, and the log posterior where it began."""
    dtype, weight = data.price.dtype, state.weight
    prior = (SPREAD**-2).astype(dtype)
    count = jnp.sum(weight) + 1e-3

    prices, noise = _model(data, state.widening, state.parameters)
    columns = jnp.concatenate([data.response[:, None], prices, data.controls], axis=1)
    filtered = kalman_filter(columns, noise, weight)
    precision = weight / filtered.variance
    weighted = filtered.surprise * precision[:, None]
    gram = cross(weighted, filtered.surprise)
    ridge = jnp.concatenate([(WIDE_SPREAD**-2).astype(dtype), control_ridge(data, _SEASON_SPREAD)])
    ridge = state.variance * ridge + 30 * jnp.finfo(dtype).eps * jnp.diagonal(gram)[1:]
    inverse, _ = invert(gram[1:, 1:] + jnp.diag(ridge))
    coefficients = jnp.sum(inverse * gram[0, 1:], axis=1)
    controlled = data.response - jnp.sum(data.controls * coefficients[3:], axis=1)

    def surprises(parameters: Array) -> tuple[tuple[Array, Array], Array]:
        prices, noise = _model(data, state.widening, parameters)
        residual = controlled - jnp.sum(prices * coefficients[:3], axis=1)
        filtered = kalman_filter(residual, noise, weight)
        return (filtered.surprise, jnp.log(filtered.variance)), filtered.surprise

    (d_surprise, d_log_variance), surprise = jax.jacfwd(surprises, has_aux=True)(state.parameters)
    squares = precision * surprise**2
    fitted = jnp.sum(1 - ridge * jnp.diagonal(inverse))
    variance = jnp.sum(squares) / jnp.maximum(count - fitted, 1) + variance_floor(dtype)

    # The noise scale and the coefficients follow the parameters, so their share of each
    # derivative is projected out. Without that the search crawls along a ridge.
    d_log_variance -= jnp.sum(weight[:, None] * d_log_variance, axis=0) / count
    shared = cross(weighted[:, 1:], d_surprise)
    information = (
        cross(d_surprise * precision[:, None], d_surprise) - cross(shared, cross(inverse, shared))
    ) / variance + cross(d_log_variance * weight[:, None], d_log_variance) / 2
    score = squares[:, None] * d_log_variance / 2 - (precision * surprise)[:, None] * d_surprise
    score = jnp.sum(score, axis=0) / variance - prior * state.parameters
    covariance, _ = invert(information + np.diag(prior))
    longest = _LONGEST_STEP.astype(dtype)
    parameters = state.parameters + lax.clamp(-longest, jnp.sum(covariance * score, 1), longest)

    error, spread = leave_one_out(filtered._replace(surprise=surprise), noise, weight)
    height = -count * jnp.log(variance) - jnp.sum(prior * state.parameters**2)
    following = state._replace(
        parameters=parameters,
        variance=variance,
        parameter_variance=jnp.diagonal(covariance),
        surprises=jnp.stack([surprise, filtered.surprise[:, 1]]) * jnp.sqrt(precision),
    )
    return _reweigh(
        data, following, error, spread * variance, noise.white_variance * variance
    ), height / 2


def _reweigh(
    data: Observations, state: SearchState, error: Periods, spread: Periods, white: Periods
) -> SearchState:
    """Update outliers and tails from each period's leave-one-out error, and its variances."""
    log_density = tail_cost(state) - (error**2 / spread + jnp.log(2 * np.pi * spread)) / 2
    odds = log_density + data.log_odds + jnp.log(1 / state.outlier_rate - 1)
    weight = data.observed * jnp.where(data.exact, lax.logistic(odds), 1)
    # The prior is one outlier in 200 periods, with the weight of 50.
    outlier_rate = (jnp.sum(data.observed - weight) + 0.25) / (jnp.sum(data.observed) + 50)

    # Mean absolute over root mean square error is 0.80 for a normal law, and falls to 0.64 at
    # three degrees of freedom.
    size = jnp.abs(error) * lax.rsqrt(spread - white + white / state.widening)
    powers = jnp.stack([jnp.ones_like(size), size, size * size])
    moments = jnp.sum(weight * data.exact * powers, axis=1) + 1e-12
    ratio = moments[1] * lax.rsqrt(moments[0] * moments[2])
    heaviness = lax.clamp(0.01, (0.78 - ratio) / 0.25, 0.33)
    share = white / spread
    expected_square = state.widening * (share * error**2 / spread + 1 - share)
    widening = jnp.minimum((1 + heaviness * expected_square) / (1 + heaviness), _WIDEST)
    widening = jnp.where(data.exact, widening, 1)
    return state._replace(
        weight=weight, outlier_rate=outlier_rate, heaviness=heaviness, widening=widening
    )


def tail_cost(state: SearchState) -> Periods:
    """What turns a widened normal's log density into a lower bound on the Student law's."""
    heaviness, widening = state.heaviness, state.widening
    return (1 - 1 / widening - jnp.log(widening)) / (2 * heaviness) - heaviness / 2
