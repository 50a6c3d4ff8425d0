"""What a test is likely to cost, before it has shown the elasticity."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ._panel import Panel, ratio

# Where the history shows nothing: from a whole category's lasting response (Hoch, Drèze and Purk,
# 1994) to a little beyond that of the average brand (Bijmolt, van Heerde and Pieters, 2005).
_PUBLISHED = (-3.0, -0.3)
# A passing cut also draws on other brands and other weeks. About a third of its lift is new
# (van Heerde, Leeflang and Wittink, 2004), and a little less is allowed for.
_LEAST_LASTING_SHARE = 0.25
# The lasting response can also be the stronger, where customers take time to go elsewhere.
_MOST_LASTING_SHARE = 1.25


def likely_elasticities(panel: Panel) -> tuple[float, float]:
    """A range for the response of all these products' units to all their prices together.

    It comes from the changes from one period to the next in each store's units and price level.
    """
    lift = panel.lift * panel.observed
    expected = lift * ratio(panel.units.sum(1), lift.sum(1))[:, None]
    both = panel.observed[:, 1:] & panel.observed[:, :-1]

    def by_store(cells: np.ndarray) -> Float[np.ndarray, "stores periods"]:
        totals = np.zeros((len(panel.stores), cells.shape[1]))
        np.add.at(totals, panel.store, cells * both)
        return totals

    # Törnqvist's weights follow the shoppers to whatever is on offer.
    shares = lambda units: ratio(units, by_store(units)[panel.store])
    weight = shares(panel.units[:, 1:]) + shares(panel.units[:, :-1])
    price = ratio(by_store(weight * np.diff(np.log(panel.price))), by_store(weight))
    now, before = (
        ratio(by_store(panel.units[:, part]), by_store(expected[:, part]))
        for part in (slice(1, None), slice(-1))
    )
    sold = (now > 0) & (before > 0)
    price, units = (
        sold * price,
        np.log(ratio(now, before, otherwise=1.0), where=sold, out=np.zeros(now.shape)),
    )
    # Stores share their promotions, so only periods count as evidence.
    if (np.abs(price) > 0.005).any(axis=0).sum() < 6:
        return _PUBLISHED
    slope = np.sum(price * units) / np.sum(price**2)
    margin = 1.645 * np.linalg.norm(np.sum(price * (units - slope * price), 0)) / np.sum(price**2)
    if slope + margin >= 0:
        return _PUBLISHED
    strongest, weakest = float(slope - margin), float(slope + margin)
    return _MOST_LASTING_SHARE * strongest, _LEAST_LASTING_SHARE * weakest


class Takings:
    """Each store's revenue and cost of goods in an average recent period."""

    def __init__(self, panel: Panel) -> None:
        recent = slice(-max(panel.periods_in(13), 4), None)
        units, price, cost = (cells[:, recent] for cells in (panel.units, panel.price, panel.cost))
        has_cost = np.isfinite(cost[:, -1])
        share = ratio(has_cost, panel.observed[:, recent].sum(1))
        self.known = bool(has_cost.any())
        self.revenue = panel.by_store(share * np.sum(units * price, 1))
        self.outlay = panel.by_store(share * np.nansum(units * cost, 1))

    def extra_profit(self, change: Any, elasticity: float) -> Float[np.ndarray, " stores"]:
        """In each period for which prices are changed by this share."""
        sold = (1 + change) ** elasticity
        return sold * ((1 + change) * self.revenue - self.outlay) - (self.revenue - self.outlay)
