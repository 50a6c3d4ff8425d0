"""What must hold for any history: these mix every kind of trouble at random."""

import json

import numpy as np
import pytest

import jaxprice as jp
from tests.calibration.helpers import WEEKS, frame, promotions

WEEK = np.arange(WEEKS)


def any_history(random, elasticity):
    def sometimes(chance=0.2):
        return random.random() < chance

    start, stop = np.sort(random.integers(5, WEEKS - 8, 2))
    price = promotions(random) if sometimes(0.7) else random.choice([2.6, 3, 3.4], 12)[WEEK // 10]
    if sometimes(0.1):
        price[start] *= random.choice([0.3, 3])
    display = 1.0 * (random.random(WEEKS) < 0.1)
    mean = 10 ** random.uniform(-0.7, 3) * (price / 3) ** -elasticity * (1 + 0.3 * display)
    for factor in (
        np.exp(random.normal(0, 0.012) * WEEK),
        np.where(stop <= WEEK, random.choice([0.3, 3]), 1),
        np.where((start <= WEEK) & (start + 8 > WEEK), random.choice([0, 0.1, 4]), 1),
        np.where(start % 52 == WEEK % 52, 4, 1),
        np.exp(0.4 * np.sin(2 * np.pi * (WEEK + start) / 52)),
        random.random(WEEKS) < random.uniform(0.15, 0.6),
    ):
        mean = mean * (factor if sometimes() else 1)
    for on_sale in (start <= WEEK, stop > WEEK, (WEEK + start) % 52 < 16, display == 0):
        mean = mean * (on_sale if sometimes(0.1) else 1)
    units = random.poisson(mean * random.lognormal(0, random.uniform(0.05, 0.4), WEEKS)) * 1.0

    stock = np.quantile(units, 0.8) + 1 if sometimes() else np.inf
    empty = 1.0 * (units >= stock) if sometimes(0.5) else 1 - np.minimum(stock / (units + 1e-9), 1)
    units = np.minimum(units, stock) * (0.1 if sometimes() else 1)
    level = np.exp(sometimes() * random.uniform(0.001, 0.006) * WEEK)
    price, cost = price * level, random.uniform(0.6, 2) * level
    if sometimes():
        price[:-6] = np.where(units > 0, price, np.nan)[:-6]
    if sometimes(0.1):
        display = 5 + 0.01 * (start == WEEK) - 2 * (WEEK >= WEEKS - 3)
    units[random.random(WEEKS) < 0.1 * sometimes()] = units[-6:] = np.nan
    columns = {"price": price, "units": units, "cost": cost, "display": display, "gap": empty}
    first = random.integers(WEEKS - 10) if sometimes(0.15) else 0
    return {name: column[first:] for name, column in (columns | {"week": WEEK + 1}).items()}


def check(seed, count):
    random = np.random.default_rng(seed)
    products = {f"{n:03}": any_history(random, n % 2 * random.uniform(1, 4)) for n in range(count)}
    sales = jp.read_sales(frame(products), covariates="display", out_of_stock="gap")
    fit = jp.calibrate(sales)
    forecasts, advice = jp.forecast(fit), jp.recommend(fit)

    reasons = [own.reason or "" for own in advice] + list(forecasts.skipped.values())
    assert not [text for text in reasons if "could not be handled" in text or "broke" in text]
    assert len(forecasts.skipped) < 0.1 * count
    assert sum("withheld" in text for text in forecasts.skipped.values()) <= 0.02 * count
    json.dumps(advice.to_dict(), allow_nan=False)
    for own in fit:
        assert np.isfinite(list(own.parameters.values())).all()
    for row in forecasts:
        assert 0 <= row.interval[0] <= row.median <= row.interval[1] < np.inf
        own = products[row.product]
        real = own["price"] / own["cost"] * own["cost"][row.time - own["week"][0]]
        similar = np.nan_to_num(own["units"][real >= 0.75 * row.price])
        assert 0 <= row.units <= 10 * (similar.max(initial=0) or np.nanmax(own["units"]))

    ignoring, responding = list(advice)[::2], list(advice)[1::2]
    cuts = [own.price is not None and own.price < own.fit.current_price for own in ignoring]
    assert np.mean(cuts) <= 0.05
    assert np.mean([own.price is not None for own in responding]) > 0.5
    return fit, forecasts, advice


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_nothing_absurd_comes_of_any_history():
    check(0, 160)
