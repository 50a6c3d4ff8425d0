"""What users do with a fit: refusals, tables, markets, scenarios, backtests and devices."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxprice as jp
from jaxprice._errors import InputError
from jaxprice.calibration.series._batches import padded_shapes
from tests.calibration.helpers import (
    PLAIN,
    SYMMETRIC,
    WEEKS,
    Truth,
    fit,
    history,
    promotions,
    sales,
)

TRUTHS = {
    "<b>a</b>": Truth("linear", 2500, 400, 150, 500, 0.6),
    "b": SYMMETRIC,
    "c": Truth("constant_elasticity", 9, 2.0, 2.5, 0.5, 0.5),
}


@pytest.fixture(scope="module")
def histories():
    random = np.random.default_rng(0)
    return {name: history(random, truth, 0.02) for name, truth in TRUTHS.items()}


@pytest.fixture(scope="module")
def result(histories):
    return jp.calibrate(sales(histories))


def test_each_refusal_names_its_cause_and_spares_the_rest():
    random = np.random.default_rng(1)
    prices = promotions(random)
    cases = {
        "never moved": (np.full(WEEKS, 2.5), random.poisson(50, WEEKS)),
        "too short: 3": history(random, PLAIN, weeks=3),
        "too short: 9": history(random, PLAIN, weeks=9),
        "Nothing was sold": (prices, np.zeros(WEEKS)),
        "rises with price": history(random, replace(PLAIN, intercept=4, slope=-0.5)),
        "not clearly fall": (prices, np.full(WEEKS, 7.0)),
    }
    result = fit(cases | {"good": history(random, PLAIN)}, pool=True, backtest=True)
    assert result["good"].reason is None
    for cause in cases:
        assert cause in result[cause].reason
        with pytest.raises(InputError, match=cause):
            result.market(cause)
    assert result.to_polars()["reason"].null_count() == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_series_give_finite_results_or_a_reason():
    random = np.random.default_rng(3)
    prices, units = history(random, PLAIN)
    week = np.arange(WEEKS)
    cases = {
        "one sale": (prices, 1.0 * (week == 60)),
        "sold only lately": (prices, units * (week > 110)),
        "discontinued": (prices, units * (week < 50)),
        "lumpy": (prices, 1e4 * (random.random(WEEKS) < 0.2)),
        "one change": (np.where(week < 118, 3.0, 2.0), units),
        "six periods": (prices[:6], units[:6]),
        "sparse": (prices, np.where(week % 9 == 0, units, np.nan)),
        "huge slip": (prices, units * np.where(week == 30, 1e9, 1)),
        "growing": (prices, units * 1.15**week),
        "covariate is the price": (prices, units, prices),
        "scaled": (prices * 1e5, units * 1e-7),
        "unscaled": (prices, units),
    }
    result = fit(cases, pool=True, backtest=True)
    forecasts = jp.forecast(result, periods=3)
    assert len(forecasts) == 3 * len(cases)
    assert np.isfinite([[row.units, row.median, *row.interval] for row in forecasts]).all()
    for product in result:
        assert np.isfinite(list(product.parameters.values())).all(), product.name
        assert np.isfinite(product.fitted_units).all(), product.name
    slope = result["unscaled"].parameters["slope"].estimate
    assert result["scaled"].parameters["slope"].estimate == pytest.approx(slope / 1e5, rel=1e-4)
    assert result["huge slip"].parameters["slope"].estimate == pytest.approx(slope, rel=0.03)
    assert result["one sale"].reason is not None
    assert "cannot be told" in result["covariate is the price"].warnings[0]


def test_sales_capped_by_stock_are_pointed_out():
    prices, units = history(np.random.default_rng(4), PLAIN)
    result = fit(
        {"capped": (prices, np.minimum(units, 700).round()), "free": (prices, units.round())}
    )
    assert "stop at exactly 700" in result["capped"].warnings[0]
    assert result["free"].warnings == ()


def test_a_file_with_nothing_to_fit():
    result = fit({"a": history(np.random.default_rng(0), PLAIN, weeks=4)})
    assert "too short" in result["a"].reason and result["a"].form is None
    assert "too short" in jp.forecast(result, prices=3).skipped["a"]


def test_options_narrow_the_candidates(histories):
    narrow = fit(histories, form=["linear", "exponential"], reference="symmetric", pool=True)
    for product in narrow:
        kept = [product.probabilities[form, "symmetric"] for form in ("linear", "exponential")]
        assert sum(kept) == pytest.approx(1) and product.reference_effect == "symmetric"
    with pytest.raises(InputError, match="'constant_elasticity'"):
        fit(histories, form="loglog")


def test_lookup_and_tables(result):
    with pytest.raises(InputError, match="nearest names"):
        result["bb"]
    assert "b" in result and len(result) == 3
    frame = result.to_pandas().set_index("product")
    assert frame.loc["b", "loss"] == result["b"].parameters["reference_effect"].estimate
    assert result.to_polars()["form"].to_list() == [truth.form for truth in TRUTHS.values()]
    assert "&lt;b&gt;a" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert [bool(product.warnings) for product in result] == [False, False, True]


def test_market_has_the_true_demand(result, histories):
    for name, truth in TRUTHS.items():
        market, prices = result.market(name, discount_rate=0.2), histories[name][0]
        exact = truth.units(np.array([2.4, 3.1]), references=np.full(2, 2.8))
        assert_allclose(market.demand(np.array([2.4, 3.1]), 2.8), exact, rtol=0.03)
        assert_allclose(market.price_bounds, [prices.min(), prices.max()])
        assert_allclose([market.discount_rate, market.cost], [0.2 / 52.18, 1.5], rtol=1e-2)


def test_scenarios_agree_with_the_estimates_and_the_forecast(result):
    drawn = result.scenarios([0, 1, 2], draws=512, periods=4, key=jax.random.key(0))
    plan = np.array([2.3, 3.2, 3.2, 2.6])
    forecast = np.reshape([row.units for row in jp.forecast(result, prices=plan)], (3, 4))
    for index, product in enumerate(result):
        for name in ("intercept", "slope", "adaptation"):
            estimate, error = product.parameters[name]
            assert getattr(drawn, name)[index].mean() == pytest.approx(estimate, abs=0.2 * error)
            assert getattr(drawn, name)[index].std() == pytest.approx(error, rel=0.2)
        units = []
        for draw in range(512):
            own = type(drawn)(*(field[index, draw] for field in drawn))
            truth = Truth(product.form, own.intercept + own.shift, *own[2:6])
            units.append(truth.units(plan, references=truth.references(plan, own.reference_price)))
        assert_allclose(np.mean(units, axis=0), forecast[index], rtol=2e-3)


def test_draws_depend_on_the_key_and_not_on_the_chunk(result):
    draw = lambda indices, key: result.scenarios(indices, draws=7, periods=2, key=key).slope[-1]
    assert_array_equal(draw([0, 2], jax.random.key(1)), draw([2], jax.random.PRNGKey(1)))
    assert np.any(draw([2], jax.random.key(1)) != draw([2], jax.random.key(2)))


def test_backtest_baseline_is_a_rolling_regression(result, histories):
    prices, units = histories["b"]
    columns = np.column_stack([prices**0, np.log(prices), np.arange(WEEKS) % 11 == 3])
    backtest = result["b"].backtest
    assert_array_equal(backtest.periods, np.arange(WEEKS - 13, WEEKS))
    exact = [
        columns[t] @ sm.OLS(np.log(units[:t]), columns[:t]).fit().params for t in range(107, 120)
    ]
    assert_allclose(np.log(backtest.baseline), exact, rtol=1e-7)
    assert backtest.baseline_error == pytest.approx(np.abs(exact - np.log(units[107:])).mean())
    assert backtest.error < 0.03 < backtest.baseline_error


def test_backtest_never_sees_the_period_that_it_predicts():
    random = np.random.default_rng(2)
    histories = {(f"{n}", "juice"): history(random, SYMMETRIC) for n in range(4)}
    later = np.where(np.arange(WEEKS) >= WEEKS - 13, 3.0, 1.0)
    changed = {name: (prices, units * later) for name, (prices, units) in histories.items()}
    before, after = (jp.calibrate(sales(data)) for data in (histories, changed))
    for one, other in zip(before, after, strict=True):
        assert one.backtest.predicted[0] == other.backtest.predicted[0]
        assert one.backtest.predicted[-1] < other.backtest.predicted[-1]


def test_progress_is_reported(histories):
    calls = []
    jp.calibrate(sales(histories), progress=lambda *call: calls.append(call))
    assert calls == [(3, 6), (6, 6)]


def test_a_large_catalogue_takes_its_steps_in_another_order_to_the_same_end(histories, monkeypatch):
    small = jp.calibrate(sales(histories))
    monkeypatch.setattr("jaxprice.calibration._calibrate._LARGE_CATALOGUE", 0)
    assert jp.calibrate(sales(histories)).to_polars().equals(small.to_polars())


def test_one_long_series_does_not_pad_a_catalogue():
    assert padded_shapes([120] * 2000 + [3000], None) == [(128, 16)] * 2000 + [(3072, 1)]
