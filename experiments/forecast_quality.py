"""Forecasts of slow and noisy real sales, beside seasonal naive, Croston's method and LightGBM.

Reads fresh_food.csv and online_retail.csv from --data, and simulates a small shop without it. At
each cut the later units are hidden, and the next periods are forecast at once at their real prices.
"""

import importlib.util
import warnings
from dataclasses import replace

import jax
import numpy as np
from _common import parser, print_table

import jaxprice as jp

# The file, how to read it, the periods ahead, and how many periods before the end each cut lies:
# first those to publish, then those to tune on.
TRIALS = {
    "fresh food, days": ("fresh_food", {}, 7, (7, 14, 21), (28, 42)),
    "the same, --out-of-stock": (
        "fresh_food",
        {"out_of_stock": "out_of_stock"},
        7,
        (7, 14, 21),
        (28, 42),
    ),
    "online retail, weeks": ("online_retail", {}, 4, (4, 8, 12, 16), (20, 24, 28)),
    "online retail, days": ("online_retail", {"period": "day"}, 14, (14, 42, 70, 98), (126, 182)),
}
ENDS = (0.05, 0.95)


def simulated_shop(random):
    days, products = np.arange(70), 8
    prices = np.round(2 * random.choice([1, 1, 0.9, 0.7], (products, len(days))), 2)
    rates = random.uniform(1, 8, (products, 1)) * (prices / 2) ** -2 * (1 + 0.4 * (days % 7 > 4))
    columns = {
        "date": np.tile(np.datetime64("2024-01-01") + days, products),
        "product": np.repeat([f"item {number}" for number in range(products)], len(days)),
        "price": prices.ravel(),
        "units": random.poisson(rates).ravel(),
    }
    return jp.read_sales(columns)


def panel(sales, field):
    """A field of every series on the shared calendar, with NaN where there is none."""
    parts = [getattr(series, field) for series in sales.series]
    values = np.full((len(parts), len(sales.times), *parts[0].shape[1:]), np.nan)
    for row, series, part in zip(values, sales.series, parts, strict=True):
        row[series.first_period :][: len(part)] = part
    return values


def ours(sales, cut, ahead):
    """Like each method: [mean, median, low, high] by series and period; and the series withheld."""

    def hidden(series):
        periods = series.first_period + np.arange(len(series.units))
        return replace(
            series,
            units=np.where(periods < cut, series.units, np.nan),
            price=np.where(periods < cut + ahead, series.price, np.nan),
        )

    forecasts = jp.forecast(replace(sales, series=tuple(map(hidden, sales.series))))
    rows = {series.name: row for row, series in enumerate(sales.series)}
    steps = {time: step for step, time in enumerate(sales.times[cut : cut + ahead])}
    result = np.full((4, len(rows), ahead), np.nan)
    for row in forecasts:
        if row.time in steps:
            result[:, rows[row.product], steps[row.time]] = row.units, row.median, *row.interval
    return result, sum("withheld" in reason for reason in forecasts.skipped.values())


def with_past_errors(point, errors):
    ends = [np.nanquantile(errors, end, axis=1, keepdims=True) for end in ENDS]
    return np.maximum([point, point, point + ends[0], point + ends[1]], 0)


def seasonal_naive(past, ahead, season):
    """The latest known units at the same point of the season."""
    latest = past.copy()
    for period in range(season, past.shape[1]):
        missing = np.isnan(latest[:, period])
        latest[missing, period] = latest[missing, period - season]
    point = latest[:, np.arange(ahead) % season - season]
    point = np.where(np.isnan(point), np.nanmean(past, axis=1, keepdims=True), point)
    return with_past_errors(point, past[:, season:] - latest[:, :-season])


def croston(past, ahead, smoothing=0.1):
    """The smoothed size of a sale over the smoothed wait for one, both started at their means."""
    size = np.nansum(past, axis=1) / np.maximum((past > 0).sum(axis=1), 1)
    wait = np.isfinite(past).sum(axis=1) / np.maximum((past > 0).sum(axis=1), 1)
    waited, errors = np.zeros(len(past)), []
    for units in past.T:
        errors.append(units - size / wait)
        waited += np.isfinite(units)
        size = np.where(units > 0, size + smoothing * (units - size), size)
        wait = np.where(units > 0, wait + smoothing * (waited - wait), wait)
        waited *= ~(units > 0)
    return with_past_errors(np.repeat((size / wait)[:, None], ahead, axis=1), np.array(errors).T)


def boosted_trees(sales, past, ahead, season):
    """One LightGBM model for all series, trained on forecasts from every earlier origin.

    Units are over each series' mean so far. Each of the four figures has its own objective, and
    the number of trees is chosen on the last origins.
    """
    import lightgbm

    prices, covariates, cut = panel(sales, "price"), panel(sales, "covariates"), past.shape[1]

    def average(values):
        known = np.isfinite(values)
        return np.nansum(values, axis=1) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)

    def rows(origin, period):
        scale = average(past[:, :origin])
        scale[~(scale > 0)] = np.nan
        windows = [slice(max(origin - length, 0), origin) for length in (1, 3, 7, 14, 28)]
        columns = [average(past[:, window]) / scale for window in windows]
        columns += [average(past[:, period % season : origin : season]) / scale, np.log(scale)]
        columns += [prices[:, period] / average(prices[:, window]) for window in windows[::2]]
        columns += [prices[:, period] / average(prices[:, :origin]), *covariates[:, period].T]
        columns += [*average(covariates[:, windows[2]]).T, np.nanstd(past[:, :origin], 1) / scale]
        columns += [np.full(len(past), value) for value in (period % season, period - origin)]
        return np.column_stack(columns), scale

    stride = max(len(past) * cut * ahead // 60_000, 1)
    pairs = [(o, p) for o in range(8, cut, stride) for p in range(o, min(o + ahead, cut))]
    features, scales = (
        np.concatenate(part) for part in zip(*(rows(*p) for p in pairs), strict=True)
    )
    periods = np.repeat([period for _, period in pairs], len(past))
    targets = np.concatenate([past[:, period] for _, period in pairs]) / scales
    known, late = np.isfinite(targets), periods >= cut - max(ahead, cut // 6)
    coming = [rows(cut, period) for period in range(cut, cut + ahead)]
    objectives = [{"objective": "tweedie", "tweedie_variance_power": 1.2}, {"objective": "l1"}]
    objectives += [{"objective": "quantile", "alpha": end} for end in ENDS]
    settings = {"learning_rate": 0.06, "feature_fraction": 0.8, "verbose": -1, "num_threads": 1}
    settings |= {"num_leaves": 31 if len(past) > 100 else 7, "min_data_in_leaf": 40, "seed": 0}

    def data(chosen):
        return lightgbm.Dataset(features[chosen], targets[chosen], params={"verbose": -1})

    result = []
    for objective in objectives:
        options, stop = settings | objective, [lightgbm.early_stopping(25, verbose=False)]
        trial = lightgbm.train(
            options, data(known & ~late), 400, [data(known & late)], callbacks=stop
        )
        model = lightgbm.train(options, data(known), max(trial.best_iteration, 20))
        result.append(np.column_stack([model.predict(own) * scale for own, scale in coming]))
    return np.maximum(result, 0)


def compare(sales, ahead, cuts, trees):
    """Rows of a table. Errors are shares of mean sales, over the periods that all methods cover.

    `trees` keeps LightGBM's forecasts by cut, or is None to leave it out.
    """
    units, season = panel(sales, "units"), 7 if sales.period == "day" else 1
    if sales.series[0].out_of_stock is not None:
        # Demand is known only where the shelf stayed full.
        truth = np.where(panel(sales, "out_of_stock") == 0, units, np.nan)
    else:
        truth = units
    results, actual, withheld = {}, [], 0
    for cut in (len(sales.times) - back for back in cuts):
        past = units[:, :cut]
        own, count = ours(sales, cut, ahead)
        methods = {
            "jaxprice": own,
            "seasonal naive": seasonal_naive(past, ahead, season),
            "Croston": croston(past, ahead),
        }
        if trees is not None:
            if cut not in trees:
                trees[cut] = boosted_trees(sales, past, ahead, season)
            methods["LightGBM"] = trees[cut]
        for name, result in methods.items():
            results.setdefault(name, []).append(result.reshape(4, -1))
        actual.append(truth[:, cut : cut + ahead].ravel())
        withheld += count
    actual, results = np.concatenate(actual), {name: np.hstack(r) for name, r in results.items()}
    scored = np.isfinite(actual) & np.isfinite([*results.values()]).all(axis=(0, 1))
    print(f"Scored {scored.sum():,} of {np.isfinite(actual).sum():,} periods; {withheld} withheld.")
    actual, rows = actual[scored], []
    for name, result in results.items():
        mean, median, low, high = result[:, scored]
        errors = np.abs(median - actual).mean(), np.sqrt(np.mean((mean - actual) ** 2))
        covered = np.mean((low - 1e-9 <= actual) & (actual <= high + 1e-9))
        bias = f"{mean.mean() / actual.mean() - 1:+.0%}"
        rows.append([name, *(f"{e / actual.mean():.3f}" for e in errors), bias, f"{covered:.0%}"])
    return rows


def main():
    options = parser(__doc__)
    options.add_argument("--tuning", action="store_true", help="use the earlier cuts")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The baselines average over series that have no rows yet. Those periods are not scored.
    warnings.filterwarnings(
        "ignore", "Mean of empty|All-NaN|Degrees of|invalid value", RuntimeWarning
    )
    header = ["absolute error of median", "RMS error of mean", "bias", "covered"]
    trees = importlib.util.find_spec("lightgbm") is not None
    if not trees:
        print("LightGBM is left out. It comes with jaxprice[benchmark].")
    if options.quick or not options.data:
        shop = simulated_shop(np.random.default_rng(0))
        print_table(["simulated", *header], compare(shop, 7, [7], {} if trees else None))
        return
    kept = {}
    for title, (name, reading, ahead, published, tuning) in TRIALS.items():
        sales = jp.read_sales(options.data / f"{name}.csv", **reading)
        cuts = tuning if options.tuning else published
        own = kept.setdefault((name, sales.period), {}) if trees else None
        print_table([title, *header], compare(sales, ahead, cuts, own))


if __name__ == "__main__":
    main()
