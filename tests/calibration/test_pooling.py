from dataclasses import replace

import numpy as np
import pytest

from tests.calibration.helpers import PLAIN, SYMMETRIC, Truth, estimates, fit, history, promotions

NARROW = {"form": "exponential"}


def errors(histories, slopes, **options):
    """Mean absolute errors of the slope, with pooling and without."""
    results = (fit(histories, pool=pool, **options) for pool in (True, False))
    return [np.abs(estimates(result, "slope")[0] - slopes).mean() for result in results]


@pytest.mark.parametrize("by", ["store", "product"])
def test_short_related_series_borrow_strength(by):
    random = np.random.default_rng(0)
    names = [(f"{n:02}", "juice") if by == "store" else f"{n:02}" for n in range(32)]
    histories = {name: history(random, SYMMETRIC, 0.2, weeks=30) for name in names}
    pooled, alone = errors(histories, 0.8, **NARROW)
    assert pooled < alone / 2


def test_unrelated_products_are_not_harmed():
    random = np.random.default_rng(1)
    slopes = random.uniform(0.3, 2.0, 48)
    histories = {}
    for number, slope in enumerate(slopes):
        effect = random.uniform(0.3, 1.2) * (number % 2)
        truth = Truth("exponential", 11, slope, effect, effect, random.uniform(0.15, 1.5))
        histories[f"{number:02}"] = history(random, truth, 0.15, weeks=60)
    pooled, alone = errors(histories, slopes, **NARROW)
    assert pooled < 1.05 * alone


def test_a_store_that_differs_overrules_its_peers():
    random = np.random.default_rng(2)
    histories = {(f"{n:02}", "juice"): history(random, SYMMETRIC) for n in range(14)}
    histories["odd", "juice"] = history(random, replace(PLAIN, intercept=12, slope=2.0))
    histories["rising", "juice"] = history(random, replace(PLAIN, intercept=4, slope=-0.5))
    result = fit(histories, pool=True)
    odd = result["odd / juice"]
    assert odd.reference_effect == "none" and odd.pooled < 0.5
    assert odd.parameters["slope"].estimate == pytest.approx(2.0, rel=0.05)
    assert "rises with price" in result["rising / juice"].reason
    assert result["00 / juice"].pooled > 0.95


def test_stores_that_share_prices_and_shocks_count_as_one():
    random = np.random.default_rng(3)
    prices, shocks = promotions(random, 40), random.normal(0, 0.2, 40)
    copies = {
        (f"{n:02}", "juice"): (prices, PLAIN.units(prices, shocks + random.normal(0, 0.02, 40)))
        for n in range(16)
    }
    pooled, alone = (
        estimates(fit(copies, pool=pool, reference="none", **NARROW), "slope")[1].mean()
        for pool in (True, False)
    )
    assert pooled == pytest.approx(alone, rel=0.05)
