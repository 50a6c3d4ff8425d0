"""A design repeated on stretches of history in which no arm changed any price.

What those tests estimate is all error. A true effect would add to it and leave the intervals as
wide as they are, on the scale of logs. So the same tests give the power against any effect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._comparison import FEWEST_UNITS, Comparison, Contrast, against_control, slope_weights
from ._outcomes import (
    PROFIT,
    UNITS,
)
from ._schemes import Scheme

# A share of so many is good to a point.
_FAKE_TESTS = 2000


class Misses(NamedTuple):
    """The estimates of fake tests, whose truth is 0, and half the width of their intervals."""

    error: Float[np.ndarray, " tests"]
    margin: Float[np.ndarray, " tests"]

    @property
    def alarms(self) -> float:
        return float(np.mean(np.abs(self.error) > self.margin))

    def _needed(self) -> np.ndarray:
        """The true effect that each fake test would just have detected, and its mirror image."""
        needed = np.concatenate([self.margin - self.error, self.margin + self.error])
        return np.where(np.isnan(needed), np.inf, needed)

    def smallest(self, power: float) -> float:
        return float(np.quantile(self._needed(), power, method="higher"))

    def chance(self, effect: float) -> float:
        return float(np.mean(self._needed() < effect))


def fake_tests(
    scheme: Scheme, log_changes: np.ndarray, sizes: np.ndarray, random: np.random.Generator
) -> dict[tuple[int, int], Misses] | None:
    """By arm and outcome. Arm 0 stands for the slope across all arms."""
    arms, found = len(sizes), {}

    def contrasts(comparison: Comparison) -> Iterator[tuple[tuple[int, int], Contrast]]:
        yield (0, UNITS), comparison.logarithmic(slope_weights(log_changes, sizes), UNITS)
        for k in range(1, arms):
            yield (k, UNITS), comparison.logarithmic(against_control(k, arms), UNITS)
            yield (k, PROFIT), comparison.relative(k, PROFIT)

    for outcomes in scheme.stretches:
        tests = _FAKE_TESTS // len(scheme.stretches)
        arm = scheme.randomise(arms, random, tests)
        outcomes.values[arm[0] < 0] = np.nan
        arm = arm[:, outcomes.measured]
        arm = arm[((arm[..., None] == np.arange(arms)).sum(1) >= FEWEST_UNITS).all(1)]
        if len(arm):
            for key, one in contrasts(Comparison(outcomes.only_measured(), arm, arms)):
                found.setdefault(key, []).append((one.value, one.margin))
    return {key: Misses(*np.concatenate(parts, axis=1)) for key, parts in found.items()} or None
