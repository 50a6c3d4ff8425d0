"""How good is the advice? Sales are drawn from known models, so the best policy is known.

Price histories come from orange_juice.csv and tuna.csv in --data, and are simulated without it.
With --data, forecasts are also scored on the real sales.
"""

import itertools
from dataclasses import replace

import jax
import numpy as np
import polars as pl
from _category_quality import CUTS, known_categories, real_advice, real_forecasts
from _common import parser, print_table
from _known_shops import (
    FORMS,
    KINDS,
    YEAR,
    autoregression,
    log_log_price,
    noisy_units,
    random_shop,
    relative,
    simulated_prices,
)

import jaxprice as jp

WEEKS, SHORT_WEEKS, STORES, HELD_OUT = 120, 40, 12, 13
REAL_FILES = ("tuna", "orange_juice")


class Histories:
    """Draws price histories; those of one product in several stores cover the same weeks."""

    def __init__(self, folder):
        self.products = {}
        for name in REAL_FILES if folder else ():
            for series in jp.read_sales(folder / f"{name}.csv").series:
                self.products.setdefault(series.labels[-1], []).append(series.price)

    def draw(self, random, weeks, stores=1):
        if not self.products:
            return [simulated_prices(random, weeks) for _ in range(stores)]
        # Every series is equally likely, whatever its product.
        choices = [own for own in self.products.values() if len(own) >= stores for _ in own]
        own = choices[random.integers(len(choices))]
        start, windows = random.random(), []
        for index in random.choice(len(own), stores, replace=False):
            window = own[index][int(start * max(len(own[index]) - weeks, 0)) :][:weeks]
            known = np.flatnonzero(np.isfinite(window))
            windows.append(window[known[0] : known[-1] + 1])
        return windows


def shocks(random, weeks, persistent):
    """Noise of 10 to 20%: white, or AR(1) with a persistence of 0.5 to 0.9."""
    persistence = random.uniform(0.5, 0.9) if persistent else 0
    return random.uniform(0.1, 0.2) * autoregression(random, weeks, persistence)


def advise(file, pool=True):
    """The advice on one file.

    The file maps (store, product) to (shop, units), or to those and flags for an empty shelf.
    """
    frame = pl.concat(
        pl.DataFrame({"price": shop.prices, "units": units, "empty": flags[0] if flags else 0})
        .with_row_index("week", 1)
        .with_columns(store=pl.lit(store), product=pl.lit(product), cost=pl.lit(float(shop.cost)))
        .filter(pl.col("price").is_finite())
        for (store, product), (shop, units, *flags) in file.items()
    )
    flagged = {"out_of_stock": "empty"} if frame["empty"].sum() else {}
    sales = jp.read_sales(frame, product=["store", "product"], covariates="none", **flagged)
    return jp.recommend(jp.calibrate(sales, pool=pool, backtest=False), periods=YEAR)


def judge(file, pool=True):
    advice = advise(file, pool)
    pairs = zip(advice.fit.sales.series, advice, strict=True)
    return [score(*file[series.labels][:2], own) for series, own in pairs]


def score(shop, units, advice):
    fit, plan = advice.fit, advice.plan or [shop.held_prices[-1]] * YEAR
    scores = {
        "form": shop.form,
        "kind": shop.kind,
        "regret": shop.regret(plan),
        "supported": replace(shop, allowed=fit.supported_range).regret(plan),
        "log_log": shop.regret([log_log_price(shop, units)] * YEAR),
        "found": fit.reference_effect in KINDS[1:],
        "refused": advice.price is None,
    }
    if advice.price is not None:
        slope, error = fit.parameters["slope"]
        scores["slope"] = abs(slope - shop.slope_as(fit.form)) <= 1.645 * error
        # The true best price is itself found on a grid.
        slack = np.ptp(shop.bounds) / 800
        low, high = advice.price_interval
        scores["price"] = low - slack <= shop.best_plan[0] <= high + slack
    if advice.profit_gain is not None and shop.held_prices[-1] > shop.cost:
        low, high = advice.profit_gain.interval
        scores["gain"] = low - 1e-6 <= shop.gain_over_holding(plan) <= high + 1e-6
    return scores


def share(scores, key, digits=0):
    values = [own[key] for own in scores if key in own]
    return f"{np.mean(values):.{digits}%}" if values else "–"


def print_scores(title, groups):
    header = [title, "series", "regret", "within the supported prices", "log-log regret"]
    header += ["no advice", "reference effect reported"]
    header += [f"{name} covered" for name in ("slope", "price", "gain")]
    rows = [
        [name, len(scores), share(scores, "regret", 2), share(scores, "supported", 2)]
        + [share(scores, "log_log", 1)]
        + [share(scores, key) for key in ("refused", "found", "slope", "price", "gain")]
        for name, scores in groups.items()
    ]
    print_table(header, rows)


def unrelated_products(random, histories, files, copies):
    """Each file holds every form, kind and type of noise, in products with nothing in common."""
    pooled, alone = [], []
    for _ in range(files):
        file, noises = {}, []
        for form, kind, persistent in [*itertools.product(FORMS, KINDS, (False, True))] * copies:
            shop = random_shop(random, histories.draw(random, WEEKS)[0], form, kind)
            units = noisy_units(shop, shocks(random, len(shop.prices), persistent))
            file["A", f"item {len(file):02}"] = shop, units
            noises.append("persistent noise" if persistent else "white noise")
        pooled += [own | {"noise": noise} for own, noise in zip(judge(file), noises, strict=True)]
        alone += judge(file, pool=False)
    groups = {"all": pooled, "all, pooling off": alone}
    for key in ("kind", "form", "noise"):
        for value in dict.fromkeys(own[key] for own in pooled):
            groups[value] = [own for own in pooled if own[key] == value]
    print_scores("Truth", groups)


def related_stores(random, histories, files):
    """Three unrelated products to a file, each sold in several stores for 40 weeks."""
    pooled, alone = [], []
    for number in range(files):
        file = {}
        for place, kind in enumerate(KINDS):
            windows = histories.draw(random, SHORT_WEEKS, STORES)
            parent = random_shop(random, windows[0], FORMS[(number + place) % 3], kind)
            persistent = random.random() < 0.5
            for store, prices in enumerate(windows):
                shop = relative(random, parent, prices)
                units = noisy_units(shop, shocks(random, len(prices), persistent))
                file[f"store {store}", f"item {place}"] = shop, units
        pooled += judge(file)
        alone += judge(file, pool=False)
    print_scores(f"{SHORT_WEEKS} weeks, {STORES} stores", {"pooled": pooled, "pooling off": alone})
    ratio = sum(own["regret"] for own in pooled) / sum(own["regret"] for own in alone)
    print(f"Regret with pooling is {ratio:.2f} of that without.")


def drift_and_season(random, shop, noise):
    weeks = np.arange(len(noise))
    season = 0.15 * np.sin(2 * np.pi * (weeks / YEAR + random.random()))
    walk = np.cumsum(random.normal(0, 0.015, len(weeks)))
    return shop, noisy_units(shop, noise + season + walk - walk[-1])


def proportional_noise(random, shop, noise):
    return shop, np.round(shop.expected_units() * np.exp(noise))


def few_units(random, shop, noise):
    shop = replace(shop, volume=4.0)
    return shop, random.poisson(shop.expected_units()).astype(float)


def outliers(random, shop, noise):
    slips = np.where(random.random(len(noise)) < 0.04, random.choice([0.1, 5], len(noise)), 1)
    return shop, np.round(noisy_units(shop, noise) * slips)


def empty_shelves(random, shop, noise):
    return shop, noisy_units(shop, noise) * (random.random(len(noise)) > 0.08)


def selling_out(random, shop, noise):
    """Sales stop at the stock, which runs out in the best 15% of weeks."""
    units = noisy_units(shop, noise)
    return shop, np.minimum(units, np.round(np.quantile(units, 0.85)))


def selling_out_flagged(random, shop, noise):
    """The same, and the file says in which weeks."""
    shop, units = selling_out(random, shop, noise)
    return shop, units, (units == units.max()).astype(int)


def stockpiling(random, shop, noise):
    """There is no reference effect, but 60% of a promotion's lift comes out of later weeks."""
    shop = replace(shop, kind="none", gain=0.0, loss=0.0, stockpiling=0.6)
    return shop, noisy_units(shop, noise)


def prices_follow_demand(random, shop, noise):
    """The seller sees each week's shock, and raises the price by 0.4% for each 1% of it."""
    shop = replace(shop, prices=np.round(shop.prices * np.exp(0.4 * noise), 2))
    return shop, noisy_units(shop, noise)


def hidden_advertising(random, shop, noise):
    """Cuts of over 15% came with advertising that lifted sales by 40%, and is not in the file."""
    advertised = shop.held_prices < 0.85 * shop.usual
    return shop, np.round(noisy_units(shop, noise) * np.where(advertised, 1.4, 1))


MESSY = (
    drift_and_season,
    proportional_noise,
    few_units,
    outliers,
    empty_shelves,
    selling_out_flagged,
)
OUTSIDE = (stockpiling, prices_follow_demand, selling_out, hidden_advertising)


def hard_cases(random, histories, title, cases, copies):
    groups = {}
    for case in cases:
        file = {}
        for form, kind, persistent in [*itertools.product(FORMS, KINDS, (False, True))] * copies:
            shop = random_shop(random, histories.draw(random, WEEKS)[0], form, kind)
            noise = shocks(random, len(shop.prices), persistent)
            file["A", f"item {len(file):03}"] = case(random, shop, noise)
        groups[case.__name__.replace("_", " ")] = judge(file)
    print_scores(title, groups)


def held_out(sales):
    """Forecast each series' last periods at once, against a regression with the same covariates."""
    shortened, actual, baseline = [], [], []
    for series in sales.series:
        rows = np.flatnonzero(np.isfinite(series.units))
        past, future = rows[:-HELD_OUT], rows[-HELD_OUT:]
        columns = np.column_stack([series.price**0, np.log(series.price), series.covariates])
        coefficients = np.linalg.lstsq(columns[past], np.log(series.units[past]))[0]
        baseline += list(columns[future] @ coefficients)
        actual += list(series.units[future])
        units = series.units.copy()
        units[future] = np.nan
        shortened.append(replace(series, units=units))
    rows = jp.forecast(replace(sales, series=tuple(shortened))).rows
    error = np.abs(np.log(np.maximum([row.median for row in rows], 0.5) / actual)).mean()
    baseline_error = np.abs(baseline - np.log(actual)).mean()
    low, high = np.array([row.interval for row in rows]).T
    covered = np.mean((low <= actual) & (actual <= high))
    errors = (f"{value:.3f}" for value in (error, baseline_error, error / baseline_error))
    tests = [product.backtest for product in jp.calibrate(sales)]
    rolling = sum(test.error for test in tests) / sum(test.baseline_error for test in tests)
    return [len(sales.series), *errors, f"{covered:.0%}", f"{rolling:.3f}"]


def main():
    options = parser(__doc__)
    parts = ("unrelated", "related", "messy", "outside", "real", "categories", "real-categories")
    options.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--categories", type=int, default=30, help="of each kind")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    histories, quick = Histories(options.data), options.quick
    print("Price histories are", "real." if options.data else "simulated.")

    for part in options.only:
        random = np.random.default_rng([options.seed, parts.index(part)])
        if part == "unrelated":
            unrelated_products(random, histories, *((1, 1) if quick else (15, 2)))
        elif part == "related":
            related_stores(random, histories, 1 if quick else 12)
        elif part == "messy":
            cases = MESSY[:1] if quick else MESSY
            hard_cases(random, histories, "Messy history", cases, 1 if quick else 4)
        elif part == "outside":
            cases = OUTSIDE[:1] if quick else OUTSIDE
            hard_cases(random, histories, "Outside the model", cases, 1 if quick else 4)
        elif part == "categories":
            known_categories(random, options.data, 1 if quick else options.categories)
        elif part == "real-categories" and options.data:
            files = {name: jp.read_sales(options.data / f"{name}.csv") for name in REAL_FILES}
            real_advice({"tuna": files["tuna"]} if quick else files)
            real_forecasts(files["orange_juice"], CUTS[:1] if quick else CUTS)
        elif options.data:
            files = REAL_FILES[:1] if quick else REAL_FILES
            rows = [
                [name, *held_out(jp.read_sales(options.data / f"{name}.csv"))] for name in files
            ]
            print_table(
                ["Real sales", "series", "error", "log-log", "ratio", "covered", "rolling ratio"],
                rows,
            )


if __name__ == "__main__":
    main()
