"""The two ways to randomise: stores within strata, and blocks of time within rounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import InputError
from ...sales._timeline import later_times, period_of
from ...sales._wording import counted, listed, option
from ._comparison import FEWEST_UNITS
from ._figures import MEMORY_WEEKS, short_block_warnings, washout_within, whole_number
from ._outcomes import (
    FEWEST_EARLIER_PERIODS,
    Baseline,
    Outcomes,
    after_washout,
    block_outcomes,
    rounds,
    tally_over_time,
)
from ._panel import Panel

# Fake tests are spread over this many stretches of history.
_STRETCHES = 20


class Scheme(NamedTuple):
    """How units are randomised.

    Attributes:
        strata: Groups of units. Each gives one unit to every arm, and the rest to the control.
        rows: The unit of each store or period in the design file.
        totals: Turns an amount per store and period into each unit's amount over the test.
        stretches: The units' outcomes in stretches of the history that are as long as the test.
    """

    units: int
    strata: list[np.ndarray]
    rows: dict[str | int, int]
    totals: Callable[[np.ndarray], np.ndarray]
    washout: int
    stretches: list[Outcomes]

    def randomise(
        self, arms: int, random: np.random.Generator, tests: int
    ) -> Int[np.ndarray, "tests units"]:
        """Each unit's arm, or −1 if it is in no stratum."""
        arm = np.full((tests, self.units), -1)
        for members in self.strata:
            turns = random.permuted(np.tile(np.arange(len(members)), (tests, 1)), axis=1)
            arm[:, members] = np.where(turns < arms, turns, 0)
        return arm


def by_store(
    panel: Panel,
    is_open: Bool[np.ndarray, " stores"],
    arms: int,
    periods: int,
    arm_size: int | None,
    washout: int | None,
    warnings: list[str],
) -> Scheme:
    """Strata are bands of size, each cut again by price level."""
    end, stores = panel.units.shape[1], np.flatnonzero(is_open)
    if closed := [name for name, flag in zip(panel.stores, is_open, strict=True) if not flag]:
        warnings.append(
            f"Left out {counted(len(closed), 'store')} with no recent sales: "
            f"{listed(closed, most=3)}."
        )
    count = len(stores) // arms
    if arm_size is not None:
        count = whole_number("arm_size", arm_size, FEWEST_UNITS, count)
    washout = washout_within(periods, washout or 0, panel)
    baseline = Baseline(panel, end)
    by_size = np.array_split(stores[np.argsort(baseline.size[stores], kind="stable")], count)
    strata = []
    for band in np.array_split(np.arange(count), round(count**0.5)):
        members = np.concatenate([by_size[place] for place in band])
        by_price = members[np.argsort(baseline.price_level[members], kind="stable")]
        strata += np.array_split(by_price, len(band))
    # A fake test with little history before it would be less precise than the real one.
    earliest = max(FEWEST_EARLIER_PERIODS, min((end - periods) // 2, panel.periods_in(26)))
    stretches = [
        Baseline(panel, first).outcomes(slice(first + washout, first + periods), arms)
        for first in _spread(earliest, end - periods, panel)
    ]
    rows: dict[str | int, int] = {panel.stores[store]: store for store in stores.tolist()}
    return Scheme(len(is_open), strata, rows, lambda amounts: periods * amounts, washout, stretches)


def by_time(
    panel: Panel,
    arms: int,
    periods: int,
    length: int | None,
    start: Any,
    washout: int | None,
    warnings: list[str],
) -> Scheme:
    sales, end = panel.sales, panel.units.shape[1]
    least = 1 if length is None else whole_number("block", length, 1)
    if periods < FEWEST_UNITS * arms * least:
        raise InputError(
            f"The test has too few periods: {arms} arms need {FEWEST_UNITS * arms} blocks of time, "
            f"and so {FEWEST_UNITS * arms * least} periods or more. Raise {option('periods')}, or "
            "test fewer changes."
        )
    count = max(periods // (arms * (length or panel.periods_in(MEMORY_WEEKS))), FEWEST_UNITS)
    block = np.arange(periods) * (count * arms) // periods
    lengths = np.bincount(block)
    washout = washout_within(int(lengths.min()), washout, panel)
    warnings += short_block_warnings(int(lengths.min()), panel)

    # A test can be planned up to two years ahead.
    later = panel.periods_in(104)
    first = end if start is None else period_of(start, sales, None, later)
    if not end <= first < len(sales.times) + later:
        raise InputError(
            f"{option('start')} must lie within two years after the sales, which end at "
            f"{sales.times[end - 1]}."
        )
    times = later_times(sales.times, sales.period, first + periods)[first : first + periods]
    measured, drift = after_washout(block, washout), rounds(len(lengths), arms)
    stretches = [
        block_outcomes(tally_over_time(panel, slice(past, past + periods)), measured, drift)
        for past in _spread(0, end - periods, panel)
    ]
    strata = np.split(np.arange(len(lengths)), count)
    totals = lambda amounts: lengths * amounts.sum()
    return Scheme(
        len(lengths),
        strata,
        dict(zip(times, block.tolist(), strict=True)),
        totals,
        washout,
        stretches,
    )


def _spread(earliest: int, latest: int, panel: Panel) -> list[int]:
    """First periods for fake tests, within the last three years that have room for one."""
    earliest = max(earliest, latest - panel.periods_in(156))
    firsts = np.linspace(earliest, latest, _STRETCHES * (latest >= earliest))
    return np.unique(firsts.round().astype(int)).tolist()
