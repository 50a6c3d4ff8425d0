"""A command's input: sales to read, or a saved fit."""

from dataclasses import fields, replace
from typing import Any

from .._errors import InputError
from ..calibration._fit import Fit
from ..calibration._product import latest_cost
from ..calibration._storage import is_fit_file, load_fit
from ..report._reading import describe_reading
from ..sales._read import read_sales
from ..sales._sales import Sales
from ..sales.files._source import rereadable
from ._runtime import tell
from ._sales_options import CostOptions, SalesOptions


def read_source(
    file: str, reading: SalesOptions, costs: CostOptions | None, model: Any
) -> Sales | Fit:
    """Read the file and say how. `costs` is None for a command that needs none."""
    if is_fit_file(file):
        fit = _saved_fit(file, reading, costs or CostOptions(), model)
        tell([f"Loaded the fit in {file}.", *describe_reading(fit.sales)])
        return fit
    if costs is not None:
        sales = read_sales(file, **reading.keywords(), **costs.keywords())
    else:
        # Costs help to tell inflation from a change of price, but must not stop a forecast.
        source = rereadable(file)
        try:
            sales = read_sales(source, **reading.keywords())
        except InputError:
            sales = read_sales(source, **reading.keywords(), cost_column="none")
    tell(describe_reading(sales))
    return sales


def _saved_fit(file: str, reading: SalesOptions, costs: CostOptions, model: Any) -> Fit:
    given = [
        *reading.keywords(),
        *(f.name for f in fields(model) if getattr(model, f.name) != f.default),
    ]
    given += ["cost_column"] * (costs.cost_column is not None)
    if given:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in given)
        raise InputError(
            f"{file} is a finished fit, which {flags} cannot change. Give that to `jaxprice fit` "
            "with the sales."
        )
    fit = load_fit(file)
    if not costs.keywords():
        return fit
    sales = read_sales(fit.sales, **costs.keywords())
    pairs = zip(fit.products, sales.series, strict=True)
    products = tuple(replace(product, cost=latest_cost(series)) for product, series in pairs)
    return replace(fit, sales=sales, products=products)
