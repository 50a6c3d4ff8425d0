"""Sales drawn from known models, in numpy. Files share one shape, so that they compile once."""

from dataclasses import dataclass

import numpy as np
import polars as pl

import jaxprice as jp

WEEKS = 120


@dataclass(frozen=True)
class Truth:
    form: str = "exponential"
    intercept: float = 8.5
    slope: float = 0.8
    gain: float = 0.0
    loss: float = 0.0
    adaptation: float = 0.4

    def index(self, price, reference):
        scale = np.log if self.form == "constant_elasticity" else np.asarray
        gap = scale(price) - scale(reference)
        effect = np.where(gap < 0, self.gain, self.loss)
        return self.intercept - self.slope * scale(price) - effect * gap

    def references(self, prices, start=None):
        """One for each period, and one for the period after."""
        path = [prices[0] if start is None else start]
        for price in prices:
            path.append(price + np.exp(-self.adaptation) * (path[-1] - price))
        return np.array(path)

    def units(self, prices, shocks=0.0, references=None):
        """Shocks are in logs, or for linear demand in thousands of units."""
        references = self.references(prices) if references is None else references
        index = self.index(prices, references[: len(prices)])
        return index + 1000 * shocks if self.form == "linear" else np.exp(index + shocks)


PLAIN = Truth()
SYMMETRIC = Truth(gain=0.7, loss=0.7)


def promotions(random, weeks=WEEKS):
    regular = 3 * np.exp(random.normal(0, 0.08, weeks))[np.arange(weeks) // 9]
    cuts = np.where(random.random(weeks) < 0.25, random.uniform(0.1, 0.35, weeks), 0)
    return np.round(regular * (1 - cuts), 2)


def autoregression(random, persistence, size, weeks=WEEKS):
    values = random.normal(0, size, weeks)
    for week in range(1, weeks):
        values[week] = persistence * values[week - 1] + np.sqrt(1 - persistence**2) * values[week]
    return values


def history(random, truth, noise=0.1, weeks=WEEKS):
    prices = promotions(random, weeks)
    return prices, truth.units(prices, random.normal(0, noise, weeks))


def sales(histories):
    """From {product or (store, product): (prices, units) or (prices, units, display)}."""
    frames = []
    for name, (prices, units, *display) in histories.items():
        labels = (
            {"store": name[0], "product": name[1]} if type(name) is tuple else {"product": name}
        )
        weeks = np.arange(len(prices))
        columns = {"week": weeks + 1, "price": prices, "units": np.asarray(units, float)}
        columns["display"] = display[0] if display else 1.0 * (weeks % 11 == 3)
        frames.append(pl.DataFrame(columns | labels | {"cost": 1.5}, nan_to_null=True))
    return jp.read_sales(pl.concat(frames), product=list(labels), covariates="display")


def frame(products):
    """From {product: {column: values}}, with the usual columns filled in."""
    frames = []
    for name, columns in products.items():
        weeks = np.arange(len(columns["price"]))
        usual = {"week": weeks + 1, "cost": 1.2, "display": 1.0 * (weeks % 11 == 3)}
        columns = usual | columns | {"units": np.asarray(columns["units"], float), "product": name}
        frames.append(pl.DataFrame(columns, nan_to_null=True))
    return pl.concat(frames, how="diagonal").fill_nan(None)


def fit(histories, *, pool=False, backtest=False, **options):
    return jp.calibrate(sales(histories), pool=pool, backtest=backtest, **options)


def estimates(result, name):
    """Each product's estimate and standard error, as two arrays."""
    return np.array([product.parameters[name] for product in result]).T
