"""Stores with logit-like shoppers who remember prices, in NumPy, so that nothing is compiled."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

from jaxprice.advice.shop_rules._book import read_rules
from jaxprice.advice.shop_rules._ruling import apply_rules
from jaxprice.advice.shop_rules._search import THOROUGH, Problem
from jaxprice.advice.shop_rules._shop import Product, Shop
from jaxprice.advice.shop_rules._terms import Support, Terms
from tests.advice.shop_rules.checker import Row

SETTLING = 4


class Toy:
    """Products A, B, … in each store. A store is one shelf."""

    def __init__(self, seed, size=3, stores=1, periods=2, substitution=0.0, memory=0.0, zone=None):
        random, shape = np.random.default_rng(seed), (stores, size)
        self.periods, self.substitution, self.memory, self.zone = (
            periods,
            substitution,
            memory,
            zone,
        )
        self.current = np.round(random.uniform(2.5, 4, size) + random.uniform(0, 0.3, shape), 2)
        self.cost = self.current * random.uniform(0.45, 0.75, shape)
        self.units = random.uniform(20, 100, shape)
        self.slope = random.uniform(0.7, 1.4, shape) / (self.current - self.cost)
        self.low, self.high = 0.75 * self.current, 1.3 * self.current
        self.names = [chr(ord("A") + place) for place in range(size)]

    def profit(self, store, plans):
        """Of plans with the axes (…, products, periods), whose last prices hold for a while."""
        current, usual, slope = self.current[store], self.units[store], self.slope[store]
        reference, total = current, 0
        for period in range(self.periods + SETTLING):
            price = plans[..., min(period, plans.shape[-1] - 1)]
            gain = self.memory * np.maximum(reference - price, 0)
            alone = usual * np.exp(slope * (current - price + gain))
            kept = (alone.sum(-1) / usual.sum()) ** -self.substitution
            total = total + kept * np.sum((price - self.cost[store]) * alone, -1)
            reference = (reference + price) / 2
        return total

    def together(self, tasks):
        return [self.profit(store, plans) for store, plans in tasks]

    def alone(self, tasks):
        own = np.eye(len(self.names), dtype=bool)[..., None]
        return [self.profit(at, np.where(own, plans[1:, None], plans[0])) for at, plans in tasks]

    def best_free(self, store):
        loss = lambda prices: -self.profit(store, prices[:, None])
        bounds = np.stack([self.low[store], self.high[store]], 1)
        return minimize(loss, self.current[store], bounds=bounds).x

    def rows(self, plans):
        fields = (field.ravel().tolist() for field in (self.current, self.cost, self.units))
        size = len(self.names)
        return [
            Row(
                self.names[at % size], str(at // size), self.zone, None, now, now, cost, units, plan
            )
            for at, (now, cost, units, plan) in enumerate(zip(*fields, plans, strict=True))
        ]

    def solve(self, rules, constant=False, max_change=np.inf, effort=THOROUGH):
        """Each series' plan, empty without advice; the rulings; and the contradictions."""
        rows = self.rows([()] * self.current.size)
        series = [SimpleNamespace(name=row.product, **row._asdict()) for row in rows]
        shop = Shop(read_rules(rules), SimpleNamespace(series=series, price_alone=False))
        ratios = np.outer([0, np.inf], np.ones(self.periods + 1)) if self.memory else None
        products = {
            at: Product(
                Terms(row.current, max_change=max_change),
                row.regular,
                row.cost,
                Support(self.low.flat[at], self.high.flat[at], False, ratios),
            )
            for at, row in enumerate(rows)
        }
        free = np.concatenate([self.best_free(store) for store in range(len(self.current))])
        problem = Problem(
            shelves=np.arange(len(rows)).reshape(self.current.shape).tolist(),
            free=dict(enumerate(np.outer(free, np.ones(self.periods + SETTLING)))),
            constant=dict(enumerate(free)),
            standing=dict(enumerate(self.current.ravel())),
            revenue=dict(enumerate((self.current * self.units).ravel())),
            periods=self.periods,
            is_constant=constant,
            seed=0,
        )
        held = {at: (row.current,) for at, row in enumerate(rows)}
        rulings, conflicts = apply_rules(shop, products, held, problem, self, effort)
        plans = [()] * len(rows)
        for at, ruling in rulings.items():
            kept = problem.free[at][: self.periods + 1]
            plans[at] = tuple((kept if ruling.plan is None else ruling.plan).tolist())
        return plans, rulings, conflicts
