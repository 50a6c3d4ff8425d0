"""The gains of categories and of the whole shop, which add up in money."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..calibration._fit import Fit
from ._advice import CategoryAdvice, Elasticity, Total
from ._figures import as_gain, interval
from ._outcomes import ShelfOutcome

PerDraw = Float[np.ndarray, " draws"]


class Priced(NamedTuple):
    """One shelf's series, and what its plan comes to."""

    members: Sequence[int]
    outcome: ShelfOutcome


def add_up(fit: Fit, shelves: Iterable[Priced]) -> tuple[Total, tuple[CategoryAdvice, ...]]:
    """The total, and the categories from the largest gain down."""
    names, outcomes = fit._category_names, {}
    for members, outcome in shelves:
        outcomes.setdefault(names[members[0]], []).append(outcome)
    products: dict[str, list[str]] = {}
    for name, product in zip(names, fit.products, strict=True):
        products.setdefault(name, []).append(product.name)

    categories = []
    for name, own in products.items():
        summed = _summed(outcomes.get(name, []))
        elasticity = None
        if summed is not None and np.all(summed.lasting_units > 0):
            draws = summed.lasting_response / summed.lasting_units
            elasticity = Elasticity(float(draws.mean()), interval(draws))
        categories.append(CategoryAdvice(name, tuple(own), elasticity, *_total(summed)))
    categories.sort(key=lambda category: -category.extra_profit)
    return _total(_summed([one for own in outcomes.values() for one in own])), tuple(categories)


def _summed(outcomes: list[ShelfOutcome]) -> ShelfOutcome | None:
    fields = zip(*outcomes, strict=True)
    return ShelfOutcome(*(np.sum(field, 0, float) for field in fields)) if outcomes else None


def _total(outcome: ShelfOutcome | None) -> Total:
    if outcome is None:
        return Total(None, 0.0, None, None)
    change = lambda new, old: float(new / old - 1) if old > 0 else None
    return Total(
        as_gain(outcome.gain, outcome.baseline_profit),
        float(outcome.gain.mean()),
        change(outcome.units, outcome.baseline_units),
        change(outcome.priced_units, outcome.baseline_units),
    )
