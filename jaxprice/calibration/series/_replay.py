"""Run fitted models through their histories, predicting each period from those before it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...estimation._level import Drift, Level
from ...markets._demand import Form, demand_index
from ...markets._reference_step import reference_path
from ._candidates import TO_SLOPE_GAIN_LOSS, slow_persistence
from ._design import Design
from ._evidence import Evidence
from ._level_filter import noise_size, price_index
from ._posterior import Posterior

# Periods times series in one pass: under 1 MB for each array.
_CHUNK_PERIODS = 32768
# A surprise of more standard deviations than this moves the level no further. Counts are
# skewed, and get twice the room.
_LARGEST_SURPRISE = 3.0


class Replay(NamedTuple):
    """One series' one-step predictions, on each form's scale, with all parameters held fixed.

    They are kept in float32, to save memory.
    """

    chance: Float[np.ndarray, " form"]
    prediction: Float[np.ndarray, "form periods"]
    spread: Float[np.ndarray, "form periods"]
    reference: Float[np.ndarray, "form periods"]

    def median_units(self, design: Design) -> Float[np.ndarray, " periods"]:
        """The forms' medians, averaged by their probability; for counts, their rates."""
        units = design.units(self.prediction.astype(float), np.array(Form)[:, None] == Form.linear)
        return self.chance @ units * np.exp(design.offset)


def replay(designs: Sequence[Design], evidence: Evidence, posterior: Posterior) -> list[Replay]:
    """Replay each design under its posterior mean, form by form."""
    results = {}
    for members in _similar_lengths(designs):
        parts = _replay_chunk([designs[at] for at in members], members, evidence, posterior)
        results.update(zip(members.tolist(), parts, strict=True))
    return [results[at] for at in range(len(designs))]


def smearing(design: Design, run: Replay, weight: np.ndarray) -> Float[np.ndarray, " form"]:
    """Mean units over the prediction: for log forms as a log, and for the linear as a difference.

    For large sales this is Duan's estimate, outliers aside, and 0 for the linear form. Counts are
    matched in total, over all periods on sale: those without a price count here too.
    """
    end, history = design.end, design.history
    prediction, seen = np.clip(run.prediction[:, :end].astype(float), -50, 50), history.seen
    if design.counts is None:
        ratios = np.exp(np.minimum(design.responses()[:, :end] - prediction, 50))
        ratio = np.sum(weight * ratios, axis=1) / np.maximum(weight.sum(axis=1), 1e-9)
        return np.log(np.maximum(ratio, 1e-300)) * [0, 1, 1]
    counted = (history.on_sale & ~history.outliers)[:end]
    exposure = counted * (seen.exposure * np.exp(design.offset))[:end]
    expected = design.units(prediction, np.array(Form)[:, None] == Form.linear) @ exposure
    # Under a bound, demand is expected to be the rate times 1 + score × variance.
    above = np.exp(history.anchor) * (1 + history.credit * (history.log_units - history.anchor))
    sold = np.where(seen.censored, above, seen.units)[:end] @ counted
    linear = (sold - expected[Form.linear]) / exposure.sum()
    return np.where(np.array(Form) == Form.linear, linear, np.log(sold / (expected + 1e-300)))


def _similar_lengths(designs: Sequence[Design]) -> Iterator[np.ndarray]:
    lengths = np.array([len(design.price) for design in designs])
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        size = max(_CHUNK_PERIODS // lengths[order[0]], 16)
        yield order[:size]
        order = order[size:]


def _replay_chunk(
    designs: list[Design], members: np.ndarray, evidence: Evidence, posterior: Posterior
) -> Iterator[Replay]:
    weight = posterior.weight[members] + 1e-200
    chance = weight.sum(axis=(2, 3))
    weight = weight / chance[..., None, None]
    mean = posterior.mean[members]
    coefficients = np.einsum("sfkn,sfknc->csf", weight, mean)
    ones = np.ones((*mean.shape[:-1], 1))
    mix = weight[..., None] * np.concatenate([ones, -mean], axis=-1)
    controls = np.einsum("sfkncv,sfknv->sfc", evidence.loadings[members], mix)[..., :-2]
    white, fast, slow, persistence = np.einsum("sfkn,sfknc->csf", weight, evidence.noise[members])
    drift = Drift(persistence, slow_persistence(designs[0].layout.periods_per_year), fast, slow)
    # Adaptation matters in proportion to the reference effect.
    matters = np.sum(weight * np.abs(mean[..., 1]), axis=2) + 1e-250
    log_adaptation = np.sum(matters * evidence.log_adaptation[members], -1) / matters.sum(-1)

    length = max(len(design.price) for design in designs)
    price, observed = np.ones((length, len(designs), 1)), np.zeros((length, len(designs), 1))
    base, response = np.zeros((2, length, len(designs), 3))
    known, jump = np.ones_like(base), np.zeros_like(price)
    for at, design in enumerate(designs):
        count = len(design.price)
        price[:count, at, 0], observed[:count, at, 0] = design.price, design.credit()
        known[:count, at], jump[:count, at, 0] = design.noise().T, design.jumps()
        base[:count, at] = design.controls(np.arange(count)) @ controls[at].T
        response[:count, at] = design.responses().T

    reference = reference_path(evidence.start[members], price, np.exp(log_adaptation))[:-1]
    form = np.array(Form)
    slope_gain_loss = np.tensordot(TO_SLOPE_GAIN_LOSS, coefficients, 1)
    seen = price_index(form, price), price_index(form, reference)
    base = demand_index(*seen, base, *slope_gain_loss)

    size = noise_size(price, evidence.tilt[members])
    jump = jump * (white + fast + slow)
    loading, white = np.where(form == Form.linear, size, 1), white * size**2 * known
    prediction, spread = np.empty_like(base), np.empty_like(base)
    most = np.array([[_LARGEST_SURPRISE * (1 + (d.counts is not None))] for d in designs])
    level = Level.at_start(drift, 0.0)
    for period in range(length):
        level = level.after_jump(jump[period])
        fast, slow, variance = level.covariances(loading[period], white[period])
        prediction[period] = base[period] + loading[period] * level.fast + level.slow
        spread[period] = np.sqrt(variance)
        largest = most * spread[period]
        surprise = np.clip(response[period] - prediction[period], -largest, largest)
        level = level.advance(drift, fast, slow, observed[period] / variance, surprise)

    histories = (prediction, spread, reference)
    for at, design in enumerate(designs):
        own = (part[: len(design.price), at].T.astype(np.float32, "C") for part in histories)
        yield Replay(chance[at], *own)
