import equinox as eqx
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxprice as jp
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, PATHS, Affine, Drifting, run_market

SPREAD = np.array([1.0, 0.5])


@pytest.fixture(scope="module")
def brownian():
    options = {"paths": PATHS, "key": KEY, "save_at": [1.0, 0.25], "track_extremes": True}
    return jp.simulate(
        Drifting(np.diag(SPREAD), np.zeros(2)), Affine(0.0), 0.0, 1.0, 0.01, **options
    )


def test_fan_matches_the_normal_quantiles(brownian):
    fan = jp.quantile_fan(brownian, "state", levels=(0.9, 0.1, 0.5))
    exact = stats.norm.ppf([0.1, 0.5, 0.9])[:, None, None] * np.outer([1.0, 0.5], SPREAD)
    np.testing.assert_allclose(fan.quantiles, exact, atol=0.04)
    profit = jp.quantile_fan(brownian, "profit", levels=(0.9, 0.1, 0.5))
    np.testing.assert_allclose(profit.mean, np.outer([0.495, 0.03], SPREAD**2), rtol=0.04)


def test_crossing_matches_the_reflection_principle(brownian):
    up = jp.crossing_probability(brownian, "state", above=0.6, confidence=0.999)
    down = jp.crossing_probability(brownian, "state", below=-0.6, confidence=0.999)
    # Watching at steps acts like a barrier further away (Broadie, Glasserman and Kou, 1997).
    exact = 2 * stats.norm.sf((0.6 / SPREAD + 0.5826 * 0.1) / np.sqrt([[1.0], [0.25]]))
    for crossing in (up, down):
        low, high = crossing.by_time_interval
        assert np.all((low < exact) & (exact < high))
        np.testing.assert_array_equal(crossing.probability, crossing.by_time[0])
    count = round(float(up.probability[0]) * PATHS)
    wilson = stats.binomtest(count, PATHS).proportion_ci(0.999, "wilson")
    np.testing.assert_allclose(np.array(up.interval)[:, 0], wilson)
    either = jp.crossing_probability(brownian, "state", above=0.6, below=-0.6, confidence=0.999)
    assert np.all(either.probability > up.probability)
    assert np.all(either.probability <= up.probability + down.probability)


def test_tail_intervals_cover_the_truth():
    risk = jp.tail_risk(np.random.default_rng(0).normal(10, 2, (2000, 500)))
    quantile, shortfall = stats.norm.ppf(0.05, 10, 2), 10 - 2 * stats.norm.pdf(1.644854) / 0.05
    assert np.mean(risk.value_at_risk) == pytest.approx(quantile, abs=0.02)
    assert np.mean(risk.expected_shortfall) == pytest.approx(shortfall, abs=0.02)
    for truth, (low, high) in [
        (quantile, risk.value_at_risk_interval),
        (shortfall, risk.expected_shortfall_interval),
    ]:
        assert 0.86 < np.mean((low < truth) & (truth < high)) < 0.95


def test_plots_show_the_figures(brownian):
    _, (left, middle, right) = plt.subplots(1, 3)
    fan = jp.quantile_fan(brownian, "state", levels=(0.9, 0.1, 0.5))
    median = jp.plot_fan(fan, index=1, ax=left).lines[1]
    np.testing.assert_array_equal(median.get_ydata(), fan.quantiles[1, ::-1, 1])
    risk = jp.tail_risk(brownian)
    lines = jp.plot_tail_risk(risk, index=0, ax=middle).lines
    assert lines[1].get_xdata()[0] == risk.value_at_risk[0]
    crossing = jp.crossing_probability(brownian, "state", above=0.6, confidence=0.999)
    (line,) = jp.plot_crossing(crossing, index=0, ax=right).lines
    np.testing.assert_array_equal(line.get_ydata(), crossing.by_time[::-1, 0])
    with pytest.raises(jp.InputError, match="`index`"):
        jp.plot_fan(fan, ax=left)
    plt.close("all")


def test_measures_that_cannot_be_trusted_are_refused(brownian):
    unwatched = run_market(linear_market(), Affine(1.0), 1.0, 1.0)
    for call, message in [
        (lambda: jp.crossing_probability(unwatched, "price", above=1.0), "track_extremes"),
        (lambda: jp.crossing_probability(brownian, "price"), "Give a threshold"),
        (lambda: jp.quantile_fan(brownian, "prices"), "one of"),
        (lambda: jp.tail_risk(np.zeros(100), level=0.99), "at least 1,000"),
        (lambda: jp.tail_risk(brownian, level=95), "between 0 and 1"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            call()
    with pytest.raises(eqx.EquinoxRuntimeError, match="NaN"):
        jp.tail_risk(np.full((PATHS, 2), np.nan))
