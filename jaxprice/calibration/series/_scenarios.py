"""Posterior draws as demand curves in the user's units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...markets._demand import Form
from ._model import Model

PerDraw = Float[np.ndarray, "series draws"]


class Scenarios(NamedTuple):
    """Equally likely markets, drawn from the posterior over form, kind and parameters.

    Expected units in coming period t are the demand form with `intercept + shift[..., t]` for its
    intercept. Covariates and other products' prices are at their usual values, the product is
    on sale, and prices are in today's money.

    Attributes:
        form: 0 for linear, 1 for exponential and 2 for constant elasticity.
        intercept: In the long run, averaged over the seasons.
        slope: The long-run response to price.
        gain: The reference effect below the reference price.
        loss: The reference effect above it.
        adaptation: Per period.
        volatility: Of the reference price, per period.
        reference_price: In the next period.
        noise: The standard deviation of one period's surprise, in units for the linear form and
            in log units for the others.
        shift: The season, growth, yearly peaks, and what is left of today's level.
    """

    form: Int[np.ndarray, "series draws"]
    intercept: PerDraw
    slope: PerDraw
    gain: PerDraw
    loss: PerDraw
    adaptation: PerDraw
    volatility: PerDraw
    reference_price: PerDraw
    noise: PerDraw
    shift: Float[np.ndarray, "series draws periods"]


class Units(NamedTuple):
    """For each form: intercept = origin + response × constant + per_slope × slope, all scaled.

    A scaled slope or reference effect times `coefficient` is in the user's units.
    """

    origin: Float[np.ndarray, " form"]
    response: Float[np.ndarray, " form"]
    per_slope: Float[np.ndarray, " form"]
    coefficient: Float[np.ndarray, " form"]

    @staticmethod
    def of(model: Model) -> "Units":
        design = model.design
        response = np.array([design.units_scale, 1, 1])
        log_scale = np.log(design.units_scale)
        return Units(
            origin=np.array([design.units_scale, log_scale, log_scale]) + model.smearing,
            response=response,
            per_slope=response * [1, 1, np.log(design.price_scale)],
            coefficient=response / [design.price_scale, design.price_scale, 1],
        )


def draw_scenarios(model: Model, draws: int, periods: int, seed: tuple[int, ...]) -> Scenarios:
    """The scenarios of one series, without the series axis."""
    design, sample = model.design, model.sample(draws, seed)
    origin, response, per_slope, coefficient = (part[sample.form] for part in Units.of(model))
    coming = design.end + np.arange(periods)
    calendar = design.layout.calendar(design.series.first_period + coming, design.history.yearly)
    season = sample.controls[:, 1 : calendar.shape[1]] @ calendar[:, 1:].T
    level, drift = sample.coming_level(periods)
    settled = sample.level_variances.sum(axis=1)

    # The smearing covers a whole one-step surprise. The draws already spread by the doubt about
    # the next level, and later periods add the level's further shocks.
    convexity = (sample.form != Form.linear) / 2
    intercept = origin + response * sample.controls[:, 0] + per_slope * sample.slope
    shift = response[:, None] * (season + level)
    has_reference = sample.gain + sample.loss > 0

    # A shift in a linear demand would move its best price, and a factor does not. So there the
    # events scale the whole curve, by their mean.
    is_linear, events = sample.form == Form.linear, design.history.events.at(coming)
    factor = np.where(is_linear, np.exp(events).mean() if periods else 1, 1)
    shift += convexity[:, None] * (drift - settled[:, None]) + ~is_linear[:, None] * events
    white = sample.white_variance
    if design.counts is not None:
        white = design.counts.step / design.units_scale + design.counts.excess
    return Scenarios(
        form=sample.form,
        intercept=factor * (intercept + convexity * (settled - sample.level_doubt)),
        slope=factor * coefficient * sample.slope,
        gain=factor * coefficient * sample.gain,
        loss=factor * coefficient * sample.loss,
        adaptation=sample.adaptation,
        volatility=has_reference * model.volatility * np.sqrt(design.price_scale),
        reference_price=sample.reference * design.price_scale,
        noise=factor * response * np.sqrt(white + sample.level_doubt),
        shift=factor[:, None] * shift,
    )
