"""How units scatter around their mean, and each law's quadratic approximation in the log mean.

A Kalman filter needs normal noise. Near a working point η for the log mean, any likelihood looks
like that of a normal observation z = η + score / information. Both laws here supply that z.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...estimation._noise import CountNoise
from ._arrays import Flags, Periods, median

# Log units are near enough normal from this many counts a period.
_FEW_COUNTS = 15
# With more zeros than this they are part of demand, and not slips.
_MANY_ZEROS = 0.2
# Weighed goods leave a few periods off the grid of counts.
_ON_GRID = 0.8
# The pilot's shape of demand is no more exact than this, in logs.
_LEAST_NOISE = 0.03
_DISPERSIONS = np.array([0.002, 0.01, 0.025, 0.05, 0.1, 0.17, 0.3, 0.5, 0.8, 1.4, 2.5])
# The drift in a slow seller's demand is taken to be of the size usual in a fast one's: these are
# the least and the most that its noise beyond counting may count for, as variances.
_USUAL_NOISE = (0.02, 0.15)
# Idle periods must raise the log likelihood by this much to be believed.
_IDLE_COST = 2.0
# Sales are weighed so many at a time, so that series of all lengths share one program.
_BLOCK = 64


class Seen(NamedTuple):
    """What each period showed of demand.

    Attributes:
        units: Sold; 0 where unknown.
        exposure: The share of the period in which there was stock.
        censored: Where the units are only a lower bound.
        selected: Periods that are in the sample only because they had a sale.
    """

    units: Periods
    exposure: Periods
    censored: Flags
    selected: Flags


class Working(NamedTuple):
    """Normal observations of the log mean, each of which counts as `credit` of a period."""

    response: Periods
    variance: Periods
    credit: Periods


class LogNormal(NamedTuple):
    """Log units are normal. A period that sold nothing counts as having sold `floor`."""

    variance: float
    floor: float

    @property
    def usual_noise(self) -> float:
        """The variance of an ordinary period's log units, beyond that of counting."""
        return self.variance

    def working(self, seen: Seen, log_mean: Periods) -> Working:
        response = np.log(np.where(seen.units > 0, seen.units, self.floor) / seen.exposure)
        variance, credit = self.variance / seen.exposure, np.ones(len(response))
        if seen.censored.any():
            from scipy.special import log_ndtr

            # Tobit. Beyond five deviations a bound says nothing, or is as good as exact.
            at, spread = seen.censored, np.sqrt(self.variance)
            bound = np.clip((response[at] - log_mean[at]) / spread, -5, 5)
            hazard = np.exp(-(bound**2) / 2 - log_ndtr(-bound)) / np.sqrt(2 * np.pi)
            credit[at] = hazard * (hazard - bound)
            response[at] = np.maximum(log_mean[at] + spread / (hazard - bound), response[at])
        return Working(response, variance, credit)

    def residuals(self, seen: Seen, log_mean: Periods, working: Working) -> Periods:
        """Roughly normal, on the scale of the log mean."""
        return working.response - log_mean

    def refit(self, seen: Seen, log_mean: Periods, used: Flags, fitted: float) -> "LogNormal":
        """The variance, with large residuals capped. `fitted` degrees of freedom are spent."""
        response, _, credit = self.working(seen, log_mean)
        squares = ((response - log_mean) ** 2 * seen.exposure)[used]
        # A normal's median square is 0.45 of its variance, so this caps at three deviations.
        squares = credit[used] * np.minimum(squares, 20 * median(squares))
        variance = squares.sum() / max(credit[used].sum() - fitted * credit[used].mean(), 1)
        return LogNormal(max(float(variance), _LEAST_NOISE**2), self.floor)


class Counts(NamedTuple):
    """Negative binomial counts of `step` units each, and with chance `idle` no sale at all.

        Var counts = mean + excess · mean²        excess = (dispersion + idle) / (1 − idle)

    Price may move how often people buy as well as how much, so the mean is fitted by
    quasi-likelihood, which holds for both. Without idle periods this is `CountNoise`.
    """

    step: float
    dispersion: float
    idle: float

    @property
    def excess(self) -> float:
        return (self.dispersion + self.idle) / (1 - self.idle)

    @property
    def usual_noise(self) -> float:
        return float(np.clip(self.excess, *_USUAL_NOISE))

    def chance_of_sale(self, mean: Periods) -> Periods:
        """At a mean in counts."""
        busy = mean / (1 - self.idle)
        return (self.idle - 1) * np.expm1(-np.log1p(self.dispersion * busy) / self.dispersion)

    def working(self, seen: Seen, log_mean: Periods) -> Working:
        counts, mean = seen.units / self.step, np.exp(log_mean) * seen.exposure / self.step
        shift, variance, credit = counts / mean - 1, 1 / mean + self.excess, np.ones(len(mean))
        nudge = np.exp([[-0.05], [0], [0.05]])
        if seen.selected.any():
            at = seen.selected
            less, given_sale, more = (nudge * mean[at]) / self.chance_of_sale(nudge * mean[at])
            slope = (more - less) / 0.1
            spread = given_sale * (mean[at] * (variance[at] + 1) - given_sale)
            shift[at], variance[at] = (counts[at] - given_sale) / slope, spread / slope**2
        if seen.censored.any():
            at = seen.censored
            less, here, more = _log_tail(counts[at], nudge * mean[at], self.excess)
            information = np.maximum((2 * here - less - more) / 0.05**2, 1e-6)
            reach = np.maximum(shift[at], 0) + 3 * np.sqrt(variance[at])
            shift[at] = np.clip((more - less) / 0.1 / information, shift[at], reach)
            credit[at] = np.minimum(information * variance[at], 1)
        return Working(log_mean + shift, variance, credit)

    def residuals(self, seen: Seen, log_mean: Periods, working: Working) -> Periods:
        """Roughly normal, on the scale of the log mean: a cube root takes out the skew."""
        return 3 * (np.cbrt(np.maximum(1 + working.response - log_mean, 0) * 0.8 + 0.2) - 1) / 0.8

    def refit(self, seen: Seen, log_mean: Periods, used: Flags, fitted: float) -> "Counts":
        """The likeliest dispersion and idle share on a grid."""
        if not (used & ~seen.censored).any():
            return self
        counts = seen.units[used] / self.step
        mean = np.exp(log_mean[used]) * seen.exposure[used] / self.step
        sold = counts > 0
        zeros = max(1 - sold.mean(), self.idle * seen.selected.any())
        idle = np.minimum(zeros * np.array([0, 0.4, 0.7, 0.9, 1] if zeros else [0]), 0.98)
        idle = idle[:, None, None]
        options = Counts(self.step, _DISPERSIONS[:, None], idle)  # pyright: ignore[reportArgumentType]
        unsold = np.maximum(1 - options.chance_of_sale(mean[~sold]), 1e-300)
        picked = options.chance_of_sale(mean[sold & seen.selected[used]])
        height = np.log(unsold).sum(axis=2) - np.log(picked).sum(axis=2)
        height += sold.sum() * np.log1p(-idle[..., 0])
        bound, busy = seen.censored[used], mean / (1 - idle)
        height += _log_likelihood(counts[sold & ~bound], busy[..., sold & ~bound])
        # Without the bounds only the low sales are left, which would pass for a wide law.
        if bound.any():
            height += _log_tail(counts[bound], busy[..., bound], _DISPERSIONS[:, None]).sum(axis=2)
        height[0] += _IDLE_COST
        row, column = np.unravel_index(height.argmax(), height.shape)
        # Residuals from a fit are smaller than the noise.
        spare = len(counts) / max(len(counts) - fitted, len(counts) / 2)
        return Counts(self.step, float(_DISPERSIONS[column] * spare), float(idle[row, 0, 0]))

    def narrowed(self, share: float, mean: float) -> "Counts":
        """The law with this share of the variance at a mean in units, but no less than Poisson's.

        Dispersion goes first, and then idle periods.
        """
        excess = min(share * (self.excess + self.step / mean) - self.step / mean, self.excess)
        excess = max(excess, float(_DISPERSIONS[0]))
        dispersion = max(excess * (1 - self.idle) - self.idle, self.dispersion / 3)
        idle = max(min((excess - dispersion) / (1 + excess), self.idle), 0)
        return Counts(self.step, dispersion, idle)

    def sample(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Units, for means in units."""
        busy = np.minimum(mean / self.step / (1 - self.idle), 1e15)
        counts = random.poisson(random.gamma(1 / self.dispersion, self.dispersion * busy))
        return self.step * counts * (random.random(mean.shape) >= self.idle)


Law = LogNormal | Counts


def _log_tail(counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray | float) -> np.ndarray:
    """The log chance of at least these counts."""
    from scipy.special import betainc

    tail = betainc(counts, 1 / dispersion, 1 / (1 + 1 / (dispersion * means)))
    return np.log(np.maximum(tail, 1e-300))


def _log_likelihood(
    counts: Float[np.ndarray, " sales"], means: Float[np.ndarray, "options 1 sales"]
) -> Float[np.ndarray, "options dispersions"]:
    """`CountNoise`'s. A series is weighed many times, and only these two terms change."""
    dispersion = _DISPERSIONS[:, None]
    widening = np.log1p(dispersion * means) - np.log1p(dispersion * counts)
    changed = np.log(means / counts) @ counts - np.sum(
        (counts + 1 / dispersion) * widening, axis=-1
    )
    return _exactly_expected(counts.tobytes()) + changed


@lru_cache(16)
def _exactly_expected(counts: bytes) -> Float[np.ndarray, " dispersions"]:
    """The log likelihood if each count were its own mean."""
    values = np.frombuffer(counts)
    # The padding, no sale where none is expected, is certain.
    blocks = np.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    return sum(map(np.asarray, map(_weigh_block, blocks)), np.zeros(len(_DISPERSIONS)))


@jax.jit
def _weigh_block(counts: Float[Array, " sales"]) -> Float[Array, " dispersions"]:
    return CountNoise(_DISPERSIONS[:, None]).log_density(counts, counts).sum(axis=-1)


def choose_law(units: Float[np.ndarray, " sales"], sold_out: bool = False) -> Law:
    """Counts for few or lumpy sales, and otherwise a normal law in logs; both yet to be fitted."""
    sold, typical = units[units > 0], median(units)
    step = _counting_step(sold)
    if len(sold) < (1 - _MANY_ZEROS) * len(units):
        # Goods sold by weight are counted in steps too fine to matter.
        return Counts(step or median(sold) / 50, 0.3, 0.0)
    # A product may start or end slow. A standing order is steadier than any count, but so are
    # sales that stop at the stock.
    tenth = max(len(sold) // 10, 5)
    slowest = min(typical, median(sold[:tenth]), median(sold[-tenth:]))
    if (
        step is not None
        and slowest < _FEW_COUNTS * step
        and (sold_out or units.var() > 0.4 * step * typical)
    ):
        return Counts(step, 0.05, 0.0)
    return LogNormal(0.2**2, min(float(sold.min()) / 2, (step or np.inf) / 2, typical / 100))


def _counting_step(sold: Float[np.ndarray, " sales"]) -> float | None:
    """The amount that sales are multiples of, such as 1, a case of 12, or 0.1 on another scale."""
    values = np.unique(sold)
    if np.all(values == np.round(values)) and values[-1] < 2**53:
        # A few values share a divisor by chance.
        return float(np.gcd.reduce(values.astype(np.int64))) if len(sold) >= 8 else 1.0
    gaps = np.diff(values, prepend=0)
    steps = np.array([values[0], median(gaps), 10 ** np.floor(np.log10(median(sold))), 0.1, 1.0])
    counts = sold / steps[:, None]
    fits = np.mean((np.abs(counts - np.round(counts)) < 1e-3) & (counts > 0.5), axis=1) >= _ON_GRID
    return float(steps[fits].max()) if fits.any() else None
