from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import InputError
from ..calibration._calibrate import calibrate
from ..calibration._fit import Fit
from ..calibration._scenarios import Scenarios
from ..sales._read import read_sales
from ._advice import Advice
from ._case import DRAWS, Case, make_case
from ._explain import decline, explain
from ._planner import decide
from ._rules import Rules


def recommend(
    sales: Any,
    *,
    min_price: float | None = None,
    max_price: float | None = None,
    max_change: float | None = None,
    price_step: float | None = None,
    discount_rate: float = 0.1,
    periods: int = 13,
    constant: bool = False,
    seed: int = 0,
    pool: bool = True,
    rival_prices: bool = False,
    mesh: Mesh | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Advice:
    """Fit demand, find the best price plan for each product, and simulate its gain.

    The plan maximises discounted profit expected over all the markets that the data allow, and
    counts the worth of the reference price that it leaves behind. The rules bind inside the
    search. A product that cannot be priced gets a `reason`; the rest are priced all the same.

    Args:
        sales: A `Sales`, anything that `read_sales` takes, or a `Fit` from `calibrate`.
        min_price: By default each product's lowest observed price.
        max_price: By default each product's highest observed price.
        max_change: The largest change from one period to the next, as a share of the price.
        price_step: Prices must be multiples of this.
        discount_rate: Per year.
        periods: The length of the plan.
        constant: Plan one price for all the periods.
        seed: For the draws from the fitted model's uncertainty.
        pool: As in `calibrate`. It has no effect on a `Fit`.
        rival_prices: Likewise.
        mesh: Devices, on any number of hosts, to spread the series over.
        progress: Called with the work done and the total.

    Raises:
        InputError: If the sales cannot be read, they hold no cost, or an option is out of range.
    """
    rules = Rules(
        min_price=min_price,
        max_price=max_price,
        max_change=max_change,
        price_step=price_step,
        discount_rate=discount_rate,
        periods=periods,
        constant=constant,
        seed=seed,
    )
    report = progress or (lambda done, total: None)
    fit = sales if isinstance(sales, Fit) else None
    sales = read_sales(sales) if fit is None else fit.sales
    if not any(np.isfinite(series.cost).any() for series in sales.series):
        raise InputError(
            "There is no cost, and the best price depends on it. Name its column with "
            "--cost-column, or give --cost for all products, or --margin as a share of each "
            "product's price. In Python these are keywords of `read_sales`."
        )
    # Fitting is about two thirds of the work.
    if fit is None:
        fitting = lambda done, total: report(2 * done, 3 * total)
        fit = calibrate(sales, pool=pool, rival_prices=rival_prices, mesh=mesh, progress=fitting)

    reasons = [product.reason or rules.obstacle(product) for product in fit.products]
    usable = [index for index, reason in enumerate(reasons) if reason is None]
    outcomes = decide(lambda row: case_of(fit, usable[row], rules), len(usable), rules, mesh)
    products = []
    for product, series, reason in zip(fit.products, sales.series, reasons, strict=True):
        if reason is None:
            products.append(explain(product, series, next(outcomes), rules))
        else:
            products.append(decline(product, reason, rules))
        report(2 * len(fit) + len(products), 3 * len(fit))
    return Advice(fit, tuple(products), rules)


def case_of(fit: Fit, index: int, rules: Rules) -> Case:
    key: Any = np.array([0, rules.seed], np.uint32)
    drawn = fit.scenarios([index], draws=DRAWS, periods=rules.periods, key=key)
    scenarios = Scenarios(*(field[0] for field in drawn))
    return make_case(fit.products[index], scenarios, rules, fit.sales.periods_per_year)
