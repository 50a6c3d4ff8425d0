from dataclasses import dataclass
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from .._errors import InputError
from ._runtime import check_targets, progress_bar, tell
from ._sales_options import CostOptions, SalesOptions

if TYPE_CHECKING:
    from ..advice._advice import Advice
    from ..calibration._fit import Fit
    from ..sales._sales import Sales

SalesFile = Annotated[str, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*", group=Group("Plan", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    rules: Path | None = None
    """A TOML file of the shop's rules: endings, margins, ladders, new costs and more."""
    min_price: float | None = None
    """The lowest price allowed. By default the lowest that each history supports."""
    max_price: float | None = None
    """The highest price allowed. By default the highest that each history supports."""
    max_change: float | None = None
    """The largest change per period, as a share of the price, such as 0.05."""
    max_move: float | None = None
    """How far any planned price may lie from the regular price, as a share, such as 0.1."""
    price_step: float | None = None
    """Prices must be multiples of this, such as 0.05."""
    discount_rate: float = 0.1
    """Per year."""
    periods: int = 13
    """The length of the plan."""
    constant: bool = False
    """Advise one price for the whole plan."""
    seed: int = 0
    """The same seed gives the same answer."""


@Parameter(name="*", group=Group("Output", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    json: bool = False
    """Print JSON in place of the table."""
    output: Path | None = None
    """Also write the advice to this CSV file."""
    report: Path | None = None
    """Also write a report to this HTML file."""


@Parameter(name="*", group=Group("Model", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    rival_prices: bool = False
    """Allow for the prices of the other products in the same store."""
    no_pooling: bool = False
    """Fit each series on its own, without borrowing from the others."""
    design: str | None = None
    """The design of a price test that is in the history. The test then outweighs the rest."""
    start: str | None = None
    """The first period of that test, as the sales write it. A design by time needs none."""

    def keywords(self, sales: "Sales | Fit") -> dict[str, Any]:
        if self.design is None and self.start is not None:
            raise InputError("--start is the first period of a price test. Give its --design too.")
        test = None
        if self.design is not None:
            from ..advice.price_tests._result import price_test_result

            test = price_test_result(sales, self.design, start=self.start)
        return {"rival_prices": self.rival_prices, "pool": not self.no_pooling, "price_test": test}


def recommend(
    file: SalesFile,
    /,
    *,
    outputs: OutputOptions = OutputOptions(),
    plan: PlanOptions = PlanOptions(),
    model: ModelOptions = ModelOptions(),
    reading: SalesOptions = SalesOptions(),
    costs: CostOptions = CostOptions(),
) -> None:
    """Advise a price for each product, with its gain and its risk.

    Args:
        file: Sales by period or by invoice line: CSV, TSV, xlsx, Parquet, gzip, or - for standard
            input. Or a fit that `jaxprice fit` saved.
    """
    from ._source import read_source

    for source in (file, reading.prices, model.design):
        check_targets(source, {"--output": outputs.output, "--report": outputs.report})
    advise(read_source(file, reading, costs, model), outputs, plan, model)


def advise(
    sales: "Sales | Fit", outputs: OutputOptions, plan: PlanOptions, model: ModelOptions
) -> "Advice":
    from ..advice._recommend import recommend

    if plan.rules is not None:
        check_targets(str(plan.rules), {"--output": outputs.output, "--report": outputs.report})
    with progress_bar("Fitting and planning") as progress:
        advice = recommend(sales, **vars(plan), **model.keywords(sales), progress=progress)
    if outputs.output is not None:
        from ..report._spreadsheet import write_advice

        write_advice(advice, outputs.output)
        tell([f"Wrote {outputs.output}"])
    if outputs.report is not None:
        from ..report._html import write_report

        with progress_bar("Writing the report"):
            write_report(advice, outputs.report)
        tell([f"Wrote {outputs.report}"])
    if outputs.json:
        print(dumps(advice.to_dict(), allow_nan=False))
    else:
        from rich.console import Console

        from ..report._advice_table import print_advice

        tell([""])
        print_advice(advice, Console(highlight=False))
    return advice
