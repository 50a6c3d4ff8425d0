"""The models that compete, and what is believed about them before any data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...markets._demand import Form

FORMS = tuple(form.name for form in Form)
KINDS = ("none", "symmetric", "gain_loss")
# A reference effect is about as likely as none, and the larger model a little less so.
KIND_PRIOR = np.array([0.45, 0.3, 0.25])

# The price coefficients are (slope, reference effect, asymmetry), as elasticities at the usual
# price. Gain is effect - asymmetry and loss is effect + asymmetry, so the kinds are nested.
ACTIVE = np.tril(np.ones((3, 3)))  # [kind, coefficient]
TO_SLOPE_GAIN_LOSS = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, -1.0], [0.0, 1.0, 1.0]])
# Most products are within the usual spread. The wide one leaves room for any other.
PRIOR_MEAN = np.array([2.2, 0.8, 0.0])
USUAL_SPREAD = np.array([1.6, 1.3, 0.8])
WIDE_SPREAD = np.array([6.0, 4.0, 2.0])
USUAL_SHARE = 0.85

# Quadrature nodes in log adaptation, whose prior spans a factor of 6 each way at two deviations.
ADAPTATION_NODES = 13
LOG_ADAPTATION_SPREAD = 0.9

# The sizes that the first yearly wave may have, as a share of sales.
SEASONS = np.array([0.005, 0.06, 0.3])


class DriftPrior(NamedTuple):
    """What is believed about a series' level and season.

    Attributes:
        drifts: The fast level's persistence, the fast and slow levels' shares of the variance, and
            the prior weight. The rest of the weight goes to drifts near the series' own peak.
        centre: The log of the fast and slow variances over the white one, for finding that peak.
        seasons: The prior weights of `SEASONS`.
    """

    drifts: Float[np.ndarray, "drifts 4"]
    centre: Float[np.ndarray, " 2"]
    seasons: Float[np.ndarray, " seasons"]


DEFAULT_DRIFT = DriftPrior(
    drifts=np.array(
        [
            [0.50, 0.01, 0.01, 0.14],
            [0.50, 0.01, 0.40, 0.12],
            [0.65, 0.92, 0.01, 0.06],
            [0.50, 0.25, 0.45, 0.10],
        ]
    ),
    # The variance is then 45% white, 22% fast and 33% slow.
    centre=np.array([-0.7, -0.3]),
    seasons=np.array([0.5, 0.3, 0.2]),
)


def slow_persistence(periods_per_year: float) -> float:
    """What is left of the slow part of the level after one period.

    It halves in a year, but in no fewer than 12 periods and no more than 90.
    """
    return 0.5 ** (1 / min(max(periods_per_year, 12), 90))


def log_adaptation_range(periods_per_year: float) -> tuple[float, float, float]:
    """The lowest, likeliest and highest log adaptation per period.

    A memory longer than half a year cannot be told from drift. At the top, the reference price
    is the last price.
    """
    weeks = min(52.0 / periods_per_year, 4.0)
    return float(np.log(0.03 * weeks)), float(np.log(0.5 * weeks**0.5)), float(np.log(4.0))
