"""Advice on slow, drifting and sold-out products; the last guard and instruments on real files.

`recommend` cuts prices no deeper and no more often than the history did, and the best policy is
free of that. To judge the fit alone, each product is also planned freely on the fit's draws. For
few units the same is done on the exact posterior under the prior that made the truths, which
shows how much any fit must lose.
"""

import itertools
from dataclasses import dataclass, fields
from functools import cached_property

import jax
import numpy as np
from _common import parser, print_table
from _known_shops import FORMS, KINDS, YEAR, Shop, random_shop
from advice_quality import (
    WEEKS,
    Histories,
    advise,
    drift_and_season,
    few_units,
    score,
    selling_out_flagged,
    share,
    shocks,
)

import jaxprice as jp

DRAWS = 64
REAL_FILES = {
    "tuna": {},
    "orange_juice": {},
    "online_retail": {"margin": 0.3},
    "fresh_food": {"margin": 0.3, "out_of_stock": "out_of_stock"},
    "fish": {"margin": 0.3, "instruments": "waves_2,waves_3"},
}


def index_of(form, price):
    return np.where(form == 2, np.log(price), price)


@dataclass(frozen=True, eq=False)
class Belief(Shop):
    """A shop whose demand is the mean over draws of (form, intercept, slope, gain, loss)."""

    draws: tuple = ()
    reference: float = np.nan

    @staticmethod
    def about(shop, draws, smoothing, reference):
        """One reference price stands for all draws: their mean, weighted by its effect."""
        weights = (draws[3] + draws[4]) / draws[2].clip(1e-9) + 1e-9
        smoothing, reference = np.average([smoothing, reference], axis=1, weights=weights)
        known = {field.name: getattr(shop, field.name) for field in fields(shop)}
        return Belief(**known | {"smoothing": smoothing}, draws=draws, reference=reference)

    def demand(self, price, state):
        form, intercept, slope, gain, loss = self.draws
        price, state = (index_of(form, np.asarray(value)[..., None]) for value in (price, state))
        index = intercept - slope * price - np.where(price < state, gain, loss) * (price - state)
        return np.where(form == 0, np.maximum(index, 0), np.exp(index * (form > 0))).mean(axis=-1)

    @cached_property
    def states(self):
        return np.array([self.reference])


def fitted_belief(shop, fit, index):
    drawn = fit.scenarios([index], draws=DRAWS, periods=YEAR, key=jax.random.key(0))
    own = type(drawn)(*(field[0] for field in drawn))
    draws = own.form, own.intercept + own.shift.mean(axis=1), own.slope, own.gain, own.loss
    return Belief.about(shop, draws, -np.expm1(-own.adaptation), own.reference_price)


def exact_belief(shop, units, random, size):
    """Importance sampling from the prior of `random_shop`, with Poisson sales and no drift."""
    form, kind = random.integers(3, size=(2, size))
    slope, smoothing = random.uniform(1.5, 3.5, size), random.uniform(0.15, 0.7, size)
    effect = slope * random.uniform(0.4, 1.2, size) * (kind > 0)
    pair = effect * np.where(kind == 2, [random.uniform(0.2, 0.6, size), np.full(size, 1.4)], 1)
    gain, loss = np.where(random.random(size) < 1 / 3, pair[::-1], pair)
    reference, responses = np.full(size, shop.states[0]), []
    for price in shop.held_prices:
        seen, remembered = (index_of(form, value / shop.usual) for value in (price, reference))
        gap = seen - remembered
        responses.append(-slope * (seen - (form < 2)) - np.where(gap < 0, gain, loss) * gap)
        reference = reference + smoothing * (price - reference)
    shrink = np.where(form == 0, 0.7 / np.maximum(-np.min(responses, axis=0), 0.7), 1)
    known = np.isfinite(shop.prices)
    responses = shrink * np.array(responses)[known]
    rates = np.where(form == 0, 1 + responses, np.exp(responses))
    volume = units[known].sum() / rates.sum(axis=0)
    heights = units[known] @ np.log(rates * volume)
    mass = np.cumsum(np.exp(heights - heights.max()))
    at = np.searchsorted(mass, (np.arange(DRAWS) + 0.5) / DRAWS * mass[-1])

    slope, gain, loss = shrink * np.array([slope, gain, loss])
    per_price = np.choose(form, [volume / shop.usual, 1 / shop.usual, 1])
    logs = np.log(volume) + slope * np.where(form == 2, np.log(shop.usual), 1)
    intercept = np.where(form == 0, volume * (1 + slope), logs)
    draws = form, intercept, slope * per_price, gain * per_price, loss * per_price
    return Belief.about(shop, tuple(own[at] for own in draws), smoothing[at], reference[at])


def known_truths(random, histories, case, files, copies):
    scores = []
    for _ in range(files):
        file = {}
        for form, kind, persistent in [*itertools.product(FORMS, KINDS, (False, True))] * copies:
            shop = random_shop(random, histories.draw(random, WEEKS)[0], form, kind)
            noise = shocks(random, len(shop.prices), persistent)
            file["A", f"item {len(file):03}"] = case(random, shop, noise)
        advice = advise(file)
        for index, (series, own) in enumerate(zip(advice.fit.sales.series, advice, strict=True)):
            shop, units = file[series.labels][:2]
            scores.append(score(shop, units, own))
            usable, held = own.fit.reason is None, [shop.held_prices[-1]] * YEAR
            plan = fitted_belief(shop, advice.fit, index).best_plan if usable else held
            scores[-1]["free"] = shop.regret(plan)
            if case is few_units:
                belief = exact_belief(shop, units, random, 2500 * copies)
                scores[-1]["exact"] = shop.regret(belief.best_plan)
    row = [case.__name__.replace("_", " "), len(scores)]
    for key in ("regret", "free", "exact"):
        values = [own[key] for own in scores if key in own]
        error = f" ± {100 * np.std(values) / np.sqrt(len(values)):.2f}" if values else ""
        row.append(share(scores, key, 2) + error)
    return [*row, share(scores, "log_log", 1), share(scores, "gain")]


def withheld(folder, name):
    fit = jp.calibrate(jp.read_sales(folder / f"{name}.csv", **REAL_FILES[name]), backtest=False)
    forecasts, advice = jp.forecast(fit, periods=13), jp.recommend(fit)
    texts = forecasts.skipped.values(), [own.reason or "" for own in advice]
    counts = [sum("withheld" in text for text in own) for own in texts]
    failed = sum("could not be handled" in text or "broke" in text for own in texts for text in own)
    return [name, len(fit), sum(own.price is not None for own in advice), *counts, failed]


def fish_market(folder):
    """Elasticities, with the weekdays as controls, and standard errors."""
    sales = jp.read_sales(folder / "fish.csv", instruments="waves_2,waves_3")
    (series,), rows = sales.series, []
    columns = np.column_stack([np.log(series.price), series.price**0, series.covariates])
    moved_by = np.column_stack([columns[:, 1:], series.instruments])
    for name, first in {"least squares": columns, "two-stage least squares": moved_by}.items():
        explained = first @ np.linalg.lstsq(first, columns)[0]
        coefficients = np.linalg.lstsq(explained, np.log(series.units))[0]
        variance = np.var(np.log(series.units) - columns @ coefficients, ddof=columns.shape[1])
        error = np.sqrt(variance * np.linalg.inv(explained.T @ explained)[0, 0])
        rows.append([name, f"{coefficients[0]:.2f}", f"{error:.2f}"])
    slope, error = jp.calibrate(sales, form="constant_elasticity").products[0].parameters["slope"]
    return [*rows, ["jaxprice with --instruments", f"{-slope:.2f}", f"{error:.2f}"]]


def main():
    options = parser(__doc__)
    parts = ("truths", "guard", "fish")
    options.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    options.add_argument("--seed", type=int, default=0)
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "truths" in options.only:
        histories, random = Histories(options.data), np.random.default_rng(options.seed)
        cases = [few_units] + [drift_and_season, selling_out_flagged] * (not options.quick)
        sizes = (1, 1) if options.quick else (3, 4)
        header = ["History", "series", "regret", "planned freely", "freely, exact posterior"]
        rows = [known_truths(random, histories, case, *sizes) for case in cases]
        print_table([*header, "log-log regret", "gain covered"], rows)
    if options.data and "guard" in options.only:
        header = ["File", "series", "advised", "forecasts withheld", "advice withheld", "failed"]
        names = ["fish"] if options.quick else REAL_FILES
        print_table(header, [withheld(options.data, name) for name in names])
    if options.data and "fish" in options.only:
        print_table(["Fish market", "elasticity", "standard error"], fish_market(options.data))


if __name__ == "__main__":
    main()
