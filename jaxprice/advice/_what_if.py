"""How the best constant price and its profit move if the fit is off."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ._advice import Advice
from ._case import Case
from ._planner import decide
from ._recommend import case_of

BUMP = 0.1
INPUTS = ("cost", "slope", "reference_effect", "adaptation")


class Response(NamedTuple):
    """The relative changes in the best constant price and in its profit."""

    price: float
    profit: float


def responses(advice: Advice) -> dict[str, dict[str, Response]]:
    """By product and by input: the result of solving again with that input `BUMP` higher."""
    rules = dataclasses.replace(advice._rules, constant=True)
    advised = [index for index, product in enumerate(advice) if product.price is not None]
    variants = (None, *INPUTS)
    base = functools.lru_cache(32)(lambda index: case_of(advice.fit, index, rules))

    def case(row: int) -> Case:
        product, variant = divmod(row, len(variants))
        return _bumped(base(advised[product]), variants[variant])

    solved = [
        (outcome.constant_price, np.mean(outcome.baseline_profit + outcome.constant_gain))
        for outcome in decide(case, len(advised) * len(variants), rules)
    ]
    solved = np.reshape(solved, (len(advised), len(variants), 2))
    changes = (solved[:, 1:] - solved[:, :1]) / np.maximum(np.abs(solved[:, :1]), 1e-300)
    return {
        advice.products[index].product: {
            name: Response(*change) for name, change in zip(INPUTS, rows, strict=True)
        }
        for index, rows in zip(advised, changes.tolist(), strict=True)
    }


def _bumped(case: Case, name: str | None) -> Case:
    if name is None:
        return case
    if name == "reference_effect":
        return case._replace(gain=case.gain * (1 + BUMP), loss=case.loss * (1 + BUMP))
    bumped = case._replace(**{name: getattr(case, name) * (1 + BUMP)})
    if name == "slope":
        # The curve turns about the current price, where sales are known.
        return bumped._replace(intercept=case.intercept + BUMP * case.slope * (case.form != 2))
    return bumped
