import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import is_traced
from ..._checks import Check, as_count, enforce
from ..._errors import InputError
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_real
from .._batches import compiled, long_table, over_leading_axes
from ._diagnostics import R_HAT_LIMIT
from ._kalman import Kalman
from ._learner import AbstractLearner, Context, Fit
from ._series import Series, moving_reference


class ConvergenceWarning(UserWarning):
    """A sampler's chains disagree, so its estimates and intervals are not to be trusted."""


def fit_batch(
    learner: AbstractLearner[Fit], series: Series, stream: tuple[Array | int, ...] = ()
) -> tuple[Fit, list[Check]]:
    batch = series.gaps.shape[:-1]
    context = Context(stream, ~series.observed.all())
    fit_one = lambda series, index: learner._fit(series, context.branch(index))
    indices = jnp.arange(math.prod(batch)).reshape(batch)
    return over_leading_axes(fit_one, len(batch))(series, indices)


_fit_batch = compiled(fit_batch)


def _learn(series: Series, learner: AbstractLearner[Fit], throw: bool) -> Fit:
    if not isinstance(learner, AbstractLearner):
        raise InputError(
            f"`learner` must be a learner, such as `Kalman()` or `AR1(key=key)`, not {learner!r}."
        )
    fit, checks = _fit_batch(learner, series)
    if is_traced([fit.converged, checks]):
        whole = [Check(check.failed, check.message) for check in checks]
        return enforce(fit, whole) if throw else fit
    for check in checks if throw else ():
        if np.any(check.failed):
            where = ", ".join(map(str, np.argwhere(np.asarray(check.failed))[0]))
            raise eqx.EquinoxRuntimeError(f"Series {where}: " * bool(where) + check.message)
    doubtful = ~np.asarray(fit.converged) & np.asarray(fit.result == RESULTS.successful)
    if doubtful.any():
        which = f" for {doubtful.sum()} of {doubtful.size} series" if doubtful.ndim else ""
        warnings.warn(
            f"The chains disagree{which}: R-hat is above {R_HAT_LIMIT}. Raise `sweeps` and "
            "`burn_in`; `converged` and `r_hat` show where.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return fit


def daily_pair(first_name: str, first: Any, second_name: str, second: Any) -> list[Array]:
    """Two inputs as arrays of one shape, with days on the last axis."""
    try:
        arrays = [as_real(first), as_real(second)]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{first_name}` and `{second_name}` must hold numbers, with NaN for a missing one: "
            f"{error}"
        ) from error
    shapes = [array.shape for array in arrays]
    try:
        if all(shapes) and shapes[0][-1] == shapes[1][-1] > 0:
            return list(jnp.broadcast_arrays(*arrays))
    except ValueError:
        pass
    raise InputError(
        f"`{first_name}` has shape {shapes[0]} and `{second_name}` has shape {shapes[1]}. Give "
        "both the same days, one or more, on the last axis, with any series on the axes before."
    )


def learn(
    price_gaps: Any,
    demand_changes: Any,
    learner: AbstractLearner[Fit] = Kalman(),
    *,
    throw: bool = True,
) -> Fit:
    """Estimate a sensitivity that moves from day to day.

        demand_changes[t] = sensitivity[t] × price_gaps[t] + noise

    A `ConvergenceWarning` says when a sampler's chains disagree. Under `jit` or `vmap` nothing can
    be printed, so read `converged` there.

    Args:
        price_gaps: Reference price minus price, `[..., day]`. Leading axes hold separate series,
            and broadcast against those of `demand_changes`. NaN is missing.
        demand_changes: Demand minus the previous day's demand, `[..., day]`. NaN is missing.
        learner: `Kalman`, `AR1`, `FAR` or `Combined`.
        throw: If false, each series reports its failure in `result`, and none is raised.
    """
    gaps, changes = daily_pair("price_gaps", price_gaps, "demand_changes", demand_changes)
    return _learn(Series(gaps, changes), learner, throw)


class History(eqx.Module, Tabular):
    """Prices and demand, with the gaps and changes that follow from them. NaN is missing.

    Attributes:
        prices: `[..., day]`.
        demand: `[..., day]`.
        reference_prices: The mean of the previous `window` prices.
        price_gaps: Reference price minus price.
        demand_changes: Demand minus the previous day's demand.
        past_prices: `[..., window]`, the prices before the first day.
        initial_demand: Demand on the day before the first.
    """

    prices: Float[Array, "*series day"]
    demand: Float[Array, "*series day"]
    reference_prices: Float[Array, "*series day"]
    price_gaps: Float[Array, "*series day"]
    demand_changes: Float[Array, "*series day"]
    past_prices: Float[Array, "*series window"]
    initial_demand: Float[Array, "*series"]

    def learn(self, learner: AbstractLearner[Fit] = Kalman(), *, throw: bool = True) -> Fit:
        """As `learn` on the gaps and changes, but a sampler imputes prices and demand themselves.

        That uses more of the data. One missing price hides `window + 1` gaps, yet is one unknown;
        one missing demand hides two changes, yet their sum is known.
        """
        prices = jnp.concatenate([self.past_prices, self.prices], axis=-1)
        demand = jnp.concatenate([self.initial_demand[..., None], self.demand], axis=-1)
        return _learn(Series(self.price_gaps, self.demand_changes, prices, demand), learner, throw)

    def _columns(self) -> dict[str, list[Any]]:
        return long_table(
            ("day",),
            price=self.prices,
            demand=self.demand,
            reference_price=self.reference_prices,
            price_gap=self.price_gaps,
            demand_change=self.demand_changes,
        )


@jax.jit
def _history(prices: Array, demand: Array, past_prices: Array, initial_demand: Array) -> History:
    window = past_prices.shape[-1]
    reference = moving_reference(jnp.concatenate([past_prices, prices], axis=-1), window)
    gaps = reference - prices
    # The mean of equal prices can miss them by a rounding error, which is no price change.
    rounding = window * jnp.finfo(gaps.dtype).eps * jnp.abs(prices)
    gaps = jnp.where(jnp.abs(gaps) < rounding, gaps - jax.lax.stop_gradient(gaps), gaps)
    changes = jnp.diff(demand, prepend=initial_demand[..., None])
    return History(prices, demand, reference, gaps, changes, past_prices, initial_demand)


def gaps_and_changes(
    prices: Any,
    demand: Any,
    *,
    window: int | None = None,
    past_prices: Any = None,
    initial_demand: Any = None,
) -> History:
    """Turn daily prices and demand into what the learners take.

        reference[t] = (prices[t−1] + … + prices[t−window]) / window
        price_gaps[t] = reference[t] − prices[t]
        demand_changes[t] = demand[t] − demand[t−1]

    Every day keeps its place. A gap or change that needs an unknown value is NaN.

    Args:
        prices: `[..., day]`, with NaN for a missing one.
        demand: `[..., day]`, with NaN for a missing one.
        window: The days in the moving average: by default as many as `past_prices`, or else 5.
        past_prices: The prices before the first day, oldest first, if known.
        initial_demand: Demand on the day before the first, if known.
    """
    prices, demand = daily_pair("prices", prices, "demand", demand)
    past = as_real(np.nan if past_prices is None else past_prices)
    initial = as_real(np.nan if initial_demand is None else initial_demand)
    if window is None:
        window = past.shape[-1] if past.ndim else 5
    batch, window = prices.shape[:-1], as_count("window", window)
    try:
        past, initial = jnp.broadcast_to(past, (*batch, window)), jnp.broadcast_to(initial, batch)
    except ValueError:
        raise InputError(
            f"`past_prices` must have shape {(*batch, window)} and `initial_demand` {batch}, but "
            f"they have {past.shape} and {initial.shape}."
        ) from None
    return _history(prices, demand, past, initial)
