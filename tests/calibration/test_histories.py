"""Histories with zeros, launches, growth, events, inflation and empty shelves."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprice as jp
from jaxprice.calibration import _calibrate, _forecast
from jaxprice.calibration.history._laws import Counts, LogNormal, Seen, choose_law
from jaxprice.calibration.series import _batches
from tests.calibration.helpers import WEEKS, estimates, frame

WEEK = np.arange(WEEKS)
COMING = WEEK >= WEEKS - 6
LOG_LOG = {"form": "constant_elasticity", "reference": "none", "pool": False, "backtest": False}


def product(random, factor=1.0, volume=200, **columns):
    """Demand is volume × factor × (price / 2)^−2.5, and the last six weeks are to be forecast."""
    price = np.where(COMING, 2.0, random.choice([1.6, 1.8, 2.0, 2.2, 2.4], WEEKS))
    mean = volume * factor * (price / 2) ** -2.5
    units = random.poisson(mean * random.lognormal(0, 0.05, WEEKS))
    return {"price": price, "units": np.where(COMING, np.nan, units)} | columns


def calibrate(products, reading=(), **options):
    sales = jp.read_sales(frame(products), covariates="display", **dict(reading))
    return jp.calibrate(sales, **options)


# The factor on demand in every week, and words of the warning.
FACTORS = {
    "launch": (WEEK >= 60, "not yet on sale before 61"),
    "slow launch": (np.clip((WEEK - 56) / 13, 0, 1), "not yet on sale"),
    "withdrawn": (WEEK < 100, "withdrawn: nothing sold after 100"),
    "pause": ((WEEK < 40) | (WEEK > 60), "not on sale from 41 to 61"),
    "season ends": (WEEK % 52 < 13, "out of season"),
    "season starts": ((WEEK - 13) % 52 < 20, "out of season"),
    "growth": (1.015 ** (WEEK - 114), "growing"),
    "decline": (0.985 ** (WEEK - 114), "shrinking"),
    "step up": (np.where(WEEK >= 108, 1, 1 / 3), "taken to last"),
    "step down": (np.where(WEEK >= 100, 1, 2), "taken to last"),
    "slump a year ago": (np.where((WEEK >= 60) & (WEEK < 70), 0.1, 1), ""),
    "peak once": (np.where(WEEK == 64, 3, 1), ""),
    "yearly peak": (np.where(WEEK % 52 == 12, 3, 1), ""),
    "yearly closure": (WEEK % 52 != 12, "each year"),
    "yearly month": (np.where((WEEK - 12) % 52 < 4, 2, 1), ""),
    "yearly two months": (np.where((WEEK - 12) % 52 < 8, 3, 1), ""),
}


@pytest.fixture(scope="module")
def shop():
    random = np.random.default_rng(0)
    products = {name: product(random, factor) for name, (factor, _) in FACTORS.items()}
    holiday = WEEK % 38 == 2
    products["holiday"] = product(random, ~holiday, display=1.0 * holiday)
    rival = 2.99 - 0.01 * (WEEK == 30) - 0.5 * COMING
    products["still covariate"] = product(random, np.where(WEEK == 30, 0.8, 1), display=rival)
    blip = 0.02 * (WEEK == 30) + COMING
    products["blip"] = product(random, np.where(WEEK == 30, 1.3, 1), display=blip)
    products["last spike"] = product(random, np.where(WEEK == 113, 20, 1), volume=5)
    products["lumpy"] = product(random, random.permutation(WEEK % 10 < 3), volume=50)
    products["odd week"] = product(random)
    products["odd week"]["price"][5], products["odd week"]["units"][5] = 6.0, 13
    products["promoted"] = product(random)
    products["promoted"]["price"][100:114] = [*[2.2] * 12, 1.6, 1.6]
    products["stale"] = {name: column[:50] for name, column in product(random).items()}
    for name, cost in {"inflation": 1.2, "inflation, no cost": np.nan}.items():
        level, own = np.exp(0.004 * (WEEK - 113)), product(random)
        products[name] = own | {"price": own["price"] * level, "cost": cost * level}
    fit = calibrate(products, pool=False)
    return fit, jp.forecast(fit)


def coming(forecasts, name):
    return np.array([[row.units, *row.interval] for row in forecasts if row.product == name]).T


@pytest.mark.parametrize("name", FACTORS)
def test_forecasts_follow_what_lasts_and_forget_what_does_not(shop, name):
    fit, forecasts = shop
    factor, words = FACTORS[name]
    assert_allclose(coming(forecasts, name)[0], 200 * factor[COMING], rtol=0.13)
    assert words in " ".join(forecasts.warnings.get(name, ()))
    assert words or name not in forecasts.warnings
    assert fit[name].fitted_units[factor == 0][:20].sum() == 0


def test_a_flagged_holiday_that_never_sold_is_closed(shop):
    assert_allclose(coming(shop[1], "holiday")[0], [200, 200, 0, 200, 200, 200], rtol=0.08)


def test_a_covariate_that_hardly_moved_only_widens_the_interval(shop):
    mean, low, high = coming(shop[1], "still covariate")[:, 0]
    assert mean == pytest.approx(200, rel=0.08) and low < 140 and high > 280


def test_a_blip_in_a_covariate_is_not_carried_to_a_large_move(shop):
    assert coming(shop[1], "blip")[0, 0] == pytest.approx(200, rel=0.08)


def test_a_spike_in_the_last_count_is_not_the_new_level(shop):
    assert coming(shop[1], "last spike")[0, 0] == pytest.approx(5, rel=0.25)


def test_lumpy_sales_have_their_mean_and_an_interval_from_zero(shop):
    mean, low, high = coming(shop[1], "lumpy")[:, 0]
    assert mean == pytest.approx(15, rel=0.25) and low == 0 and 45 < high < 80


def test_what_is_not_on_sale_gets_no_advice(shop):
    fit = shop[0]
    assert "withdrawn" in fit["withdrawn"].reason
    assert "out of season" in fit["season starts"].reason
    assert "last sale was in 50" in fit["stale"].reason
    assert fit["season ends"].reason is fit["launch"].reason is fit["pause"].reason is None


def test_supported_and_regular_prices(shop):
    odd, promoted = shop[0]["odd week"], shop[0]["promoted"]
    assert (odd.price_range, odd.supported_range) == ((1.6, 6.0), (1.6, 2.4))
    assert (promoted.current_price, promoted.regular_price) == (1.6, 2.2)


def test_inflation_is_not_a_change_of_price(shop):
    fit, forecasts = shop
    assert_allclose(fit["inflation"].supported_range, (1.6, 2.4), rtol=1e-6)
    assert "23% a year" in fit["inflation"].warnings[0]
    for name in ("inflation", "inflation, no cost"):
        assert_allclose(coming(forecasts, name)[0], 200, rtol=0.08)
        demand = fit.market(name).demand
        assert demand(1.7, 1.7) / demand(2.3, 2.3) == pytest.approx((2.3 / 1.7) ** 2.5, rel=0.1)


def test_scenarios_carry_growth(shop):
    fit = shop[0]
    index = [own.name for own in fit].index("growth")
    drawn = fit.scenarios([index], draws=64, periods=6, key=jax.random.key(0))
    seen = np.where(drawn.form == 2, np.log(2), 2)
    units = np.exp((drawn.intercept - drawn.slope * seen)[..., None] + drawn.shift).mean(axis=1)[0]
    assert units[-1] / units[0] == pytest.approx(1.015**5, rel=0.015)
    assert units[0] == pytest.approx(200, rel=0.08)


def test_monthly_peaks_and_a_season_of_two_months():
    random, months = np.random.default_rng(9), np.arange(50)
    factors = {
        "December": np.where(months % 12 == 11, 3, 1),
        "one December": np.where(months == 35, 3, 1),
        "two months": months % 12 >= 10,
    }
    tables = []
    for name, factor in factors.items():
        own = {key: column[-50:] for key, column in product(random).items()}
        own["units"] = np.round(own["units"] * factor)
        own["date"] = (np.datetime64("2021-01") + months).astype("datetime64[D]")
        own["display"] = 1.0 * (months % 11 == 3)
        tables.append(pl.DataFrame(own | {"product": name}, nan_to_null=True))
    forecasts = jp.forecast(jp.read_sales(pl.concat(tables), covariates="display"))
    for name, factor in factors.items():
        assert_allclose(coming(forecasts, name)[0], 200 * factor[-6:], rtol=0.15)


def test_closed_weekdays_whether_written_as_zeros_or_left_out():
    random, days = np.random.default_rng(1), np.arange(119)
    price = random.choice([1.8, 2.0, 2.2], 119)
    units = random.poisson(200 * (price / 2) ** -2.5) * (days % 7 != 6)
    table = pl.DataFrame(
        {"date": np.datetime64("2024-01-01") + days, "price": price, "units": units}
    )
    for rows, first in ((table, 0), (table.filter(pl.col("units") > 0), 1)):
        forecasts = jp.forecast(rows, prices=2.0, periods=7)
        assert_allclose(
            [row.units for row in forecasts], np.roll([200] * 6 + [0], first), rtol=0.08
        )
        assert "closed on Sundays" in forecasts.warnings["all"][0]


@pytest.mark.parametrize(("volume", "elasticity"), [(0.7, 0.0), (0.7, 2.5), (2.0, 2.5)])
def test_zeros_without_a_price_do_not_make_changes_cause_sales(volume, elasticity):
    random, products = np.random.default_rng(2), {}
    for number in range(48):
        # Cuts are short, so a cut that is first seen at a sale would seem to have caused it.
        price = np.where((WEEK + number) % 20 < 6, 1.5, 2.0)
        units = random.poisson(volume * (price / 2) ** -elasticity)
        products[f"{number}"] = {"price": np.where(units > 0, price, np.nan), "units": units}
    fit = calibrate(products, **LOG_LOG | {"pool": True})
    assert estimates(fit, "slope")[0].mean() == pytest.approx(elasticity, abs=0.5)
    if elasticity == 0:
        assert sum(own.reason is None for own in fit) <= 2
    means = [row.units for row in jp.forecast(fit, prices=2.0, periods=1)]
    assert np.mean(means) == pytest.approx(volume, rel=0.12)


def test_rare_orders_at_ever_new_prices_get_no_advice():
    random = np.random.default_rng(3)
    sold = random.random(WEEKS) < 0.2
    orders = {"price": np.where(sold, random.uniform(40, 100, WEEKS), np.nan), "units": 30 * sold}
    fit = calibrate({"rare": orders})
    assert "Too few sales" in fit["rare"].reason
    assert jp.forecast(fit, prices=60.0).rows[0].units == pytest.approx(30 * sold.mean(), rel=0.2)


@pytest.mark.parametrize("volume", [6, 200])
@pytest.mark.parametrize("as_share", [False, True])
def test_sales_under_an_empty_shelf_are_a_lower_bound(volume, as_share):
    random, products = np.random.default_rng(4), {}
    for number in range(16):
        own, stock = product(random, volume=volume), np.ceil(1.2 * volume)
        empty = 1 - stock / np.fmax(own["units"], stock) if as_share else own["units"] >= stock
        products[f"{number}"] = own | {"units": np.minimum(own["units"], stock), "gap": 1.0 * empty}
    told, untold = (calibrate(products, own, **LOG_LOG) for own in ({"out_of_stock": "gap"}, {}))
    assert estimates(told, "slope")[0].mean() == pytest.approx(2.5, rel=0.08)
    assert estimates(untold, "slope")[0].mean() < 2
    means = [row.units for row in jp.forecast(told, prices=1.7, periods=1)]
    assert np.mean(means) == pytest.approx(volume * 0.85**-2.5, rel=0.08)


@pytest.mark.parametrize(("volume", "stock"), [(3.5, 3), (60, 43)])
def test_a_short_history_that_mostly_sold_out_does_not_run_away(volume, stock):
    random, products = np.random.default_rng(13), {}
    for number in range(16):
        own = {key: column[-24:] for key, column in product(random, volume=volume).items()}
        gap = 1.0 * (own["units"] >= stock)
        products[f"{number}"] = own | {"units": np.minimum(own["units"], stock), "gap": gap}
    forecasts = jp.forecast(calibrate(products, {"out_of_stock": "gap"}, **LOG_LOG))
    assert all("nearly every period" in reason for reason in forecasts.skipped.values())
    means = np.array([row.units for row in forecasts]) / volume
    assert len(means) >= 30 and means.min() > 1 / 2 and means.max() < 2


def two_stage_least_squares(units, price, instruments, controls):
    first = np.column_stack([np.ones(len(price)), controls, instruments])
    second = np.column_stack([np.log(price), np.ones(len(price)), controls])
    explained = first @ np.linalg.lstsq(first, second)[0]
    coefficients = np.linalg.lstsq(explained, np.log(units))[0]
    variance = np.var(np.log(units) - second @ coefficients) * np.linalg.inv(
        explained.T @ explained
    )
    return -coefficients[0], np.sqrt(variance[0, 0])


def test_instruments_agree_with_two_stage_least_squares():
    random, products, exact = np.random.default_rng(5), {}, []
    for number in range(16):
        shock, fuel = random.normal(0, 0.2, WEEKS), random.normal(0, 1, WEEKS)
        price = 2 * np.exp(0.5 * shock + 0.1 * fuel * (number > 0) + random.normal(0, 0.05, WEEKS))
        units = 500 * price**-2.0 * np.exp(shock)
        products[f"{number:02}"] = {"price": price, "units": units, "fuel": fuel}
        exact.append(two_stage_least_squares(units, price, fuel, WEEK % 11 == 3))
    weak, *strong = calibrate(products, {"instruments": "fuel"}, pool=False, form=LOG_LOG["form"])
    assert "instruments are weak" in weak.warnings[0]
    assert not any("weak" in text for own in strong for text in own.warnings)
    (slope, error), (exact_slope, exact_error) = estimates(strong, "slope"), np.array(exact[1:]).T
    assert np.all(np.abs(slope - exact_slope) < exact_error)
    assert np.mean(error / exact_error) == pytest.approx(1, abs=0.15)
    assert estimates(calibrate(products, **LOG_LOG), "slope")[0].mean() < 1.4


def test_instruments_on_the_fish_market(real_data):
    sales = jp.read_sales(real_data / "fish.csv", instruments="waves_2,waves_3")
    (series,), fit = sales.series, jp.calibrate(sales, backtest=False)
    slope, error = two_stage_least_squares(
        series.units, series.price, series.instruments, series.covariates
    )
    prices = np.exp(np.log(series.price).mean() + np.array([-0.1, 0.1]))
    cheap, dear = (jp.forecast(fit, prices=price, periods=1).rows[0].units for price in prices)
    assert np.log(cheap / dear) / 0.2 == pytest.approx(slope, abs=error)


def test_slow_sellers_learn_a_covariate_from_each_other():
    random, display = np.random.default_rng(6), 1.0 * (WEEK % 19 == 0)
    products = {f"{n}": product(random, 1 + display, 1.5, display=display) for n in range(48)}
    errors = {}
    for pool in (True, False):
        rows = jp.forecast(calibrate(products, pool=pool, backtest=False)).rows
        units = np.reshape([row.units for row in rows], (48, 6))
        errors[pool] = np.abs(np.log(units[:, 0] / units[:, 1] / 2)).mean()
    assert errors[True] < 0.5 * errors[False]


def test_a_product_s_stores_learn_its_own_effect_from_each_other():
    random, display = np.random.default_rng(12), 1.0 * (WEEK % 19 == 0)
    lifts = np.repeat([1.0, 3.0, 0.5, 2.0], 8)
    shelves = [product(random, lift**display, 1.5, display=display) for lift in lifts]
    errors = []
    for products in (np.arange(32) // 8, np.arange(32)):
        named = {f"{n:02}": own | {"item": f"{products[n]}"} for n, own in enumerate(shelves)}
        table = frame(named).rename({"product": "store"})
        sales = jp.read_sales(table, product="store,item", covariates="display", category="none")
        units = np.reshape([row.units for row in jp.forecast(sales)], (32, 6))
        errors.append(np.abs(np.log(units[:, 0] / units[:, 1] / lifts)).mean())
    assert errors[0] < 0.7 * errors[1]


def test_slow_sellers_learn_from_each_other_that_levels_move():
    random = np.random.default_rng(10)
    levels = np.exp(np.cumsum(random.normal(0, 0.09, (64, WEEKS)), axis=1))[:, -36:]
    products = {
        f"{n:02}": {k: v[-36:] for k, v in product(random, np.resize(own, 144)[-WEEKS:], 6).items()}
        for n, own in enumerate(levels / levels.mean(axis=1, keepdims=True))
    }
    priors = {}
    for name, own in {
        "moving": products,
        "still": {n: product(random, 1, 6) for n in products},
    }.items():
        drifts = calibrate(own, backtest=False)._fitted[0][0].design.drift_prior.drifts
        priors[name] = np.average(drifts[:, 2], weights=drifts[:, 3])
    assert priors["moving"] > 0.5 and priors["still"] < 0.15


def test_a_very_steep_response_is_not_carried_below_the_prices_tried():
    random = np.random.default_rng(11)
    price = random.permutation(np.linspace(1.9, 2.1, WEEKS))
    fit = calibrate(
        {"a": {"price": price, "units": random.poisson(50 * (price / 2) ** -18)}}, **LOG_LOG
    )
    tried, beyond = (jp.forecast(fit, prices=own, periods=1).rows[0] for own in (1.9, 1.7))
    assert beyond.units / tried.units == pytest.approx((1.9 / 1.7) ** 6, rel=0.05)
    assert beyond.interval[1] > 2.5 * beyond.units


def test_a_forecast_beyond_all_history_is_withheld(shop):
    forecasts = jp.forecast(shop[0], prices={"peak once": 0.02, "launch": 1.5}, periods=1)
    assert "withheld" in forecasts.skipped["peak once"] and len(forecasts) == 1


@pytest.mark.parametrize(
    ("module", "step"),
    [
        (_calibrate, "make_history"),
        (_calibrate, "make_design"),
        (_calibrate, "smearing"),
        (_calibrate, "summarise"),
        (_forecast, "predict_coming"),
    ],
)
def test_one_failure_spares_the_other_products(monkeypatch, module, step):
    original, calls = getattr(module, step), []

    def fails_once(*arguments):
        calls.append(step)
        return original(*arguments) if len(calls) > 1 else [][0]

    monkeypatch.setattr(module, step, fails_once)
    random = np.random.default_rng(7)
    forecasts = jp.forecast(calibrate({name: product(random) for name in "ab"}, backtest=False))
    assert "IndexError" in forecasts.skipped["a"]
    assert {row.product for row in forecasts} == {"b"}


@pytest.mark.parametrize("step", ["_observations", "_restored"])
@pytest.mark.parametrize("names", ["abc", "a"])
def test_a_failure_around_the_device_spares_the_other_products(monkeypatch, step, names):
    def fails_with_a(design, *arguments):
        return [][0] if design.series.name == "a" else original(design, *arguments)

    original, random = getattr(_batches, step), np.random.default_rng(7)
    products = {name: product(random) for name in names}
    sound = calibrate(products, pool=False)
    monkeypatch.setattr(_batches, step, fails_with_a)
    fit = calibrate(products, pool=False)
    assert "IndexError" in fit["a"].reason
    assert all(fit[name].parameters == sound[name].parameters for name in names[1:])


@pytest.mark.parametrize("step", ["share_controls", "replay"])
def test_a_failure_in_a_shared_step_is_traced_to_its_product(monkeypatch, step):
    original = getattr(_calibrate, step)

    def fails_with_c(designs, *arguments):
        return (
            [][0] if "c" in [own.series.name for own in designs] else original(designs, *arguments)
        )

    monkeypatch.setattr(_calibrate, step, fails_with_c)
    random = np.random.default_rng(7)
    fit = calibrate({name: product(random) for name in "abcde"})
    assert [own.name for own in fit if own.reason] == ["c"] and "IndexError" in fit["c"].reason


@pytest.mark.parametrize("step", [1, 12, 0.1, 0.25])
def test_the_counting_step_is_found_on_any_scale(step):
    law = choose_law(step * np.random.default_rng(8).poisson(3, 100).astype(float))
    assert isinstance(law, Counts) and law.step == pytest.approx(step)
    assert isinstance(choose_law(np.full(100, 5.0 * step)), LogNormal)


def test_working_observations_have_the_score_of_the_exact_likelihood():
    def counts(log_mean):
        law = stats.nbinom(5, 5 / (5 + np.exp(log_mean)))
        return np.array([law.logpmf(4), law.logsf(3), law.logpmf(4) - law.logsf(0)])

    def logs(log_mean):
        law = stats.norm(log_mean, 0.3)
        return np.array([law.logpdf(np.log(4)), law.logsf(np.log(4)), law.logpdf(np.log(4))])

    seen = Seen(np.full(3, 4.0), np.ones(3), np.arange(3) == 1, np.arange(3) == 2)
    for law, exact in ((Counts(1.0, 0.2, 0.0), counts), (LogNormal(0.09, 0.5), logs)):
        response, variance, credit = law.working(seen, np.full(3, 1.1))
        score = (exact(1.1 + 1e-5) - exact(1.1 - 1e-5)) / 2e-5
        assert_allclose(credit * (response - 1.1) / variance, score, rtol=0.01)
