"""Shops whose demand is known, and their best policies, in plain numpy.

Nothing here uses jaxprice, so that it can judge jaxprice's advice.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

FORMS = ("linear", "exponential", "constant_elasticity")
KINDS = ("none", "symmetric", "gain_loss")
YEAR = 52
DISCOUNT = np.exp(-0.1 / YEAR)
WEIGHTS = DISCOUNT ** np.arange(YEAR)


def simulated_prices(random, weeks):
    """A regular price that moves now and then, with promotions of one or two weeks."""
    regular = np.exp(random.normal(0, 0.08, weeks))[np.cumsum(random.random(weeks) < 0.08) - 1]
    cut = np.where(random.random(weeks) < 0.2, random.uniform(0.1, 0.4, weeks), 0)
    cut = np.maximum(cut, np.roll(cut, 1) * (random.random(weeks) < 0.4))
    return np.round(3 * regular * (1 - cut), 2)


def autoregression(random, weeks, persistence):
    """An AR(1) series of variance 1."""
    values = random.standard_normal(weeks)
    for week in range(1, weeks):
        values[week] = persistence * values[week - 1] + np.sqrt(1 - persistence**2) * values[week]
    return values


@dataclass(frozen=True, eq=False)
class Shop:
    """One product. Slope, gain and loss are elasticities at the mean price; NaN prices are gaps.

    The state is the reference price, or with `stockpiling` the customers' stock.
    """

    prices: np.ndarray
    form: str
    kind: str
    slope: float
    gain: float
    loss: float
    smoothing: float
    cost: float = 0.0
    volume: float = 500.0
    stockpiling: float = 0.0
    allowed: tuple[float, float] | None = None

    @cached_property
    def usual(self):
        return np.nanmean(self.prices)

    @cached_property
    def bounds(self):
        return self.allowed or (np.nanmin(self.prices), np.nanmax(self.prices))

    @cached_property
    def held_prices(self):
        known = np.isfinite(self.prices)
        return self.prices[np.maximum.accumulate(known * np.arange(len(known)))]

    def _index(self, price):
        scaled = price / self.usual
        return np.log(scaled) if self.form == "constant_elasticity" else scaled - 1

    def demand(self, price, state):
        response = -self.slope * self._index(price)
        if self.stockpiling:
            response = response - state
        else:
            gap = self._index(price) - self._index(state)
            response = response - np.where(gap < 0, self.gain, self.loss) * gap
        return self.volume * (1 + response if self.form == "linear" else np.exp(response))

    def move(self, price, state):
        if self.stockpiling:
            extra = np.maximum(-self.slope * self._index(price), 0)
            return (state + self.stockpiling * extra) / 2
        return state + self.smoothing * (price - state)

    @cached_property
    def states(self):
        """At the start of each week of the history, and after it."""
        states = [0.0 if self.stockpiling else self.held_prices[:8].mean()]
        for price in self.held_prices:
            states.append(self.move(price, states[-1]))
        return np.array(states)

    def expected_units(self):
        return self.demand(self.held_prices, self.states[:-1])

    def slope_as(self, form):
        """The long-run slope at the mean price, in the units of another form."""
        units = {"linear": self.volume / self.usual, "exponential": 1 / self.usual}
        return self.slope * units.get(form, 1)

    @cached_property
    def _value(self):
        """The value of each state, up to a constant, by damped value iteration."""
        prices = np.linspace(*self.bounds, 81)
        top = self.move(prices[0], 0.0) * 2
        states = np.linspace(0, top, 81) if self.stockpiling else prices
        reward = (prices - self.cost) * self.demand(prices, states[:, None])
        place = np.interp(self.move(prices, states[:, None]), states, np.arange(81))
        below = np.minimum(place.astype(int), 79)
        share, value = place - below, np.zeros(81)
        for _ in range(400):
            later = value[below] + share * np.diff(value)[below]
            change = (reward + DISCOUNT * later).max(axis=1) - value
            value += 0.7 * (change - change[0])
            if np.ptp(change) < 1e-5 * np.abs(reward).max():
                break
        return lambda state: np.interp(state, states, value)

    def outcome(self, plan):
        """A year's discounted profit, and that plus the worth of the state left behind."""
        states = [self.states[-1]]
        for price in plan:
            states.append(self.move(price, states[-1]))
        plan = np.asarray(plan)
        profit = WEIGHTS @ ((plan - self.cost) * self.demand(plan, np.array(states[:-1])))
        return profit, profit + DISCOUNT**YEAR * self._value(states[-1])

    @cached_property
    def best_plan(self):
        state, plan, grid = self.states[-1], [], np.linspace(*self.bounds, 801)
        for _ in range(YEAR):
            prices = np.append(grid, np.clip(state, *self.bounds))
            worth = (prices - self.cost) * self.demand(prices, state)
            worth += DISCOUNT * self._value(self.move(prices, state))
            plan.append(prices[worth.argmax()])
            state = self.move(plan[-1], state)
        return plan

    def regret(self, plan):
        profit, best = self.outcome(self.best_plan)
        return max(best - self.outcome(plan)[1], 0) / profit

    def gain_over_holding(self, plan):
        profit, held = self.outcome([self.held_prices[-1]] * YEAR)
        return (self.outcome(plan)[1] - held) / profit


def random_shop(random, prices, form, kind):
    """A third of the asymmetric shops are gain seeking, and the rest loss averse."""
    slope = random.uniform(1.5, 3.5)
    gain = loss = slope * random.uniform(0.4, 1.2) * (kind != "none")
    if kind == "gain_loss":
        gain, loss = np.array([random.uniform(0.2, 0.6), 1.4]) * gain
        if random.random() < 1 / 3:
            gain, loss = loss, gain
    return priced(random, Shop(prices, form, kind, slope, gain, loss, random.uniform(0.15, 0.7)))


def relative(random, shop, prices):
    """The same product in another store: coefficients 10% apart, and its own volume and cost."""
    slope, effect, smoothing, volume = np.exp(random.normal(0, [0.1, 0.1, 0.1, 0.5]))
    changes = {
        "slope": shop.slope * slope,
        "gain": shop.gain * effect,
        "loss": shop.loss * effect,
        "smoothing": shop.smoothing * smoothing,
        "volume": shop.volume * volume,
    }
    return priced(random, replace(shop, prices=prices, **changes))


def priced(random, shop):
    """Choose the cost that puts the long-run optimum anywhere in the range that a cost can."""
    deepest = 1 - shop.expected_units().min() / shop.volume
    if shop.form == "linear" and deepest > 0.7:
        # Linear demand must stay clear of zero.
        changes = {name: getattr(shop, name) * 0.7 / deepest for name in ("slope", "gain", "loss")}
        shop = replace(shop, **changes)
    best = np.linspace(*shop.bounds, 200)
    costs = {
        "linear": 2 * best - shop.usual * (1 + 1 / shop.slope),
        "exponential": best - shop.usual / shop.slope,
        "constant_elasticity": best * (1 - 1 / shop.slope),
    }[shop.form]
    least = 0.05 * shop.usual
    return replace(shop, cost=random.choice(costs[costs > least]) if costs[-1] > least else least)


def noisy_units(shop, shocks):
    """Sales with these shocks, as shares of volume if demand is linear and in logs if not."""
    mean = shop.expected_units()
    units = mean + shop.volume * shocks if shop.form == "linear" else mean * np.exp(shocks)
    return np.maximum(np.round(units), 0)


def log_log_price(shop, units):
    """The price that a regression of log units on log price advises, within the observed range."""
    sold = np.isfinite(shop.prices) & (units > 0)
    elasticity = -np.polyfit(np.log(shop.prices[sold]), np.log(units[sold]), 1)[0]
    best = shop.cost * elasticity / (elasticity - 1) if elasticity > 1 else np.inf
    return float(np.clip(best, *shop.bounds))
