from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import InputError
from ..calibration._calibrate import calibrate
from ..calibration._fit import Fit
from ..calibration._price_test import HasFinding
from ..calibration._storage import is_fit_file, load_fit
from ..calibration.series._diagnosis import failure
from ..control.periodic._plan_limits import Limits
from ..sales._read import read_sales
from ._advice import Advice, ProductAdvice
from ._explain import decline, explain, is_overclaimed, with_joint_doubt
from ._outcomes import Outcome
from ._plans import Planner
from ._rules import Rules
from ._shelves import DRAWS, SETTLING, Shelf
from ._support import within_history
from ._totals import Priced, add_up
from .shop_rules._book import RulesSource
from .shop_rules._keeper import RuleKeeper

# Products whose draws and outcomes are in memory at once, at about 60 kB each.
_BLOCK = 1024
_CAUTIOUS_MOVE = 0.1
_CAUTIOUS = (
    "A larger move promised much on weak evidence, so the plan stays within "
    f"{_CAUTIOUS_MOVE:.0%} of the regular price. A price test would show whether to go further."
)

Members = tuple[int, ...]


def recommend(
    sales: Any,
    *,
    rules: RulesSource | None = None,
    min_price: float | None = None,
    max_price: float | None = None,
    max_change: float | None = None,
    max_move: float | None = None,
    price_step: float | None = None,
    discount_rate: float = 0.1,
    periods: int = 13,
    constant: bool = False,
    seed: int = 0,
    pool: bool = True,
    rival_prices: bool = False,
    price_test: HasFinding | None = None,
    mesh: Mesh | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Advice:
    """Fit demand, find the best price plan for each category, and simulate its gain.

    Products that take sales from each other are priced together. The plan maximises discounted
    profit expected over all the markets that the data allow, and counts the worth of the reference
    prices that it leaves behind. The rules bind inside the search. A product that cannot be priced
    gets a `reason`; the rest are priced all the same.

    Args:
        sales: A `Sales`, anything that `read_sales` takes, or a `Fit` from `calibrate`.
        rules: A shop's rules, such as endings, margins and ladders: the path of a TOML file, or a
            dict of the same shape. The stores of a zone in `sales` share their prices regardless.
        min_price: By default the lowest that each product's history supports.
        max_price: By default the highest.
        max_change: The largest change from one period to the next, as a share of the price.
        max_move: How far any planned price may lie from the regular price, as a share of it.
        price_step: Prices must be multiples of this.
        discount_rate: Per year.
        periods: The length of the plan.
        constant: Plan one price for all the periods.
        seed: For the draws from the fitted model's uncertainty.
        pool: As in `calibrate`. It has no effect on a `Fit`.
        rival_prices: Likewise.
        price_test: Likewise.
        mesh: Devices, on any number of hosts, to spread the series over.
        progress: Called with the work done and the total.

    Raises:
        InputError: If the sales cannot be read, they hold no cost, an option is out of range,
            or the rules have a mistake.
    """
    options = Rules(
        min_price=min_price,
        max_price=max_price,
        max_change=max_change,
        max_move=max_move,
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
    keeper = RuleKeeper(rules, sales)
    if not (keeper.shop.costs or any(np.isfinite(series.cost).any() for series in sales.series)):
        raise InputError(
            "There is no cost, and the best price depends on it. Name its column with "
            "--cost-column, or give --cost for all products, or --margin as a share of each "
            "product's price. In Python these are keywords of `read_sales`."
        )
    # Fitting is about two thirds of the work.
    if fit is None:
        fitting = lambda done, total: report(2 * done, 3 * total)
        model = {"pool": pool, "rival_prices": rival_prices, "price_test": price_test}
        fit = calibrate(sales, **model, mesh=mesh, progress=fitting)

    fit = keeper.with_costs(fit)
    reasons = [product.reason or options.obstacle(product) for product in fit.products]
    terms = [None if reason else options for reason in reasons]
    products = {
        index: decline(fit.products[index], reason, options)
        for index, reason in enumerate(reasons)
        if reason
    }
    groups = [own for own in dict.fromkeys(fit._shelf_of.values()) if any(terms[at] for at in own)]
    plans, priced = {}, []
    for bundles in _blocks(keeper.bundles(groups)):
        within = set().union(*bundles)
        block = [own for own in groups if own[0] in within]
        solved, failed = _price(fit, block, terms, options, mesh)
        products |= {at: decline(fit.products[at], why, options) for at, why in failed.items()}
        for members, (shelf, outcome) in keeper.keep(fit, solved, terms, options, mesh).items():
            found = _explain_shelf(fit, members, shelf, outcome, terms, options)
            products |= found
            if all(product.price is not None for product in found.values()):
                plans[members] = shelf.plan, shelf.constant
                priced.append(Priced(members, outcome.shelf))
        report(2 * len(fit) + len(products), 3 * len(fit))
    products = keeper.explained(fit, products, options)
    named = (replace(products[at], category=name) for at, name in enumerate(fit._category_names))
    total, categories = add_up(fit, priced)
    summary = {"total": total, "categories": categories, "rules": keeper.cost()}
    return Advice(fit, tuple(named), options, plans, tuple(terms), **summary)


def _price(
    fit: Fit, block: Sequence[Members], terms: list[Rules | None], rules: Rules, mesh: Mesh | None
) -> tuple[dict[Members, tuple[Shelf, Outcome]], dict[int, str]]:
    """Plan and assess shelves. Whatever claims much on weak evidence gets narrower `terms`.

    The products of a shelf that cannot be loaded get a reason, and lose their `terms`.
    """
    failed = {}

    def load(block: Sequence[Members]) -> dict[Members, Shelf]:
        loaded = {}
        for members in block:
            try:
                loaded[members] = load_shelf(fit, members, terms, rules)
            except Exception as error:
                for index in filter(terms.__getitem__, members):
                    failed[index], terms[index] = failure(error), None
        return loaded

    def solve(loaded: dict[Members, Shelf]) -> dict[Members, tuple[Shelf, Outcome]]:
        shelves = planner.plan(list(loaded.values()))
        return dict(zip(loaded, zip(shelves, planner.assess(shelves), strict=True), strict=True))

    first = load(block)
    planner = Planner(list(first.values()), mesh)
    solved, again = solve(first), {}
    cautious = replace(rules, max_move=_CAUTIOUS_MOVE)
    for members, (shelf, outcome) in solved.items():
        moves = np.abs(shelf.plan / shelf.regular - 1).max(axis=0)
        for place in np.flatnonzero(moves > 1.01 * _CAUTIOUS_MOVE).tolist():
            index = members[place]
            if is_overclaimed(outcome, place) and not cautious.obstacle(fit.products[index]):
                terms[index], again[members] = cautious, True
    solved |= solve(load(list(again)))
    return {
        members: own for members, own in solved.items() if failed.keys().isdisjoint(members)
    }, failed


def _explain_shelf(
    fit: Fit,
    members: Members,
    shelf: Shelf,
    outcome: Outcome,
    terms: list[Rules | None],
    rules: Rules,
) -> dict[int, ProductAdvice]:
    """The advice for a shelf's planned products. Their plans stand or fall together."""
    found, names = {}, [fit.products[index].name for index in members]
    outcome = with_joint_doubt(shelf, outcome)
    for place, index in enumerate(members):
        if (own := terms[index]) is None:
            continue
        product = fit.products[index]
        try:
            advice = explain(product, fit.sales.series[index], shelf, outcome, place, own, names)
        except Exception as error:
            advice = decline(product, failure(error), rules)
        if own.max_move != rules.max_move and advice.price is not None:
            reason = advice.reason and advice.reason.replace("--max-move", "the evidence")
            advice = replace(advice, reason=reason, warnings=(*advice.warnings, _CAUTIOUS))
        found[index] = advice
    failed = [advice.product for advice in found.values() if advice.price is None]
    if failed:
        reason = f"It is priced together with {failed[0]}, whose advice is withheld. See there."
        withheld = {at: decline(own.fit, reason, rules) for at, own in found.items() if own.price}
        return found | withheld
    return found


def load_shelf(fit: Fit, members: Members, terms: Sequence[Rules | None], rules: Rules) -> Shelf:
    """Series whose `terms` are `None` keep their regular prices."""
    horizon, own = rules.periods + SETTLING, []
    for turn, index in enumerate(members):
        product, allowed = fit.products[index], terms[index]
        if allowed is None:
            own.append((rules.held(product, horizon), np.ones((2, horizon), bool)))
        else:
            own.append(within_history(allowed.limits(product, horizon), fit, index, turn))
    limits, drifts = zip(*own, strict=True)
    # A whole number among the limits would make another type, and so another program to compile.
    *numbers, is_held = zip(*limits, strict=True)
    regular = np.array([fit.products[index].regular_price for index in members])
    plan = np.tile(regular, (horizon, 1))
    return Shelf(
        markets=fit._draw_shelf(members, DRAWS, rules.periods, rules.seed, rules.discount_rate),
        limits=Limits._make([*(np.array(field, float) for field in numbers), np.array(is_held)]),
        regular=regular,
        plan=plan,
        constant=regular,
        sequel=plan[:SETTLING],
        drifts=np.stack(drifts, axis=-1),
        seed=rules.seed,
    )


def planned_shelves(advice: Advice) -> Iterator[tuple[Sequence[Members], list[Shelf]]]:
    """The shelves on which the advice rests and their members, drawn again a block at a time."""
    for block in _blocks(list(advice._plans)):
        shelves = []
        for members in block:
            plan, constant = advice._plans[members]
            shelf = load_shelf(advice.fit, members, advice._terms, advice._rules)
            shelves.append(shelf._replace(plan=plan, constant=constant))
        yield block, shelves


def _blocks(groups: Sequence[Members]) -> Iterator[Sequence[Members]]:
    ends = np.cumsum([len(members) for members in groups]) // _BLOCK
    for block in np.unique(ends):
        yield [groups[index] for index in np.flatnonzero(ends == block).tolist()]
