"""Simulate, estimate, recover."""

from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.calibration.helpers import (
    PLAIN,
    SYMMETRIC,
    WEEKS,
    Truth,
    autoregression,
    estimates,
    fit,
    history,
    promotions,
    sales,
)

# Adaptations far from every start of the search, and from each other.
TRUTHS = {
    "linear none": Truth("linear", 2500, 450),
    "linear symmetric": Truth("linear", 2500, 400, 300, 300, 0.07),
    "linear gain_loss": Truth("linear", 2500, 400, 150, 500, 1.2),
    "exponential none": Truth("exponential", 12, 2.5),
    "exponential symmetric": Truth("exponential", 8, 0.6, 0.9, 0.9, 2.2),
    "exponential gain_loss": Truth("exponential", 8, 0.6, 1.2, 0.3, 0.25),
    "constant_elasticity none": Truth("constant_elasticity", 9, 1.4),
    "constant_elasticity symmetric": Truth("constant_elasticity", 9, 3.0, 2.0, 2.0, 0.5),
    "constant_elasticity gain_loss": Truth("constant_elasticity", 9, 2.0, 1.0, 3.0, 0.1),
}


def quiet_histories(noise):
    random = np.random.default_rng(1)
    return {name: history(random, truth, noise) for name, truth in TRUTHS.items()}


@pytest.mark.parametrize("noise", [0.004, 0.0])
def test_recovers_form_kind_and_parameters(noise):
    histories = quiet_histories(noise)
    for product in fit(histories, pool=True):
        truth = TRUTHS[product.name]
        assert f"{product.form} {product.reference_effect}" == product.name
        for name, (estimate, error) in product.parameters.items():
            value = truth.gain if name == "reference_effect" else getattr(truth, name, 0.0)
            assert estimate == pytest.approx(value, rel=0.05), (product.name, name)
            assert abs(estimate - value) <= 4 * error + 1e-3 * value, (product.name, name)
        if truth.gain:
            references = truth.references(histories[product.name][0])
            assert product.reference_price == pytest.approx(references[-1], rel=0.005)
            assert_allclose(product.reference_history, references[:-1], rtol=0.02)


def test_float32_agrees_with_float64():
    data = sales(quiet_histories(0.03) | {"exact": history(np.random.default_rng(0), PLAIN, 0)})
    double = jp.calibrate(data)
    with jax.enable_x64(False):
        single = jp.calibrate(data)
    assert [p.reference_effect for p in single] == [p.reference_effect for p in double]
    assert_allclose(estimates(single, "slope")[0], estimates(double, "slope")[0], rtol=0.01)


@pytest.mark.parametrize("persistence", [0.0, 0.8])
def test_standard_errors_cover_and_effects_are_neither_invented_nor_missed(persistence):
    random = np.random.default_rng(2)
    histories = {}
    for number in range(160):
        prices, truth = promotions(random), (PLAIN, SYMMETRIC)[number % 2]
        histories[f"{number:03}"] = (
            prices,
            truth.units(prices, autoregression(random, persistence, 0.12)),
        )
    result = fit(histories, form="exponential")
    slope, error = estimates(result, "slope")
    assert 0.84 <= np.mean(np.abs(slope - 0.8) < 1.645 * error) <= 0.96
    found = np.array([product.reference_effect != "none" for product in result])
    assert found[0::2].mean() <= 0.05 and found[1::2].mean() >= 0.95
    assert sum(p.parameters.get("volatility", [0])[0] > 0 for p in result) <= 4


def test_a_steady_history_gets_the_maximum_of_the_public_likelihood():
    prices, units = history(np.random.default_rng(10), SYMMETRIC, 0.03)
    result = fit({"a": (prices, units)}, form="exponential", reference="symmetric")
    noise, names = jp.LogNormalNoise(0.03), ["slope", "reference_effect", "adaptation"]
    best = jp.maximise_likelihood(
        lambda market: jp.log_likelihood(market, prices, units, noise=noise, reference=prices[0]),
        start=result.market("a"),
        free=["intercept", *names],
    )
    for name in names:
        exact, (estimate, error) = best.parameters[name], result["a"].parameters[name]
        assert abs(estimate - exact.estimate) < exact.standard_error
        # The catalogue also allows for drift, a season and an unknown first reference price.
        assert 0.9 < error / exact.standard_error < 1.6


def test_a_wrong_shape_is_not_taken_for_a_reference_effect():
    random = np.random.default_rng(3)
    curved = Truth("constant_elasticity", 10, 3.5)
    histories = {f"{number}": history(random, curved) for number in range(16)}
    assert sum(p.reference_effect != "none" for p in fit(histories)) <= 1
    assert sum(p.reference_effect != "none" for p in fit(histories, form="linear")) >= 5


def spoiled(random, kind):
    prices, weeks = promotions(random), np.arange(WEEKS)
    shocks, display = random.normal(0, 0.05, WEEKS), 1.0 * (weeks % 11 == 3)
    if kind == "drift":
        shocks += np.cumsum(random.normal(0.004, 0.02, WEEKS))
    if kind == "season":
        wave = np.sin(2 * np.pi * weeks / 52.18)
        prices, shocks = prices * (1 + 0.1 * wave), shocks + 0.4 * wave
    if kind == "covariate":
        display = 1.0 * ((prices < 2.6) & (random.random(WEEKS) < 0.7))
        shocks += 0.5 * display
    references = SYMMETRIC.references(prices, 4.0 if kind == "start" else None)
    units = SYMMETRIC.units(prices, shocks, references)
    if kind == "outliers":
        units[[7, 50, 51, 90]] *= [20, 0.05, 8, 30]
    if kind == "stock-outs":
        units[random.choice(WEEKS, 15, replace=False)] = 0
    if kind == "gaps":
        units[30:55], units[::9] = np.nan, np.nan
    if kind == "typing slip":
        prices[60] *= 100
    return prices, units, display


@pytest.mark.parametrize(
    "kind",
    ["drift", "season", "covariate", "start", "outliers", "stock-outs", "gaps", "typing slip"],
)
def test_messy_histories(kind):
    random = np.random.default_rng(4)
    result = fit({f"{number}": spoiled(random, kind) for number in range(16)})
    assert sum(product.form == "exponential" for product in result) >= 14
    result = [p for p in result if (p.form, p.reference_effect) == ("exponential", "symmetric")]
    for name, value in {"slope": 0.8, "reference_effect": 0.7, "adaptation": 0.4}.items():
        assert estimates(result, name)[0].mean() == pytest.approx(value, rel=0.1)
    first = result[0]
    if kind == "start":
        assert first.reference_history[0] == pytest.approx(4.0, rel=0.05)
    if kind == "outliers":
        assert first.outliers == (7, 50, 51, 90)
    if kind == "stock-outs":
        assert "15 periods with no sales" in first.warnings[0]
    if kind == "typing slip":
        assert "typing slip" in first.warnings[0] and first.price_range[1] < 5


def test_an_absent_period_holds_the_last_price():
    prices, _ = history(np.random.default_rng(5), SYMMETRIC)
    prices[40:46] = prices[39] = 2.0
    units = SYMMETRIC.units(prices)
    references = SYMMETRIC.references(prices)
    prices[40:46] = units[40:46] = np.nan
    assert_allclose(fit({"a": (prices, units)})["a"].reference_history, references[:-1], rtol=0.005)


def test_zero_sales_are_observations():
    random = np.random.default_rng(6)
    slow = replace(PLAIN, intercept=3.0, slope=1.0)
    histories = {}
    for number in range(48):
        prices = promotions(random)
        histories[f"{number}"] = prices, random.poisson(slow.units(prices))
    assert np.mean([units == 0 for _, units in histories.values()]) > 0.25
    result = fit(histories, form="exponential", reference="none")
    assert estimates(result, "slope")[0].mean() == pytest.approx(1.0, rel=0.12)
    expected = np.mean([row.units for row in jp.forecast(result, prices=2.8, periods=1)])
    assert expected == pytest.approx(np.exp(0.2), rel=0.08)


def test_reference_noise_is_reported_only_where_the_data_support_it():
    random, weeks, histories = np.random.default_rng(7), 1000, {}
    volatilities = {"calm": 0.0, "drifting": 0.0} | {f"noisy {n}": 0.08 for n in range(6)}
    for name, volatility in volatilities.items():
        prices, references = promotions(random, weeks), [3.0]
        kept = np.exp(-0.4)
        for price in prices:
            variance = (1 - kept) * (kept * references[-1] + (1 - kept) * price / 2) / 0.4
            shock = volatility * np.sqrt(variance) * random.normal()
            references.append(price + kept * (references[-1] - price) + shock)
        shocks = autoregression(random, 0.93 * (name == "drifting"), 0.05, weeks)
        histories[name] = prices, SYMMETRIC.units(prices, shocks, np.array(references))
    result = fit(histories)
    calm, drifting, *noisy = estimates(result, "volatility")[0]
    assert calm == drifting == 0
    # Even twenty years identify it only weakly, so some of the noisy series stay at 0.
    reported = [value for value in noisy if value > 0]
    assert len(reported) >= 3
    assert_allclose(reported, 0.08, rtol=0.2)


def test_daily_sales_have_a_weekly_pattern():
    random = np.random.default_rng(8)
    days = np.datetime64("2024-01-01") + np.arange(119)
    weekend = np.arange(119) % 7 >= 5
    prices = promotions(random, 119) * (1 + 0.1 * weekend)
    units = PLAIN.units(prices, 0.6 * weekend + random.normal(0, 0.03, 119))
    result = jp.calibrate(pl.DataFrame({"date": days, "price": prices, "units": units}))
    assert result.products[0].parameters["slope"].estimate == pytest.approx(0.8, rel=0.05)
    rows = jp.forecast(result, prices=3.0, periods=7).rows
    assert [rows[0].time, rows[-1].time] == ["2024-04-29", "2024-05-05"]
    exact = PLAIN.units(np.full(7, 3.0), 0.6 * weekend[:7])
    assert_allclose([row.units for row in rows], exact, rtol=0.04)


def test_rival_prices_in_the_same_store_remove_their_bias():
    random, histories = np.random.default_rng(9), {}
    for store in ("north", "south"):
        shelf = [promotions(random) for _ in range(6)]
        shelf[0] = np.round(np.sqrt(shelf[0] * shelf[1]), 2)
        for number, prices in enumerate(shelf):
            pull = 1.0 * np.log(shelf[1] / 3) * (number == 0)
            units = PLAIN.units(prices, pull + random.normal(0, 0.03, WEEKS))
            histories[store, f"item {number}"] = prices, units
    for rivals, slope in ((True, 0.8), (False, 0.45)):
        result = fit(histories, rival_prices=rivals, form="exponential", reference="none")
        for store in ("north", "south"):
            assert result[f"{store} / item 0"].parameters["slope"][0] == pytest.approx(
                slope, abs=0.1
            )
