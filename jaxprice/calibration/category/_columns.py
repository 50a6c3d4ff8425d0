"""The columns of the category regression, and what is believed of their coefficients."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from ...markets._category import next_stored
from ...markets._reference_step import reference_path
from ..history._controls import Controls
from ..history._prices import PROMOTION_WEEKS, in_periods

ByPeriod = Float[np.ndarray, "series periods"]

# A quick and a slow memory, per week. Together they can stand in for any other.
_ADAPTATIONS = np.array([1.0, 0.2])
# Cuts from the regular price, in logs, from which advertising might come with them.
_ADVERTISED_CUTS = np.array([0.05, 0.12, 0.2])
# What is left of shoppers' stocks after a week.
_RETENTIONS = np.array([0.25, 0.65, 0.9])

RESPONSE, PRICE, CURVE = 0, 1, 2
MEMORY = np.arange(3, 7)
ADVERTISING = np.arange(7, 10)
PULL = 10
STORED = np.arange(11, 14)
# The mean log price on the shelf. It is unweighted, since packs of any size count as one unit.
SHELF_PRICE = 14
# Covariates follow, and then columns that do not make a product more attractive than its rivals.
FIRST_COVARIATE = 15


class Prior(NamedTuple):
    """Each product's coefficient is a common one, normal with this `mean` and `spread`, plus its
    own departure of size `scatter`. A column with neither spread nor scatter is left out."""

    mean: Float[np.ndarray, " columns"]
    spread: Float[np.ndarray, " columns"]
    scatter: Float[np.ndarray, " columns"]

    def without(self, *columns: np.ndarray | int) -> "Prior":
        kept = ~np.isin(np.arange(len(self.mean)), np.hstack(columns))
        return Prior(*(field * kept for field in self))

    def freed(self, column: int, spread: float) -> "Prior":
        is_changed = np.arange(len(self.mean)) == column
        return self._replace(spread=np.where(is_changed, spread, self.spread))

    def scattered(self, column: int, scatter: float) -> "Prior":
        is_changed = np.arange(len(self.mean)) == column
        return self._replace(scatter=np.where(is_changed, scatter, self.scatter))


def full_prior(layout: Controls) -> Prior:
    """In elasticities. Brand elasticities average −2.6 (Bijmolt, van Heerde and Pieters, 2005), and
    a promotion's lift comes about equally from other brands, from other weeks and from new sales
    (van Heerde, Leeflang and Wittink, 2004)."""
    calendar = np.where(layout.is_yearly, 0.1, 1) * layout.spread
    calendar = calendar[: 1 + 2 * layout.waves + 7 * layout.weekdays]
    rows = [
        (0, 0, 0),
        (-2.5, 1.5, 1.0),
        (0, 1.5, 1.5),
        *[(0, 0.8, 0.5)] * len(MEMORY),
        *[(0.1, 0.25, 0.08)] * len(ADVERTISING),
        (-0.45, 0.3, 0),
        *[(-0.1, 0.2, 0)] * len(STORED),
        (0, 0, 0),
        *[(0, 0.4, 0.2)] * layout.covariates,
        *[(0, 0, 6.0)] * (2 * layout.instrumented),
        *[(0, 0, size) for size in calendar],
    ]
    return Prior(*np.array(rows, float).T)


def _weeks(year: float) -> float:
    """Weeks in a period, within the range over which weekly rates can be rescaled."""
    return min(52 / year, 2.0)


def retentions(year: float) -> Float[np.ndarray, " 3"]:
    return _RETENTIONS ** _weeks(year)


def regular_prices(log_price: ByPeriod, year: float) -> ByPeriod:
    """The prices with every promotion filled in. A cut at either end counts as a promotion."""
    span = in_periods(PROMOTION_WEEKS, year)
    ends = log_price[:, : span + 1].max(1), log_price[:, -span - 1 :].max(1)
    before, after = (np.repeat(end[:, None], span, axis=1) for end in ends)
    padded = np.hstack([before, log_price, after])
    highest = sliding_window_view(padded, span + 1, axis=1).max(-1)
    return sliding_window_view(highest, span + 1, axis=1).min(-1)


def own_columns(log_price: ByPeriod, year: float) -> Float[np.ndarray, "series periods 9"]:
    """From `PRICE` to `ADVERTISING`, for log prices that are 0 at the usual price."""
    rates = _ADAPTATIONS * _weeks(year)
    start = (log_price[:, :1] + log_price[:, :13].mean(1, keepdims=True)) / 2
    references = reference_path(start, log_price.T[..., None], rates)[:-1].swapaxes(0, 1)
    price = log_price[..., None]
    gap, cut = price - references, regular_prices(log_price, year)[..., None] - price
    advertised = np.clip((cut - _ADVERTISED_CUTS) / 0.04 + 0.5, 0, 1)
    columns = [price, price**2, np.minimum(gap, 0), np.maximum(gap, 0), advertised]
    return np.concatenate(columns, axis=-1)


def stored_paths(pull: ByPeriod, retention: np.ndarray) -> Float[np.ndarray, "series periods+1 n"]:
    """`CategoryMarket`'s `stored` at the start of each period and after the last."""
    if len(pull) == len(retention) == 1:
        # Python's numbers take a twentieth of the time of arrays with one entry.
        kept = retention.item()
        path = accumulate(
            pull[0].tolist(), lambda old, new: next_stored(old, new, kept), initial=0.0
        )
        return np.array(list(path))[None, :, None]
    paths = np.zeros((pull.shape[1] + 1, len(pull), len(retention)))
    for period, drawn in enumerate(pull.T):
        paths[period + 1] = next_stored(paths[period], drawn[:, None], retention)
    return paths.swapaxes(0, 1)
