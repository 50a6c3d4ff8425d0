"""The rules' part in `recommend`: between the plans made without them and the advice."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jax.sharding import Mesh

from ..._errors import InputError
from ...calibration._fit import Fit
from ...calibration._product import ProductFit
from ...sales._sales import Sales
from .._advice import ProductAdvice, RulesCost
from .._explain import decline
from .._outcomes import Outcome, assess
from .._plans import SEARCH_DRAWS
from .._rules import Rules
from .._shelves import DRAWS, SETTLING, Shelf, map_shelves
from ._book import RuleBook, RulesSource, read_rules
from ._links import components
from ._profit import ShelfProfit
from ._ruling import Ruling, apply_rules
from ._search import QUICK, THOROUGH, Problem
from ._shop import Held, Product, Shop
from ._terms import Item, Lattice, Support, Terms, differ

Members = tuple[int, ...]
Solved = dict[Members, tuple[Shelf, Outcome]]

# Up to this many series, compiling takes longer than a thorough search does.
_SMALL_CATALOGUE = 40


class RuleKeeper:
    """One run's rules. With none, each method gives back what it was given.

    Raises:
        InputError: If the rules cannot be read, or an entry names no product of `sales`.
    """

    def __init__(self, source: RulesSource | None, sales: Sales) -> None:
        self.shop = Shop(read_rules(source), sales)
        _refuse_whole_cents(self.shop.book, sales)
        self.is_used = source is not None or not self.shop.is_empty
        self.rulings: dict[int, Ruling] = {}
        self.contradictions: dict[int, str] = {}
        self.free_gain = self.ruled_gain = self.baseline = 0.0

    def with_costs(self, fit: Fit) -> Fit:
        if not (costs := self.shop.costs):
            return fit
        products = (replace(own, cost=costs.get(at, own.cost)) for at, own in enumerate(fit))
        return replace(fit, products=tuple(products))

    def bundles(self, shelves: Sequence[Members]) -> Sequence[Members]:
        """The shelves' series, in sets that no rule and no shelf reaches beyond."""
        if self.shop.is_empty:
            return shelves
        members = [index for shelf in shelves for index in shelf]
        return list(map(tuple, components(members, [*shelves, *self.shop.joined])))

    def keep(
        self, fit: Fit, solved: Solved, terms: list[Rules | None], options: Rules, mesh: Mesh | None
    ) -> Solved:
        """The shelves with plans that keep the rules. `terms` is brought up to date in place."""
        if self.shop.is_empty:
            return solved
        shelves = {members: shelf for members, (shelf, _) in solved.items()}
        products, problem = _posed(fit, shelves, terms, options)
        is_small = len(fit) <= _SMALL_CATALOGUE
        effort, draws = (THOROUGH, np.arange(DRAWS)) if is_small else (QUICK, SEARCH_DRAWS)
        profit = ShelfProfit(list(shelves.values()), draws, 32, 16 if is_small else 1, mesh)
        rulings, lost = apply_rules(self.shop, products, _held(fit), problem, profit, effort)
        self.rulings |= rulings
        self.contradictions |= lost
        for index in products:
            own = vars(terms[index])
            terms[index] = None if index in lost else _Ruled(**own, ruling=rulings[index])

        left = [members for members in solved if any(terms[index] for index in members)]
        changed = {
            members: _replanned(shelves[members], [rulings.get(index) for index in members])
            for members in left
            if any(i in lost or (i in rulings and rulings[i].plan is not None) for i in members)
        }
        outcomes = map_shelves(assess, list(changed.values()), mesh)
        ruled = {members: solved[members] for members in left}
        ruled |= zip(changed, zip(changed.values(), outcomes, strict=True), strict=True)
        self.free_gain += sum(float(own.shelf.gain.mean()) for _, own in solved.values())
        self.ruled_gain += sum(float(own.shelf.gain.mean()) for _, own in ruled.values())
        self.baseline += sum(float(own.shelf.baseline_profit.mean()) for _, own in solved.values())
        return ruled

    def explained(
        self, fit: Fit, products: Mapping[int, ProductAdvice], options: Rules
    ) -> dict[int, ProductAdvice]:
        """The advice, with each rule that holds a product back or cannot be kept."""
        found = dict(products)
        for index, reason in self.contradictions.items():
            found[index] = decline(fit.products[index], reason, options)
        for index, ruling in self.rulings.items():
            if ruling.reason and found[index].price is not None:
                found[index] = replace(found[index], status="at_bound", reason=ruling.reason)
        for index, warning in dict.fromkeys(self._unkept(found, _held(fit))):
            found[index] = replace(found[index], warnings=(*found[index].warnings, warning))
        return found

    def cost(self) -> RulesCost | None:
        if not self.is_used:
            return None
        given_up = self.free_gain - self.ruled_gain
        share = given_up / self.baseline if self.baseline > 0 else None
        held_back = Counter(ruling.rule for ruling in self.rulings.values() if ruling.rule)
        return RulesCost(given_up, share, dict(held_back.most_common()), len(self.contradictions))

    def _unkept(self, found: Mapping[int, ProductAdvice], held: Held) -> Iterator[tuple[int, str]]:
        """Warnings where a product with no advice stands in a rule's way."""
        prices = lambda index: np.array(found[index].plan or held.get(index, (math.nan,))[:1])
        for rule, members in self.shop.ties:
            lead = next((index for index in members if found[index].plan), members[0])
            for index in members:
                if not found[index].plan and differ(prices(index), prices(lead)).any():
                    yield index, f"It gets no new price, so {rule} does not hold for it."
        for entry, low, high in self.shop.ladders:
            if np.any(prices(low) > (1 - entry.values.get("min_gap", 0) + 1e-9) * prices(high)):
                for index in (low, high):
                    yield index, f"Its price breaks {entry.name}, for want of advice."
        # Advice may be withheld after the rules have counted on it.
        for members in self.shop.categories:
            if any(index in self.rulings and not found[index].plan for index in members):
                for index in (index for index in members if found[index].plan):
                    yield index, "Advice in its category is withheld: check max_average_change."


@dataclass(frozen=True, kw_only=True)
class _Ruled(Rules):
    """The options of `recommend` for one product, once the rules have had their say."""

    ruling: Ruling

    def price_range(self, product: ProductFit) -> tuple[float, float]:
        low, high = super().price_range(product)
        return (low, high) if self.ruling.plan is None else (low, max(high, *self.ruling.plan))

    def exact(self, product: ProductFit, price: float, last_price: float) -> float:
        plan, constant = self.ruling.plan, self.ruling.constant
        if plan is not None and (price in plan or price == constant):
            return price
        price = super().exact(product, price, last_price)
        terms = self.ruling.terms._replace(current=last_price)
        item = Item([0], [terms], [Support(*self.price_range(product))])
        if item.obeys(np.array([[price]]))[0]:
            return price
        allowed = item.first_prices([price])
        return float(allowed[np.abs(allowed - price).argmin()])


def _refuse_whole_cents(book: RuleBook, sales: Sales) -> None:
    """Endings of 49 and 99, meant as cents, would keep every price where it is."""
    tables = [("", book.shop), *((f", {entry.name}", entry.values) for entry in book.product)]
    for place, values in tables:
        least = min(filter(None, values.get("endings", ())), default=0)
        if least >= 1 and not any(np.any(2 * series.price > least) for series in sales.series):
            raise InputError(
                f"In the rules{place}: the ending {least:g} is far above every price in the sales. "
                f"For {least:g} cents, write {least / 100:g}."
            )


def _posed(
    fit: Fit, shelves: Mapping[Members, Shelf], terms: Sequence[Rules | None], options: Rules
) -> tuple[dict[int, Product], Problem]:
    products, free, constant, standing, revenue = {}, {}, {}, {}, {}
    for members, shelf in shelves.items():
        for place, index in enumerate(members):
            product, own = fit.products[index], terms[index]
            standing[index] = regular = product.regular_price
            if own is None:
                continue
            low, high, _, now, *ratios, is_held = (field[place] for field in shelf.limits)
            turns = np.array(ratios)[:, : options.periods + 1] if shelf.may_turn[place] else None
            support = Support(low, high, bool(is_held), turns)
            products[index] = Product(_own_terms(product, options), regular, product.cost, support)
            plan, planned = [now], shelf.plan[:, place]
            for price, moves in zip(planned.tolist(), np.diff(planned, prepend=0), strict=True):
                plan.append(own.exact(product, price, plan[-1]) if moves else plan[-1])
            free[index] = np.array(plan[1:])
            constant[index] = own.exact(product, float(shelf.constant[place]), now)
            revenue[index] = regular * np.nanmean(fit.sales.series[index].units)
    settings = options.periods, options.constant, options.seed
    return products, Problem(list(shelves), free, constant, standing, revenue, *settings)


def _own_terms(product: ProductFit, options: Rules) -> Terms:
    step = Lattice(options.price_step, (0.0,)) if options.price_step else None
    change = math.inf if options.max_change is None else options.max_change
    terms = Terms(product.current_price, step=step, max_change=change)
    terms = terms.within(options.min_price or 0, math.inf, "--min-price")
    terms = terms.within(0, options.max_price or math.inf, "--max-price")
    if options.max_move is None:
        return terms
    reach = options.max_move * product.regular_price
    return terms.within(product.regular_price - reach, product.regular_price + reach, "--max-move")


def _held(fit: Fit) -> Held:
    return {
        index: (product.current_price, product.regular_price)
        for index, product in enumerate(fit)
        if product.current_price > 0 and (index not in fit._fitted or fit._is_on_sale(index))
    }


def _replanned(shelf: Shelf, rulings: Sequence[Ruling | None]) -> Shelf:
    """A product with no ruling keeps its regular price. Every price holds after its plan."""
    plan, constant = np.tile(shelf.regular, (len(shelf.plan), 1)), shelf.regular.copy()
    for place, ruling in enumerate(rulings):
        if ruling is not None and ruling.plan is not None:
            plan[:, place] = np.pad(ruling.plan, (0, SETTLING - 1), mode="edge")
            constant[place] = ruling.constant
    return shelf._replace(plan=plan, constant=constant, sequel=plan[-SETTLING:])
