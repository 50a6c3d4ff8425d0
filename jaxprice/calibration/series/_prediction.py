"""One series' units in periods without sales yet: their mean, median and 90% interval."""

import numpy as np
from jaxtyping import Float, Int

from ...markets._demand import Form, demand_index
from ...markets._reference_step import reference_path
from ._design import Design
from ._gaussians import normal_cdf
from ._level_filter import noise_size, price_index
from ._model import Model, Sample
from ._replay import Replay
from ._scenarios import Units

_DRAWS = 1024
# The normal law counts for this many periods beside the shape of past surprises.
_NORMAL_PERIODS = 40
# A linear demand for a few units is not taken below this share of its mean: a sale stays possible.
_LEAST_RATE = 0.02
_RECURRING = 4
# A steeper response usually comes of a narrow range of prices and something else that moved with
# them. Below that range it widens the interval, and does not raise the forecast.
_STEEPEST_BEYOND = 6.0

# The mean, the median and the two ends of the interval.
Summary = Float[np.ndarray, "4 periods"]
ByDraw = Float[np.ndarray, "periods draws"]
Values = Float[np.ndarray, " periods"]


def predict_coming(
    model: Model,
    run: Replay,
    prices: Values,
    offset: Values | float = 0.0,
    offset_variance: Values | float = 0.0,
) -> Summary:
    """The periods after the history, at these prices in the money of their own time.

    `offset` is the log of a further factor on demand. Its variance widens only the interval.
    """
    if len(prices) == 0:
        return np.empty((4, 0))
    design, sample = model.design, model.sample(_DRAWS, (0,))
    history, periods = design.history, design.end + np.arange(len(prices))
    form = sample.form
    price = history.in_todays_money(prices, periods)[:, None] / design.price_scale
    reference = reference_path(sample.reference, price, sample.adaptation)[:-1]

    size = noise_size(price, model.evidence.tilt)[:, form]
    loading = np.where(form == Form.linear, size, 1)
    level, drift = (part.T for part in sample.coming_level(len(price), loading.T))
    base = design.controls(periods) @ sample.controls.T + level
    seen = price_index(form, price), price_index(form, reference)
    centre = demand_index(*seen, base, sample.slope, sample.gain, sample.loss)
    doubt = design.unknown_variance(periods, sample.controls.mean(axis=0))
    untried = _untried_lift(design, sample, seen[0])
    centre -= untried
    doubt = (doubt + history.events.doubt(periods) + offset_variance)[:, None] + (untried / 2) ** 2
    white = sample.white_variance * size**2 if design.counts is None else 0
    convexity = (drift - sample.level_doubt) / 2
    mean, outcomes = _draw(model, run, sample, centre, np.sqrt(white + drift + doubt), convexity)
    return _summarise(model, periods, mean, outcomes, history.events.at(periods) + offset)


def predict_gaps(model: Model, run: Replay, periods: Int[np.ndarray, " periods"]) -> Summary:
    """Periods inside the history, each from the sales before it."""
    if len(periods) == 0:
        return np.empty((4, 0))
    design, sample = model.design, model.sample(_DRAWS, (0,))
    centre, spread = (
        part[:, periods][sample.form].T.astype(float) for part in (run.prediction, run.spread)
    )
    if design.counts is not None:
        spread = np.broadcast_to(np.sqrt(sample.level_doubt), centre.shape)
    mean, outcomes = _draw(model, run, sample, centre, spread, 0.0)
    return _summarise(model, periods, mean, outcomes, design.offset[periods])


def _untried_lift(design: Design, sample: Sample, seen: ByDraw) -> ByDraw:
    """What a very steep demand adds to log units below the lowest price that was tried."""
    lowest = price_index(sample.form, design.price[design.history.learned_from].min())
    steepness = np.maximum(sample.slope + sample.gain - _STEEPEST_BEYOND, 0)
    return (sample.form != Form.linear) * steepness * np.maximum(lowest - seen, 0)


def _draw(
    model: Model,
    run: Replay,
    sample: Sample,
    centre: ByDraw,
    spread: ByDraw,
    convexity: ByDraw | float,
) -> tuple[Values, ByDraw]:
    """Mean units and draws of them, or for counts draws of their rate.

    `convexity` is what a log mean needs besides the smearing of one whole one-step surprise.
    """
    design, is_linear = model.design, sample.form == Form.linear
    origin = Units.of(model).origin[sample.form]
    log_mean = np.minimum(np.where(is_linear, 0, origin) + centre + convexity, 300)
    # Linear demand can go below zero and sales cannot, so its mean is that of the outcomes.
    least = 0 if design.counts is None else _LEAST_RATE * design.units_scale
    linear = np.maximum(origin + design.units_scale * (centre + spread * sample.surprise), least)
    mean = np.where(is_linear, linear, np.exp(log_mean)).mean(axis=1)
    if design.counts is None:
        return mean, design.units(centre + spread * _surprises(design, run, sample), is_linear)
    rates = np.where(is_linear, linear, np.exp(log_mean + spread * (sample.surprise - spread / 2)))
    return mean, rates


def _summarise(
    model: Model,
    periods: Int[np.ndarray, " periods"],
    mean: Values,
    outcomes: ByDraw,
    log_factor: Values,
) -> Summary:
    design = model.design
    random, factor = np.random.default_rng(0), np.exp(log_factor)
    outcomes = outcomes * factor[:, None]
    if design.counts is not None:
        # The pilot took all quick swings for noise. Some of them are now in the drifting level.
        white = np.sum(model.posterior.weight * model.evidence.noise[..., 0])
        law = design.counts.narrowed(white / design.history.usual_noise, design.units_scale)
        outcomes = law.sample(outcomes, random)
    chance = design.history.availability.chance(design.series, periods)
    if np.any(chance < 1):
        outcomes = outcomes * (random.random(outcomes.shape) < chance[:, None])
    method = "linear" if design.counts is None else "nearest"
    ends = np.quantile(outcomes, [0.5, 0.05, 0.95], axis=1, method=method)
    return np.vstack([mean * factor * chance * (1 - _share_of_blanks(design)), ends])


def _share_of_blanks(design: Design) -> float:
    """How often a large seller sold nothing for no known reason, if that keeps happening.

    The fit sets such periods aside, and the interval has them among the past surprises.
    """
    blanks = design.history.seen.units[design.history.learned_from] == 0
    return float(blanks.mean()) if design.counts is None and blanks.sum() >= _RECURRING else 0.0


def _surprises(design: Design, run: Replay, sample: Sample) -> Float[np.ndarray, " draws"]:
    """Standard surprises with the skew and tails of the past ones, outliers included."""
    if design.history.seen.censored.any():
        # The sales that ran out are the largest surprises, and their size is unknown.
        return sample.surprise
    past = np.sort(((design.responses() - run.prediction) / run.spread)[:, design.observed])
    count = past.shape[1]
    rank = np.minimum(normal_cdf(sample.surprise) * count, count - 1).astype(int)
    # Surprises in the fitted periods are a little smaller than those to come.
    own = past[sample.form, rank] * (1 + 3 / count)
    return (count * own + _NORMAL_PERIODS * sample.surprise) / (count + _NORMAL_PERIODS)
