"""Randomise a price test, and judge it by fake tests on the shop's own history."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import InputError
from ..._tabular import Tabular, strict_json
from ...sales._design import CONTROL, DESIGN_VERSION, FEWEST_PERIODS
from ...sales._read import read_sales
from ...sales._sales import Sales
from ...sales._wording import counted, listed, option, quoted
from ._comparison import FEWEST_UNITS
from ._cost import Takings, likely_elasticities
from ._fake_tests import fake_tests
from ._figures import JSON_VERSION, whole_number
from ._outcomes import (
    FEWEST_EARLIER_PERIODS,
    PROFIT,
    UNITS,
)
from ._panel import Panel
from ._schemes import by_store, by_time


class Range(NamedTuple):
    """A likely value, and the range that it could well lie in."""

    mean: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class PlannedArm:
    """One arm of a design, other than the control. Changes are shares.

    Attributes:
        arm: Its name.
        change: In price.
        size: Its stores, or its blocks of time.
        detectable_units: The smallest change in units that the test detects with the design's
            `power`. It has the sign to expect. `None` if the history is too short to tell.
        detectable_profit: The same for profit, up or down. `None` also without costs.
        chance_to_detect: The chance of detecting the change in units, at the assumed elasticity.
        extra_profit: What the arm is likely to earn beyond the control, in money, over the whole
            test. `None` without costs.
    """

    arm: str
    change: float
    size: int
    detectable_units: float | None
    detectable_profit: float | None
    chance_to_detect: float | None
    extra_profit: Range | None


@dataclass(frozen=True, eq=False)
class PriceTestDesign(Tabular):
    """A randomised price test. Its table is the design file, which `save_design` writes.

    Attributes:
        by: "store" or "time": what was randomised.
        periods: The length of the test.
        washout: The periods after each change of price that the result should leave out.
        products: Those whose prices change, or `None` for all.
        assignment: The arm of each store, or of each period.
        control_size: The control's stores, or its blocks of time.
        arms: The arms besides the control.
        power: The chance of detection that the detectable effects refer to. To detect an effect is
            to have a 90% interval that excludes 0.
        detectable_elasticity: The weakest elasticity that all arms together detect.
        fake_tests: How many fake tests on the history these figures rest on.
        false_alarms: The share of them in which an arm showed a change in units. A tenth is right.
        assumed_elasticity: What the costs and `chance_to_detect` assume.
        cost: The profit that the test is likely to give up, in money. It is negative for a gain,
            and `None` without costs.
        warnings: Reasons for caution.
    """

    by: Literal["store", "time"]
    periods: int
    washout: int
    products: tuple[str, ...] | None
    assignment: dict[str | int, str] = field(repr=False)
    control_size: int
    arms: tuple[PlannedArm, ...]
    power: float
    detectable_elasticity: float | None
    fake_tests: int
    false_alarms: float | None
    assumed_elasticity: Range
    cost: Range | None
    warnings: tuple[str, ...]
    _blocks: tuple[int, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxprice price-test design --json` prints."""
        fields = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        fields["arms"] = [vars(arm) for arm in self.arms]
        fields["assignment"] = [{self.by: key, "arm": arm} for key, arm in self.assignment.items()]
        return strict_json({"format_version": JSON_VERSION, **fields})

    def _columns(self) -> dict[str, list[Any]]:
        changes = {CONTROL: 0.0} | {arm.arm: arm.change for arm in self.arms}
        rows = []
        for place, (key, arm) in enumerate(self.assignment.items()):
            row = {self.by: key, "arm": arm, "change": changes[arm]}
            row |= {"block": self._blocks[place]} if self._blocks else {"periods": self.periods}
            row |= {"washout": self.washout, "format_version": DESIGN_VERSION}
            rows += [row | {"product": one} for one in self.products] if self.products else [row]
        return {name: [row[name] for row in rows] for name in rows[0]}


def design_price_test(
    sales: Any,
    *,
    changes: float | Sequence[float],
    periods: int,
    only: str | Sequence[str] | None = None,
    by: Literal["store", "time"] | None = None,
    arm_size: int | None = None,
    block: int | None = None,
    start: Any = None,
    washout: int | None = None,
    elasticity: float | None = None,
    power: float = 0.8,
    seed: int = 0,
) -> PriceTestDesign:
    """Assign stores, or blocks of time, at random to a control and to changed prices.

    Stores are randomised within strata of size and price level. Blocks are randomised in rounds, in
    which each arm has one turn. What the test can detect comes from repeating it, with no change
    of price, on stretches of the history.

    Args:
        sales: A `Sales`, or anything that `read_sales` takes.
        changes: Each arm's change in price, as a share, such as `[-0.07, 0.07]`. It applies to the
            prices that would have been charged, promotions included.
        periods: The length of the test.
        only: The products whose prices change, as names or shell patterns. By default all.
        by: What to randomise. By default stores, if there are two for each arm.
        arm_size: The stores in each arm, with the rest in the control. By default arms are equal.
        block: The least length of a block of time. By default four weeks, if the test is long
            enough for two rounds of them.
        start: The first period of a design by time. By default the one after the sales.
        washout: The periods to leave out after each change of price, while customers adjust. By
            default none for stores, and for time half a block, up to four weeks.
        elasticity: To assume for the cost. By default a range, from the history.
        power: The chance of detection for which the smallest effects are given.
        seed: The same seed gives the same design.

    Raises:
        InputError: If the sales cannot be read, or cannot hold such a test.
    """
    shares = _checked_changes(changes)
    periods = whole_number("periods", periods, FEWEST_PERIODS)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**31 - 1))
    if not 0.5 <= power <= 0.99:
        raise InputError(f"{option('power')} must be a chance from 0.5 to 0.99, not {power!r}.")
    if elasticity is not None and not -50 <= elasticity <= 0:
        raise InputError(
            f"{option('elasticity')} must be negative, such as -1.5, not {elasticity!r}."
        )
    sales = read_sales(sales)
    panel, arms = Panel.of(sales, _chosen(sales, only)), len(shares)
    end = panel.units.shape[1]
    if not panel.units.any() or end < FEWEST_EARLIER_PERIODS:
        raise InputError(
            f"A design needs {FEWEST_EARLIER_PERIODS} periods or more of these products' sales. "
            "Give a longer history."
        )

    warnings = []
    is_open = panel.by_store(panel.units[:, -max(panel.periods_in(8), 2) :].sum(1)) > 0
    by = _what_to_randomise(by, int(is_open.sum()), arms, warnings)
    others = {"arm_size": arm_size} if by == "time" else {"block": block, "start": start}
    if given := [name for name, value in others.items() if value is not None]:
        raise InputError(f"{option(given[0])} has no part in a design by {by}. Leave it out.")
    if by == "store":
        scheme = by_store(panel, is_open, arms, periods, arm_size, washout, warnings)
    else:
        scheme = by_time(panel, arms, periods, block, start, washout, warnings)
    arm = scheme.randomise(arms, random, 1)[0]
    sizes = np.bincount(arm[arm >= 0], minlength=arms)
    fakes = fake_tests(scheme, np.log1p(shares), sizes, random)
    if fakes is None:
        warnings.append(
            "The history is too short for fake tests, so what the test can detect is unknown."
        )

    low, high = likely_elasticities(panel) if elasticity is None else (elasticity, elasticity)
    assumed, takings = Range((low + high) / 2, (low, high)), Takings(panel)
    earned = lambda k, one: scheme.totals(takings.extra_profit(shares[k], one))[arm == k].sum()
    extra = np.array([[earned(k, one) for k in range(arms)] for one in (assumed.mean, low, high)])
    money = lambda x: (
        Range(x[0].item(), (x.min().item(), x.max().item())) if takings.known else None
    )
    names, planned = _arm_names(shares), []
    for k in range(1, arms):
        step, units, profit, chance = np.log1p(shares[k]), None, None, None
        if fakes is not None:
            units = _or_none(np.expm1(-np.sign(step) * fakes[k, UNITS].smallest(power)))
            profit = _or_none(fakes[k, PROFIT].smallest(power))
            chance = fakes[k, UNITS].chance(abs(assumed.mean * step))
        planned.append(
            PlannedArm(
                names[k], float(shares[k]), int(sizes[k]), units, profit, chance, money(extra[:, k])
            )
        )
    weakest = None if fakes is None else _or_none(-fakes[0, UNITS].smallest(power))
    if fakes is not None and fakes[0, UNITS].chance(-assumed.mean) < 0.5:
        warnings.append(
            "This test will probably not show how units respond to price. Use larger changes, more "
            "periods or more stores."
        )
    below = (1 + shares.min()) * panel.price[:, -1] < panel.cost[:, -1]
    if shares.min() < 0 and below.any():
        warnings.append(
            f"The lowest arm takes {counted(int(below.sum()), 'latest price')} below cost."
        )
    return PriceTestDesign(
        by=by,
        periods=periods,
        washout=scheme.washout,
        products=None
        if only is None
        else tuple(sorted({sales.series[at].product for at in panel.places})),
        assignment={key: names[arm[unit]] for key, unit in scheme.rows.items()},
        control_size=int(sizes[0]),
        arms=tuple(planned),
        power=power,
        detectable_elasticity=weakest,
        fake_tests=0 if fakes is None else len(fakes[0, UNITS].error),
        false_alarms=None
        if fakes is None
        else float(np.mean([fakes[k, UNITS].alarms for k in range(1, arms)])),
        assumed_elasticity=assumed,
        cost=money(-extra.sum(1)),
        warnings=tuple(warnings),
        _blocks=tuple(unit + 1 for unit in scheme.rows.values()) if by == "time" else (),
    )


def _checked_changes(changes: Any) -> Float[np.ndarray, " arms"]:
    """With the control's 0 first."""
    try:
        shares = np.atleast_1d(np.asarray(changes, float))
    except (TypeError, ValueError):
        shares = np.array([np.nan])
    if shares.ndim != 1 or not (np.abs(shares) < 1).all() or not shares.any():
        raise InputError(
            f"{option('changes')} must be shares between -1 and 1, such as -0.07,0.07 for 7% down "
            f"and 7% up, not {changes!r}."
        )
    return np.append(0.0, np.unique(shares[shares != 0]))


def _arm_names(shares: np.ndarray) -> list[str]:
    ways = ["down" if share < 0 else "up" for share in shares[1:]]
    sized = (f"{way} {100 * abs(x):.10g}%" for way, x in zip(ways, shares[1:], strict=True))
    return [CONTROL, *(ways if len(set(ways)) == len(ways) else sized)]


def _chosen(sales: Sales, only: str | Sequence[str] | None) -> Bool[np.ndarray, " series"]:
    if only is None:
        return np.ones(len(sales.series), bool)
    known, chosen = sorted({series.product for series in sales.series}), set()
    for pattern in [only] if isinstance(only, str) else only:
        matches = [pattern] if pattern in known else fnmatch.filter(known, pattern)
        if not matches:
            raise InputError(
                f"{option('only')} {quoted(pattern)} matches no product. There are "
                f"{listed(known, most=5)}."
            )
        chosen.update(matches)
    return np.array([series.product in chosen for series in sales.series])


def _what_to_randomise(
    by: Any, stores: int, arms: int, warnings: list[str]
) -> Literal["store", "time"]:
    if by not in (None, "store", "time"):
        raise InputError(f'{option("by")} must be "store" or "time", not {by!r}.')
    if stores >= FEWEST_UNITS * arms or by == "time":
        return by or "store"
    lack = f"{arms} arms need {FEWEST_UNITS * arms} stores, and {stores} sold these products lately"
    if by == "store":
        raise InputError(f"{lack}. Test fewer changes, or give {option('by', 'time')}.")
    if stores > 1:
        warnings.append(f"{lack}. So all stores change their prices together, in blocks of time.")
    return "time"


def _or_none(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
