"""The markets whose exact solutions the tests of competition know."""

import numpy as np

import jaxprice as jp
from tests.markets.helpers import linear_market

CROSS = [[0.0, 3.0], [2.0, 0.0]]
# Six states fix a quadratic in two variables.
STATES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.8, 1.1], [2.0, 0.3], [0.4, 2.0]])
EXTENDED = np.column_stack([np.ones(6), STATES])


def timing_market(**changes):
    values = {"intercept": 20, "slope": 1.5, "state_effect": -0.5, "cost": 4, "cost_learning": 0.02}
    values |= {"volatility": 0.2**0.5, "ceiling": 40, "discount_rate": 0.1}
    return jp.PriceTimingMarket(**values | changes)


def rival_market(market=None, **changes):
    market = linear_market(discount_rate=0.05, cost=0.1) if market is None else market
    values = {"cross_effect": 3, "rival_reversion": 0.4, "rival_level": 0.8}
    return jp.RivalMarket(market, **values | {"rival_volatility": 0.05**0.5} | changes)


def two_firms(**changes):
    """Two unequal firms, the first with any parameter changed."""
    first = linear_market(**{"volatility": 0.4, "discount_rate": 0.05, "cost": 0.1} | changes)
    return [first, jp.ReferencePriceMarket(jp.LinearDemand(9, 6, 2), 0.3, 0.2, 0.05, 0.2)]
