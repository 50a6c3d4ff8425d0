"""One series, made ready for any model of demand."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...sales._sales import Sales, Series
from ._arrays import Flags, Periods, Places, held, shared
from ._availability import Availability, find_availability
from ._controls import Controls, Extras, first_stage, scale_extras
from ._events import Events, find_events
from ._laws import Counts, Law, Seen, choose_law
from ._pilot import Pilot, make_regressors
from ._prices import SAME_PRICE, connected_range, price_level, usable_prices

# A shelf that was empty for more of the period than this gives a bound on demand, not a rate.
# Shelves run empty after the busy hours, so a few hours' sales cannot be scaled up to a day's.
_MOSTLY_EMPTY = 0.5
# An odd price gives no support beyond this gap from the others, in logs and as a share of their
# range. Deep promotions stay within it. Beyond the second pair it is not even fitted.
_UNSUPPORTED = (0.25, 0.9)
_UNFITTED = (0.5, 1.5)
# A bound that demand clearly exceeds would only repeat the pilot's guess of by how much.
_LEAST_CREDIT = 0.2
# Sales needed between others at the same price, where periods without a sale have no price.
_LEAST_INNER_SALES = 8
# Years of history needed to tell a season from a level that wanders far.
_YEARS_TO_TELL = 1.5


@dataclass(frozen=True, eq=False)
class History:
    """What a series says about demand. All of it is learned from the periods before `end`.

    Arrays cover every period of the series, also those from `end` on.

    Attributes:
        end: One past the last period that is learned from.
        on_sale: Periods with known units, in which the product could be bought.
        usable: Those of them that may inform the response to price.
        price: In the money of period `end − 1`, and held through gaps.
        price_level: The log of what was divided out of each price.
        inflation: The rise of that in a period.
        price_blind: Whether too few prices are known to learn from. `price` is then constant.
        law: Of units around their mean.
        seen: The units, with what empty shelves hid.
        log_units: A normal observation of log demand. For large sales it is just their log.
        anchor: The log demand at which that was linearised, or else `log_units`.
        noise: Its variance, over the law's `usual_noise`.
        credit: How much of a period it counts as: 0 if not usable, and under 1 for a lower bound.
        outliers: Usable periods that the pilot found far from all others.
        yearly: Whether there is a year of history to learn a season from.
        instrument_strength: The first stage's F statistic, or NaN without instruments.
        instrument_doubt: How many times the variance of the price effect exceeds that of a
            regression which takes the first stage as known.
    """

    series: Series
    layout: Controls
    end: int
    on_sale: Flags
    usable: Flags
    price: Periods
    price_level: Periods
    inflation: float
    price_blind: bool
    law: Law
    seen: Seen
    log_units: Periods
    anchor: Periods
    noise: Periods
    credit: Periods
    outliers: Flags
    extras: Extras
    yearly: bool
    events: Events
    availability: Availability
    instrument_strength: float
    instrument_doubt: float

    @property
    def usual_noise(self) -> float:
        return self.law.usual_noise

    @property
    def response(self) -> Periods:
        """`log_units` less the events."""
        return self.log_units - self.events.at(np.arange(len(self.price)))

    @property
    def weight(self) -> Periods:
        """The relative precision of `response`: 0 for outliers and from `end` on."""
        return self.credit / self.noise * ~self.outliers * (np.arange(len(self.price)) < self.end)

    @property
    def learned_from(self) -> Places:
        """The usable periods before `end`."""
        return np.flatnonzero(self.usable[: self.end])

    @property
    def supported_range(self) -> tuple[float, float]:
        """The range of prices in today's money, less any odd ones far from the rest."""
        return connected_range(self.price[self.learned_from], *_UNSUPPORTED)

    def in_todays_money(self, prices: Periods, periods: Places) -> Periods:
        """Prices as `price` would hold them in these periods, which may lie beyond the series."""
        if self.price_blind:
            return np.full(len(prices), self.price[0])
        last = len(self.price) - 1
        level = self.price_level[np.minimum(periods, last)]
        return prices * np.exp(-level - self.inflation * np.maximum(periods - last, 0))


def recorded_periods(series: Series) -> Flags:
    """Periods with units, and with a usable price unless nothing sold."""
    priced = usable_prices(series)
    no_price = ~(series.price > 0) & priced.any()
    return np.isfinite(series.units) & (
        priced & (series.units >= 0) | no_price & (series.units == 0)
    )


def make_history(
    sales: Sales,
    series: Series,
    layout: Controls,
    rivals: Float[np.ndarray, "periods rivals"],
    end: int,
) -> History:
    """Read a series from its periods before `end`, among which there must be a sale."""
    periods, year = np.arange(len(series.price)), layout.periods_per_year
    past, recorded = periods < end, recorded_periods(series)
    units = np.where(recorded, series.units, 0)
    empty = np.zeros(len(units)) if series.out_of_stock is None else series.out_of_stock
    bounded = empty > _MOSTLY_EMPTY
    recorded &= ~(bounded & (units == 0))
    availability = find_availability(sales, series, recorded & past, end)
    expected = availability.chance(series, periods) > 0.5
    on_sale = recorded & np.where(past, ~availability.off, expected | (units > 0))

    priced = usable_prices(series)
    if series.price_filled is not None:
        priced &= ~series.price_filled
    level, inflation = price_level(series, priced & on_sale, end, year)
    price = held(series.price, priced) * np.exp(-level)
    law = choose_law(units[on_sale & past], sold_out=bool(empty[on_sale & past].any()))
    usable, selected = _informative(series, on_sale, priced, past, law)
    price_blind = usable is None
    if usable is None:
        usable, price = on_sale, np.full(len(price), price[end - 1])
    usable = usable & ~_odd_prices(price, usable & past, units)
    seen = Seen(
        units, shared(np.where(bounded, 1, 1 - empty)), bounded & usable, selected & ~bounded
    )

    fitted = usable & past
    yearly = bool(np.ptp(periods[fitted]) >= year - 2)
    extras, strength = scale_extras(series, rivals, fitted), np.nan
    extras = extras._replace(doubt=shared(extras.doubt * expected))
    if layout.instrumented and series.instruments is not None:
        calendar = layout.calendar(series.first_period + periods, yearly)
        controls = np.hstack([calendar[:, ~layout.is_yearly[: calendar.shape[1]]], extras.values])
        left, strength = first_stage(price, series.instruments, controls, fitted)
        # A price to try is set by the user, and says nothing of the demand to come.
        known = np.repeat((usable & past)[:, None], 2, axis=1)
        values = np.hstack([extras.values, left * known])
        extras = extras._replace(values=values, known=np.hstack([extras.known, known]))

    # Many zeros among large sales would mask each other.
    is_count, log_price = isinstance(law, Counts), np.log(price)
    trusted = fitted & (is_count | (units > 0))

    def read(yearly: bool) -> tuple[Pilot, Events]:
        controls = np.hstack(
            [layout.calendar(series.first_period + periods, yearly), extras.values]
        )
        regressors = make_regressors(
            log_price, controls, layout.spread, layout.is_yearly, trusted, year
        )
        return find_events(
            Pilot.start(seen, trusted, regressors, law).refit(), log_price, end, year
        )

    pilot, events = read(yearly)
    if yearly and len(events.bends) and np.ptp(periods[fitted]) < _YEARS_TO_TELL * year:
        # The waves would take part of a launch or a decline, and repeat it next year.
        yearly, (pilot, events) = False, read(False)

    working, _ = pilot.working
    anchor = pilot.log_mean if is_count else working.response
    if bounded.any():
        anchor = np.where(bounded, pilot.log_mean, anchor)
    return History(
        series=series,
        layout=layout,
        end=end,
        on_sale=on_sale,
        usable=usable,
        price=price,
        price_level=shared(level),
        inflation=inflation,
        price_blind=price_blind,
        law=pilot.law,
        seen=seen,
        log_units=working.response,
        anchor=anchor,
        noise=shared(working.variance / pilot.law.usual_noise),
        credit=shared(working.credit * usable * (working.credit > _LEAST_CREDIT)),
        outliers=fitted & ~pilot.used,
        extras=extras,
        yearly=yearly,
        events=events,
        availability=availability,
        instrument_strength=strength,
        instrument_doubt=_instrument_doubt(pilot) if strength >= 0 else 1.0,
    )


def _informative(
    series: Series, on_sale: Flags, priced: Flags, past: Flags, law: Law
) -> tuple[Flags | None, Flags]:
    """The periods that may inform the price effect, if any, and those kept only for their sale.

    Where a period without a sale has no price, a new price is first seen in a period with a sale,
    so every change seems to cause one. Periods between two sales at one price are free of that.
    The first and last sales at a price still say how much sells, given that anything does.
    """
    unpriced, none = on_sale & ~priced, np.zeros(len(priced), bool)
    if not unpriced.any() or not isinstance(law, Counts):
        return on_sale & priced, none
    known = on_sale & priced & past
    before = held(series.price, known)
    after = held(series.price[::-1], known[::-1])[::-1]
    prices = series.price[known]
    if np.ptp(prices) <= SAME_PRICE * prices[0]:
        return on_sale, none
    same = np.abs(np.diff(prices, prepend=np.inf, append=np.inf)) <= SAME_PRICE * prices.mean()
    selected = none.copy()
    selected[known] = ~(same[:-1] & same[1:])
    selected &= series.units > 0
    inner = on_sale & ~selected & (priced | (np.abs(before / after - 1) <= SAME_PRICE))
    if np.sum(unpriced & past) < np.sum(known) / 2:
        return inner | selected, selected
    # Rare orders differ in size for other reasons than price, such as a discount for quantity.
    sales = series.price[inner & known]
    if len(sales) >= _LEAST_INNER_SALES and np.ptp(sales) > SAME_PRICE * sales[0]:
        return inner, none
    return None, none


def _odd_prices(price: Periods, fitted: Flags, units: Periods) -> Flags:
    """Periods priced so far from a well-tried range that they alone would decide the slope."""
    low, high = connected_range(price[fitted], *_UNFITTED)
    odd = fitted & ((price < low) | (price > high))
    return odd & (high > 1.05 * low) & (units[fitted & ~odd] > 0).any()


def _instrument_doubt(pilot: Pilot) -> float:
    """Two-stage least squares counts the controlled part of the shock as noise too."""
    part = slice(pilot.regressors.before_events - 2, pilot.regressors.before_events)
    shock = (pilot.regressors.columns[:, part] @ pilot.coefficients[part])[pilot.used]
    return 1 + float(np.mean(shock**2 / pilot.working[0].variance[pilot.used]))
