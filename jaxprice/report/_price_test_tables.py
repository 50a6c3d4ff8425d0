"""A price test's design and result, for the terminal and as a file."""

import itertools
import os
from collections.abc import Callable

from rich.console import Console

from .._text import printable
from ..advice.price_tests._design import PriceTestDesign, Range
from ..advice.price_tests._figures import Effect
from ..advice.price_tests._result import PriceTestResult
from ..sales._design import CONTROL
from ._numbers import count
from ._spreadsheet import write_csv
from ._terminal import print_table, say

_UNITS = {"store": "Stores", "time": "Blocks"}
_LISTED = 40


def save_design(path: str | os.PathLike[str], design: PriceTestDesign) -> None:
    """Write a design as the CSV file that `price_test_result` and `--design` read."""
    write_csv(design._columns(), path)


def print_design(design: PriceTestDesign, period: str, console: Console) -> None:
    products = "all prices" if design.products is None else count(len(design.products), "product")
    what = "stores" if design.by == "store" else "blocks of time"
    say(
        console,
        f"A test of {products} for {count(design.periods, period)}, with {what} randomised.",
    )
    console.print()
    rows = [
        [
            arm.arm,
            str(arm.size),
            _share(arm.change),
            _known(arm.detectable_units, _share),
            _known(arm.detectable_profit, lambda share: "±" + _share(share)[1:]),
            _known(arm.chance_to_detect, _chance),
            *_with_range(arm.extra_profit, _amount),
        ]
        for arm in design.arms
    ]
    rows.append([CONTROL, str(design.control_size), *[""] * 6])
    header = [
        "Arm",
        _UNITS[design.by],
        "Price",
        "Units",
        "Profit",
        "Chance",
        "Extra profit",
        "Range",
    ]
    print_table(console, header, rows, left=(0,))
    if design.false_alarms is not None:
        weakest = _known(design.detectable_elasticity, _elasticity)
        say(
            console,
            f"Units and Profit are the smallest changes that an arm detects {design.power:.0%} of "
            f"the time. All arms together detect an elasticity of {weakest} or stronger. This "
            f"comes from {design.fake_tests:,} fake tests on your history, of which "
            f"{design.false_alarms:.0%} showed an effect where there was none; 10% is right.",
        )
    mean, span = _with_range(design.assumed_elasticity, _elasticity)
    span = f", or from {span}" * (len(set(design.assumed_elasticity.interval)) > 1)
    say(
        console,
        "Chance is that of detecting the change in units. It and the profit over the whole test "
        f"assume an elasticity of {mean}{span}.",
    )
    if design.cost is None:
        say(console, "For what the test costs, give costs with --cost, --margin or --cost-column.")
    else:
        low, high = design.cost.interval
        costs = design.cost.mean > 0
        span = f"{_amount(-high)} to {_amount(-low)}"
        say(
            console,
            f"The test is likely to {'cost' if costs else 'add'} "
            f"{_amount(abs(design.cost.mean))[1:]} in profit"
            + f"; the change in profit could be {span}" * (low < high)
            + ".",
        )
    console.print()
    _print_assignment(design, console)


def _print_assignment(design: PriceTestDesign, console: Console) -> None:
    rows = design.assignment.items()
    if design.by == "store":
        for arm in (*(arm.arm for arm in design.arms), CONTROL):
            stores = sorted(
                (str(key) for key, own in rows if own == arm), key=lambda s: (len(s), s)
            )
            more = f" and {len(stores) - _LISTED:,} more, as in --output" * (len(stores) > _LISTED)
            say(console, printable(f"{arm}: {', '.join(stores[:_LISTED])}{more}"))
        return
    runs = [(arm, list(run)) for arm, run in itertools.groupby(rows, key=lambda row: row[1])]
    schedule = [[str(run[0][0]), str(run[-1][0]), arm] for arm, run in runs]
    print_table(console, ["From", "To", "Arm"], schedule, left=(0, 1, 2))


def print_result(result: PriceTestResult, period: str, console: Console) -> None:
    control = count(result.control_size, "store" if result.by == "store" else "block")
    skipped = f", less {count(result.washout, period)} after each change" * (result.washout > 0)
    say(
        console,
        f"{count(result.periods, period)}, from {result.start} to {result.end}{skipped}, against "
        f"the control's {control}.",
    )
    console.print()
    for arm in result.arms:
        figures = [
            ("Price", arm.price, _share),
            ("Units", arm.units, _share),
            ("Profit", arm.profit, _share),
            ("Profit in money", arm.extra_profit, _amount),
            (
                "Profit of all products",
                arm.total_profit != arm.profit and arm.total_profit,
                _share,
            ),
            ("Elasticity", arm.elasticity, _elasticity),
        ]
        rows = [
            [name, *_with_range(one, style), _verdict(one)] for name, one, style in figures if one
        ]
        size = count(arm.size, "store" if result.by == "store" else "block")
        planned = "" if arm.planned_change is None else f", planned {_share(arm.planned_change)}"
        title = printable(f"{arm.arm}: {size}{planned}")
        print_table(console, ["", "Estimate", "90% range", ""], rows, left=(0, 3), title=title)
    if result.elasticity is not None:
        mean, span = _with_range(result.elasticity, _elasticity)
        say(
            console, f"Elasticity, from the price changes that happened: {mean} (90% range {span})."
        )


def _verdict(effect: Effect) -> str:
    low, high = effect.interval
    return "could be chance" if low <= 0 <= high else ""


def _with_range(figure: Effect | Range | None, style: Callable[[float], str]) -> list[str]:
    if figure is None:
        return ["–", ""]
    return [style(figure.mean), " to ".join(map(style, figure.interval))]


def _known(value: float | None, style: Callable[[float], str]) -> str:
    return "–" if value is None else style(value)


def _share(share: float) -> str:
    return f"{round(share, 3) + 0.0:+.1%}"


def _amount(money: float) -> str:
    return f"{round(money, 2) + 0.0:+,.{0 if abs(money) >= 100 else 2}f}"


def _elasticity(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"


def _chance(share: float) -> str:
    return ">99%" if share > 0.99 else f"{share:.0%}"
