"""Categories whose sales come from shoppers' choices, and their best plans.

Nothing here uses jaxprice, and no truth has the form that jaxprice fits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

KINDS = ("unrelated", "substitutes", "loss-averse memory", "stockpiling", "unrecorded advertising")
WEEKS, HORIZON, AFTERWARDS, SHOPPERS = 104, 26, 10, 24


def regular_prices(prices):
    """The commonest high price of the last weeks, as a buyer would name it."""
    recent = np.sort(prices[-8:], axis=0)[5]
    return np.where(prices[-1] < 0.95 * recent, recent, prices[-1])


@dataclass(frozen=True, eq=False)
class Category:
    """Kinds of shopper, each choosing by a nested logit between the products and buying nothing.

    With one kind that is a nested logit, and with many a mixed logit. Prices are [weeks, products].

    Attributes:
        taste: [shoppers, products] Utility at the usual price.
        sensitivity: [shoppers, products] Utility lost when the price doubles.
        nesting: Near 0 the products are close substitutes. `None` gives each its own shoppers.
        memory: Further utility from a price below, and above, the remembered one.
        storage: The utility of shopping that a week's usual purchases in the pantry take away.
        advertised: [weeks, products] Utility from advertising that the file does not record.
    """

    prices: np.ndarray
    taste: np.ndarray
    sensitivity: np.ndarray
    nesting: float | None
    memory: tuple[float, float] = (0.0, 0.0)
    smoothing: float = 0.3
    storage: float = 0.0
    keeps: float = 0.6
    advertised: np.ndarray | float = 0.0
    cost: np.ndarray | float = 0.0

    @cached_property
    def usual(self):
        return self.prices.mean(axis=0)

    def _bought(self, utility, reluctance):
        """[..., shoppers, products] The chance of buying each product."""
        if self.nesting is None:
            return 1 / (1 + np.exp(2.5 - utility))
        weight = np.exp(utility)
        total = weight.sum(-1, keepdims=True)
        return weight / total / (1 + np.exp(1.2 + reluctance) * total**-self.nesting)

    def play(self, prices, state, advertised=0.0):
        """Expected units for prices [..., weeks, products], and the state left."""
        (reference, stock), units = state, []
        usual = self._bought(self.taste, 0.0).sum(-1, keepdims=True)
        lifts = np.broadcast_to(advertised, prices.shape[-2:])
        for price, lift in zip(np.moveaxis(prices, -2, 0), lifts, strict=True):
            gap = (price - reference) / self.usual
            felt = price / self.usual - 1 + np.where(gap < 0, *self.memory) * gap
            utility = self.taste + lift - self.sensitivity * felt[..., None, :]
            bought = self._bought(utility, self.storage * stock)
            units.append(20_000 * bought.mean(-2))
            # Households eat at their usual rate and keep the rest, less what spoils.
            stock = self.keeps * stock + bought.sum(-1, keepdims=True) / usual - 1
            reference = reference + self.smoothing * (price - reference)
        return np.stack(units, axis=-2), (reference, stock)

    @cached_property
    def history(self):
        return self.play(self.prices, (self.usual, 0.0), self.advertised)

    def profit(self, plans):
        """Over the plan's weeks. No advertising comes with a plan's cuts."""
        return np.sum((plans - self.cost) * self.play(plans, self.history[1])[0], axis=(-2, -1))

    def worth(self, plans, later):
        """The profit, and that of some more weeks at the prices `later`.

        So differences count the memory and the stocks that a plan leaves behind.
        """
        rest = np.broadcast_to(later, (*plans.shape[:-2], AFTERWARDS, len(later)))
        return self.profit(np.concatenate([plans, rest], axis=-2))

    def gain(self, plan, prices):
        """Over holding `prices`, as a share of the profit from that."""
        both = self.worth(np.stack([plan, held(prices)]), plan[-1])
        return (both[0] - both[1]) / self.profit(held(prices))

    @cached_property
    def best_plan(self):
        """The best constant prices. With memory or stocks, each week's are then improved."""
        constant = best_prices(lambda p: self.profit(held(p)), *self.bounds())
        if not (self.storage or any(self.memory)):
            return held(constant), constant
        worth = lambda flat: self.worth(flat.reshape(*flat.shape[:-1], HORIZON, -1), constant)
        low, high, start = (np.tile(own, HORIZON) for own in (*self.bounds(), constant))
        return best_prices(worth, low, high, [start]).reshape(HORIZON, -1), constant

    def regret(self, plan):
        """As a share of the best plan's profit."""
        best, later = self.best_plan
        return max(self.worth(best, later) - self.worth(plan, later), 0) / self.profit(best)

    def bounds(self, max_move=None):
        low, high = self.prices.min(axis=0), self.prices.max(axis=0)
        if max_move is None:
            return low, high
        regular = regular_prices(self.prices)
        return np.maximum(low, regular * (1 - max_move)), np.minimum(high, regular * (1 + max_move))


def held(prices):
    return np.repeat(prices[..., None, :], HORIZON, axis=-2)


def best_prices(profit, low, high, starts=None):
    """By L-BFGS-B with batched central differences, by default from three starts."""
    steps = 1e-5 * np.vstack([0 * low, np.diag(high), -np.diag(high)])
    scale = abs(profit(high)) + 1e-9

    def loss(prices):
        values = -profit(prices + steps) / scale
        return values[0], np.subtract(*np.split(values[1:], 2)) / (2e-5 * high)

    bounds = list(zip(low, high, strict=True))
    starts = starts or [low + share * (high - low) for share in (0.2, 0.6, 1.0)]
    options = {"jac": True, "bounds": bounds, "options": {"maxfun": 60}}
    return min((minimize(loss, x, **options) for x in starts), key=lambda found: found.fun).x


def random_category(random, prices, kind, mixed):
    """Costs put each best price anywhere in the upper three quarters of its range, or above it."""
    count = prices.shape[1]
    taste = np.log(random.dirichlet(np.full(count, 3.0))) + np.zeros((1, 1))
    sensitivity = random.uniform(2.8, 4.5) * np.exp(random.normal(0, 0.15, (1, count)))
    nesting = random.uniform(0.3, 0.7)
    if mixed:
        taste = taste + random.normal(0, 1.0, (SHOPPERS, count)) - 0.5
        sensitivity = sensitivity * np.exp(random.normal(0, 0.3, (SHOPPERS, 1)))
    category = Category(prices, taste, sensitivity, nesting)
    if kind == "unrelated":
        category = replace(category, nesting=None, taste=taste + 1, sensitivity=0.8 * sensitivity)
    if kind == "loss-averse memory":
        loss = random.uniform(0.4, 0.9)
        memory = loss * random.uniform(0.1, 0.5), loss
        category = replace(category, memory=memory, smoothing=random.uniform(0.2, 0.6))
    if kind == "stockpiling":
        category = replace(
            category, storage=random.uniform(0.2, 0.5), keeps=random.uniform(0.4, 0.75)
        )
    if kind == "unrecorded advertising":
        recent = np.array([prices[max(t - 7, 0) : t + 1].max(0) for t in range(len(prices))])
        is_cut = prices < recent * (1 - random.uniform(0.08, 0.2))
        advertised = is_cut & (random.random(prices.shape) < random.uniform(0.6, 1.0))
        category = replace(category, advertised=advertised * random.uniform(0.3, 0.6))

    low, high = category.bounds()
    best = low + (high - low) * random.uniform(0.25, 1.1, count)
    sold = lambda p: category.play(held(p), category.history[1])[0].sum(-2)
    slopes = (sold(best + 1e-5 * np.eye(count)) - sold(best)) / 1e-5
    cost = best + np.linalg.solve(slopes, sold(best))
    return replace(category, cost=np.clip(cost, 0.15 * category.usual, 0.8 * category.usual))


def pooled_regression(prices, units, cost, bounds):
    """The constant prices that one least-squares fit for the whole category advises.

    Log units depend on the product's own price, its gap to a reference price, the category's
    price index and an average of that index's past. The last three have one coefficient each.
    Prices in place of their logs cut this baseline's regret by half or more.
    """
    weeks, count = prices.shape
    usual, shares = prices.mean(0), units.mean(0) / units.mean(0).sum()

    def columns(prices, state):
        (reference, past), rows = state, []
        for price in np.moveaxis(prices, -2, 0):
            index = (
                -np.log(np.sum(shares * np.exp(-3 * (price / usual - 1)), -1, keepdims=True)) / 3
            )
            rows.append(
                np.broadcast_arrays(price / usual - 1, (price - reference) / usual, index, past)
            )
            reference, past = reference + 0.35 * (price - reference), past + 0.4 * (index - past)
        return np.moveaxis(np.array(rows), (0, 1), (-3, -1)), (reference, past)

    seen, state = columns(prices, (usual, 0.0))
    each = np.broadcast_to(np.eye(count), (weeks, count, count))
    design = np.concatenate([each, each * seen[..., :1], seen[..., 1:]], axis=-1)
    response = np.log(np.maximum(units, 0.5)).ravel()
    fitted = np.linalg.lstsq(design.reshape(weeks * count, -1), response)[0]
    level, slope, shared = np.split(fitted, [count, 2 * count])

    def profit(constant):
        coming = columns(held(constant), state)[0]
        sold = np.exp(level + slope * coming[..., 0] + coming[..., 1:] @ shared)
        return np.sum((held(constant) - cost) * sold, axis=(-2, -1))

    return best_prices(profit, *bounds), profit
