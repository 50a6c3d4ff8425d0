"""Logit demand, and the moment of the rival's reply, from the sales in each span.

A span's sales are Poisson with mean

    duration × (share × demand(price, rival's first) + (1 − share) × demand(price, rival's last))

A marketplace log may hold only a hundred sales, too few to fix even the sign of an effect. So
the three price effects are negative by construction, with wide log-normal priors that plenty of
sales overrule. The search is SciPy's, as it ends before JAX could compile one.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, xlogy

from ..._errors import InputError
from ._spans import Spans

INTERCEPT, RANK, GAP, LEVEL, MARKET_SIZE, SHARE = range(6)
_EFFECTS = slice(RANK, LEVEL + 1)
# On the scale of the search: the effects and the market size in logs, the share in log odds.
_PRIOR_SPREAD = np.array([30.0, 2.0, 2.0, 2.0, 2.0, 1.5])
# About two for each parameter.
_FEWEST_SALES = 10
_CHI_SQUARED_99 = 6.63


def _features(price: np.ndarray, rival_price: np.ndarray) -> np.ndarray:
    """Centred features of prices that are measured in typical prices."""
    gap = price - rival_price
    return np.stack([np.ones_like(gap), np.sign(gap) / 2, gap, (price + rival_price) / 2 - 1])


@dataclass(frozen=True, eq=False)
class SalesFit:
    """Parameters for centred features, in the order of the constants above."""

    parameters: np.ndarray
    covariance: np.ndarray
    typical_price: float
    deviance: float
    dispersion: float
    converged: bool

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def in_prices(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters as `LogitDemand` counts them, and their standard errors."""
        change = np.diag([1, 1, 1 / self.typical_price, 1 / self.typical_price, 1, 1])
        change[INTERCEPT, [RANK, LEVEL]] = -1.5, -1
        return change @ self.parameters, np.sqrt(np.diag(change @ self.covariance @ change.T))

    def draws(self, count: int, seed: int) -> np.ndarray:
        """The estimate, then `count` sets of parameters that the sales also allow."""
        # A larger market with a lower intercept predicts nearly the same sales. That ridge is
        # curved, and normal draws along it would fall off it, so the market size is held.
        along = self.covariance[MARKET_SIZE]
        across = self.covariance - np.outer(along, along) / (along[MARKET_SIZE] or 1)
        noise = np.random.default_rng(seed).multivariate_normal(
            np.zeros(6), across, count, method="eigh", check_valid="ignore"
        )
        drawn = self.parameters + np.vstack([np.zeros(6), noise])
        drawn[:, _EFFECTS] = np.minimum(drawn[:, _EFFECTS], 0)
        drawn[:, SHARE] = np.clip(drawn[:, SHARE], 0, 1)
        return drawn

    def rate(self, price: np.ndarray, rival_price: np.ndarray) -> np.ndarray:
        features = _features(price / self.typical_price, rival_price / self.typical_price)
        return self.parameters[MARKET_SIZE] * expit(self.parameters[:4] @ features)

    def total_sales(
        self, draws: np.ndarray, price: np.ndarray, rival_price: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """For each draw, the weighted sum of expected sales over pairs of prices."""
        features = _features(price / self.typical_price, rival_price / self.typical_price)
        return np.array([row[MARKET_SIZE] * expit(row[:4] @ features) @ weight for row in draws])


def fit_sales(spans: Spans, period: float, share: float | None, warnings: list[str]) -> SalesFit:
    """Fit the demand, and `share` too unless it is given."""
    sold = np.nansum(spans.units)
    if (spans.units > 0).sum() < _FEWEST_SALES:
        raise InputError(
            f"Only {(spans.units > 0).sum()} rows of the log have a sale, and demand cannot be "
            f"told from fewer than {_FEWEST_SALES}. Use a longer log."
        )
    both = np.isfinite(spans.units + spans.next_units)
    if not (spans.units[both].any() and spans.next_units[both].any()):
        dispersion = _fit(spans, np.isfinite(spans.units), period, share, True, 1.0).dispersion
    else:
        shifted = spans.with_sales_shifted()
        plain, other = (_fit(rows, both, period, share, True, 1.0) for rows in (spans, shifted))
        dispersion = plain.dispersion
        if plain.deviance - other.deviance > 25 * other.dispersion:
            spans, dispersion = shifted, other.dispersion
            warnings.append(
                "Each row's units fit the prices on the row before much better than its own, so "
                "they were read as the sales since that row."
            )
    known = np.isfinite(spans.units)
    fit = _fit(spans, known, period, share, True, dispersion)
    if not fit.converged:
        raise InputError(
            "No logit demand fits these sales. Check that the units column holds the units sold "
            "in each row, and not a running total."
        )
    # Where sales are rare the size of the market makes no difference, and one shopper will do.
    if sold < 0.1 * spans.duration[known].sum() / period:
        single = _fit(spans, known, period, share, False, dispersion)
        if single.converged and single.deviance - fit.deviance < _CHI_SQUARED_99 * dispersion:
            return single
    return fit


def _fit(
    spans: Spans,
    rows: np.ndarray,
    period: float,
    share: float | None,
    free_size: bool,
    dispersion: float,
) -> SalesFit:
    typical = float(np.median(spans.price))
    units, duration = spans.units[rows], spans.duration[rows] / period
    ends = [
        _features(spans.price[rows] / typical, rival[rows] / typical)
        for rival in (spans.rival_first, spans.rival_last)
    ]
    rate = units.sum() / duration.sum()
    free = np.array([True] * 4 + [free_size, share is None])
    centre = np.zeros(6)
    centre[[INTERCEPT, MARKET_SIZE]] = (-3, np.log(20 * rate)) if free_size else (np.log(rate), 0)
    precision = _PRIOR_SPREAD[free] ** -2

    def unpack(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters at a point of the unconstrained search, and their derivatives."""
        raw = centre.copy()
        raw[free] = point
        values = np.exp(np.clip(raw, -40, 40))
        values[INTERCEPT], values[_EFFECTS] = raw[INTERCEPT], -values[_EFFECTS]
        values[SHARE] = expit(raw[SHARE]) if share is None else share
        slopes = values.copy()
        slopes[INTERCEPT], slopes[SHARE] = 1, values[SHARE] * (1 - values[SHARE])
        return values, slopes

    @lru_cache(maxsize=1)
    def expected(*point: float) -> tuple[np.ndarray, np.ndarray]:
        """Each span's expected sales, and their derivatives."""
        values, slopes = unpack(np.array(point))
        first, last = (expit(values[:4] @ features) for features in ends)
        shoppers, early = values[MARKET_SIZE] * duration, values[SHARE]
        mean = shoppers * (early * first + (1 - early) * last)
        gradient = np.empty((6, len(mean)))
        np.multiply(ends[0], shoppers * early * first * (1 - first), out=gradient[:4])
        gradient[:4] += ends[1] * (shoppers * (1 - early) * last * (1 - last))
        gradient[MARKET_SIZE], gradient[SHARE] = (
            mean / values[MARKET_SIZE],
            shoppers * (first - last),
        )
        gradient *= slopes[:, None]
        return mean, gradient if free.all() else gradient[free]

    def deviance(mean: np.ndarray) -> float:
        return 2 * (xlogy(units, units / mean) - units + mean).sum()

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        mean, gradient = expected(*point)
        pull = precision * (point - centre[free])
        value = (deviance(mean) / dispersion + pull @ (point - centre[free])) / 2
        return float(value), pull - gradient @ (units / mean - 1) / dispersion

    def curvature(point: np.ndarray) -> np.ndarray:
        mean, gradient = expected(*point)
        return (gradient / mean) @ gradient.T / dispersion + np.diag(precision)

    point = minimize(objective, centre[free], jac=True, hess=curvature, method="trust-exact").x
    mean, gradient = expected(*point)
    spread = np.linalg.inv(curvature(point))
    score = objective(point)[1]
    converged = bool(score @ spread @ score < 0.1)
    # Good and bad weeks make neighbouring rows err together, which blocks of rows reveal.
    starts = np.arange(0, len(units), max(len(units) // 60, 1))
    blocks = np.add.reduceat(gradient * (units / mean - 1) / dispersion, starts, axis=1)
    robust = spread @ (blocks @ blocks.T + np.diag(precision)) @ spread
    if (np.diag(robust) / np.diag(spread)).max() > 1.7:
        spread = robust
    values, slopes = unpack(point)
    covariance = np.zeros((6, 6))
    covariance[np.ix_(free, free)] = spread * np.outer(slopes[free], slopes[free])
    excess = ((units - mean) ** 2).sum() / mean.sum()
    return SalesFit(
        values, covariance, typical * spans.unit, deviance(mean), max(1.0, excess), converged
    )
