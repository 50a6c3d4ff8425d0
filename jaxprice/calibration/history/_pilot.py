"""A quick regression of one series, which gives the exact fit its working point.

    log mean = price terms + controls + trend + a broken line for the level + events

All coefficients have normal priors, so each round of reweighted least squares is one small solve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._arrays import Flags, Periods, Places, median, ramps
from ._laws import Counts, Law, Seen, Working

Columns = Float[np.ndarray, "periods columns"]

# The level may bend every so many periods, but in no more pieces than this.
_PIECE = 8
_MOST_PIECES = 24
# The level's random walk, as its deviation over a week: still, usual, restless and wild.
_WALKS = np.array([0.003, 0.015, 0.045, 0.12])
RESTLESS = float(_WALKS[2])
# The prior deviation of growth in a week: a doubling in a year is within reach.
_GROWTH = 0.012
# The prior deviations of log price, two reference gaps, a gap's size, what an unknown first
# reference price leaves in the first periods, and three second-order terms. Those are wide, since a
# linear demand of elasticity e bends by e² / 2 in logs.
_PRICE_SPREAD = np.array([4.0, 1.5, 1.5, 0.8, 0.4, 4.0, 4.0, 2.0])
_SEASON_SPREAD = 0.2
_EVENT_SPREAD = 3.0
# Log prior odds. A spell was picked from many places, and a false trend enters every forecast.
_SPELL_COST = 4.0
_TREND_COST = 1.5
# Up to this many running sums, all their products cost less than the spans one by one.
_FEW_SUMS = 300
# The first columns are the trend, then the pieces of the level.
TREND = 0


class Regressors(NamedTuple):
    """Columns with their coefficients' prior deviations, and how many pieces the level has.

    `walk` is the deviation of one piece under a weekly random walk of 1. Columns from
    `before_events` on are events.
    """

    columns: Columns
    spread: Float[np.ndarray, " columns"]
    pieces: int
    walk: float
    before_events: int

    @property
    def level(self) -> slice:
        return slice(TREND + 1, TREND + 1 + self.pieces)

    def with_events(self, events: Columns) -> "Regressors":
        spread = np.append(self.spread, np.full(events.shape[1], _EVENT_SPREAD))
        return self._replace(columns=np.hstack([self.columns, events]), spread=spread)

    def with_level(self, walk: float, trend: bool) -> "Regressors":
        spread = self.spread.copy()
        spread[self.level] = walk * self.walk
        spread[TREND] *= 1 if trend else 1e-6
        return self._replace(spread=spread)


def make_regressors(
    log_price: Periods,
    controls: Columns,
    control_spread: np.ndarray,
    is_yearly: np.ndarray,
    used: Flags,
    year: float,
) -> Regressors:
    count, places = len(used), np.flatnonzero(used)
    first, last = int(places[0]), int(places[-1])
    pieces = int(np.clip((last - first) // _PIECE, 1, _MOST_PIECES))
    # A day's news is more than a seventh of a week's, and a quarter's is less than thirteen times.
    weeks = float(np.clip(52 / year, 0.4, 4))
    trend = np.minimum(np.arange(count), last) - last
    prices, price_spread = price_terms(log_price, used)
    columns = np.column_stack([trend, ramps(count, first, last, pieces) - 1, prices, controls])
    walk = np.sqrt(weeks * max(last - first, 1) / pieces)
    controlled = control_spread * np.where(is_yearly, _SEASON_SPREAD, 1)
    spread = np.concatenate([[_GROWTH * weeks], [0.03 * walk] * pieces, price_spread, controlled])
    return Regressors(columns, spread, pieces, walk, len(spread))


def price_terms(log_price: Periods, used: Flags) -> tuple[Columns, Float[np.ndarray, " columns"]]:
    """Columns that stand in for any form of demand and any memory, and their prior deviations."""
    price = log_price - log_price[used].mean()
    gaps = [price - _remembered(price, kept) for kept in (0.5, 0.8)]
    start = 0.7 ** np.maximum(np.arange(len(used)) - used.argmax(), 0)
    gap = (gaps[0] + gaps[1]) / 2
    terms = [price, *gaps, np.abs(gap), start, price**2, price * gap, gap**2]
    return np.column_stack(terms), _PRICE_SPREAD


def _remembered(values: Periods, kept: float) -> Periods:
    """An exponential average of earlier values, which starts at the first."""
    weights = (1 - kept) * kept ** np.arange(40)
    return np.convolve(np.append(np.full(40, values[0]), values[:-1]), weights, "valid")


@dataclass(frozen=True, eq=False)
class Pilot:
    """A fit to the `used` periods. Its log mean is `origin` plus the columns' part.

    Attributes:
        precision: Of the coefficients' posterior.
    """

    seen: Seen
    used: Flags
    regressors: Regressors
    law: Law
    origin: float
    log_mean: Periods
    coefficients: Float[np.ndarray, " columns"]
    precision: Float[np.ndarray, "columns columns"]

    @staticmethod
    def start(seen: Seen, used: Flags, regressors: Regressors, law: Law) -> "Pilot":
        units = (seen.units / seen.exposure)[used]
        typical = median(units[units > 0])
        origin = float(np.log(np.minimum(units, 10 * typical).mean()))
        flat = np.full(len(used), origin)
        return Pilot(seen, used, regressors, law, origin, flat, np.empty(0), np.empty((0, 0)))

    @cached_property
    def working(self) -> tuple[Working, Periods]:
        """The normal observations at this fit, and their precisions."""
        working = self.law.working(self.seen, self.log_mean)
        return working, self.used * working.credit / working.variance

    def refit(self, **changes: object) -> "Pilot":
        """Fit again, with other regressors or periods if those are given."""
        pilot = replace(self, **changes) if changes else self
        columns, ridge = pilot.regressors.columns, pilot.regressors.spread**-2.0
        is_linear = not isinstance(pilot.law, Counts) and not pilot.seen.censored.any()
        rounds = (1 if is_linear else 3) * (1 if len(self.coefficients) else 2)
        for left in reversed(range(rounds)):
            working, weight = pilot.working
            weighted = columns.T * weight
            precision = weighted @ columns + np.diag(ridge)
            # Far from the fit a count's working response overshoots, without limit.
            target = working.response
            if isinstance(pilot.law, Counts):
                target = np.minimum(target, pilot.log_mean + 2 + 6 * np.sqrt(working.variance))
            coefficients = np.linalg.solve(precision, weighted @ (target - pilot.origin))
            log_mean = pilot.origin + np.clip(columns @ coefficients, -12, 12)
            law = pilot.law
            if is_linear or left % 3 != 1:
                fitted = min(len(ridge) / 2, pilot.used.sum() / 3)
                law = law.refit(pilot.seen, log_mean, pilot.used, fitted)
            given = pilot.seen, pilot.used, pilot.regressors
            pilot = Pilot(*given, law, pilot.origin, log_mean, coefficients, precision)
        return pilot

    def with_events(self, events: Columns) -> "Pilot":
        return self.refit(regressors=self.regressors.with_events(events)).refit()

    def errors(self, count: int) -> Float[np.ndarray, " count"]:
        """The standard errors of the last coefficients, allowing for runs in the residuals."""
        return np.sqrt(np.diagonal(np.linalg.inv(self.precision))[-count:]) * self.persistence()

    @cached_property
    def score_rows(self) -> tuple[Places, Columns]:
        """The used periods and a row for each. The sum over any of them goes to `event_sizes`.

        So running sums give each candidate's regression on all columns at the cost of one row.
        """
        places, (working, weight) = np.flatnonzero(self.used), self.working
        residuals = self.law.residuals(self.seen, self.log_mean, working)[places]
        weight, columns = weight[places], self.regressors.columns[places]
        weighted = columns * weight[:, None]
        precision = weighted.T @ columns + np.diag(self.regressors.spread**-2.0)
        whitened = weighted @ np.linalg.inv(np.linalg.cholesky(precision)).T
        # Taking out the skew of counts moves their mean.
        residuals -= weight @ residuals / weight.sum()
        return places, np.column_stack([weight, weight * residuals, whitened])

    @staticmethod
    def event_sizes(
        sums: Float[np.ndarray, "periods columns"], starts: Any, stops: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient that each span would get if it were added, and its precision.

        `sums` are running sums of `score_rows`, from 0.
        """
        weight, score = (sums[:, column][stops] - sums[:, column][starts] for column in (0, 1))
        if len(sums) <= _FEW_SUMS:
            products = sums[:, 2:] @ sums[:, 2:].T
            squares = products.diagonal()
            explained = squares[stops] + squares[starts] - 2 * products[stops, starts]
        else:
            spans = sums[stops, 2:] - sums[starts, 2:]
            explained = np.einsum("...i,...i->...", spans, spans)
        information = np.maximum(weight - explained, 1e-3 * weight + 1e-12)
        return score / information, information

    def surprises(self) -> Periods:
        """Standardised residuals; 0 where a period is not used."""
        working, weight = self.working
        return self.law.residuals(self.seen, self.log_mean, working) * np.sqrt(weight)

    def persistence(self) -> float:
        """How many times wider the error of a long average is than if residuals were unrelated."""
        surprises = np.clip(self.surprises()[self.used], -2.5, 2.5)
        correlation = surprises[1:] @ surprises[:-1] / (surprises @ surprises + 1e-12)
        correlation = min(max(correlation, 0), 0.6)
        return float(np.sqrt((1 + correlation) / (1 - correlation)))


def choose_level(pilot: Pilot, spells: int) -> tuple[Pilot, bool, bool]:
    """The fit with the likeliest random walk, whether it has a trend, and whether it has spells.

    The last `spells` columns are spells, which may only be a staircase under a smooth curve.
    """
    working, weight = pilot.working
    regressors = pilot.regressors
    weighted = regressors.columns.T * (weight / pilot.persistence() ** 2)
    gram, moment = weighted @ regressors.columns, weighted @ (working.response - pilot.origin)
    options = [regressors.with_level(walk, trend) for trend in (False, True) for walk in _WALKS]
    spreads = np.array([option.spread for option in options])
    if spells:
        smooth = np.where(np.arange(len(gram)) < len(gram) - spells, 1, 1e-6)
        spreads = np.vstack([spreads, spreads * smooth])
    scaled = gram * spreads[:, None] * spreads[..., None] + np.eye(len(gram))
    moments = moment * spreads
    # With the moments as one more row, one factorisation gives the fit and its cost.
    bordered = np.empty((len(spreads), len(gram) + 1, len(gram) + 1))
    bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, :-1, -1] = scaled, moments, moments
    bordered[:, -1, -1] = 1 + 2 * np.sum(moments**2, axis=1)
    root = np.linalg.cholesky(bordered)
    cost = np.log(root.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
    evidence = (np.sum(root[:, -1, :-1] ** 2, axis=1) / 2 - cost).reshape(-1, 2, len(_WALKS))
    evidence[0] -= _SPELL_COST * spells
    evidence[:, 1] -= _TREND_COST
    best = int(evidence.argmax())
    without_spells, has_trend, _ = np.unravel_index(best, evidence.shape)
    pilot = pilot.refit(regressors=regressors._replace(spread=spreads[best]))
    return pilot, bool(has_trend), not without_spells
