from json import dumps
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Group, Parameter

from .._errors import InputError
from ._recommend import SalesFile
from ._runtime import check_targets, tell
from ._sales_options import CostOptions, SalesOptions

price_test = App(name="price-test", help="Design a randomised price test, or read its result.")

_LAYOUT = Parameter(group=Group("Layout (chosen unless given)", sort_key=2))
_Signed = Parameter(allow_leading_hyphen=True)


@price_test.command
def design(
    file: SalesFile,
    /,
    *,
    changes: Annotated[str, _Signed],
    periods: int,
    output: Path | None = None,
    json: bool = False,
    only: list[str] | None = None,
    elasticity: float | None = None,
    power: float = 0.8,
    seed: int = 0,
    by: Annotated[Literal["store", "time"] | None, _LAYOUT] = None,
    arm_size: Annotated[int | None, _LAYOUT] = None,
    block: Annotated[int | None, _LAYOUT] = None,
    start: Annotated[str | None, _LAYOUT] = None,
    washout: Annotated[int | None, _LAYOUT] = None,
    reading: SalesOptions = SalesOptions(),
    costs: CostOptions = CostOptions(),
) -> None:
    """Assign stores, or blocks of time, to prices at random. Say what that detects, and costs.

    Args:
        file: Sales so far, as for recommend.
        changes: Each arm's change in price, as a share, such as -0.07,0.07. A control is added.
        periods: The length of the test.
        output: Write the design to this CSV file, which the result needs.
        json: Print JSON in place of the tables.
        only: Change this product's price alone. A name or a shell pattern; repeat it for several.
        elasticity: Assume this for the cost, such as -1.5. By default a range, from the history.
        power: The chance of detection for which the smallest effects are given.
        seed: The same seed gives the same design.
        by: What to randomise. Stores, if there are two for each arm.
        arm_size: The stores in each arm. The rest are the control.
        block: The least length of a block of time.
        start: The first period of a design by time.
        washout: The periods to leave out after each change of price, while customers adjust.
    """
    from rich.console import Console

    from ..advice.price_tests._design import design_price_test
    from ..report._price_test_tables import print_design, save_design
    from ..report._reading import describe_reading
    from ..sales._read import read_sales

    check_targets(file, {"--output": output})
    shares = _parse_changes(changes)
    sales = read_sales(file, **reading.keywords(), **costs.keywords())
    tell(describe_reading(sales))
    layout = {"by": by, "arm_size": arm_size, "block": block, "start": start, "washout": washout}
    test = design_price_test(
        sales,
        changes=shares,
        periods=periods,
        only=only,
        elasticity=elasticity,
        power=power,
        seed=seed,
        **layout,
    )
    tell(test.warnings)
    if output is not None:
        save_design(output, test)
        tell([f"Wrote {output}"])
    if json:
        print(dumps(test.to_dict(), allow_nan=False))
    else:
        tell([""])
        print_design(test, sales.period, Console(highlight=False))


@price_test.command
def result(
    file: SalesFile,
    /,
    *,
    design: Annotated[str, _Signed],
    start: str | None = None,
    periods: int | None = None,
    washout: int | None = None,
    json: bool = False,
    plot: Path | None = None,
    reading: SalesOptions = SalesOptions(),
    costs: CostOptions = CostOptions(),
) -> None:
    """Estimate each arm's change in price, units and profit, and the elasticity.

    Args:
        file: Sales from before the test and during it, as for recommend.
        design: A table with the columns store (or time), arm and optionally change. The arm named
            control is the reference.
        start: The first period of the test, as the sales write it. A design by time needs none.
        periods: The length of the test. By default the design's, or else to the end of the sales.
        washout: The periods to leave out after each change of price. By default the design's.
        json: Print JSON in place of the table.
        plot: Also draw the arms over time, in this PNG or SVG file.
    """
    from rich.console import Console

    from ..advice.price_tests._result import price_test_result
    from ..report._price_test_tables import print_result
    from ..report._reading import describe_reading
    from ..sales._read import read_sales

    if plot is not None and plot.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"--plot cannot write {plot}. End the name in .png or .svg.")
    if file == design == "-":
        raise InputError("Only one of the sales and the design can be piped in. Name the other.")
    for source in (file, design):
        check_targets(source, {"--plot": plot})
    sales = read_sales(file, **reading.keywords(), **costs.keywords())
    tell(describe_reading(sales))
    found = price_test_result(
        sales, design, start=start, periods=periods, washout=washout, date_order=reading.date_order
    )
    tell(found.warnings)
    if plot is not None:
        from ..report._price_test_plots import save_plot

        save_plot(plot, found)
        tell([f"Wrote {plot}"])
    if json:
        print(dumps(found.to_dict(), allow_nan=False))
    else:
        tell([""])
        print_result(found, sales.period, Console(highlight=False))


def _parse_changes(text: str) -> list[float]:
    cells = [cell.strip() for cell in text.split(",")]
    try:
        return [float(cell[:-1]) / 100 if cell.endswith("%") else float(cell) for cell in cells]
    except ValueError:
        raise InputError(
            f"--changes {text} is not a list of shares. Write --changes=-0.07,0.07 for 7% down and "
            "7% up."
        ) from None
