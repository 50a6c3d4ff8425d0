"""Bayesian regression in which products' coefficients scatter around common ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._columns import RESPONSE, Prior

Grams = Float[np.ndarray, "*batch products columns columns"]


class Regression(NamedTuple):
    """A posterior, and the marginal likelihood up to a constant.

    Attributes:
        common: The mean of the common coefficients.
        covariance: Theirs.
        own: Each product's coefficients.
        response: How those move with the common ones.
    """

    common: Float[np.ndarray, "*batch columns"]
    covariance: Float[np.ndarray, "*batch columns columns"]
    own: Float[np.ndarray, "*batch products columns"]
    response: Grams
    log_evidence: Float[np.ndarray, "*batch"]


def regress(grams: Grams, prior: Prior) -> Regression:
    """`grams` are cross products of columns whose errors have variance 1."""
    own_covariance, own_cost = _integrate(grams, prior.scatter)
    absorbed = own_covariance @ grams
    pooled = np.sum(grams - grams @ absorbed, axis=-3)
    covariance, cost = _integrate(pooled, prior.spread)

    target = np.arange(len(prior.mean)) == RESPONSE
    score = pooled @ (target - prior.mean)
    common = prior.mean + (covariance @ score[..., None])[..., 0]
    own = common[..., None, :] + (absorbed @ (target - common)[..., None, :, None])[..., 0]
    misfit = np.sum(score * (target - common), axis=-1) + cost + own_cost.sum(-1)
    return Regression(common, covariance, own, np.eye(len(target)) - absorbed, -misfit / 2)


def held_out_errors(
    grams: Float[np.ndarray, "products blocks columns columns"], prior: Prior
) -> tuple[Float[np.ndarray, "blocks products"], Regression]:
    """Each block's squared errors under the fit to all the others, and those fits."""
    blocks = grams.swapaxes(0, 1)
    fits = regress(blocks.sum(0) - blocks, prior)
    combination = (np.arange(len(prior.mean)) == RESPONSE) - fits.own
    return np.einsum("bpc,bpcd,bpd->bp", combination, blocks, combination), fits


def _integrate(grams: Grams, spread: Float[np.ndarray, " columns"]) -> tuple[Grams, np.ndarray]:
    """The posterior covariance under independent normal priors, and twice its Occam penalty."""
    used = np.flatnonzero(spread)
    rows, scale = (..., used[:, None], used), np.outer(spread[used], spread[used])
    precision, covariance = np.eye(len(used)) + scale * grams[rows], np.zeros(grams.shape)
    covariance[rows] = scale * np.linalg.inv(precision)
    return covariance, np.linalg.slogdet(precision)[1]
