"""The advice for categories: on shoppers whose choices are known, and on the real files."""

from dataclasses import replace

import numpy as np
import polars as pl
from _common import print_table
from _known_categories import (
    HORIZON,
    KINDS,
    WEEKS,
    held,
    pooled_regression,
    random_category,
    regular_prices,
)
from _known_shops import autoregression, simulated_prices

import jaxprice as jp

PRODUCTS, MAX_MOVE, HELD_OUT, CUTS = 6, 0.1, 13, (108, 134, 147)


def price_histories(folder):
    """A function that draws [weeks, products] prices: one store's, if there are real ones."""
    if folder is None:
        return lambda random: np.column_stack(
            [simulated_prices(random, WEEKS) for _ in range(PRODUCTS)]
        )
    stores = {}
    for series in jp.read_sales(folder / "orange_juice.csv").series:
        stores.setdefault(series.store, []).append(series.price[np.isfinite(series.price)])
    shelves = [np.column_stack(own) for own in stores.values() if len(own[0]) >= WEEKS]

    def draw(random):
        shelf = shelves[random.integers(len(shelves))]
        first = random.integers(len(shelf) - WEEKS + 1)
        return shelf[first : first + WEEKS, random.choice(shelf.shape[1], PRODUCTS, replace=False)]

    return draw


def score(category, random):
    """One file, with no category column. Noise of 10 to 20% is partly persistent."""
    shocks = [autoregression(random, WEEKS, random.uniform(0, 0.7)) for _ in range(PRODUCTS)]
    size = random.uniform(0.1, 0.2)
    units = np.round(category.history[0] * np.exp(size * np.transpose(shocks) - size**2 / 2))
    frame = {
        "week": np.repeat(np.arange(WEEKS) + 1, PRODUCTS),
        "product": [f"item {number}" for number in range(PRODUCTS)] * WEEKS,
        "price": category.prices.ravel(),
        "units": units.ravel(),
        "cost": np.tile(category.cost, WEEKS),
    }
    fit = jp.calibrate(pl.DataFrame(frame), backtest=False)
    regular = np.array([product.regular_price for product in fit])

    def advised(**options):
        advice = jp.recommend(fit, periods=HORIZON, **options)
        plans = [product.plan or [product.regular_price] * HORIZON for product in advice]
        return advice, np.transpose(plans)

    (advice, ours), (limited, limited_plan) = advised(), advised(max_move=MAX_MOVE)
    regress = lambda bounds: pooled_regression(category.prices, units, category.cost, bounds)
    pooled = held(regress(category.bounds())[0])
    near, predict = regress(category.bounds(MAX_MOVE))
    usual = regular_prices(category.prices)
    gain, true_gain = limited.total.profit_gain, category.gain(limited_plan, regular)
    best, later = category.best_plan
    holding = category.worth(held(regular), later)
    return {
        "regret": category.regret(ours),
        "pooled regret": category.regret(pooled),
        "harmed": category.worth(ours, later) < holding,
        "pooled harmed": category.worth(pooled, later) < holding,
        "claimed": gain.mean,
        "true": true_gain,
        "pooled claimed": predict(near) / predict(usual) - 1,
        "pooled true": category.profit(held(near)) / category.profit(held(usual)) - 1,
        "covered": gain.interval[0] <= true_gain <= gain.interval[1],
        "price covered": np.mean(
            [
                own.price_interval[0] - 0.005 <= price <= own.price_interval[1] + 0.005
                for own, price in zip(advice, best[0], strict=True)
                if own.price
            ]
        ),
        "linked": len(advice.categories) < PRODUCTS,
    }


def known_categories(random, folder, copies):
    """Half the shoppers of each kind follow a nested logit, and half a mixed logit."""
    draw, groups = price_histories(folder), {}
    for kind in KINDS:
        categories = (random_category(random, draw(random), kind, n % 2) for n in range(copies))
        groups[kind] = [score(category, random) for category in categories]
    rows = []
    for name, scores in {"all": sum(groups.values(), []), **groups}.items():
        mean = {key: np.mean([own[key] for own in scores]) for key in scores[0]}
        ratios = (mean[f"{who}claimed"] / mean[f"{who}true"] for who in ("", "pooled "))
        rows.append(
            [
                name,
                len(scores),
                f"{mean['regret']:.2%} ({mean['pooled regret']:.2%})",
                f"{mean['harmed']:.0%} ({mean['pooled harmed']:.0%})",
                "{:.2f} ({:.2f})".format(*ratios),
                f"{mean['covered']:.0%}",
                f"{mean['price covered']:.0%}",
                f"{mean['linked']:.0%}",
            ]
        )
    header = ["Truth", "categories", "regret", "harmed", "claimed over true gain"]
    print_table([*header, "gain covered", "price covered", "found to compete"], rows)


def _regressions(sales, stop):
    """Held-out log units by a regression for each series, and one pooled over stores with the
    rivals' mean log price and covariates. The pooled one adds half its recent errors."""
    shelves, by_product = {}, {}
    for series in sales.series:
        own = np.full((len(sales.times), 2 + len(sales.covariate_names)), np.nan)
        rows = slice(series.first_period, series.first_period + len(series.price))
        own[rows] = np.column_stack([np.log(series.units), np.log(series.price), series.covariates])
        shelves.setdefault(series.store, {})[series.name] = own[: stop + HELD_OUT]
    alone, pooled = {}, {}
    for series in sales.series:
        shelf = shelves[series.store]
        own = shelf[series.name]
        rivals = np.mean([rows[:, 1:] for name, rows in shelf.items() if name != series.name], 0)
        known = np.flatnonzero(np.isfinite(own[:stop]).all(1))
        columns = np.column_stack([np.ones(len(own)), own[:, 1:]])
        alone[series.name] = columns[stop:] @ np.linalg.lstsq(columns[known], own[known, 0])[0]
        both = np.hstack([own, rivals])
        centre = both[known].mean(0)
        by_product.setdefault(series.product, []).append(
            (series.name, both - centre, centre, known)
        )
    for stores in by_product.values():
        past = np.vstack([rows[known] for _, rows, _, known in stores])
        slopes = np.linalg.lstsq(past[:, 1:], past[:, 0])[0]
        for name, rows, centre, known in stores:
            fitted = rows[:, 1:] @ slopes
            pooled[name] = (
                centre[0] + fitted[stop:] + np.mean((rows[:, 0] - fitted)[known[-13:]]) / 2
            )
    return alone, pooled


def real_forecasts(sales, cuts):
    """The 13 weeks after each cut, forecast at once at the prices that were charged."""
    rows = []
    for cut in cuts:
        stop, shortened, actual = sales.times.index(cut) + 1, [], {}
        for series in sales.series:
            place = series.first_period + np.arange(len(series.units))
            coming = (place >= stop) & (place < stop + HELD_OUT) & np.isfinite(series.units)
            actual |= {
                (series.name, series.times[at]): series.units[at] for at in np.flatnonzero(coming)
            }
            price = np.where((place < stop) | coming, series.price, np.nan)
            units = np.where(place < stop, series.units, np.nan)
            shortened.append(replace(series, price=price, units=units))
        forecasts = jp.forecast(replace(sales, series=tuple(shortened))).rows
        forecasts = [row for row in forecasts if (row.product, row.time) in actual]
        sold = np.array([actual[row.product, row.time] for row in forecasts])
        logs = [np.log([row.median for row in forecasts])]
        for baseline in _regressions(sales, stop):
            logs.append([baseline[row.product][row.time - cut - 1] for row in forecasts])
        ours, alone, pooled = np.abs(np.array(logs) - np.log(sold)).mean(axis=1)
        low, high = np.transpose([row.interval for row in forecasts])
        rows.append([cut, ours / alone, pooled / alone, np.mean((low <= sold) & (sold <= high))])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0)])
    header = ["After week", "error over log-log's", "the pooled regression's", "covered"]
    print_table(header, [[a, f"{b:.3f}", f"{c:.3f}", f"{d:.0%}"] for a, b, c, d in rows])


def real_advice(files):
    rows = []
    for name, sales in files.items():
        advice = jp.recommend(jp.calibrate(sales, backtest=False), max_move=MAX_MOVE)
        largest = max(advice.categories, key=lambda category: len(category.products))
        gain, elasticity = advice.total.profit_gain, largest.elasticity
        rows.append(
            [
                name,
                f"{len(largest.products)} of {len(advice)}",
                "{:.2f} ({:.2f} to {:.2f})".format(elasticity.mean, *elasticity.interval),
                "{:+.1%} ({:+.1%} to {:+.1%})".format(gain.mean, *gain.interval),
                f"{np.mean([product.is_cycle for product in advice]):.0%}",
            ]
        )
    header = ["Real sales", "series in the largest category", "its elasticity", "total gain"]
    print_table([*header, "cycles"], rows)
