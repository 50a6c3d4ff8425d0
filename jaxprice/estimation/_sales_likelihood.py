"""The likelihood of a history of sales under a periodic market."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar, as_arrays, as_box, tree_where
from .._checks import Check, as_count, enforce, finite, first_failure
from .._errors import InputError
from .._numerics._kalman import Belief, log_density, predict
from .._results import RESULTS
from ..control._problem import AbstractPeriodicProblem
from ..control._time import at_time
from ..markets._demand import ConstantElasticityDemand, ExponentialDemand
from ..markets._reference_price import PeriodicMarket
from ..simulation._plan import cast
from ._arguments import as_numbers, refuse_events
from ._filter import weigh_sales
from ._level import DriftingLevel, Noise, kalman_filter
from ._noise import AbstractNoise, LogNormalNoise, NormalNoise
from ._transitions import may_be_random, next_moments


class FilteredReference(eqx.Module):
    """What the sales say of the reference price, or of whatever state the market has.

    Attributes:
        mean: The reference price in each period, given the sales up to and including that one.
        variance: Its variance.
        next_mean: The reference price in the period after the last: where pricing starts.
        next_variance: Its variance.
        log_likelihoods: Each period's log density, given the periods before. It is 0 if missing.
        result: `RESULTS.successful`, or what went wrong.
    """

    mean: Float[Array, "periods *state"]
    variance: Float[Array, "periods *state"]
    next_mean: Float[Array, "*state"]
    next_variance: Float[Array, "*state"]
    log_likelihoods: Float[Array, " periods"]
    result: RESULTS


class _History(eqx.Module):
    """A market and its sales, in one dtype and with matching shapes."""

    market: Any
    noise: AbstractNoise
    level: DriftingLevel | None
    prices: Float[Array, "periods *control"]
    units: Float[Array, "periods *products"]
    reference: Float[Array, "*state"]
    nodes: int = eqx.field(static=True)

    def demand(
        self, state: Float[Array, " n"], price: Array, time: Array
    ) -> Float[Array, "*products"]:
        state = state.reshape(self.reference.shape)
        units = at_time(self.market.units, time)(state, price)
        if jnp.shape(units) != self.units.shape[1:]:
            raise InputError(
                f"The market sells units of shape {jnp.shape(units)} in a period, so `units` needs "
                f"the shape {(len(self.units), *jnp.shape(units))}; got {self.units.shape}."
            )
        return jnp.asarray(units, state.dtype)


def log_likelihood(
    market: AbstractPeriodicProblem,
    prices: ArrayLike,
    units: ArrayLike,
    *,
    noise: AbstractNoise,
    reference: ArrayLike,
    level: DriftingLevel | None = None,
    nodes: int = 12,
    throw: bool = True,
) -> Scalar:
    """The log density of the units sold at these prices. Composes with `jit`, `vmap` and `grad`.

        units[t] ~ noise(market.units(r[t], prices[t]))
        r[t + 1] = market.transition(r[t], prices[t], standard normal)

    The reference price r is never seen. Where it is random it is integrated out by a deterministic
    filter, which is continuous as volatility falls to 0. The filter is approximate, and poor where
    the reference price's standard deviation nears its mean.

    Args:
        market: A `PeriodicMarket`, a `CategoryMarket`, or any periodic problem with a method
            `units(state, prices)` that gives the demand for each product. A last argument named
            `time`, on it or on `transition`, gets the row's number as a float.
        prices: One row for each period. NaN holds the last price, and needs NaN units.
        units: One row for each period. NaN is missing, so pad ragged panels with NaN.
        noise: `NormalNoise`, `LogNormalNoise` or `CountNoise`. It is independent between periods
            and products.
        reference: The reference price, or the whole state, in the first period that has a price.
        level: Lets demand drift, as real sales do. The level is integrated out too: exactly under
            normal or log-normal noise with a known reference price, and otherwise by the filter.
        nodes: The filter's quadrature nodes. If more change the answer, use more.
        throw: Whether bad values raise. If not, they give −∞, which a sampler rejects, and
            `filter_reference` has the `result`.
    """
    history = _read(market, prices, units, noise, level, reference, nodes)
    total, checks = _total(history, _needs_filter(history))
    return enforce(total, checks) if throw else total


def filter_reference(
    market: AbstractPeriodicProblem,
    prices: ArrayLike,
    units: ArrayLike,
    *,
    noise: AbstractNoise,
    reference: ArrayLike,
    level: DriftingLevel | None = None,
    nodes: int = 12,
    throw: bool = True,
) -> FilteredReference:
    """Track the hidden reference price through the sales. The arguments are `log_likelihood`'s."""
    history = _read(market, prices, units, noise, level, reference, nodes)
    filtered, checks = _filter(history, _needs_filter(history))
    return enforce(filtered, checks) if throw else filtered


def _read(
    market: Any, prices: Any, units: Any, noise: Any, level: Any, reference: Any, nodes: Any
) -> _History:
    if not (isinstance(market, AbstractPeriodicProblem) and hasattr(market, "units")):
        raise InputError(
            "Sales need a `PeriodicMarket`, or a periodic problem with a method `units(state, "
            f"prices)`; got {type(market).__name__}. A continuous market has `reviewed_every`."
        )
    refuse_events(market, "log_likelihood")
    if not isinstance(noise, AbstractNoise):
        raise InputError(f"`noise` must be an instance such as `CountNoise(0.1)`, not {noise!r}.")
    if not isinstance(level, DriftingLevel | None):
        raise InputError(f"`level` must be such as `DriftingLevel(0.1, 0.6)`, not {level!r}.")
    prices, units = as_numbers("prices", prices), as_numbers("units", units)
    reference = as_numbers("reference", reference)
    if prices.ndim == 0 or prices.shape[1:] != market.control_shape or not len(prices):
        raise InputError(
            f"`prices` needs one row of shape {market.control_shape} for each period; got the "
            f"shape {prices.shape}. For a panel of series, use `jax.vmap`."
        )
    if units.shape[:1] != prices.shape[:1]:
        raise InputError(
            f"`prices` and `units` differ in length: their shapes are {prices.shape} and "
            f"{units.shape}. Give both a row for each period, with NaN for missing units."
        )
    if reference.shape != market.state_shape:
        raise InputError(
            f"`reference` is the market's whole state in the first period, of shape "
            f"{market.state_shape}; got {reference.shape}."
        )
    for name, law in (("noise", noise), ("level", level)):
        shapes = {jnp.shape(leaf) for leaf in jax.tree.leaves(law) if eqx.is_array_like(leaf)}
        if not shapes <= {(), units.shape[1:]}:
            raise InputError(
                f"Each parameter of `{name}` must be one number, or one for each product, of shape "
                f"{units.shape[1:]}; got the shapes {sorted(shapes)}."
            )
    nodes = as_count("nodes", nodes, least=3)
    history = _History(*as_arrays((market, noise, level)), prices, units, reference, nodes)
    return cast(history, jnp.result_type(prices, units, jnp.float32))


def _needs_filter(history: _History) -> Any:
    if history.level is not None and type(history.noise) not in (NormalNoise, LogNormalNoise):
        return True
    return may_be_random(history.market)


@eqx.filter_jit
def _total(history: _History, random: Any) -> tuple[Scalar, list[Check]]:
    total = _either(history, random, lambda *outputs: jnp.sum(outputs[-1]))
    checks = _checks(history, total)
    return jnp.where(first_failure(checks) == RESULTS.successful, total, -jnp.inf), checks


@eqx.filter_jit
def _filter(history: _History, random: Any) -> tuple[FilteredReference, list[Check]]:
    outputs = _either(history, random, lambda *outputs: outputs)
    checks = _checks(history, outputs[-1])
    return FilteredReference(*outputs, result=first_failure(checks)), checks


def _either(history: _History, random: Any, keep: Callable) -> Any:
    """`keep` of the fields of `FilteredReference`, by the filter only if the state is `random`."""
    known, hidden = lambda: keep(*_follow(history)), lambda: keep(*_integrate(history))
    if isinstance(random, bool):
        return hidden() if random else known()
    return jax.lax.cond(random, hidden, known)


def _follow(history: _History) -> tuple[Array, ...]:
    def period(state: Array, price: Array, _: Array, time: Array) -> tuple[Array, tuple]:
        return next_moments(history.market, state, price, time)[0], (state, price, time)

    last, (states, prices, times) = _over_periods(history, period, history.reference.reshape(-1))
    missing = jnp.isnan(history.units)
    market, noise, sold = history.market, history.noise, jnp.where(missing, 1, history.units)
    demand = jax.vmap(history.demand)(states, prices, times)
    form = market.demand if type(market) is PeriodicMarket else None
    if history.level is not None:
        terms = _around_a_level(history, history.level, sold, demand)
    elif type(noise) is LogNormalNoise and (
        type(form) is ExponentialDemand or type(form) is ConstantElasticityDemand
    ):
        # The exponential and its logarithm would take a third of the time of a fit.
        terms = noise._given_log_demand(sold, form._log(prices, states[:, 0]))
    else:
        terms = noise.log_density(sold, demand)
    terms = jnp.sum(jnp.where(missing, 0, terms).reshape(len(states), -1), axis=1)
    shape = history.reference.shape
    states, last = states.reshape(-1, *shape), last.reshape(shape)
    return states, jnp.zeros_like(states), last, jnp.zeros_like(last), terms


def _around_a_level(history: _History, level: DriftingLevel, sold: Array, demand: Array) -> Array:
    """The exact log density of each period's units, under normal or log-normal noise."""
    noise: Any = history.noise
    possible, jacobian = True, 0.0
    if type(noise) is LogNormalNoise:
        possible = (sold > 0) & (demand > 0)
        sold, demand = (jnp.log(jnp.where(possible, values, 1)) for values in (sold, demand))
        jacobian = -sold
    shape, flat = sold.shape[1:], lambda values: values.reshape(len(values), -1)
    white = flat(jnp.broadcast_to(noise.scale**2, sold.shape))
    drift, weight = level._drift(shape), flat(~jnp.isnan(history.units)).astype(sold.dtype)
    model = Noise(drift, jnp.ones_like(white), white, jnp.zeros((), sold.dtype))
    filtered = kalman_filter(flat(sold - demand), model, weight)
    terms = log_density(filtered.surprise, filtered.variance).reshape(sold.shape) + jacobian
    return jnp.where(possible, terms, -jnp.inf)


def _integrate(history: _History) -> tuple[Array, ...]:
    """The belief is over the market's state, then any fast levels, then the slow ones."""
    shape, start = history.reference.shape, history.reference.reshape(-1)
    low, high = (
        jnp.broadcast_to(limit, shape).astype(start.dtype).reshape(-1)
        for limit in as_box(history.market.state_limits())
    )
    size, products = start.size, history.units.shape[1:]
    kept = lasting = jnp.zeros(0, start.dtype)
    if history.level is not None:
        kept, lasting = jnp.stack(history.level._drift(products)).reshape(2, -1)
    start, low, high = (
        jnp.pad(part, (0, kept.size), constant_values=rest)
        for part, rest in ((start, 0), (low, -jnp.inf), (high, jnp.inf))
    )
    on_levels = lambda variances: jnp.diag(jnp.pad(variances, (size, 0)))
    blur = jnp.finfo(start.dtype).eps * jax.lax.stop_gradient(jnp.where(start == 0, 1, start**2))

    def summary(belief: Belief) -> tuple[Array, Array]:
        variance = jnp.maximum(jnp.diagonal(belief.covariance), 0)
        return belief.mean[:size].reshape(shape), variance[:size].reshape(shape)

    def all_demand(state: Array, price: Array, time: Array) -> Array:
        demand = history.demand(state[:size], price, time)
        if history.level is None:
            return demand
        level = state[size:].reshape(2, *products).sum(axis=0)
        return demand + level if isinstance(history.noise, NormalNoise) else demand * jnp.exp(level)

    # Storing each node's values for the gradient would cost more than computing them again.
    @jax.checkpoint
    def period(belief: Belief, price: Array, units: Array, time: Array) -> tuple[Belief, tuple]:
        def product(belief: Belief, index: Any) -> tuple[Belief, Scalar]:
            own = lambda values: jnp.broadcast_to(values, units.shape).reshape(-1)[index]
            noise = jax.tree.map(lambda x: own(x) if _per_product(x, units) else x, history.noise)
            demand = lambda state: own(all_demand(state, price, time))
            missing = jnp.isnan(own(units))
            sold = jnp.where(missing, 1, own(units))
            seen, term = weigh_sales(belief, demand, sold, noise, (low, high), blur, history.nodes)
            return tree_where(missing, belief, seen), jnp.where(missing, 0, term)

        if units.size == 1:
            belief, terms = product(belief, 0)
        else:
            belief, terms = jax.lax.scan(product, belief, jnp.arange(units.size))
        moments = lambda state: next_moments(history.market, state[:size], price, time)
        move = lambda state: jnp.append(moments(state)[0], kept * state[size:])
        shocks = jnp.pad(moments(belief.mean)[1], (0, kept.size))
        if history.level is not None:
            shocks += on_levels(lasting * (1 - kept**2))
        following = predict(belief, move, shocks)
        return following, (*summary(belief), jnp.sum(terms))

    first = Belief(start, on_levels(lasting))
    last, (means, variances, terms) = _over_periods(history, period, first)
    return means, variances, *summary(last), terms


def _per_product(leaf: Any, units: Array) -> bool:
    return eqx.is_array(leaf) and leaf.shape == units.shape


def _over_periods(history: _History, period: Callable, start: Any) -> tuple[Any, Any]:
    """Scan `period(state, price, units, time)`. The state waits for the first price."""
    known = ~jnp.isnan(history.prices)
    first = jnp.take_along_axis(history.prices, jnp.argmax(known, axis=0, keepdims=True), axis=0)[0]

    def step(carry: tuple, row: tuple[Array, ...]) -> tuple[tuple, Any]:
        (state, held, started), (price, units, time) = carry, row
        started |= ~jnp.all(jnp.isnan(price))
        held = jnp.where(jnp.isnan(price), held, price)
        following, output = period(state, held, units, time)
        return (tree_where(started, following, state), held, started), output

    carry = (start, jnp.where(jnp.isnan(first), 1, first), jnp.asarray(False))
    times = jnp.arange(len(history.units), dtype=history.units.dtype)
    (last, _, _), outputs = jax.lax.scan(step, carry, (history.prices, history.units, times))
    return last, outputs


def _checks(history: _History, terms: Array) -> list[Check]:
    market, prices, units = history.market, history.prices, history.units
    low, high = as_box(market.state_limits())
    by_period = lambda flags: flags.reshape(len(flags), -1).any(axis=1)
    unpriced, sold = jnp.isnan(prices), ~jnp.isnan(units)
    if prices.shape != units.shape:
        unpriced, sold = by_period(unpriced), by_period(sold)
    faults = {
        "`prices` has a negative or infinite value. Correct it, or mark that period NaN.": (
            jnp.isinf(prices) | ((prices < 0) & (as_box(market.control_bounds)[0] >= 0))
        ),
        "A period has `units` but a price is NaN. Give the price, or mark the units NaN too.": (
            unpriced & sold
        ),
        "`units` has an infinite value. Mark a missing period NaN.": jnp.isinf(units),
        **history.noise._faults(units),
    }
    # A search repeats the checks at every step, so one pass over the data makes them all.
    codes = [jnp.where(by_period(flags), code, 0) for code, flags in enumerate(faults.values(), 1)]
    fault = jnp.max(functools.reduce(jnp.maximum, codes).astype(units.dtype))
    return [
        *market.parameter_checks(),
        *history.noise.checks(),
        *(() if history.level is None else history.level.checks()),
        finite("reference", history.reference),
        Check(
            (history.reference < low) | (history.reference > high),
            "`reference` lies where the state cannot exist, such as below 0. Give the reference "
            "price in the first period; the first price is a fair guess.",
        ),
        *(Check(fault == code, text, RESULTS.invalid_data) for code, text in enumerate(faults, 1)),
        Check(~jnp.isfinite(terms), history.noise._why_impossible(), RESULTS.impossible_data),
    ]
