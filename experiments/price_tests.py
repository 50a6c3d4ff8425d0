"""Price tests: fake arms on a real history, and coverage and power on simulated shops.

The shops follow none of the estimator's assumptions: shoppers choose by nested logit, remember
prices, and follow advertising that is not recorded. Each shop is simulated three times over with
the same luck, in the test and with all stores in either arm, which gives the true effects.
"""

import dataclasses

import numpy as np
from _common import parser, print_table

import jaxprice as jp

HISTORY, CHANGE = 104, 0.07
# The estimator was developed on seeds from 5,000.
FIRST_SEED = 0


class Shop:
    def __init__(self, seed, stores, periods, products=4, size=300.0, misleading=False):
        random = self.random = np.random.default_rng(seed)
        shape = (stores, products, HISTORY + periods)
        self.list_price = random.uniform(2, 5, (1, products, 1)) * random.uniform(
            0.9, 1.1, (stores, 1, 1)
        )
        self.cost = 0.6 * self.list_price.mean(axis=0, keepdims=True)
        chain_deal = random.random(shape[1:]) < 0.15
        self.deal = chain_deal & (random.random(shape) < 0.95)
        # Advertising that grows with the depth of the cut cannot be told from the cut itself.
        self.depth = random.uniform(0.03, 0.3, shape[1:]) if misleading else 0.2
        self.sensitivity = random.uniform(1, 2) * random.lognormal(0, 0.2, (stores, 1, 1))
        drift = np.cumsum(random.normal(0, 0.01, (stores, 1, shape[2])), axis=2)
        season = 0.2 * np.sin(
            2 * np.pi * np.arange(shape[2]) / 52 + random.normal(0, 0.3, (stores, 1, 1))
        )
        luck = 0.1 * random.standard_t(5, shape) + random.normal(0, 0.05, (stores, 1, shape[2]))
        level = random.normal(0, 0.7, (stores, 1, 1)) + random.normal(0, 0.3, (stores, products, 1))
        self.level = size * np.exp(level + drift + season + luck + 2 * self.depth * chain_deal)
        self.recorded = random.random((stores, 1, shape[2])) > 0.03

    def run(self, change):
        """Prices and expected units, for a change in each store and period."""
        relative = (1 - self.depth * self.deal) * (1 + change[:, None])
        index = np.log(np.mean(relative**-3.0, axis=1, keepdims=True)) / -3
        memory, felt = np.zeros(index.shape[:2]), np.empty(index.shape)
        for period in range(index.shape[2]):
            gap = index[..., period] - memory
            felt[..., period] = gap * np.where(gap > 0, 0.5, 0.25)
            memory += 0.6 * gap
        units = self.level * np.exp(
            -3 * (np.log(relative) - index) - self.sensitivity * index - felt
        )
        return self.list_price * relative, units

    def sales(self, change, periods, scale=1.0):
        price, units = self.run(change)
        store, product, week = np.indices(price.shape)
        columns = {
            "store": store,
            "product": product,
            "week": week + 1,
            "price": price,
            "cost": self.cost,
        }
        columns["units"] = self.random.poisson(units * scale)
        keep = np.broadcast_to(self.recorded, price.shape) & (week < periods)
        return jp.read_sales(
            {key: np.broadcast_to(x, price.shape)[keep] for key, x in columns.items()}
        )


def layout(design, shape):
    """Where the design raises the price."""
    raised = np.zeros(shape, bool)
    for key, arm in design.assignment.items():
        raised[(int(key), slice(HISTORY, None)) if design.by == "store" else (..., key - 1)] = (
            arm == "up"
        )
    return raised


def one_test(seed, stores, periods, complying, size):
    """Whether each interval held the truth, and whether the smallest stated effect was detected."""
    shop, total = Shop(seed, stores, periods, size=size), HISTORY + periods
    nothing = np.zeros((stores, total))
    design = jp.design_price_test(
        shop.sales(nothing, HISTORY), changes=CHANGE, periods=periods, seed=seed
    )
    raised = layout(design, nothing.shape)
    obeys = shop.random.random((stores, 1)) < complying
    found = jp.price_test_result(
        shop.sales(CHANGE * raised * obeys, total), design, start=HISTORY + 1
    )

    first = HISTORY if stores > 1 else HISTORY + 4  # Blocks of time aim at the settled response.
    everywhere = CHANGE * obeys * (np.arange(total) >= HISTORY)
    (price, units), (new_price, new_units) = (
        [x[..., first:] for x in shop.run(c)] for c in (nothing, everywhere)
    )
    change = lambda new, old: new.sum() / old.sum() - 1
    truth = {
        "price": change(units * new_price / price, units),
        "units": change(new_units, units),
        "profit": change(new_units * (new_price - shop.cost), units * (price - shop.cost)),
    }
    truth["elasticity"] = np.log1p(truth["units"]) / np.log1p(truth["price"])
    effects = {name: getattr(found["up"], name) for name in truth}
    # No interval for the elasticity is an endless one.
    held = [
        e is None or e.interval[0] <= truth[name] <= e.interval[1] for name, e in effects.items()
    ]

    planted = 1 + design.arms[0].detectable_units * raised[:, None]
    units = jp.price_test_result(shop.sales(nothing, total, planted), design, start=HISTORY + 1)[
        "up"
    ].units
    return [*held, units.interval[1] < 0, -design.arms[0].detectable_units]


def simulated_shops(repeats):
    cases = {
        "40 stores, 8 weeks": (40, 8, 1.0, 300.0),
        "40 stores, a quarter not complying": (40, 8, 0.75, 300.0),
        "40 stores that sell 3 a week of each": (40, 8, 1.0, 3.0),
        "8 stores, 8 weeks": (8, 8, 1.0, 300.0),
        "1 store, 48 weeks": (1, 48, 1.0, 300.0),
    }
    rows = []
    for place, (name, case) in enumerate(cases.items()):
        seeds = range(10_000 * place + FIRST_SEED, 10_000 * place + FIRST_SEED + repeats)
        shares = np.mean([one_test(seed, *case) for seed in seeds], axis=0)
        rows.append([name, *(f"{share:.0%}" for share in shares[:-1]), f"{shares[-1]:.1%}"])
    print(f"Coverage of 90% intervals, and power where 80% is stated, over {repeats} shops a row.")
    print_table(
        ["Shops", "Price", "Units", "Profit", "Elasticity", "Power", "Detectable units"], rows
    )


def misled_fit(seed, stores=40, periods=8):
    """The lasting elasticity: the truth, the fit's without the design, and its with the design."""
    shop, total = Shop(seed, stores, periods, misleading=True), HISTORY + periods
    nothing = np.zeros((stores, total))
    history = shop.sales(nothing, HISTORY)
    design = jp.design_price_test(history, changes=[-CHANGE, CHANGE], periods=periods, seed=seed)
    change = nothing.copy()
    for store, arm in design.assignment.items():
        change[int(store), HISTORY:] = {"up": CHANGE, "down": -CHANGE}.get(arm, 0)
    sales = shop.sales(change, total)
    test = jp.price_test_result(sales, design, start=HISTORY + 1)
    shop.deal = np.zeros_like(shop.deal)
    settled = [shop.run(nothing + step)[1][..., -1].sum() for step in (0, 0.001)]

    def elasticity(**options):
        advice = jp.recommend(jp.calibrate(sales, backtest=False, **options), constant=True)
        found = [own for own in advice.categories if own.elasticity]
        weights = [len(own.products) for own in found]
        means = [[own.elasticity.mean, *own.elasticity.interval] for own in found]
        return np.average(means, axis=0, weights=weights)

    return np.log(settled[1] / settled[0]) / 0.001, elasticity(), elasticity(price_test=test)


def misled_fits(seeds):
    truth, *fits = map(np.array, zip(*map(misled_fit, seeds), strict=True))
    rows = [
        [name, f"{np.abs(own[:, 0] - truth).mean():.2f}"]
        + [f"{np.mean((own[:, 1] <= truth) & (truth <= own[:, 2])):.0%}"]
        for name, own in zip(("Without the design", "With it"), fits, strict=True)
    ]
    print_table([f"{len(truth)} shops", "Error in the lasting elasticity", "Covered"], rows)


def until(sales, end):
    fields = ("times", "recorded", "price", "units", "cost", "covariates")
    cut = lambda s: dataclasses.replace(
        s, **{name: getattr(s, name)[: end - s.first_period] for name in fields}
    )
    series = tuple(cut(one) for one in sales.series if one.first_period < end)
    return dataclasses.replace(sales, series=series, times=sales.times[:end])


def fake_arms(sales, repeats):
    """Designs made from the sales up to a week, and read on four stretches after it."""
    random, rows = np.random.default_rng(FIRST_SEED), []
    stores = sorted({series.store for series in sales.series})
    for count in (len(stores), 12):
        quiet, smallest = [], []
        for seed in range(repeats):
            chosen = set(random.choice(stores, count, replace=False))
            own = dataclasses.replace(
                sales, series=tuple(s for s in sales.series if s.store in chosen)
            )
            end = int(random.integers(52, len(sales.times) - 7))
            design = jp.design_price_test(
                until(own, end), changes=[-CHANGE, CHANGE], periods=8, seed=seed
            )
            for start in random.integers(end, len(sales.times) - 7, 4):
                for arm in jp.price_test_result(own, design, start=sales.times[start]).arms:
                    effects = arm.price, arm.units, arm.profit
                    quiet.append([e.interval[0] <= 0 <= e.interval[1] for e in effects])
            smallest.append(design.arms[0].detectable_units)
        rows.append(
            [
                count,
                *(f"{share:.0%}" for share in np.mean(quiet, axis=0)),
                f"{np.mean(smallest):.1%}",
            ]
        )
    print(f"Fake arms on orange juice that show no effect, in {8 * repeats} arms a row.")
    print_table(["Stores", "Price", "Units", "Profit", "Detectable units"], rows)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    simulated_shops(1 if options.quick else 400)
    misled_fits(range(1 if options.quick else 40))
    if options.data:
        fake_arms(jp.read_sales(options.data / "orange_juice.csv"), 1 if options.quick else 75)
