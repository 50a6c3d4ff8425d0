"""One product's fit, as plain numbers and sentences."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tabular import Tabular
from ..markets._demand import Form
from ..sales._sales import Series
from .history._prices import observed_periods, regular_price
from .series._backtest import Backtest
from .series._candidates import FORMS, KINDS, TO_SLOPE_GAIN_LOSS
from .series._diagnosis import find_warnings, refusal_after_fit
from .series._model import Model
from .series._replay import Replay
from .series._scenarios import Units


class Estimate(NamedTuple):
    """A fitted parameter, with a standard error that allows for doubt about the kind of model."""

    estimate: float
    standard_error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductFit(Tabular):
    """What `calibrate` found for one series. Its table lists the parameters.

    Attributes:
        name: The series' name.
        reason: Why no price can be advised, with the remedy, or `None`.
        warnings: Reasons for caution, in plain sentences.
        form: The likeliest of "linear", "exponential" and "constant_elasticity". `None` if the
            series could not be fitted.
        reference_effect: "none", "symmetric" or "gain_loss"; `None` likewise.
        parameters: For that form and kind, in the file's units and per period, under the names
            that demands and markets use: `intercept`, `slope`, and with a reference effect
            `reference_effect` (or `gain` and `loss`), `adaptation` and `volatility`.
        probabilities: Of each (form, kind).
        pooled: The probability that the series is like the others that it borrowed from.
        current_price: The last price at which sales were recorded.
        regular_price: The current price, or if that is a promotion, the usual one before it.
        cost: The latest known unit cost, or NaN.
        price_range: The lowest and highest prices at which sales were recorded.
        supported_range: The prices that the history supports: that range in today's money, less
            any odd prices far from the rest.
        reference_price: In the period after the last recorded sales.
        reference_history: At the start of each period of the series.
        fitted_units: Each period's median units, given its price and the sales before it. For few
            or lumpy sales it is their mean, and where the product was not on sale it is 0.
        outliers: The periods that the fit set aside, as indices into the series.
        backtest: `None` if it was turned off or the series is too short.
    """

    name: str
    reason: str | None
    warnings: tuple[str, ...] = ()
    form: str | None = None
    reference_effect: str | None = None
    parameters: dict[str, Estimate] = field(default_factory=dict)
    probabilities: dict[tuple[str, str], float] = field(default_factory=dict, repr=False)
    pooled: float = field(default=0.0, repr=False)
    current_price: float
    cost: float
    price_range: tuple[float, float]
    regular_price: float = np.nan
    supported_range: tuple[float, float] = (np.nan, np.nan)
    reference_price: float = np.nan
    reference_history: Float[np.ndarray, " periods"] = field(repr=False)
    fitted_units: Float[np.ndarray, " periods"] = field(repr=False)
    outliers: tuple[int, ...] = field(default=(), repr=False)
    backtest: Backtest | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if np.isnan(self.regular_price):
            object.__setattr__(self, "regular_price", self.current_price)
        if np.isnan(self.supported_range[0]):
            object.__setattr__(self, "supported_range", self.price_range)

    def _columns(self) -> dict[str, list[Any]]:
        return {
            "parameter": list(self.parameters),
            "estimate": [value.estimate for value in self.parameters.values()],
            "standard_error": [value.standard_error for value in self.parameters.values()],
        }


def unfitted(series: Series, reason: str) -> ProductFit:
    blank = np.full(len(series.price), np.nan)
    return ProductFit(reason=reason, reference_history=blank, fitted_units=blank, **_facts(series))


def summarise(model: Model, run: Replay, backtest: Backtest | None, file_end: int) -> ProductFit:
    """`file_end` is one past the last period of the calendar in which any series has units."""
    design, history, weight = model.design, model.design.history, model.posterior.weight
    chances = weight.sum(axis=2)
    form, kind = model.reported
    nodes = weight[form, kind] + 1e-300
    dropped = run.chance @ model.evidence.weight < 0.5
    dropped = np.where(design.exact[: design.end], dropped, history.outliers[: design.end])
    outliers = np.flatnonzero(design.observed[: design.end] & dropped)
    open_chance = history.availability.chance(design.series, np.arange(len(design.price)))
    priced = observed_periods(design.series)
    last = int(np.flatnonzero(priced)[-1])
    return ProductFit(
        reason=refusal_after_fit(model, file_end),
        warnings=find_warnings(model, outliers, backtest, file_end),
        regular_price=regular_price(
            design.series, priced, last + 1, design.layout.periods_per_year
        ),
        supported_range=history.supported_range,
        form=FORMS[form],
        reference_effect=KINDS[kind],
        parameters=_parameters(model, form, kind),
        probabilities={(FORMS[f], KINDS[k]): float(p) for (f, k), p in np.ndenumerate(chances)},
        pooled=float(model.posterior.borrowed),
        reference_price=design.price_scale
        * float(nodes @ model.evidence.next_reference[form] / nodes.sum()),
        reference_history=run.reference[form] * design.price_scale * np.exp(history.price_level),
        fitted_units=run.median_units(design) * np.maximum(history.on_sale, open_chance),
        outliers=tuple(outliers.tolist()),
        backtest=backtest,
        **_facts(design.series),
    )


def latest_cost(series: Series) -> float:
    costs = series.cost[np.isfinite(series.cost)]
    return float(costs[-1]) if len(costs) else np.nan


def _facts(series: Series) -> dict[str, Any]:
    periods = np.flatnonzero(observed_periods(series))
    prices = series.price[periods] if len(periods) else np.array([np.nan])
    return {
        "name": series.name,
        "current_price": float(prices[-1]),
        "cost": latest_cost(series),
        "price_range": (float(prices.min()), float(prices.max())),
    }


def _parameters(model: Model, form: int, kind: int) -> dict[str, Estimate]:
    evidence, posterior = model.evidence, model.posterior
    origin, response, per_slope, coefficient = (part[form] for part in Units.of(model))
    weight = posterior.weight[form] + 1e-300
    noise = evidence.noise[form, :, :, :3]
    drift = noise[..., 2] + noise[..., 1] * (model.volatility == 0) - model.level_doubt[form]

    # Intercept, slope, gain and loss are each linear in the coefficients: [kind, node, 4, 3].
    constant = response * evidence.loadings[form, :, :, 0]
    maps = np.zeros((*weight.shape, 4, 3))
    maps[..., 0, :] = per_slope * np.array([1, 0, 0]) - constant[..., 1:]
    maps[..., 1:, :] = coefficient * TO_SLOPE_GAIN_LOSS
    mean = np.einsum("knpc,knc->knp", maps, posterior.mean[form])
    mean[..., 0] += origin + constant[..., 0] + (form != Form.linear) * drift / 2
    variance = np.sum(maps @ posterior.covariance[form] * maps, axis=-1)
    variance[..., 0] += response**2 * evidence.covariance[form, 0, 0] * noise.sum(axis=-1)

    def estimate(means: np.ndarray, variances: np.ndarray, first_kind: int) -> Estimate:
        """The reported kind's mean, and its distance from the truth under any of the kinds."""
        value = weight[kind] @ means[kind] / weight[kind].sum()
        squares = (weight * (variances + (means - value) ** 2))[first_kind:]
        return Estimate(float(value), float(np.sqrt(squares.sum() / weight[first_kind:].sum())))

    names = (("intercept", "slope"), ("intercept", "slope", "reference_effect"))
    names += (("intercept", "slope", "gain", "loss"),)
    if kind == 1:
        mean[..., 2] = (mean[..., 2] + mean[..., 3]) / 2
        variance[..., 2] = coefficient**2 * posterior.covariance[form, :, :, 1, 1]
    parameters = {
        name: estimate(mean[..., at], variance[..., at], 0) for at, name in enumerate(names[kind])
    }
    if kind > 0:
        rates = np.broadcast_to(np.exp(evidence.log_adaptation[form]), weight.shape)
        parameters["adaptation"] = estimate(rates, (rates * evidence.node_width[form]) ** 2 / 12, 1)
        parameters["volatility"] = _volatility(model, parameters)
    return parameters


def _volatility(model: Model, parameters: dict[str, Estimate]) -> Estimate:
    if model.volatility == 0:
        return Estimate(0.0, 0.0)
    form, _ = model.reported
    effects = [
        parameters[name] for name in ("reference_effect", "gain", "loss") if name in parameters
    ]
    effect, effect_error = np.mean(effects, axis=0)
    rate, rate_error = parameters["adaptation"]
    errors = [
        model.evidence.reference_noise[form, 1] / 2,
        effect_error / effect,
        rate_error / rate / 2,
    ]
    value = model.volatility * np.sqrt(model.design.price_scale)
    return Estimate(float(value), float(value * np.linalg.norm(errors)))
