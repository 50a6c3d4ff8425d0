from pathlib import Path

from ._recommend import ModelOptions, OutputOptions, PlanOptions, advise
from ._runtime import check_targets, tell


def demo(
    *,
    outputs: OutputOptions = OutputOptions(),
    seed: int = 0,
    sales: Path | None = None,
    log: Path | None = None,
) -> None:
    """Price a small simulated shop, and set the advice beside the truth.

    Args:
        seed: Picks the simulated history.
        sales: Also write the shop's sales to this CSV file, to try recommend and forecast on.
        log: Only write a simulated log of prices against a rival to this CSV file, to try reprice
            on.
    """
    from rich.console import Console

    from ..advice._demo import WEEKS, judge, simulated_shop, with_colas
    from ..advice._rules import Rules
    from ..report._advice_table import print_verdicts
    from ..report._spreadsheet import write_csv
    from ..sales._read import read_sales

    targets = {"--output": outputs.output, "--report": outputs.report}
    check_targets(None, targets | {"--sales": sales, "--log": log})
    seed = Rules(seed=seed).seed
    if log is not None:
        from ..repricing.logs._demo import demo_log

        write_csv({name: column.tolist() for name, column in demo_log(seed).items()}, log)
        tell([f"Wrote a simulated log. Try: jaxprice reprice {log} --cost 3"])
        return
    shop = with_colas(simulated_shop(seed), seed)
    notice = f"These data are simulated: {WEEKS} weeks of sales in a made-up shop."
    tell([notice]) if outputs.json else print(notice, flush=True)
    if sales is not None:
        write_csv(shop, sales)
        tell([f"Wrote {sales}"])
    advice = advise(read_sales(shop), outputs, PlanOptions(seed=seed), ModelOptions())
    if not outputs.json:
        print_verdicts(advice, judge(advice), Console(highlight=False))
