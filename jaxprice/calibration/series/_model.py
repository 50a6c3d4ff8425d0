"""Everything that is known about one series after fitting, and draws from it."""

import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._candidates import TO_SLOPE_GAIN_LOSS, slow_persistence
from ._design import Design
from ._evidence import Evidence
from ._posterior import Posterior

Draws = Float[np.ndarray, " draws"]
DrawsByPeriod = Float[np.ndarray, "draws periods"]

# A reference effect is reported from this probability up.
_REPORTED_FROM = 0.7
# Reference noise needs this Bayes factor, and may not move the reference by more than this share.
_REFERENCE_NOISE_ODDS = 3.0
_MOST_DEVIATION = 0.3


class Sample(NamedTuple):
    """Equally weighted draws for one series, on the scale of its `Design`.

    `levels` are the fast and slow parts in the next period. `level_doubt` is the variance by which
    their sum with the constant is spread.
    `surprise` is a spare standard normal.
    """

    form: Int[np.ndarray, " draws"]
    slope: Draws
    gain: Draws
    loss: Draws
    adaptation: Draws
    reference: Draws
    controls: Float[np.ndarray, "draws controls"]
    levels: Float[np.ndarray, "draws 2"]
    white_variance: Draws
    level_variances: Float[np.ndarray, "draws 2"]
    persistences: Float[np.ndarray, "draws 2"]
    level_doubt: Draws
    surprise: Draws

    def coming_level(
        self, periods: int, fast_loading: np.ndarray | float = 1.0
    ) -> tuple[DrawsByPeriod, DrawsByPeriod]:
        """The level's mean in each coming period, and the variance that new shocks add."""
        fading = np.exp(np.log(self.persistences)[..., None] * np.arange(periods))
        means = self.levels[..., None] * fading
        variances = self.level_variances[..., None] * (1 - fading**2)
        mean = fast_loading * means[:, 0] + means[:, 1]
        return mean, fast_loading**2 * variances[:, 0] + variances[:, 1]


@dataclass(frozen=True, eq=False)
class Model:
    """One series' design, evidence and posterior; the last two without their series axis.

    Attributes:
        smearing: [form] The log of mean units over `exp(prediction)`, one period ahead.
    """

    design: Design
    evidence: Evidence
    posterior: Posterior
    smearing: Float[np.ndarray, " form"]

    @cached_property
    def reported(self) -> tuple[int, int]:
        """The form and kind that are shown. Advice weighs all of them."""
        weight = self.posterior.weight
        kinds = weight.sum(axis=(0, 2))
        kind = 1 + int(kinds[1:].argmax()) if kinds[1:].sum() >= _REPORTED_FROM else 0
        return int(weight[:, kind].sum(axis=1).argmax()), kind

    @cached_property
    def volatility(self) -> float:
        """Of the scaled reference price; 0 unless the data clearly support more."""
        form, kind = self.reported
        if kind == 0 or self.evidence.reference_noise[form, 0] < np.log(_REFERENCE_NOISE_ODDS):
            return 0.0
        weight = self.posterior.weight[form, kind] / self.posterior.weight[form, kind].sum()
        adaptation = np.exp(weight @ self.evidence.log_adaptation[form])
        # Around a held price of 1, the reference price has variance volatility² / (2 adaptation).
        effect = weight @ self.posterior.mean[form, kind, :, 1]
        deviation = np.sqrt(weight @ self.evidence.noise[form, kind, :, 1]) / effect
        return (
            float(deviation * np.sqrt(2 * adaptation)) if 0 < deviation < _MOST_DEVIATION else 0.0
        )

    @cached_property
    def level_doubt(self) -> Float[np.ndarray, "form kind node"]:
        """The variance of the level in the next period, plus the controls at their usual values.

        The constant alone would not do: over a short season it cannot be told from the waves.
        """
        usual = self.design.controls(self.design.history.learned_from).mean(axis=0)
        # The trend's column is 0 by then.
        parts = np.append(usual[:-1], [0, 1, 1])
        share = self.evidence.covariance @ parts @ parts
        return share[:, None, None] * self.evidence.noise[..., :3].sum(axis=-1)

    def sample(self, draws: int, seed: tuple[int, ...]) -> Sample:
        """Stratified over the candidates, and in a Latin hypercube within them."""
        evidence, posterior = self.evidence, self.posterior
        # A product's stores share their shocks and their pooled prior, and so their errors.
        series = self.design.series
        name = (series.product or series.name).encode(errors="replace")
        random = np.random.default_rng([*seed, zlib.crc32(name)])
        cumulative = np.cumsum(posterior.weight)
        strata = (np.arange(draws) + random.random()) / draws * cumulative[-1]
        at = np.unravel_index(np.searchsorted(cumulative, strata), posterior.weight.shape)
        form, kind, node = at
        normals = antithetic_normals(random, draws, 4 + evidence.covariance.shape[-1])

        coefficients = posterior.mean[at] + _scatter(posterior.covariance[at], normals[:, :3])
        coefficients[:, 1:] *= kind[:, None] > np.arange(2)
        slope, gain, loss = TO_SLOPE_GAIN_LOSS @ coefficients.T
        # The posterior has the moments of the truncated law, but a normal's tails.
        slope = np.abs(slope) if posterior.falls else slope
        gain, loss = np.abs(gain), np.abs(loss)
        weights = np.stack([np.ones(draws), -slope, -(gain + loss) / 2, (gain - loss) / 2], axis=1)

        noise = evidence.noise[at].astype(float)
        unsure = _scatter(evidence.covariance.astype(float)[:, None], normals[:, 4:])
        state = np.einsum("dcv,dv->dc", evidence.loadings[at], weights)
        state += np.sqrt(noise[:, :3].sum(axis=1, keepdims=True)) * unsure[form, np.arange(draws)]
        reference = evidence.next_reference[form, node].astype(float)
        if self.volatility > 0:
            # The fast level is then the reference price's own deviation, seen through demand.
            effect = (gain + loss) / 2
            moved = np.clip(state[:, -2] / np.maximum(effect, 1e-9), -0.5, 0.5) * (kind > 0)
            reference *= 1 + moved
            state[:, -2] -= effect * moved
            noise[:, 1] *= kind == 0
        slow = slow_persistence(self.design.layout.periods_per_year)
        return Sample(
            form=form,
            slope=slope,
            gain=gain,
            loss=loss,
            adaptation=np.exp(evidence.log_adaptation[form, node].astype(float)),
            reference=reference,
            controls=state[:, :-2],
            levels=state[:, -2:],
            white_variance=noise[:, 0],
            level_variances=noise[:, 1:3],
            persistences=np.stack([noise[:, 3], np.full(draws, slow)], axis=1),
            level_doubt=self.level_doubt[at],
            surprise=normals[:, 3],
        )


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


def antithetic_normals(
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
