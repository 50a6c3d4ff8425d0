"""Draws of a shelf's market: each series' own fit, its group's, and doubt about both."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from ...markets._demand import Form, demand_index, price_as_seen
from .._shelf import Rivalry
from ..series._model import antithetic_normals
from ..series._scenarios import Scenarios
from ._columns import PRICE
from ._groups import Group

# Rivals and later periods cannot supply quite all of a product's extra sales.
_MOST_TAKEN = 0.98
# Deep cuts fill a market up, and then take more from rivals than a change in regular prices would.
# So a history understates the lasting response: by 8% on logit shoppers, and less in a wide market.
_FILLING_UP = 0.05


def with_group(
    group: Group,
    products: np.ndarray,
    own: Scenarios,
    usual_price: Float[np.ndarray, " n"],
    stored: float,
    seed: int,
) -> tuple[Scenarios, Rivalry]:
    """`own` has products along its last axis, and `products` numbers them within the group.

    Every store of a group gets the same draws of what the group shares, so that their errors add
    up and do not cancel.
    """
    draws = len(own.slope)
    random = np.random.default_rng([seed, group.members[0]])
    normals = antithetic_normals(random, draws, len(group.effects) + len(group.closeness_error))
    common_normals, own_normals = np.split(normals, [len(group.effects)], axis=1)
    values, vectors = np.linalg.eigh(group.covariance)
    errors = common_normals @ (vectors * np.sqrt(np.maximum(values, 0))).T

    # One way to misread sales misleads about every product alike, so this draw is the whole shop's.
    misreading = _heavy_tailed(antithetic_normals(np.random.default_rng(seed), draws, 1))
    factor = np.maximum(1 + group.competes * _FILLING_UP + group.doubt[products] * misreading, 0.1)
    own = _steeper(own, factor, errors @ group.slope_response[products].T, usual_price)
    if not group.competes:
        return own, Rivalry.none(draws, len(products))

    common, stockpiling, _, shelf_price = (group.effects + errors).T
    closeness = group.appeals.closeness + group.closeness_error * own_normals
    # In the market, a response to the shelf's mean price is further substitution.
    further = shelf_price / max(-group.appeals.coefficients[:, PRICE].mean(), 1)
    substitution = common[:, None] * closeness[:, products] + further[:, None]
    substitution = np.clip(substitution, 1e-3, _MOST_TAKEN)
    # Stockpiling may be drawn a little below 0, which keeps its mean.
    stockpiling = np.minimum(stockpiling, _MOST_TAKEN - substitution.mean(axis=1))
    shared = group.retention, group.appeals.concentration, stored
    return own, Rivalry(substitution, stockpiling, *(np.full(draws, value) for value in shared))


def _steeper(
    own: Scenarios, factor: np.ndarray, elasticity: np.ndarray, price: np.ndarray
) -> Scenarios:
    """Slopes times `factor`, plus an `elasticity`. Each curve turns about `price`."""
    seen = price_as_seen(own.form, price)
    level = demand_index(seen, seen, own.intercept, own.slope, 0, 0)
    per_elasticity = np.where(own.form == Form.constant_elasticity, 1, 1 / price)
    per_elasticity *= np.where(own.form == Form.linear, np.maximum(level, 0), 1)
    slope = own.slope * factor + per_elasticity * elasticity
    return own._replace(slope=slope, intercept=level + slope * seen)


def _heavy_tailed(normals: np.ndarray) -> np.ndarray:
    """Student's t with 4 degrees of freedom and a variance of 1, at the same quantiles."""
    chance = np.vectorize(NormalDist().cdf)(normals)
    root = np.sqrt(4 * chance * (1 - chance))
    return np.sign(normals) * np.sqrt(2 * np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
