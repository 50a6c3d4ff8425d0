import numpy as np
from numpy.testing import assert_allclose

import jaxprice as jp
from experiments._known_references import grid_filter, promotions, references

__all__ = ["assert_derivatives", "grid_filter", "history", "market", "promotions", "references"]


def market(volatility=0.0, adaptation=0.4, demand=None):
    demand = demand or jp.ExponentialDemand(5.0, 2.0, 1.5)
    return jp.PeriodicMarket(demand, adaptation, volatility, discount_rate=0.01)


def history(seed, periods=150, volatility=0.0):
    """Prices, reference prices and units from `market`, with 10% log-normal noise."""
    generator = np.random.default_rng(seed)
    prices = promotions(generator, periods).round(1)
    seen = references(generator, prices, 0.4, volatility)
    noise = 0.1 * generator.normal(size=periods)
    return prices, seen, np.exp(5 - 2 * prices - 1.5 * (prices - seen) + noise)


def assert_derivatives(function, derivative, point, step=1e-6, rtol=1e-5):
    point = np.asarray(point, float)
    moves = step * np.eye(point.size)
    central = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    expected = np.moveaxis(np.array(central), 0, -1)
    assert_allclose(derivative, expected, rtol=rtol, atol=rtol * 1e-3 * np.abs(expected).max())
