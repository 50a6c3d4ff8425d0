"""What a price test showed."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from ..._tabular import Tabular, strict_json
from ...calibration._price_test import Finding
from ...sales._design import Assignment, read_design
from ...sales._read import read_sales
from ...sales._wording import counted, listed, option, quoted
from ._comparison import (
    FEWEST_UNITS,
    Comparison,
    Contrast,
    against_control,
    quotient,
    slope_weights,
)
from ._figures import JSON_VERSION, Effect, short_block_warnings, washout_within, whole_number
from ._outcomes import (
    FEWEST_EARLIER_PERIODS,
    PRICE,
    PROFIT,
    UNITS,
    Baseline,
    Outcomes,
    Tally,
    after_washout,
    block_outcomes,
    rounds,
    tally_over_time,
)
from ._panel import Panel, ratio

_TOTAL_PROFIT = PROFIT + 1
# Arms differ by less than this through chance and local promotions, which are no experiment.
_SMALLEST_CHANGE = 0.005


@dataclass(frozen=True)
class ArmResult:
    """One arm against the control. Changes are shares, over all its units, complying or not.

    Attributes:
        arm: Its name.
        size: Its stores, or its blocks of time.
        planned_change: In price, if the design says.
        price: The change in the tested products' prices, weighted by their expected units.
        units: The change in their units.
        profit: The change in their profit. `None` without costs, or if the control made none.
        total_profit: The same for all the products in the file, tested or not.
        extra_profit: The tested products' profit beyond the control's, in money, over the arm's
            units and the periods that were measured.
        elasticity: log(1 + units) / log(1 + price). `None` unless prices clearly changed.
        compliance: The part of the planned change that happened.
    """

    arm: str
    size: int
    planned_change: float | None
    price: Effect | None
    units: Effect | None
    profit: Effect | None
    total_profit: Effect | None
    extra_profit: Effect | None
    elasticity: Effect | None
    compliance: float | None


@dataclass(frozen=True, eq=False)
class PriceTestResult(Tabular):
    """The result of `price_test_result`. `result["up"]` is one arm. As a table, a row for each.

    Attributes:
        by: "store" or "time": what was randomised.
        start: The first period of the test.
        end: The last.
        periods: How many there were.
        washout: How many were left out after each change of price.
        control_size: The control's stores, or its blocks of time.
        arms: The arms besides the control.
        elasticity: The response of the tested products' units to all their prices together, from
            all arms and the price changes that really happened. `None` unless prices clearly
            changed.
        not_complying: The stores, or the first periods of the blocks, whose prices were far from
            their arm's.
        warnings: Reasons for caution, and what was left out.
        times: The periods of `over_time`, which for stores begin before the test.
        over_time: For "price", "units" and "profit", each arm's difference from the control in each
            period, as a share. For blocks of time it is the difference from the control's average,
            and NaN outside the arm's own blocks.
    """

    by: Literal["store", "time"]
    start: str | int
    end: str | int
    periods: int
    washout: int
    control_size: int
    arms: tuple[ArmResult, ...]
    elasticity: Effect | None
    not_complying: tuple[str, ...]
    warnings: tuple[str, ...]
    times: tuple[str | int, ...] = field(repr=False)
    over_time: dict[str, dict[str, Float[np.ndarray, " times"]]] = field(repr=False)
    _finding: Finding = field(repr=False)

    def __getitem__(self, name: str) -> ArmResult:
        for arm in self.arms:
            if arm.arm == name:
                return arm
        raise InputError(
            f"There is no arm {quoted(name)}, only {listed(arm.arm for arm in self.arms)}."
        )

    def to_dict(self) -> dict[str, Any]:
        """What `jaxprice price-test result --json` prints."""
        arms = [vars(arm) for arm in self.arms]
        public = {name: value for name, value in vars(self).items() if name != "_finding"}
        return strict_json({"format_version": JSON_VERSION, **public, "arms": arms})

    def _columns(self) -> dict[str, list[Any]]:
        plain = ("arm", "size", "planned_change", "compliance")
        columns = {name: [getattr(arm, name) for arm in self.arms] for name in plain}
        for name in ("price", "units", "profit", "total_profit", "extra_profit", "elasticity"):
            effects = [getattr(arm, name) for arm in self.arms]
            columns[name] = [effect and effect.mean for effect in effects]
            for end, side in enumerate(("low", "high")):
                columns[f"{name}_{side}"] = [effect and effect.interval[end] for effect in effects]
        return columns


def price_test_result(
    sales: Any,
    design: Any,
    *,
    start: Any = None,
    periods: int | None = None,
    washout: int | None = None,
    **reading: Any,
) -> PriceTestResult:
    """Estimate each arm's change in price, units and profit, and the elasticity.

    Stores are compared by difference in differences against the year before the test, and blocks
    of time with their neighbours. Errors are clustered on what was randomised. A store stays in
    its arm whether it complied or not, and the elasticity divides by the change that happened.

    Args:
        sales: A `Sales`, or anything that `read_sales` takes, that includes the test.
        design: A `PriceTestDesign`, or a file or frame with the columns `store` (or `time`), `arm`
            and optionally `change`. The arm named "control" is the reference.
        start: The first period of the test, as the sales write it. A design by time needs none.
        periods: The length of the test. By default the design's, or else to the end of the sales.
        washout: The periods to leave out after each change of price. By default the design's, or
            else none for stores, and for time half a block, up to four weeks.
        **reading: `encoding`, `separator`, `sheet`, `decimal` and `date_order`, for the design.

    Raises:
        InputError: If the sales or the design cannot be read, or do not fit each other.
    """
    sales = read_sales(sales)
    periods = None if periods is None else whole_number("periods", periods, 1)
    test = read_design(design, sales, start=start, periods=periods, **reading)
    panel, arms, warnings = Panel.of(sales, test.tested), len(test.arms), list(test.notes)
    if not panel.units[:, test.start : test.stop].any():
        raise InputError("The tested products have no sales during the test. Check the design.")
    washout = test.washout if washout is None else washout
    if test.by == "store":
        block = test.stop - test.start
        washout, measure = washout_within(block, washout or 0, panel), _by_store
    else:
        block = int(np.median(np.bincount(test.unit[0] + 1)[1:]))
        washout, measure = washout_within(block, washout, panel), _by_time
        warnings += short_block_warnings(block, panel)
    outcomes, first, over_time = measure(panel, test, washout)
    everything = (test.unit >= 0).any(axis=1)
    whole = outcomes
    if (everything != test.tested).any():
        whole = measure(Panel.of(sales, everything), test, washout)[0]
    outcomes = outcomes._replace(values=np.column_stack([outcomes.values, whole.values[:, PROFIT]]))

    noun = "store" if test.by == "store" else "block"
    names, arm = np.array(test.units)[outcomes.measured], test.arm[outcomes.measured]
    if missing := np.array(test.units)[~outcomes.measured].tolist():
        when = "before the test or during it" if test.by == "store" else "to measure"
        warnings.append(
            f"Left out {counted(len(missing), noun)} with no sales {when}: "
            f"{listed(missing, most=5)}."
        )
    outcomes, sizes = outcomes.only_measured(), np.bincount(arm, minlength=arms)
    if sizes.min() < FEWEST_UNITS:
        remedy = "Put more stores in it" if test.by == "store" else "The test has too few periods"
        raise InputError(
            f"The arm {quoted(test.arms[sizes.argmin()])} has sales in "
            f"{counted(sizes.min(), noun)}, and it takes {FEWEST_UNITS} to tell an effect from "
            f"noise. {remedy}."
        )
    comparison = Comparison(outcomes, arm, arms)
    happened = np.log(np.maximum(comparison.means[:, PRICE] / comparison.means[0, PRICE], 1e-9))
    planned = np.log1p(test.changes)
    instrument = happened if np.isnan(planned).any() or not planned.any() else planned
    elasticity = _elasticity(comparison, slope_weights(instrument, sizes))
    strays = names[_strays(outcomes, arm, np.where(np.isnan(planned), happened, planned))].tolist()
    warnings += _cautions(panel, elasticity, strays, noun, len(names))
    return PriceTestResult(
        by=test.by,
        start=sales.times[test.start],
        end=sales.times[test.stop - 1],
        periods=test.stop - test.start,
        washout=washout,
        control_size=int(sizes[0]),
        arms=tuple(_arm_result(test, k, comparison, outcomes, arm) for k in range(1, arms)),
        elasticity=elasticity,
        not_complying=tuple(strays),
        warnings=tuple(warnings),
        times=sales.times[first : test.stop],
        over_time={
            name: dict(zip(test.arms, over_time[..., outcome], strict=True))
            for outcome, name in enumerate(("price", "units", "profit"))
        },
        _finding=Finding(
            frozenset(one.name for one in compress(sales.series, test.tested)),
            elasticity.mean if elasticity else None,
            elasticity.standard_error if elasticity else np.inf,
            range(washout, block),
        ),
    )


# The outcomes of the test's units, the first period shown, and [arm, period, outcome] from there.
_Measurement = tuple[Outcomes, int, np.ndarray]


def _by_store(panel: Panel, test: Assignment, washout: int) -> _Measurement:
    earlier = int(panel.observed[:, : test.start].any(axis=0).sum())
    if earlier < FEWEST_EARLIER_PERIODS:
        raise InputError(
            f"There are too few periods before the test: {earlier}, where {FEWEST_EARLIER_PERIODS} "
            f"are needed to know each store's usual sales. Check {option('start')}, or give a "
            "longer history."
        )
    baseline, arms = Baseline(panel, test.start), len(test.arms)
    found = baseline.outcomes(slice(test.start + washout, test.stop), arms)
    unit = np.searchsorted(test.units, panel.stores)
    outcomes = Outcomes(*(np.full((len(test.units), *field.shape[1:]), np.nan) for field in found))
    for field_of_all, own in zip(outcomes, found, strict=True):
        field_of_all[unit] = own
    first = max(baseline.window.start, test.start - max(2 * (test.stop - test.start), 13))
    parts = baseline.tally(slice(first, test.start)), baseline.tally(slice(test.start, test.stop))
    tally = Tally(*np.concatenate(parts, axis=-1))
    levels = _levels(tally, test.arm[unit][panel.store, None], arms)
    return outcomes, first, ratio(levels, levels[0], otherwise=np.nan) - 1


def _by_time(panel: Panel, test: Assignment, washout: int) -> _Measurement:
    window, arms, count = slice(test.start, test.stop), len(test.arms), len(test.units)
    tally, block = tally_over_time(panel, window), test.unit[0, window]
    whole = test.arm[: count // arms * arms].reshape(-1, arms)
    in_rounds = len(whole) >= FEWEST_UNITS and (np.sort(whole) == np.arange(arms)).all()
    # Where a long test repeats one order, a trend would always favour the same arm of a round.
    repeats = len(whole) > 4 and (whole == whole[0]).all()
    if in_rounds and not repeats:
        drift = rounds(count, arms)
    else:
        drift = np.arange(count)[:, None][:, : count >= arms + 4] * 1.0
    outcomes = block_outcomes(tally, after_washout(block, washout), drift)
    arm = np.where(block >= 0, test.arm[block], -1)
    control = ratio(*tally.by_unit(arm, arms), otherwise=np.nan)[0]
    return outcomes, test.start, ratio(_levels(tally, arm, arms), control, otherwise=np.nan) - 1


def _levels(tally: Tally, arm: np.ndarray, arms: int) -> Float[np.ndarray, "arms periods 3"]:
    periods = tally.actual.shape[-1]
    cell = np.where(arm >= 0, arm * periods + np.arange(periods), -1)
    return ratio(*tally.by_unit(cell, arms * periods), otherwise=np.nan).reshape(arms, periods, -1)


def _arm_result(
    test: Assignment, k: int, comparison: Comparison, outcomes: Outcomes, arm: np.ndarray
) -> ArmResult:
    weights, control = against_control(k, len(test.arms)), np.eye(len(test.arms))[0]

    def change(outcome: int) -> Effect | None:
        """Through logs, which keep the interval above −100%, unless the arm sold nothing."""
        logs = _effect(comparison.logarithmic(weights, outcome))
        if logs is None:
            return _effect(comparison.relative(k, outcome))
        low, high = np.expm1(np.minimum(logs.interval, 700)).tolist()
        mean = float(np.expm1(logs.mean))
        return Effect(mean, (low, high), (1 + mean) * logs.standard_error)

    def profit(outcome: int) -> Effect | None:
        level = comparison.linear(control, outcome)
        is_clear = level.value > level.standard_error
        return _effect(comparison.relative(k, outcome)) if is_clear else None

    planned, price = float(test.changes[k]), change(PRICE)
    revenue = outcomes.revenue[arm == k].sum()
    return ArmResult(
        arm=test.arms[k],
        size=int(np.sum(arm == k)),
        planned_change=None if np.isnan(planned) else planned,
        price=price,
        units=change(UNITS),
        profit=profit(PROFIT),
        total_profit=profit(_TOTAL_PROFIT),
        extra_profit=_effect(comparison.linear(revenue * weights, PROFIT)) if revenue else None,
        elasticity=_elasticity(comparison, weights),
        compliance=price.mean / planned if price and abs(planned) > 0 else None,
    )


def _effect(contrast: Contrast) -> Effect | None:
    value, margin = float(contrast.value), float(contrast.margin)
    if not np.isfinite(value + margin):
        return None
    return Effect(value, (value - margin, value + margin), float(contrast.standard_error))


def _elasticity(comparison: Comparison, weights: Float[np.ndarray, " arms"]) -> Effect | None:
    """The arms are instruments for the price."""
    if np.ptp(comparison.means[weights != 0, PRICE]) < _SMALLEST_CHANGE:
        return None
    units, price = (comparison.logarithmic(weights, outcome) for outcome in (UNITS, PRICE))
    found = quotient(units, price)
    return found and Effect(found[0], (found[1], found[2]), found[3])


def _strays(
    outcomes: Outcomes, arm: Int[np.ndarray, " units"], aim: Float[np.ndarray, " arms"]
) -> Bool[np.ndarray, " units"]:
    """The units that missed their arm's log change by half of it, and by more than chance would."""
    level = np.log(outcomes.values[:, PRICE])
    change = level - np.median(level[arm == 0])
    # Twice the control's standard deviation, by a measure that its own strays do not inflate.
    chance = 2 * 1.48 * np.median(np.abs(change[arm == 0]))
    size = np.abs(np.where(aim == 0, np.abs(aim[1:]).min(), aim))
    return np.abs(change - aim[arm]) > np.maximum(size[arm] / 2, chance + 0.005)


def _cautions(
    panel: Panel, elasticity: Effect | None, strays: list[str], noun: str, count: int
) -> list[str]:
    cautions = []
    if elasticity is None:
        cautions.append(
            "The arms' prices did not clearly differ from the control's, so the test shows no "
            "elasticity. Check its start, and that the prices were changed."
        )
    elif strays:
        cautions.append(
            f"Prices were far from their arm's in {len(strays)} of {counted(count, noun)}: "
            f"{listed(strays, most=5)}. They stay in their arms, which makes the arms' changes "
            "smaller. The elasticity allows for that."
        )
    if uncosted := int(np.isnan(panel.cost[:, 0]).sum()):
        cautions.append(
            f"Profit leaves out {counted(uncosted, 'series')} with no cost. Give costs, or "
            f"{option('margin')}."
        )
    return cautions
