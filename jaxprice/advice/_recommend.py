from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import InputError
from ..calibration._calibrate import calibrate
from ..calibration._fit import Fit
from ..calibration._storage import is_fit_file, load_fit
from ..control.periodic._plan_limits import Limits
from ..sales._read import read_sales
from ._advice import Advice
from ._explain import decline, explain
from ._outcomes import assess
from ._plans import plan_shelves
from ._rules import Rules
from ._shelves import DRAWS, SETTLING, Shelf, map_shelves

# Products whose draws and outcomes are in memory at once, at about 60 kB each.
_BLOCK = 1024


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
    sales = load_fit(sales) if is_fit_file(sales) else sales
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
    products = [
        reason and decline(product, reason, rules)
        for product, reason in zip(fit.products, reasons, strict=True)
    ]
    groups = [[index] for index, reason in enumerate(reasons) if reason is None]
    plans = {}
    for block in _blocks(groups):
        shelves = plan_shelves([load_shelf(fit, members, rules) for members in block], mesh)
        outcomes = map_shelves(assess, shelves, mesh)
        for members, shelf, outcome in zip(block, shelves, outcomes, strict=True):
            plans[tuple(members)] = shelf.plan, shelf.constant
            for place, index in enumerate(members):
                own = fit.products[index], sales.series[index]
                products[index] = explain(*own, shelf, outcome, place, rules)
        report(2 * len(fit) + sum(map(bool, products)), 3 * len(fit))
    return Advice(fit, tuple(products), rules, plans)  # pyright: ignore[reportArgumentType]


def load_shelf(fit: Fit, members: Sequence[int], rules: Rules) -> Shelf:
    products, horizon = [fit.products[index] for index in members], rules.periods + SETTLING
    markets = fit._draw_shelf(members, DRAWS, rules.periods, rules.seed, rules.discount_rate)
    limits = zip(*(rules.limits(product, horizon) for product in products), strict=True)
    regular = np.array([product.current_price for product in products])
    plan = np.tile(regular, (horizon, 1))
    return Shelf(
        markets, Limits(*map(np.array, limits)), regular, plan, regular, plan[:SETTLING], rules.seed
    )


def planned_shelves(advice: Advice) -> Iterator[tuple[Sequence[Sequence[int]], list[Shelf]]]:
    """The shelves on which the advice rests and their members, drawn again a block at a time."""
    for block in _blocks(list(advice._plans)):
        shelves = [load_shelf(advice.fit, members, advice._rules) for members in block]
        plans = [advice._plans[tuple(members)] for members in block]
        yield (
            block,
            [s._replace(plan=p, constant=c) for s, (p, c) in zip(shelves, plans, strict=True)],
        )


def _blocks(groups: Sequence[Sequence[int]]) -> Iterator[Sequence[Sequence[int]]]:
    ends = np.cumsum([len(members) for members in groups]) // _BLOCK
    for block in np.unique(ends):
        yield [groups[index] for index in np.flatnonzero(ends == block).tolist()]
