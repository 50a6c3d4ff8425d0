"""A small simulated shop whose true demand is known."""

from typing import NamedTuple

import numpy as np

from ..calibration._scenarios import Scenarios
from ._advice import Advice
from ._case import DRAWS, Case, make_case
from ._planner import decide

WEEKS = 104


class TrueProduct(NamedTuple):
    """`form` is as in `Scenarios`. `swing` is how far the shop has moved the price, as a share."""

    form: int
    intercept: float
    slope: float
    gain: float
    loss: float
    adaptation: float
    noise: float
    cost: float
    usual_price: float
    swing: float


SHOP = {
    "Coffee beans": TrueProduct(0, 420, 24, 22, 22, 0.5, 10, 6.0, 10.4, 0.22),
    "Green tea": TrueProduct(1, 6.9, 0.62, 0, 0, 1.0, 0.07, 1.7, 3.9, 0.25),
    "Honey": TrueProduct(1, 7.0, 0.4, 0.1, 0.55, 0.4, 0.06, 4.0, 5.9, 0.22),
    "Olive oil": TrueProduct(2, 10.2, 2.6, 2.2, 2.2, 0.8, 0.08, 5.2, 8.0, 0.25),
    "Sea salt": TrueProduct(1, 5.0, 0.9, 0, 0, 1.0, 0.08, 0.8, 1.9, 0.0),
}


class Verdict(NamedTuple):
    """The truly best next price, and the advised plan's share of the best profit."""

    best_price: float
    profit_share: float


def simulated_shop(seed: int) -> dict[str, list]:
    """Two years of weekly sales, by column."""
    random = np.random.default_rng(seed)
    rows = []
    for name, truth in SHOP.items():
        # Each price is held for one to four weeks. The last one is the usual price.
        changes = np.repeat(random.uniform(-1, 1, WEEKS), random.integers(1, 5, WEEKS))[:WEEKS]
        changes[-2:] = 0
        prices = np.round(truth.usual_price * (1 + truth.swing * changes), 2)
        scale = np.log if truth.form == 2 else np.asarray
        gap = scale(prices) - scale(_references(truth, prices)[:-1])
        index = truth.intercept - truth.slope * scale(prices)
        index -= np.where(gap < 0, truth.gain, truth.loss) * gap
        surprise = truth.noise * random.standard_normal(WEEKS)
        units = np.exp(index + surprise - truth.noise**2 / 2) if truth.form else index + surprise
        sold = np.maximum(np.round(units), 0).astype(int).tolist()
        rows += zip(
            range(1, WEEKS + 1),
            [name] * WEEKS,
            prices.tolist(),
            sold,
            [truth.cost] * WEEKS,
            strict=True,
        )
    headers = ("week", "product", "price", "units", "cost")
    return dict(zip(headers, map(list, zip(*rows, strict=True)), strict=True))


def _references(truth: TrueProduct, prices: np.ndarray) -> np.ndarray:
    references = [truth.usual_price]
    for price in prices:
        references.append(price + np.exp(-truth.adaptation) * (references[-1] - price))
    return np.array(references)


def judge(advice: Advice) -> dict[str, Verdict]:
    """Set the advice for the simulated shop beside the plan made with the truth known."""
    rules, sales = advice._rules, advice.fit.sales
    pairs = [(a, s) for a, s in zip(advice, sales.series, strict=True) if a.price is not None]

    def true_case(row: int) -> Case:
        product, series = pairs[row]
        truth = SHOP[product.product]
        known = (*truth[:6], 0, _references(truth, series.price)[-1], truth.noise)
        fields = [np.full(DRAWS, value) for value in known] + [np.zeros((DRAWS, rules.periods))]
        case = make_case(product.fit, Scenarios(*fields), rules, sales.periods_per_year)
        return case._replace(baseline=np.array(product.plan) / product.current_price)

    return {
        product.product: Verdict(
            float(best.plan[0]) * product.current_price,
            float(1 / (1 + best.gain[0] / best.baseline_profit[0])),
        )
        for (product, _), best in zip(pairs, decide(true_case, len(pairs), rules), strict=True)
    }
