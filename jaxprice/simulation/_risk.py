"""Risk measures of simulated paths."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import as_float, safe_sqrt
from .._checks import Check, enforce
from .._errors import InputError
from ._simulate import Run

Quantity: TypeAlias = Literal["price", "reference_price", "profit", "control", "state", "reward"]

_FIELDS = {"price": "control", "reference_price": "state", "profit": "reward"}
_FEWEST_TAIL_PATHS = 10


class Fan(eqx.Module):
    """The spread of one quantity over time.

    Attributes:
        times: The run's saved times.
        levels: The quantiles' probabilities, in rising order.
        quantiles: One row for each level, and one column for each time.
        mean: The mean at each time.
        quantity: What was measured.
    """

    times: Float[Array, " times"]
    levels: Float[Array, " levels"]
    quantiles: Float[Array, "levels times *entries"]
    mean: Float[Array, "times *entries"]
    quantity: str = eqx.field(static=True)


class TailRisk(eqx.Module):
    """How bad the bad outcomes are. The figures are profits, so higher is better.

    Attributes:
        value_at_risk: The profit that a share `level` of the paths reach or beat.
        value_at_risk_interval: Its `(low, high)` sampling interval.
        expected_shortfall: The mean profit of the worst `1 − level` of the paths.
        expected_shortfall_interval: Its `(low, high)` sampling interval.
        mean: The mean profit. Subtract the figures above from it to state them as losses.
        profits: The sample itself.
        level: As given.
    """

    value_at_risk: Float[Array, " *players"]
    value_at_risk_interval: tuple[Float[Array, " *players"], Float[Array, " *players"]]
    expected_shortfall: Float[Array, " *players"]
    expected_shortfall_interval: tuple[Float[Array, " *players"], Float[Array, " *players"]]
    mean: Float[Array, " *players"]
    profits: Float[Array, "paths *players"]
    level: float = eqx.field(static=True)


class Crossing(eqx.Module):
    """The chance that a quantity passes a threshold.

    Attributes:
        probability: At any step up to the horizon.
        interval: Its `(low, high)` sampling interval, by Wilson's method.
        times: The run's saved times.
        by_time: The chance of having crossed by each of `times`.
        by_time_interval: Its `(low, high)` sampling intervals.
        above: The upper threshold, or `None`.
        below: The lower threshold, or `None`.
        quantity: What was measured.
    """

    probability: Float[Array, " *entries"]
    interval: tuple[Float[Array, " *entries"], Float[Array, " *entries"]]
    times: Float[Array, " times"]
    by_time: Float[Array, "times *entries"]
    by_time_interval: tuple[Float[Array, "times *entries"], Float[Array, "times *entries"]]
    above: Float[Array, "..."] | None
    below: Float[Array, "..."] | None
    quantity: str = eqx.field(static=True)


def quantile_fan(
    run: Run, quantity: Quantity, *, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)
) -> Fan:
    """Quantiles of the price, the reference price or the profit at each saved time.

    Args:
        run: From `simulate` with `save_at`.
        quantity: `"price"`, `"reference_price"` or `"profit"`, which is discounted and summed from
            time 0. For any problem, `"control"`, `"state"` and `"reward"` mean the same.
        levels: Probabilities between 0 and 1.
    """
    field = _field(run, quantity)
    if not run.times.size:
        raise InputError("This run saved no times. Give `simulate` some in `save_at`.")
    ordered = sorted(_share("levels", level) for level in np.atleast_1d(levels).tolist())
    if not ordered:
        raise InputError("`levels` is empty. Give at least one, such as 0.5 for the median.")
    values = getattr(run, field + "s")
    probabilities = jnp.asarray(ordered, values.dtype)
    return Fan(run.times, probabilities, *_quantiles_and_mean(values, probabilities), quantity)


@eqx.filter_jit
def _quantiles_and_mean(values: Array, levels: Array) -> tuple[Array, Array]:
    return jnp.quantile(values, levels, axis=0), values.mean(0)


def tail_risk(run: Run | ArrayLike, *, level: float = 0.95, confidence: float = 0.9) -> TailRisk:
    """Value at risk and expected shortfall of the discounted profit, with sampling intervals.

    With q the profit's quantile at 1 − level:

        expected shortfall = q − E max(q − profit, 0) / (1 − level)

    Args:
        run: From `simulate`, or independent profits along a leading axis.
        level: The share of paths that lie outside the tail.
        confidence: The chance that each interval holds the true figure.
    """
    profits = _profits(run)
    level, reach = _share("level", level), _normal_reach(confidence)
    paths, rarer = len(jnp.atleast_1d(profits)), min(level, 1 - level)
    needed = math.ceil(max(_FEWEST_TAIL_PATHS, reach**2 + 3) / rarer - 1e-6)
    if paths < needed:
        raise InputError(
            f"{paths:,} paths are too few to measure a tail at level {level:g}. Simulate at least "
            f"{needed:,}, or choose a less extreme `level`."
        )
    risk, check = _tail_risk(profits, level, reach)
    return enforce(risk, [check])


@eqx.filter_jit
def _tail_risk(profits: Array, level: float, reach: float) -> tuple[TailRisk, Check]:
    paths, share = len(profits), 1 - level
    ordered = jnp.sort(profits, axis=0)
    # The number of paths below the true quantile is binomial, whatever the law of the profit.
    expected, spread = paths * share, reach * math.sqrt(paths * share * level)
    ranks = (expected - 1e-6, expected - spread - 0.5, expected + spread + 0.5)
    quantile, low, high = (ordered[min(max(math.ceil(r) - 1, 0), paths - 1)] for r in ranks)
    excess = jnp.maximum(quantile - profits, 0) / share
    shortfall = quantile - excess.mean(0)
    margin = reach * safe_sqrt(excess.var(0, ddof=1) / paths)
    interval = (shortfall - margin, shortfall + margin)
    risk = TailRisk(quantile, (low, high), shortfall, interval, profits.mean(0), profits, level)
    return risk, Check(~jnp.isfinite(profits), "A profit is NaN or infinite, so no tail is known.")


def crossing_probability(
    run: Run,
    quantity: Quantity,
    *,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    confidence: float = 0.9,
) -> Crossing:
    """The chance that the price, the reference price or the profit ever passes a threshold.

    Every step is watched, not only the saved times. A crossing that comes and goes within one step
    is missed, so in continuous time the chance rises a little as `dt` falls.

    Args:
        run: From `simulate` with `track_extremes=True`.
        quantity: As in `quantile_fan`. For a loss of 5 at any time, use `"profit"` and `below=-5`.
        above: Count the paths that go above this.
        below: Count the paths that go below this. With both, those that do either.
        confidence: The chance that each interval holds the true figure.
    """
    field = _field(run, quantity)
    if run.lowest is None or run.highest is None:
        raise InputError("This run did not watch every step. Simulate with `track_extremes=True`.")
    if above is None and below is None:
        raise InputError("Give a threshold: `above`, `below` or both.")
    above, below = (None if limit is None else as_float(limit) for limit in (above, below))
    limits = [limit for limit in (above, below) if limit is not None]
    entries = getattr(run.lowest, field).shape[1:]
    if any(limit.shape not in ((), entries) for limit in limits):
        raise InputError(f"A threshold must be one number, or have the shape {entries}.")
    checks = [Check(jnp.isnan(limit), "A threshold is NaN. Give it a value.") for limit in limits]
    lowest = getattr(run.lowest, field)
    checks.append(Check(jnp.isnan(lowest), "A path is NaN, so its crossings are not known."))
    above, below = enforce((above, below), checks)

    def chance(name: str) -> tuple[Array, tuple[Array, Array]]:
        under = below is not None and getattr(run.lowest, name) < below
        over = above is not None and getattr(run.highest, name) > above
        return _proportion(jnp.asarray(under | over), _normal_reach(confidence), lowest.dtype)

    return Crossing(*chance(field), run.times, *chance(field + "s"), above, below, quantity)


@eqx.filter_jit
def _proportion(
    happened: Bool[Array, "paths ..."], reach: float, dtype: Any
) -> tuple[Array, tuple[Array, Array]]:
    paths = len(happened)
    share, weight = happened.sum(0).astype(dtype) / paths, reach**2 / paths
    centre = (share + weight / 2) / (1 + weight)
    margin = jnp.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    return share, (jnp.clip(centre - margin, 0, share), jnp.clip(centre + margin, share, 1))


def _field(run: Any, quantity: Any) -> str:
    if not isinstance(run, Run):
        raise InputError(f"`run` must come from `simulate`, not be a {type(run).__name__}.")
    if run.times.ndim != 1:
        raise InputError("This run was made under `vmap`, so measure it under `vmap` too.")
    if quantity not in (*_FIELDS, *_FIELDS.values()):
        choices = ", ".join(f'"{name}"' for name in (*_FIELDS, *_FIELDS.values()))
        raise InputError(f"`quantity` must be one of {choices}; not {quantity!r}.")
    return _FIELDS.get(quantity, str(quantity))


def _profits(run: Run | ArrayLike) -> Float[Array, "..."]:
    return getattr(run, _field(run, "profit")) if isinstance(run, Run) else as_float(run)


def _share(name: str, value: Any) -> float:
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise InputError(f"`{name}` must lie between 0 and 1, as 0.95 does; not {value!r}.")
    return float(value)


def _normal_reach(confidence: Any) -> float:
    return NormalDist().inv_cdf((1 + _share("confidence", confidence)) / 2)
