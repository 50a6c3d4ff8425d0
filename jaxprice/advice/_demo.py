"""A small simulated shop whose true demand is known."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..markets._demand import Form, demand_index, price_as_seen
from ..markets._reference_step import mean_reference, reference_path
from ._advice import Advice, ProductAdvice

WEEKS = 104
# Reference prices at which the best profit is worked out.
_NODES = 200


class TrueProduct(NamedTuple):
    """`swing` is how far the shop has moved the price, as a share."""

    form: Form
    intercept: float
    slope: float
    gain: float
    loss: float
    adaptation: float
    noise: float
    cost: float
    usual_price: float
    swing: float

    def demand_index(self, prices: np.ndarray, references: np.ndarray) -> np.ndarray:
        price, reference = (price_as_seen(self.form, own) for own in (prices, references))
        return demand_index(price, reference, self.intercept, self.slope, self.gain, self.loss)

    def profit(self, prices: np.ndarray, references: np.ndarray) -> np.ndarray:
        index = self.demand_index(prices, references)
        return (prices - self.cost) * (index if self.form == Form.linear else np.exp(index))


SHOP = {
    "Coffee beans": TrueProduct(Form.linear, 420, 24, 22, 22, 0.5, 10, 6.0, 10.4, 0.22),
    "Green tea": TrueProduct(Form.exponential, 6.9, 0.62, 0, 0, 1.0, 0.07, 1.7, 3.9, 0.25),
    "Honey": TrueProduct(Form.exponential, 7.0, 0.4, 0.1, 0.55, 0.4, 0.06, 4.0, 5.9, 0.22),
    "Olive oil": TrueProduct(
        Form.constant_elasticity, 10.2, 2.6, 2.2, 2.2, 0.8, 0.08, 5.2, 8.0, 0.25
    ),
    "Sea salt": TrueProduct(Form.exponential, 5.0, 0.9, 0, 0, 1.0, 0.08, 0.8, 1.9, 0.0),
}


class TrueRival(NamedTuple):
    """A product among which shoppers choose. `taste` is its utility at the usual price."""

    taste: float
    cost: float
    usual_price: float


COLAS = {
    "Cola, brand": TrueRival(0.5, 1.05, 1.9),
    "Cola, own label": TrueRival(0.0, 0.45, 1.1),
    "Cola, sugar-free": TrueRival(-0.2, 0.95, 1.7),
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
        prices = _tried_prices(random, truth.usual_price, truth.swing)
        references = reference_path(truth.usual_price, prices, truth.adaptation)[:-1]
        index = truth.demand_index(prices, references)
        surprise = truth.noise * random.standard_normal(WEEKS)
        is_linear = truth.form == Form.linear
        units = index + surprise if is_linear else np.exp(index + surprise - truth.noise**2 / 2)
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


def with_colas(shop: dict[str, list], seed: int) -> dict[str, list]:
    """The shop with a category whose products take sales from each other."""
    random = np.random.default_rng([seed, 1])
    prices = np.column_stack(
        [_tried_prices(random, own.usual_price, 0.3) for own in COLAS.values()]
    )
    prices[-8:] = prices[-1]
    colas = {
        "week": np.repeat(np.arange(WEEKS) + 1, len(COLAS)).tolist(),
        "product": list(COLAS) * WEEKS,
        "price": prices.ravel().tolist(),
        "units": random.poisson(_cola_demand(prices)).ravel().tolist(),
        "cost": [own.cost for own in COLAS.values()] * WEEKS,
    }
    categories = [None] * len(shop["week"]) + ["Cola"] * len(colas["week"])
    return {name: shop[name] + colas[name] for name in shop} | {"category": categories}


def _tried_prices(random: np.random.Generator, usual: float, swing: float) -> np.ndarray:
    """Each price is held for one to four weeks. The last one is the usual price."""
    changes = np.repeat(random.uniform(-1, 1, WEEKS), random.integers(1, 5, WEEKS))[:WEEKS]
    changes[-2:] = 0
    return np.round(usual * (1 + swing * changes), 2)


def _cola_demand(prices: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3"]:
    """A nested logit for 3,000 shoppers, which is not the form that is fitted."""
    taste, _, usual = np.transpose(list(COLAS.values()))
    weight = np.exp(taste - 4 * (prices / usual - 1))
    total = weight.sum(-1, keepdims=True)
    return 3000 * weight / total / (1 + 5 * total**-0.5)


def _judge_colas(colas: list[ProductAdvice]) -> dict[str, Verdict]:
    """Their shoppers have no memory, so the best plan is three constant prices."""
    cost = np.array([COLAS[own.product].cost for own in colas])
    profit = lambda prices: np.sum((prices - cost) * _cola_demand(prices), axis=-1)
    low, high = np.transpose([own.fit.price_range for own in colas])
    best = (low + high).round(1) / 2
    # Profit has one peak, so a coarse grid finds where to look cent by cent.
    for step, reach in ((0.05, 15), (0.01, 7)):
        moves = step * (np.indices([2 * reach + 1] * len(colas)).reshape(len(colas), -1).T - reach)
        tried = np.clip(best + moves, low, high)
        best = tried[np.argmax(profit(tried))]
    share = float(profit(np.transpose([own.plan for own in colas])).mean() / profit(best))
    return {own.product: Verdict(price, share) for own, price in zip(colas, best, strict=True)}


def judge(advice: Advice) -> dict[str, Verdict]:
    """Set the advice for the simulated shop beside exact solutions with the truth known."""
    sales, alone = advice.fit.sales, {}
    kept = np.exp(-advice._rules.discount_rate / sales.periods_per_year)
    for product, series in zip(advice, sales.series, strict=True):
        if product.price is not None and product.product in SHOP:
            truth = SHOP[product.product]
            start = reference_path(truth.usual_price, series.price, truth.adaptation)[-1]
            alone[product.product] = _judge_alone(truth, product, start, kept)
    colas = [advice[name] for name in COLAS if name in advice and advice[name].plan]
    return alone | (_judge_colas(colas) if len(colas) == len(COLAS) else {})


def _judge_alone(truth: TrueProduct, advice: ProductAdvice, start: float, kept: float) -> Verdict:
    """By policy iteration over all prices in cents. `solve` would take seconds to compile.

    `kept` is what a week's wait leaves of a profit.
    """
    low, high = advice.fit.price_range
    prices, nodes = np.arange(low, high + 0.005, 0.01), np.linspace(low, high, _NODES)
    rows, references = np.arange(_NODES), np.append(nodes, start)[:, None]
    profits = truth.profit(prices, references)
    place = np.interp(mean_reference(references, prices, truth.adaptation), nodes, rows)
    below = np.minimum(place.astype(int), _NODES - 2)
    above, values, gain = place - below, np.zeros(_NODES), np.inf
    while True:
        worth = profits + kept * (values[below] + above * np.diff(values)[below])
        best = worth.argmax(axis=1)
        if gain < 1e-9 * values.max():
            break
        at, moves = (rows, best[:-1]), np.eye(_NODES)
        moves[rows, below[at]] -= kept * (1 - above[at])
        moves[rows, below[at] + 1] -= kept * above[at]
        before, values = values, np.linalg.solve(moves, profits[at])
        gain = np.max(values - before)

    plan = np.array(advice.plan)
    path, discount = reference_path(start, plan, truth.adaptation), kept ** np.arange(len(plan) + 1)
    first, last = np.interp(path[[0, -1]], nodes, values)
    share = discount[:-1] @ truth.profit(plan, path[:-1]) / (first - discount[-1] * last)
    return Verdict(float(prices[best[-1]]), float(share))
