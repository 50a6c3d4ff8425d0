"""A history as the Kalman filter sees it: scaled, and with every known factor divided out."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ...sales._sales import Series
from ..history._arrays import Flags, Periods, median
from ..history._controls import Controls
from ..history._history import History
from ..history._laws import Counts
from ._candidates import DEFAULT_DRIFT, DriftPrior

# At a step the slow level gains this many times the noise's variance, so that the size of the step
# stays in doubt, and a price that moved with it gets no credit for it.
_JUMP = 10.0
# The pilot's trend may be wrong by about this share of itself.
_TREND_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Design:
    """One series, with scales taken from the periods before `end` alone.

    Attributes:
        end: One past the last period that is fitted.
        offset: The log of all known factors on demand: the history's events, and the caller's.
        price: In today's money, over `price_scale`, and held through gaps.
        units_scale: Mean units, with those factors divided out.
        control_mean: The prior mean of each control's coefficient.
        control_spread: Its prior standard deviation.
    """

    history: History
    end: int
    offset: Periods
    price: Periods
    price_scale: float
    units_scale: float
    control_mean: Float[np.ndarray, " controls"]
    control_spread: Float[np.ndarray, " controls"]
    drift_prior: DriftPrior = DEFAULT_DRIFT

    @property
    def series(self) -> Series:
        return self.history.series

    @property
    def layout(self) -> Controls:
        return self.history.layout

    @property
    def observed(self) -> Flags:
        """The periods that inform the fit, also beyond `end`."""
        return self.history.usable

    @property
    def extras(self) -> Float[np.ndarray, "periods extras"]:
        return self.history.extras.values

    @property
    def counts(self) -> Counts | None:
        """The law of the units, if they are few or lumpy."""
        return self.history.law if isinstance(self.history.law, Counts) else None

    @property
    def exact(self) -> Flags:
        """Periods whose response is the units themselves, and not a likelihood's approximation.

        Only there may the search look for outliers and heavy tails.
        """
        return ~self.history.seen.censored & (self.counts is None)

    def controls(self, periods: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n controls"]:
        """The layout's columns, and last a correction to the past trend, if there is one.

        Beyond the series' last row the extras take their usual values.
        """
        inside, events = periods < len(self.extras), self.history.events
        extras = self.extras[np.where(inside, periods, 0)] * inside[:, None]
        calendar = self.layout.calendar(self.series.first_period + periods, self.history.yearly)
        trend = events.growth * np.clip(periods - (self.end - 1), -events.lasted, 0)
        return np.hstack([calendar, extras, trend[:, None]])

    def unknown_variance(
        self, periods: Int[np.ndarray, " n"], coefficients: Float[np.ndarray, " controls"]
    ) -> Float[np.ndarray, " n"]:
        """The variance that the extras add where the file does not give them, or gives new ones."""
        inside, extras = periods < len(self.extras), self.history.extras
        rows = np.where(inside, periods, 0)
        unknown = ~(extras.known[rows] & inside[:, None])
        effects = unknown * coefficients[-1 - unknown.shape[1] : -1]
        past = self.extras[self.history.learned_from]
        variance = np.sum(effects @ (past.T @ past / len(past)) * effects, axis=1)
        return np.maximum(variance, 0) + extras.doubt[rows] * inside

    def _anchor(self) -> Periods:
        """Scaled units at the point where the response is linearised; 1 where not observed."""
        anchor = self.history.anchor - self.offset - np.log(self.units_scale)
        return np.exp(np.where(self.observed, anchor, 0))

    def responses(self) -> Float[np.ndarray, "form periods"]:
        """Units on each form's scale; 0 where not observed."""
        anchor = self._anchor()
        away = np.where(self.observed, self.history.log_units - self.history.anchor, 0)
        log = np.log(anchor) + away
        return np.stack([anchor * (1 + away) - 1, log, log])

    def noise(self) -> Float[np.ndarray, "form periods"]:
        """What is known of each period's noise variance, as a factor."""
        noise = np.where(self.observed, self.history.noise, 1)
        if self.counts is None:
            return np.stack([noise] * 3)
        return np.stack([noise * self._anchor() ** 2, noise, noise])

    def jumps(self) -> Periods:
        jumps = np.zeros(len(self.price))
        jumps[self.history.events.breaks()] = _JUMP
        return jumps

    def units(self, response: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
        """The inverse of `responses` before the offset, floored at zero."""
        scaled = np.where(is_linear, np.maximum(1 + response, 0), np.exp(np.minimum(response, 50)))
        return self.units_scale * scaled

    def log_odds(self) -> Float[np.ndarray, "form periods"]:
        """The log of each response's Jacobian over an outlier's density, Cauchy in log units."""
        log_units = np.log(self._anchor())
        distance = (log_units - median(log_units[self.history.learned_from])) / 1.5
        rarity = np.log(1.5 * np.pi * (1 + distance**2))
        return np.stack([rarity + log_units, rarity, rarity])

    def credit(self) -> Periods:
        """How much of a period each one counts as, before the search looks for outliers."""
        return self.history.credit * (self.exact | ~self.history.outliers)

    def trusted(self) -> Periods:
        """What the search starts with. Many stock-outs would otherwise mask each other."""
        return self.credit() * ~(self.exact & (self.history.seen.units == 0))


def make_design(history: History, offset: Periods | None = None) -> Design:
    """Scale a history. `offset` is the log of a known factor on each period's demand."""
    fitted = history.learned_from
    known = history.events.at(np.arange(len(history.price))) + (0 if offset is None else offset)
    units = np.exp(history.anchor - known)[fitted]
    sold = units[history.seen.units[fitted] > 0]
    price_scale = float(np.exp(np.log(history.price[fitted]).mean()))
    spread = np.append(history.layout.spread, _TREND_SPREAD)
    return Design(
        history=history,
        end=history.end,
        offset=known,
        price=history.price / price_scale,
        price_scale=price_scale,
        units_scale=float(np.minimum(units, 10 * median(sold)).mean()),
        control_mean=np.zeros(len(spread)),
        control_spread=spread,
    )
