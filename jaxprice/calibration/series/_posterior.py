"""From likelihoods and priors to the posterior over form, kind, adaptation and coefficients.

Batch axes end in [form, kind, node].
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._candidates import (
    ACTIVE,
    KIND_PRIOR,
    LOG_ADAPTATION_SPREAD,
    PRIOR_MEAN,
    USUAL_SHARE,
    USUAL_SPREAD,
    WIDE_SPREAD,
)
from ._evidence import Evidence
from ._gaussians import (
    Factor,
    Normal,
    as_factor,
    as_normal,
    blur,
    diagonal,
    dot,
    log_sum,
    merge,
    normal_cdf,
    times,
    truncate,
)

CANDIDATE_AXES = (-3, -2, -1)

# Demand must fall with price in the short run with this probability, and must not clearly rise
# in the long run, for a price to be advised.
_SHORT_RUN_FALLS = 0.9
_LONG_RUN_FALLS = 0.05
# Imagined series whose units ignore the price, and imagined ones that respond.
_IGNORING = np.array([1.0, 2.0])
# A slope of this many standard errors is a response, even if far smaller than the prior expects.
_CLEAR_SLOPE = 2.3


class Candidates(NamedTuple):
    """Which [form, kind] the user allows, and the range of log adaptation."""

    allowed: Bool[np.ndarray, "form kind"]
    log_adaptation_range: tuple[float, float, float]

    def log_density(self, nodes: Float[np.ndarray, "*batch form 1 node"]) -> np.ndarray:
        """The default log prior of each form, kind and log adaptation, up to a constant."""
        distance = (nodes - self.log_adaptation_range[1]) / LOG_ADAPTATION_SPREAD
        return np.where(self.allowed, np.log(KIND_PRIOR), -1e30)[:, :, None] - distance**2 / 2


class Posterior(NamedTuple):
    """A mixture of normal laws for each series.

    Attributes:
        weight: Sums to 1 over [form, kind, node].
        mean: Of (slope, effect, asymmetry); 0 where the kind has no such coefficient.
        falls: Whether demand clearly falls with price. Only then is the slope held positive.
        rises: Whether it clearly rises.
        borrowed: The probability that the series is like those it was pooled with.
    """

    weight: Float[np.ndarray, "series form kind node"]
    mean: Float[np.ndarray, "series form kind node 3"]
    covariance: Float[np.ndarray, "series form kind node 3 3"]
    falls: Bool[np.ndarray, " series"]
    rises: Bool[np.ndarray, " series"]
    borrowed: Float[np.ndarray, " series"]


def lift(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Values shaped [3] or [3, kind] as vectors that broadcast against the batch `like`."""
    return values.reshape(3, *[1] * (like.ndim - 2), -1, 1)


def likelihood(evidence: Evidence, series: np.ndarray) -> Factor:
    """The likelihood of the coefficients, for an array of series indices of any shape."""
    gram, disagreement = (
        np.moveaxis(field[series], (-2, -1), (0, 1)).astype(float, order="C")
        for field in (evidence.gram, evidence.disagreement)
    )
    log_evidence = evidence.log_evidence[series]
    active = lift(ACTIVE.T, log_evidence)
    shift, precision = gram[0] * active, gram[1:] * (active[:, None] * active)
    shape = blur(Factor(shift, precision, np.zeros(log_evidence.shape)), disagreement)
    mass = as_normal(shape, as_factor(prior(log_evidence, WIDE_SPREAD, 0 * PRIOR_MEAN))).log_mass
    return shape._replace(constant=log_evidence - mass)


def prior(like: np.ndarray, spread: np.ndarray, mean: np.ndarray = PRIOR_MEAN) -> Normal:
    return Normal(lift(mean, like), diagonal(lift(spread**2, like)), np.zeros([1] * like.ndim))


def log_prior(log_density: np.ndarray, evidence: Evidence, series: np.ndarray) -> np.ndarray:
    """A density over each series' own nodes, as log probabilities."""
    widths = evidence.node_width[series].astype(float)
    log_mass = log_density + np.log(widths / widths.sum(axis=-1, keepdims=True))[..., None, :]
    return log_mass - log_sum(log_mass, CANDIDATE_AXES)


def with_signed_effects(law: Normal) -> Normal:
    """Require that gain and loss are not negative."""
    gain = lift(np.array([[0, 0, 0], [1, 1, 1], [0, 0, -1.0]]), law.log_mass)
    law = truncate(law, gain, ACTIVE[:, 1, None])
    return truncate(law, lift(np.array([0, 1, 1.0]), law.log_mass), ACTIVE[:, 2, None])


def with_signed_slope(law: Normal, applies: np.ndarray) -> Normal:
    return truncate(law, lift(np.array([1.0, 0, 0]), law.log_mass), applies)


def update(belief: Normal, own: Factor) -> Normal:
    """The posterior with the slope's sign still free, and the evidence as its mass."""
    belief = belief._replace(log_mass=np.zeros(belief.log_mass.shape))
    allowed = with_signed_slope(with_signed_effects(belief), np.ones(1)).log_mass
    return with_signed_effects(as_normal(as_factor(belief._replace(log_mass=-allowed)), own))


def alone(evidence: Evidence, series: np.ndarray, own: Factor, candidates: Candidates) -> Normal:
    """The posterior of each series from its own data and the default prior."""
    parts = []
    for spread, share in ((USUAL_SPREAD, USUAL_SHARE), (WIDE_SPREAD, 1 - USUAL_SHARE)):
        law = update(prior(own.constant, spread), own)
        parts.append(law._replace(log_mass=law.log_mass + np.log(share)))
    law = merge(parts)
    nodes = evidence.log_adaptation[series][..., None, :]
    chance = log_prior(candidates.log_density(nodes), evidence, series)
    return law._replace(log_mass=law.log_mass + chance)


def against_no_response(
    own: Factor, law: Normal, candidates: Candidates
) -> Float[np.ndarray, "2 series"]:
    """The log Bayes factor of `alone` against units that ignore the price, and the slope's z."""
    forms = candidates.allowed.any(axis=1)
    ignoring = log_sum(own.constant[:, forms, 0, 0], -1)[:, 0] - np.log(forms.sum())
    score = own.shift[0, :, :, 0, 0] / np.sqrt(own.precision[0, 0, :, :, 0, 0] + 1e-12)
    log_factor = log_sum(law.log_mass, CANDIDATE_AXES).ravel() - ignoring
    by_form = log_sum(law.log_mass, (-2, -1)) - log_sum(law.log_mass, CANDIDATE_AXES)
    return np.stack([log_factor, np.sum(np.exp(by_form[..., 0, 0]) * score, axis=1)])


def responds(tests: Float[np.ndarray, "2 series"], pool: bool) -> Bool[np.ndarray, " series"]:
    """Whether the sales themselves show a response to price.

    The prior alone says that demand falls, so without this a few noisy sales would pass. With
    pooling, the share of series that ignore the price is learned from the file.
    """
    factor, share = np.exp(np.clip(tests[0], -50, 50)), _IGNORING[0] / _IGNORING.sum()
    for _ in range(50 * pool):
        ignoring = share / (share + (1 - share) * factor)
        share = (ignoring.sum() + _IGNORING[0]) / (len(factor) + _IGNORING.sum())
    ignoring = share / (share + (1 - share) * factor)
    return (ignoring < 1 - _SHORT_RUN_FALLS) | (tests[1] > _CLEAR_SLOPE)


def conclude(
    law: Normal, borrowed: Float[np.ndarray, " series"], responding: Bool[np.ndarray, " series"]
) -> Posterior:
    """Judge whether demand falls with price, and where it does, require it."""
    weight = np.exp(law.log_mass - log_sum(law.log_mass, CANDIDATE_AXES))

    def chance_positive(direction: np.ndarray) -> np.ndarray:
        direction = lift(direction, weight)
        spread = np.sqrt(dot(direction, times(law.covariance, direction)))
        return np.sum(weight * normal_cdf(dot(direction, law.mean) / spread), CANDIDATE_AXES)

    long_run = chance_positive(np.array([1.0, 0, 0]))
    short_run = chance_positive(ACTIVE.T * np.array([[1], [1], [0]]))
    rises = np.minimum(long_run, short_run) < _LONG_RUN_FALLS
    falls = (short_run > _SHORT_RUN_FALLS) & ~rises & responding
    law = with_signed_slope(law, falls[:, None, None, None])
    active = lift(ACTIVE.T, weight)
    return Posterior(
        weight=np.exp(law.log_mass - log_sum(law.log_mass, CANDIDATE_AXES)),
        mean=np.moveaxis(law.mean * active, 0, -1),
        covariance=np.moveaxis(law.covariance * (active[:, None] * active), (0, 1), (-2, -1)),
        falls=falls,
        rises=rises,
        borrowed=borrowed,
    )
