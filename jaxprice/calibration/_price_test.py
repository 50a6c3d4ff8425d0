"""Weigh a randomised price test against the rest of the history.

Whatever came with past prices and is not in the file passes for a response to price. A test is
free of that. So the history's answer to the test's own question is only a wide prior, and the gap
to the posterior is taken out of the sales, as a part of each elasticity that price did not cause.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ..markets._demand import Form, demand_index, price_as_seen
from ._fit import Fit
from ._shelf import DrawnShelf
from .category._groups import Group

_DRAWS = 64
# By what share a history may miss the response to a lasting change, beyond its own doubt. Chains'
# experiments have found a third of what their histories show (Hoch, Drèze and Purk, 1994).
_MISLEADING = 0.6
# A test that shows no response, or a huge one, still leaves demand a slope within these factors.
_FACTORS = (0.2, 3.0)


class Finding(NamedTuple):
    """What a test says of the tested series' units, when all their prices change together.

    Attributes:
        tested: The series' names.
        elasticity: `None` if the arms' prices did not clearly differ.
        measured: The periods after a change of price over which it is an average, from 0.
    """

    tested: frozenset[str]
    elasticity: float | None
    standard_error: float
    measured: range


class HasFinding(Protocol):
    """The result of `price_test_result`."""

    @property
    def _finding(self) -> Finding: ...


def weigh_price_test(fit: Fit, test: HasFinding) -> tuple[tuple[Group, ...], dict[int, str]]:
    """The groups as the test corrects them, and a note for each series that it corrects."""
    finding = getattr(test, "_finding", None)
    if not isinstance(finding, Finding):
        raise InputError("price_test must be the result of price_test_result(sales, design).")
    if finding.elasticity is None:
        raise InputError(
            "The arms of the price test do not clearly differ in price, so it says nothing on "
            "demand. Check its start, or fit without it."
        )
    responses, elasticities = [], {}
    for members in dict.fromkeys(fit._shelf_of.values()):
        tested = np.array([fit.products[index].name in finding.tested for index in members])
        if tested.any():
            shelf = fit._draw_shelf(members, _DRAWS, 1, 0, 0.0)
            responses.append(_respond(shelf, tested, finding.measured))
            own = zip(members, responses[-1].own_elasticity.tolist(), tested, strict=True)
            elasticities |= {index: value for index, value, is_tested in own if is_tested}
    if not responses:
        raise InputError(
            "None of the series in the price test could be fitted. Give the same sales to both."
        )
    verdict = _weigh(finding, responses)
    groups = tuple(_corrected(group, elasticities, finding, verdict) for group in fit._groups)
    note = (
        f"The price test found an elasticity of {finding.elasticity:.2f} (standard error "
        f"{finding.standard_error:.2f}), where the rest of the history says {verdict.history:.2f}. "
        f"The fit gives the test {verdict.trust:.0%} of the weight."
    )
    return groups, dict.fromkeys(elasticities, note)


class Response(NamedTuple):
    """One shelf's answer to the test's question, in each draw, summed over its tested series.

    Attributes:
        change: In those units, for each share of price.
        own_elasticity: Each product's mean lasting elasticity, before rivals and stocks.
    """

    units: Float[np.ndarray, " draws"]
    change: Float[np.ndarray, " draws"]
    own_elasticity: Float[np.ndarray, " n"]


def _respond(shelf: DrawnShelf, tested: np.ndarray, measured: range) -> Response:
    """`CategoryMarket` to first order, after a step in the tested prices from the usual ones."""
    own, rivalry, periods = shelf.products, shelf.rivalry, np.array(measured)[:, None, None]
    seen = price_as_seen(own.form, shelf.usual_price)
    index = demand_index(seen, seen, own.intercept, own.slope, 0, 0)
    is_linear = own.form == Form.linear
    units = np.where(is_linear, np.maximum(index, 1e-9), np.exp(np.where(is_linear, 0, index)))
    to_elasticity = np.where(own.form == Form.constant_elasticity, -1, -shelf.usual_price)
    # A linear demand near 0 has any elasticity at all.
    to_elasticity /= np.where(is_linear, np.maximum(units, units.mean(0) / 4), 1)
    weight = rivalry.substitution * units
    stored = rivalry.stockpiling[:, None] * (1 - rivalry.retention[:, None] ** periods)
    memory = (own.gain + own.loss) / 2 * np.exp(-own.adaptation * periods)
    alone = tested * to_elasticity * (own.slope + memory)
    pull = np.sum(weight * alone, -1, keepdims=True) / (weight.sum(-1, keepdims=True) + 1e-300)
    change = np.sum(tested * units * (alone - (rivalry.substitution + stored) * pull), axis=-1)
    elasticity = np.mean(to_elasticity * own.slope, axis=0)
    return Response(np.sum(tested * units, -1), change.mean(0), elasticity)


class Verdict(NamedTuple):
    """The history's elasticity, the test's share in the final one, and the slopes' factor."""

    history: float
    trust: float
    factor: float


def _weigh(finding: Finding, responses: Iterable[Response]) -> Verdict:
    units, change = np.sum([response[:2] for response in responses], axis=0)
    history = min(float(np.mean(change / units)), -0.01)
    variance = np.var(change / units) + (_MISLEADING * history) ** 2
    trust = float(variance / (variance + finding.standard_error**2))
    factor = 1 + trust * ((finding.elasticity or 0) / history - 1)
    return Verdict(history, trust, float(np.clip(factor, *_FACTORS)))


def _corrected(
    group: Group, elasticities: dict[int, float], finding: Finding, verdict: Verdict
) -> Group:
    """`elasticities` holds the history's own elasticity of each tested series, by its index."""
    own = np.array([elasticities.get(index, np.nan) for index in group.members])
    if np.isnan(own).all():
        return group
    count = np.bincount(group.product, np.isfinite(own))
    mean = np.bincount(group.product, np.nan_to_num(own)) / np.maximum(count, 1)
    error = finding.standard_error / max(abs(verdict.history) * verdict.factor, 0.1)
    doubt = np.hypot((1 - verdict.trust) * group.doubt, verdict.trust * min(error, 1.0))
    return replace(
        group, misread=(1 - verdict.factor) * mean, doubt=np.where(count > 0, doubt, group.doubt)
    )
