"""Gibbs draws of missing prices and demand, given the sensitivity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics._loops import steps_in_a_turn
from ._series import Series, moving_reference


class Filled(NamedTuple):
    """A series without holes. Where only gaps are known, `prices` holds minus the gaps."""

    prices: Float[Array, " span"]
    gaps: Float[Array, " day"]
    changes: Float[Array, " day"]


def _known_prices(series: Series) -> Array:
    return -series.gaps if series.prices is None else series.prices


def _gaps(prices: Array, days: int) -> Array:
    window = prices.size - days
    return (moving_reference(prices, window) if window else 0) - prices[window:]


def _anchors(demand: Array) -> tuple[Array, Array]:
    """For each day, the nearest known demand at or before it, and at or after it.

    They are −1 and `demand.size` where there is none.
    """
    day, known = jnp.arange(demand.size), ~jnp.isnan(demand)
    before = lax.cummax(jnp.where(known, day, -1))
    return before, lax.cummin(jnp.where(known, day, demand.size), reverse=True)


def informative(series: Series) -> Bool[Array, " day"]:
    """The days whose change is known, or lies between two known demands.

    The others say nothing about sensitivity, so the samplers leave them out and mix faster.
    """
    if series.demand is None:
        return ~jnp.isnan(series.changes)
    before, after = _anchors(series.demand)
    return (before[:-1] >= 0) & (after[1:] < series.demand.size)


def first_guess(series: Series) -> Filled:
    known = _known_prices(series)
    prices = jnp.where(jnp.isnan(known), jnp.nanmean(known), known)
    gaps = jnp.where(jnp.isnan(series.gaps), _gaps(prices, series.gaps.size), series.gaps)
    return Filled(prices, gaps, jnp.where(jnp.isnan(series.changes), 0, series.changes))


def _draw_changes(series: Series, expected: Array, deviation: Array, normals: Array) -> Array:
    changes = expected + deviation * normals
    if series.demand is not None:
        # Conditioning equal-variance normals on their sum shifts them all by the same amount.
        before, after = _anchors(series.demand)
        before, after = before[:-1], after[1:]
        unexplained = series.demand - jnp.cumulative_sum(changes, include_initial=True)
        shift = (unexplained[after] - unexplained[before]) / (after - before)
        changes += jnp.where(informative(series), shift, 0)
    return jnp.where(jnp.isnan(series.changes), changes, series.changes)


def _draw_prices(
    series: Series, prices: Array, changes: Array, path: Array, variance: Array, normals: Array
) -> Array:
    """A missing price has the normal prior that the known ones suggest.

    It is seen through its own day's gap and, by way of the reference price, the next `window`.
    """
    known, days = _known_prices(series), path.size
    window = known.size - days
    mean = jnp.nanmean(known)
    # The variance of a new price, allowing for the error in that mean and variance.
    number = jnp.sum(~jnp.isnan(known))
    spread = jnp.nanvar(known) * (number + 1) / jnp.maximum(number - 3, 1)
    prior_precision = 1 / (spread + jnp.finfo(known.dtype).eps * mean**2)

    def own_and_later(values: Array) -> tuple[Array, Array]:
        padded = jnp.pad(values, (window - 1, window + 1)) if window else values
        later = moving_reference(padded, window) if window else jnp.zeros_like(values)
        return jnp.pad(values, (window, 0)), later

    weighted = jnp.where(informative(series), path / variance, 0)
    own, later = own_and_later(weighted * path)
    precision = prior_precision + own + later / max(window, 1)
    noise = normals / jnp.sqrt(precision)

    def redraw(phase: Array, prices: Array) -> Array:
        # Prices more than a window apart share no gap, so they can be drawn together.
        own, later = own_and_later(weighted * (changes - path * _gaps(prices, days)))
        slope = later - own - prior_precision * (prices - mean)
        chosen = jnp.isnan(known) & (jnp.arange(known.size) % (window + 1) == phase)
        return jnp.where(chosen, prices + slope / precision + noise, prices)

    return lax.fori_loop(0, window + 1, redraw, prices, unroll=steps_in_a_turn(8))


def impute(series: Series, filled: Filled, path: Array, variance: Array, normals: Array) -> Filled:
    """Redraw what is missing, given the sensitivity `path` and the observation `variance`."""
    deviation = jnp.sqrt(variance)
    changes = _draw_changes(series, path * filled.gaps, deviation, normals[: path.size])
    prices = _draw_prices(series, filled.prices, changes, path, variance, normals[path.size :])
    gaps = jnp.where(jnp.isnan(series.gaps), _gaps(prices, path.size), series.gaps)
    # The prices were drawn without regard to these changes, which must now follow them.
    changes += jnp.where(informative(series), 0, path * (gaps - filled.gaps))
    return Filled(prices, gaps, changes)


def report(series: Series, filled: Filled) -> dict[str, Float[Array, " day"]]:
    values = {"price_gaps": filled.gaps, "demand_changes": filled.changes}
    if series.demand is None:
        return values
    before, after = _anchors(series.demand)
    anchor = jnp.where(before >= 0, before, after)
    total = jnp.cumulative_sum(filled.changes, include_initial=True)
    demand = series.demand[anchor] + (total - total[anchor])
    return values | {"prices": filled.prices[-filled.gaps.size :], "demand": demand[1:]}
