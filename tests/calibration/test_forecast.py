from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from jaxprice._errors import InputError
from jaxprice.sales._timeline import later_times
from tests.calibration.helpers import (
    PLAIN,
    SYMMETRIC,
    WEEKS,
    autoregression,
    fit,
    history,
    promotions,
    sales,
)


@pytest.fixture(scope="module")
def shop():
    random = np.random.default_rng(0)
    prices, display = promotions(random), 1.0 * (np.arange(WEEKS) % 7 == 6)
    exact = SYMMETRIC.units(prices, 0.4 * display)
    units = exact * np.exp(random.normal(0, 0.01, WEEKS))
    units[[50, 117, 118, 119]] = np.nan
    histories = {
        "a": (prices, units, display),
        "fixed": (np.full(WEEKS, 2.5), random.poisson(200, WEEKS)),
        "rising": history(random, replace(PLAIN, intercept=4, slope=-0.5), 0.02),
    }
    return fit(histories), prices, exact


def test_predicts_the_rows_without_units(shop):
    result, prices, exact = shop
    forecasts, blank = jp.forecast(result), [50, 117, 118, 119]
    assert [row[:3] for row in forecasts] == [("a", t + 1, prices[t]) for t in blank]
    assert_allclose([row.units for row in forecasts], exact[blank], rtol=0.015)
    assert "Add such rows" in forecasts.skipped["fixed"]
    assert forecasts.to_polars().columns[-3:] == ["median", "low", "high"]
    assert len(forecasts.to_pandas()) == 4


def test_what_if_moves_the_reference_price(shop):
    result, prices, _ = shop
    rows = jp.forecast(result, prices={"a": [2.2, 3.0]}, periods=3).rows
    path = np.append(prices[:117], [2.2, 3.0, 3.0])
    exact = SYMMETRIC.units(path, 0.4 * (np.arange(WEEKS) % 7 == 6))[117:]
    assert [row[1:3] for row in rows] == [(118, 2.2), (119, 3.0), (120, 3.0)]
    assert_allclose([row.units for row in rows], exact, rtol=0.015)
    assert "only seen at prices" in jp.forecast(result, prices=9.0).warnings["a"][0]


def test_products_without_advice_are_forecast_where_that_makes_sense(shop):
    same, other = (jp.forecast(shop[0], prices=price, periods=1) for price in (2.5, 3.0))
    assert same.rows[1].units == pytest.approx(200, rel=0.03)
    assert "never moved" in other.skipped["fixed"]
    assert other.rows[-1].units == pytest.approx(np.exp(5.5), rel=0.03)
    assert "does not clearly fall" in other.warnings["rising"][0]


@pytest.mark.parametrize(
    "options",
    [
        {"prices": 0},
        {"prices": [2, np.nan]},
        {"prices": "cheap"},
        {"prices": []},
        {"prices": {"unknown": 2.0}},
        {"periods": 0},
        {"pool": False},
    ],
)
def test_bad_requests(shop, options):
    with pytest.raises(InputError):
        jp.forecast(shop[0], **options)


def test_intervals_cover_and_means_are_unbiased():
    random, histories, actual = np.random.default_rng(1), {}, []
    for number in range(96):
        prices = promotions(random)
        shocks = random.normal(0, 0.4, WEEKS) + autoregression(random, 0.8, 0.25)
        units = SYMMETRIC.units(prices, shocks)
        actual += list(units[-13:])
        units[-13:] = np.nan
        histories[f"{number:02}"] = prices, units
    table = jp.forecast(sales(histories)).to_polars()
    actual = np.array(actual)
    covered = (table["low"].to_numpy() <= actual) & (actual <= table["high"].to_numpy())
    assert 0.87 < covered.mean() < 0.93
    assert np.mean(actual / table["units"].to_numpy()) == pytest.approx(1, abs=0.05)
    assert np.mean(actual < table["median"].to_numpy()) == pytest.approx(0.5, abs=0.05)


def test_an_unknown_covariate_widens_the_interval(shop):
    rows = jp.forecast(shop[0], prices={"a": 3.0}, periods=4).rows
    known, unknown = (np.log(row.interval[1] / row.interval[0]) for row in rows[2:])
    assert known < 0.06 and unknown > 0.3


@pytest.mark.parametrize(
    ("times", "period", "later"),
    [
        ((10, 12), "2 weeks", [14, 16]),
        (("2024-12-16", "2024-12-23"), "week", ["2024-12-30", "2025-01-06"]),
        (("2023-12-31", "2024-01-31"), "month", ["2024-02-29", "2024-03-31"]),
        (("2024-04-01", "2024-07-01"), "3 months", ["2024-10-01", "2025-01-01"]),
    ],
)
def test_coming_periods_continue_the_calendar(times, period, later):
    assert later_times(times, period, 4) == [*times, *later]


def test_beats_the_regression_on_real_sales(real_data):
    backtests = [product.backtest for product in jp.calibrate(real_data / "tuna.csv")]
    assert sum(b.error for b in backtests) < 0.9 * sum(b.baseline_error for b in backtests)
