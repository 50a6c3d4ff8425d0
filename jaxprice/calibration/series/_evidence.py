"""What one series says about every candidate, in a form that priors can be applied to later.

The search finds one peak. Honest intervals need the whole likelihood, so this integrates around
the peak: exactly over the controls and the noise scale, and by quadrature over the kind of drift
and the size of the season. What remains is a Gaussian likelihood of the three price coefficients
for each form, kind and adaptation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics._loops import map_rows
from ..._numerics._small_systems import invert
from ...estimation._level import kalman_filter
from ._candidates import ADAPTATION_NODES, SEASONS, WIDE_SPREAD
from ._level_filter import (
    Observations,
    cross,
    noise_model,
    price_index,
    reference_prices,
    variance_floor,
)
from ._peak_search import (
    PERSISTENCE_LOGIT,
    SPREAD,
    SearchState,
    control_ridge,
    search,
    tail_cost,
    unpack,
)

# Besides the prior's drifts, some lie around the search's peak: standard errors from it, and their
# relative weight. They lean towards persistence, which a fit with fixed coefficients underrates.
_NEAR_PEAK = np.array(
    [
        [0.0, 0.0, 0.0, 0.18],
        [0.0, 0.0, -1.5, 0.10],
        [1.3, 0.3, -0.5, 0.15],
        [-0.3, 0.3, 1.3, 0.15],
    ]
)


class Evidence(NamedTuple):
    """Results for one series and form. `calibrate` stacks them as [series, form, ...].

    A fitted `Model` has `None` for the four fields that only its posterior needed.

    Attributes:
        log_adaptation: [node] The quadrature nodes, dense near the peak.
        node_width: [node] The stretch of log adaptation that each stands for.
        next_reference: [node] The scaled reference price after the last period.
        log_evidence: [kind, node] The marginal likelihood, with the price coefficients drawn
            from a normal law of mean 0 and `WIDE_SPREAD`.
        gram: [kind, node, 4, 3] With v = (1, −coefficients), the log likelihood is −v G v / 2.
            This is the symmetric G without its first column.
        disagreement: [kind, node, 3, 3] The covariance of the best coefficients across drifts
            and seasons, by which that likelihood is too narrow.
        loadings: [kind, node, controls + 2, 4] Times v: the controls' coefficients, and the fast
            and slow levels in the next period.
        covariance: [controls + 2, controls + 2] Of those, given v, per unit of noise variance.
        noise: [kind, node, 4] The white, fast and slow variances, and the fast persistence.
        reference_noise: The log Bayes factor for the fast level fading as the reference price
            does, and the standard error of the log of its variance.
        start: The scaled reference price in the first period.
        tilt: Noise goes as price^tilt.
        weight: [periods] The chance that each period is no outlier.
        surprises: [2, periods] Standardised one-step surprises in sales and in price.
    """

    log_adaptation: Any
    node_width: Any
    next_reference: Any
    log_evidence: Any
    gram: Any
    disagreement: Any
    loadings: Any
    covariance: Any
    noise: Any
    reference_noise: Any
    start: Any
    tilt: Any
    weight: Any
    surprises: Any


def weigh(data: Observations) -> Evidence:
    """Search for the peak, and integrate around it."""
    dtype, controls = data.price.dtype, data.controls.shape[1]
    found = search(data)
    peak, weight = unpack(data, found.parameters), found.weight
    count = jnp.sum(weight) + 1e-3
    nodes, widths = _nodes(data, peak.log_adaptation, jnp.sqrt(found.parameter_variance[0]))
    next_reference, reference = reference_prices(data, nodes, peak.start)
    index = price_index(data.form, data.price)[:, None]
    gap = index - price_index(data.form, reference)
    columns = jnp.concatenate(
        [data.controls, data.response[:, None], -index, -gap, -jnp.abs(gap)], axis=1
    )
    own = np.arange(ADAPTATION_NODES)
    by_node = np.stack([0 * own, 0 * own + 1, 2 + own, 2 + ADAPTATION_NODES + own])  # [4, node]
    # With each period's widening held fixed, heavy-tailed data look more telling than they are.
    temper = (1 + found.heaviness) / (1 + 3 * found.heaviness)
    scale = found.variance / temper
    rounding = 30 * jnp.finfo(dtype).eps

    def given_drift(persistence: Array, fast: Array, slow: Array) -> tuple[Array, ...]:
        noise = noise_model(data, found.widening, persistence, fast, slow, peak.tilt)
        filtered = kalman_filter(columns, noise, weight)
        gram = cross(filtered.surprise * (weight / filtered.variance)[:, None], filtered.surprise)
        gram *= 1 + rounding * np.eye(len(gram), dtype=dtype)
        mixed = gram[:controls, controls:]
        prices = gram[controls + by_node[:, None], controls + by_node]
        log_variance = jnp.sum(weight * jnp.log(filtered.variance))
        last = filtered.last
        levels = jnp.stack([last.fast, last.slow], axis=1)
        # Maps the controls' coefficients to themselves and to what they take from the levels.
        to_state = jnp.concatenate([np.eye(controls, dtype=dtype), -levels[:controls]], axis=1)
        own_loadings = jnp.pad(levels[controls:].T, ((controls, 0), (0, 0)))
        doubt = jnp.stack([last.fast_doubt, last.shared_doubt, last.shared_doubt, last.slow_doubt])
        own_covariance = jnp.pad(doubt.reshape(2, 2), (controls, 0))

        def given_season(spread: Any) -> tuple[Array, ...]:
            ridge = scale * control_ridge(data, spread)
            inverse, log_determinant = invert(gram[:controls, :controls] + jnp.diag(ridge))
            state_inverse = cross(inverse, to_state)
            loadings = cross(state_inverse, mixed)
            explained = loadings[:controls, by_node[:, None]] * mixed[:, by_node[None]]
            reduced = prices - jnp.sum(explained, axis=0)
            squares, size, fits = _nested_fits(reduced, scale)
            squares = jnp.maximum(squares, 0) + count * variance_floor(dtype)
            size += log_determinant - jnp.sum(jnp.log(ridge))
            misfit = log_variance + count * jnp.log(np.pi * squares)
            covariance = cross(to_state, state_inverse) + own_covariance
            return size, misfit, squares, fits, reduced, loadings + own_loadings, covariance

        return jax.vmap(given_season)(SEASONS.astype(dtype))

    steps = np.pad(_NEAR_PEAK[:, :3], ((0, 0), (2, 1))).astype(dtype)
    near = unpack(data, found.parameters + steps * jnp.sqrt(found.parameter_variance))
    drifts = jnp.concatenate([data.drifts[:, :3].T, jnp.stack(near[2:5])], axis=1)
    persistence, fast, slow = jnp.unstack(drifts)
    results = map_rows(lambda drift: given_drift(*drift), (persistence, fast, slow))
    size, misfit, squares, fits, reduced, loadings, covariance = results
    heights = -(size + temper * misfit + (1 - temper) * jnp.min(misfit)) / 2

    own = (_NEAR_PEAK[:, 3] / _NEAR_PEAK[:, 3].sum()).astype(dtype)
    prior = jnp.append(data.drifts[:, 3], own * (1 - jnp.sum(data.drifts[:, 3])))
    heights += jnp.log(prior[:, None] * data.seasons)[
        :, :, None, None
    ]  # [drift, season, kind, node]
    top = jnp.max(heights, axis=(0, 1))
    chance = jnp.exp(heights - top)
    total = jnp.sum(chance, axis=(0, 1))
    chance /= total
    overall = jnp.sum(jnp.exp(heights - jnp.max(top)) * widths, axis=(2, 3))

    # Five periods pay for the coefficients, and for the heavier tails of an estimated scale.
    variance = squares / jnp.maximum(count - 5, 1)
    by_drift = jnp.sum(chance * variance, axis=1)
    white = (1 - fast - slow) * jnp.sum(weight * found.widening) / count
    parts = jnp.stack([white, fast, slow, fast * persistence], axis=1)
    noise = jnp.sum(by_drift[..., None] * parts[:, None, None], axis=0)
    apart = fits - jnp.sum(chance[:, :, :, None] * fits, axis=(0, 1))  # [..., kind, 3, node]
    products = (chance[:, :, :, None] * apart)[..., None, :] * apart[:, :, :, None]
    return Evidence(
        log_adaptation=nodes,
        node_width=widths,
        next_reference=next_reference,
        log_evidence=top + jnp.log(total) + lax.lgamma(count / 2) + _search_cost(data, found),
        gram=jnp.einsum(
            "dskn,dsabn->knab",
            chance * temper / variance,
            reduced[:, :, :, 1:],
            precision="highest",
        ),
        disagreement=jnp.moveaxis(jnp.sum(products, axis=(0, 1)), -1, 1),
        loadings=jnp.einsum(
            "dskn,dscan->knca", chance, loadings[..., by_node], precision="highest"
        ),
        covariance=jnp.sum(overall[..., None, None] * covariance, axis=(0, 1)) / jnp.sum(overall),
        noise=jnp.concatenate([noise[..., :3], noise[..., 3:] / noise[..., 1:2]], axis=2),
        reference_noise=_reference_noise(found, jnp.exp(peak.log_adaptation)),
        start=peak.start,
        tilt=peak.tilt,
        weight=weight,
        surprises=found.surprises,
    )


def _nodes(data: Observations, peak: Array, standard_error: Array) -> tuple[Array, Array]:
    """Nodes that resolve a peak of any width, and still span the whole range."""
    low, _, high = jnp.unstack(data.log_adaptation_range)
    peak, scale = lax.clamp(low, peak, high), 2 * standard_error
    first, last = jnp.arcsinh((low - peak) / scale), jnp.arcsinh((high - peak) / scale)
    step = (last - first) / ADAPTATION_NODES
    places = first + step * (np.arange(ADAPTATION_NODES, dtype=peak.dtype) + 0.5)
    return peak + scale * jnp.sinh(places), scale * jnp.cosh(places) * step


def _nested_fits(gram: Float[Array, "4 4 node"], variance: Array) -> tuple[Array, Array, Array]:
    """As each kind adds one regressor: the sum of squares, its cost, and the coefficients."""
    results, cost = [], 0.0
    # How each column regresses on the regressors taken so far.
    fits = jnp.zeros_like(gram[1:])
    for column, spread in enumerate(WIDE_SPREAD.tolist(), start=1):
        ridge = variance / spread**2
        row = gram[column]
        pivot = jnp.maximum(row[column], 0) + ridge
        unit = (np.arange(1, 4) == column).astype(gram.dtype)[:, None]
        fits = fits + (unit - fits[:, column])[:, None] * (row / pivot)
        gram = gram - row[:, None] * (row / pivot)
        cost = cost + jnp.log(pivot / ridge)
        results.append((gram[0, 0], cost, fits[:, 0]))
    squares, costs, coefficients = map(jnp.stack, zip(*results, strict=True))
    return squares, costs, coefficients


def _reference_noise(found: SearchState, adaptation: Array) -> Float[Array, " 2"]:
    """Noise in the reference price shows as a fast level whose persistence is exp(−adaptation).

    The Bayes factor for that coincidence is the ratio of posterior to prior density there.
    """
    tied = -jnp.log(jnp.expm1(adaptation)) - PERSISTENCE_LOGIT
    variance = found.parameter_variance
    doubt = variance[2] + variance[0] * (adaptation / jnp.expm1(-adaptation)) ** 2
    prior = float(SPREAD[2]) ** 2
    log_factor = (
        tied**2 / prior - (tied - found.parameters[2]) ** 2 / doubt - jnp.log(doubt / prior)
    )
    return jnp.stack([log_factor / 2, jnp.sqrt(variance[3])])


def _search_cost(data: Observations, found: SearchState) -> Float[Array, "kind 1"]:
    """The log evidence of what the search fixed: outliers, tails, tilt and the starting price."""
    kept, dropped = found.weight, data.observed - found.weight
    outliers = kept * (data.log_odds + jnp.log1p(-found.outlier_rate) - jnp.log(kept + 1e-20))
    outliers += kept * tail_cost(found)
    outliers += dropped * (jnp.log(found.outlier_rate) - jnp.log(dropped + 1e-20))
    start = jnp.log(found.parameter_variance[1]) - found.parameters[1] ** 2
    has_start = np.array([[0], [1], [1]], kept.dtype)
    return (
        jnp.sum(outliers)
        - (found.parameters[5] / float(SPREAD[5])) ** 2 / 2
        + has_start * start / 2
    )
