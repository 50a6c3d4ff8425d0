from collections import Counter
from pathlib import Path

from ._recommend import ModelOptions, SalesFile
from ._runtime import check_targets, progress_bar, tell
from ._sales_options import CostOptions, SalesOptions


def fit(
    file: SalesFile,
    /,
    *,
    output: Path,
    model: ModelOptions = ModelOptions(),
    reading: SalesOptions = SalesOptions(),
    costs: CostOptions = CostOptions(),
) -> None:
    """Fit demand once and save it. Give the result to recommend or forecast in place of the sales.

    Args:
        file: Sales, as for recommend. A cost can also be given later.
        output: The file to write, such as shop.fit.
    """
    from ..calibration._calibrate import calibrate
    from ..calibration._fit import Fit
    from ..calibration._storage import save_fit
    from ._source import read_source

    for source in (file, reading.prices, model.design):
        check_targets(source, {"--output": output}, ending=".fit")
    result = read_source(file, reading, costs, model)
    if not isinstance(result, Fit):
        with progress_bar("Fitting") as progress:
            result = calibrate(result, **model.keywords(result), progress=progress)
    save_fit(output, result)
    reasons = Counter(product.reason for product in result if product.reason is not None)
    tell(f"{count:,} series: {reason}" for reason, count in reasons.most_common(3))
    usable = len(result) - reasons.total()
    tell([f"Wrote {output}: {len(result):,} series, {usable:,} usable for pricing."])
