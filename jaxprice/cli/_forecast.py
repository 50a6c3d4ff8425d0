from json import dumps

from .._errors import InputError
from ._recommend import ModelOptions, SalesFile
from ._runtime import progress_bar, tell
from ._sales_options import SalesOptions


def forecast(
    file: SalesFile,
    /,
    *,
    json: bool = False,
    charge: str | None = None,
    only: list[str] | None = None,
    periods: int | None = None,
    model: ModelOptions = ModelOptions(),
    reading: SalesOptions = SalesOptions(),
) -> None:
    """Predict sales for the rows that have a price and no units, or at a price of your choice.

    Args:
        file: Sales or a saved fit, as for recommend. No cost is needed.
        json: Print JSON in place of the table.
        charge: What if I charge this? One price to hold, such as 2.49, or one for each coming
            period, such as 1.99,2.49,2.49.
        only: Show this product alone. Repeat it for several.
        periods: How many coming periods to predict. The last price is held to fill them.
    """
    from rich.console import Console

    from ..advice._advice import JSON_VERSION, strict_json
    from ..calibration._calibrate import calibrate
    from ..calibration._fit import Fit
    from ..calibration._forecast import forecast
    from ..report._advice_table import print_forecasts
    from ._source import read_source

    prices = None if charge is None else _parse_prices(charge)
    fit = read_source(file, reading, None, model)
    if not isinstance(fit, Fit):
        with progress_bar("Fitting") as progress:
            fit = calibrate(fit, **model.keywords(fit), backtest=False, progress=progress)
    shown = {fit[name].name for name in only} if only else {product.name for product in fit}
    forecasts = forecast(fit, prices=prices, periods=periods)
    rows = [row for row in forecasts.rows if row.product in shown]
    skipped = {name: reason for name, reason in forecasts.skipped.items() if name in shown}
    warnings = {name: notes for name, notes in forecasts.warnings.items() if name in shown}

    by_sentence: dict[str, list[str]] = {}
    for name, sentences in (*((n, [r]) for n, r in skipped.items()), *warnings.items()):
        for sentence in sentences:
            by_sentence.setdefault(sentence, []).append(name)
    for sentence, names in by_sentence.items():
        others = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        tell([f"{', '.join(names[:3])}{others}: {sentence}"])
    if json:
        result = {"forecasts": rows, "skipped": skipped, "warnings": warnings}
        print(dumps(strict_json({"format_version": JSON_VERSION, **result}), allow_nan=False))
    elif rows:
        print_forecasts(rows, Console(highlight=False))


def _parse_prices(text: str) -> float | list[float]:
    cells = [cell.strip() for cell in text.split(",")]
    if len(cells) == 2 and all(map(str.isdigit, cells)) and " " not in text:
        raise InputError(
            f"--charge {text} could be one price or two. Write {'.'.join(cells)} for one, or "
            f"{cells[0]}.0,{cells[1]}.0 for two."
        )
    try:
        prices = [float(cell) for cell in cells]
    except ValueError:
        raise InputError(
            f"--charge {text} is not a price. Give a number such as 2.49, or several with commas "
            "between them."
        ) from None
    return prices[0] if len(prices) == 1 else prices
