"""The learning protocol and the reference markets, in plain NumPy."""

import json
from pathlib import Path

import numpy as np

from jaxprice import learning as ln

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
DYNAMICS = ["random_walk", "ar1", "ar2", "sine", "composite", "sawtooth"]
DAY = np.arange(1, 61)
PRICES = 30 + 55 * (np.arange(-4, 61) * (np.sqrt(5) - 1) / 2 % 1)
GAPS = np.convolve(PRICES[:-1], np.full(5, 0.2), "valid") - PRICES[5:]


def sensitivities(name, runs, rng):
    """[run, 60 days]."""
    path = 0.2 * rng.normal(size=(runs, 60))
    if lags := {"random_walk": (1, 0), "ar1": (0.8, 0), "ar2": (0.8, -0.4)}.get(name):
        last = earlier = 1.0
        for day in range(60):
            path[:, day] += lags[0] * last + lags[1] * earlier
            last, earlier = path[:, day], last
        return path
    harmonic = np.arange(1, 51)[:, None]
    cycles = {
        "sine": 2 + np.sin(DAY),
        "composite": np.sin(DAY) + np.sin(2 * DAY) + np.sin(4 * DAY),
        "sawtooth": 0.5 - 2 / np.pi * (np.sin(np.pi * harmonic * DAY / 3) / harmonic).sum(axis=0),
    }
    return path + cycles[name]


def monopoly(sensitivity, **changes):
    options = {
        "past_prices": np.full(5, 57.5),
        "initial_demand": 10,
        "capacity": 210,
        "price_bounds": (30, 85),
        "discount_rate": 0.01,
    }
    return ln.Monopoly(sensitivity, **options | changes)


def paper_game(**changes):
    options = {
        "sensitivity": [[0.10, 0.08, 0.12, 0.09], [0.11, 0.10, 0.10, 0.08]],
        "initial_demand": [[10, 17.5, 22.5, 30], [9.5, 16.5, 20, 31]],
        "initial_reference": [58.75, 83.25, 122.5, 165],
        "price_bounds": (
            [[30, 40, 60, 130], [45, 50, 65, 115]],
            [[85, 135, 180, 205], [75, 108, 185, 210]],
        ),
        "usage": [[1, 0, 0, 1], [1, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]],
        "capacity": [[300, 210, 150, 60, 255], [180, 150, 120, 75, 210]],
        "days": 30,
        "discount_rate": 0.01,
    }
    return ln.NetworkGame(**options | changes)
