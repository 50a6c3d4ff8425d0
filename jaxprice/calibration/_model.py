"""Everything that is known about one series after fitting, and draws from it."""

import zlib
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._candidates import TO_SLOPE_GAIN_LOSS
from ._design import Design
from ._evidence import Evidence
from ._posterior import Posterior

Draws = Float[np.ndarray, " draws"]


class Sample(NamedTuple):
    """Equally weighted draws for one series, on the scale of its `Design`.

    `level_doubt` is the variance of the next period's level, by which `level` is spread.
    `surprise` is a spare standard normal.
    """

    form: Int[np.ndarray, " draws"]
    slope: Draws
    gain: Draws
    loss: Draws
    adaptation: Draws
    reference: Draws
    controls: Float[np.ndarray, "draws controls"]
    level: Draws
    white_variance: Draws
    level_variance: Draws
    persistence: Draws
    level_doubt: Draws
    surprise: Draws

    def fading(self, periods: int) -> Float[np.ndarray, "draws periods"]:
        """What is left of the next period's level in each coming period."""
        return self.persistence[:, None] ** np.arange(periods)


@dataclass(frozen=True, eq=False)
class Model:
    """One series' design, evidence and posterior; the last two without their series axis.

    Attributes:
        smearing: [form] The log of mean units over `exp(stretch × prediction)`, one period ahead.
        volatility: Of the scaled reference price.
    """

    design: Design
    evidence: Evidence
    posterior: Posterior
    smearing: Float[np.ndarray, " form"]
    volatility: float = 0.0

    def sample(self, draws: int, seed: tuple[int, ...]) -> Sample:
        """Stratified over the candidates, and in a Latin hypercube within them."""
        evidence, posterior = self.evidence, self.posterior
        name = self.design.series.name.encode(errors="replace")
        random = np.random.default_rng([*seed, zlib.crc32(name)])
        cumulative = np.cumsum(posterior.weight)
        strata = (np.arange(draws) + random.random()) / draws * cumulative[-1]
        at = np.unravel_index(np.searchsorted(cumulative, strata), posterior.weight.shape)
        form, kind, node = at
        normals = _antithetic_normals(random, draws, 4 + evidence.covariance.shape[-1])

        coefficients = posterior.mean[at] + _scatter(posterior.covariance[at], normals[:, :3])
        coefficients[:, 1:] *= kind[:, None] > np.arange(2)
        slope, gain, loss = TO_SLOPE_GAIN_LOSS @ coefficients.T
        # The posterior has the moments of the truncated law, but a normal's tails.
        slope = np.abs(slope) if posterior.falls else slope
        gain, loss = np.abs(gain), np.abs(loss)
        weights = np.stack([np.ones(draws), -slope, -(gain + loss) / 2, (gain - loss) / 2], axis=1)

        white, level, persistence = evidence.noise[at].astype(float).T
        unsure = _scatter(evidence.covariance.astype(float)[:, None], normals[:, 4:])
        state = np.einsum("dcv,dv->dc", evidence.loadings[at], weights)
        state += np.sqrt(white + level)[:, None] * unsure[form, np.arange(draws)]
        return Sample(
            form=form,
            slope=slope,
            gain=gain,
            loss=loss,
            adaptation=np.exp(evidence.log_adaptation[form, node].astype(float)),
            reference=evidence.next_reference[form, node].astype(float),
            controls=state[:, :-1],
            level=state[:, -1],
            white_variance=white,
            level_variance=level,
            persistence=persistence,
            level_doubt=np.minimum(evidence.covariance[form, -1, -1] * (white + level), level),
            surprise=normals[:, 3],
        )


def price_index(price: np.ndarray, form: np.ndarray) -> np.ndarray:
    """A scaled price as each demand form sees it."""
    return np.where(form == 2, np.log(price), price - 1)


def noise_size(price: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """The noise at a scaled price, over that at the usual price."""
    return np.exp(tilt * np.clip(np.log(price), -1, 1))


def _scatter(covariance: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Give standard normals a covariance, which may be singular."""
    size = covariance.shape[-1]
    jitter = (1e-6 * np.diagonal(covariance, 0, -2, -1) + 1e-30)[..., None] * np.eye(size)
    try:
        root = np.linalg.cholesky(covariance + jitter)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.einsum("...ij,...j->...i", root, normals)


def _antithetic_normals(
    random: np.random.Generator, draws: int, size: int
) -> Float[np.ndarray, "draws size"]:
    """Neighbours, which mostly share a candidate, get opposite values."""
    pairs = (draws + 1) // 2
    half = random.permuted(np.broadcast_to(_upper_quantiles(pairs), (size, pairs)), axis=1).T
    half = half * (2 * random.integers(2, size=half.shape) - 1)
    return np.stack([half, -half], axis=1).reshape(-1, size)[:draws]


@cache
def _upper_quantiles(count: int) -> np.ndarray:
    values = np.array([NormalDist().inv_cdf(0.5 + (at + 0.5) / count / 2) for at in range(count)])
    return values / np.sqrt(np.mean(values**2))
