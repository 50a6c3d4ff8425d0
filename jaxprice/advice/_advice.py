"""The result of `recommend`."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tabular import Tabular, strict_json
from ..calibration._fit import Fit
from ..calibration._product import ProductFit
from ._rules import Rules

JSON_VERSION = 1
CAVEAT = (
    "Sales history shows what went with a price, not what the price caused. Confirm a large "
    "change with a price test."
)


class Gain(NamedTuple):
    """A gain in profit over holding a price, as a share of the profit from holding it.

    Attributes:
        mean: The expected gain.
        interval: Holds the true gain with 90% probability.
        chance_of_loss: The probability that holding is better.
    """

    mean: float
    interval: tuple[float, float]
    chance_of_loss: float


class Elasticity(NamedTuple):
    """The lasting share by which units change, for each share by which all prices do."""

    mean: float
    interval: tuple[float, float]


class Total(NamedTuple):
    """What the plans come to, against holding the regular prices.

    Attributes:
        profit_gain: `None` if no product has advice, or the regular prices earn nothing.
        extra_profit: The expected gain in money.
        units_change: As a share.
        average_price_change: As a share, with each price weighted by its units at regular prices.
    """

    profit_gain: Gain | None
    extra_profit: float
    units_change: float | None
    average_price_change: float | None


class CategoryAdvice(NamedTuple):
    """One category, over all its stores. The last four fields are those of `Total`.

    Attributes:
        category: The file's name for it, or else one made from its largest product.
        products: The names of its series.
        elasticity: `None` if no product has advice.
    """

    category: str
    products: tuple[str, ...]
    elasticity: Elasticity | None
    profit_gain: Gain | None
    extra_profit: float
    units_change: float | None
    average_price_change: float | None


class RulesCost(NamedTuple):
    """What a shop's rules and zones cost.

    Attributes:
        profit_given_up: The total `extra_profit` without them, less that with them.
        share_given_up: The same, as a share of the profit from holding the regular prices.
        held_back: For each rule, how many products give it as their reason.
        contradictions: How many products the rules leave no price.
    """

    profit_given_up: float
    share_given_up: float | None
    held_back: dict[str, int]
    contradictions: int


class GainSources(NamedTuple):
    """A product's `extra_profit`, by where it arises.

    Attributes:
        own_sales: The product's own profit, during the plan.
        other_products: Theirs, during the plan.
        later_periods: Everyone's after it, through remembered prices and stocks.
    """

    own_sales: float
    other_products: float
    later_periods: float


class PriceTest(NamedTuple):
    """Alternate `low` and `high`, each for `block` periods at a time, for `periods` periods."""

    low: float
    high: float
    block: int
    periods: int


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductAdvice:
    """The advice for one product. With no advice, the fields from `price` on are empty.

    Attributes:
        product: The series' name.
        status: "ok"; "at_bound" if a bound or a rule holds the price back; or "no_advice".
        reason: Which bound, or why there is no advice and what to do about it.
        warnings: Reasons for caution, in plain sentences.
        fit: The product's fitted model and backtest.
        price_test: Where the data say little, the test that would teach the most.
        price: The price for the next period.
        price_interval: Holds the truly best next price with 90% probability.
        plan: One price per period, starting with `price`.
        is_cycle: Whether the plan keeps moving between high and low prices.
        steady_price: The mean price once the plan has settled.
        profit_gain: The plan's gain over holding the current price, in the profit of all the
            products priced with this one, which follow their plans. It counts the worth of what
            is left behind. `None` if the current price earns nothing.
        extra_profit: The same gain, expected, in money.
        constant_price: The best single price for the plan's periods.
        constant_gain: Its gain, measured as `profit_gain` is.
        reference_bands: The 5%, 50% and 95% points of the reference price in each period.
        profit_bands: The same for each period's profit, with the noise in sales.
        profit_curve: Rows of constant prices, and the 5% point, mean and 95% point of their
            profit over the plan's periods.
        category: The name of its entry in `Advice.categories`.
        gain_sources: Where `extra_profit` arises.
        takes_from: Of the extra demand from a small cut, the share that each of its closest rivals
            loses.
    """

    product: str
    status: Literal["ok", "at_bound", "no_advice"]
    reason: str | None
    warnings: tuple[str, ...]
    fit: ProductFit = field(repr=False)
    price_test: PriceTest | None = None
    price: float | None = None
    price_interval: tuple[float, float] | None = None
    plan: tuple[float, ...] = ()
    is_cycle: bool = False
    steady_price: float | None = None
    profit_gain: Gain | None = None
    extra_profit: float | None = None
    constant_price: float | None = None
    constant_gain: Gain | None = None
    reference_bands: Float[np.ndarray, "3 periods"] | None = field(default=None, repr=False)
    profit_bands: Float[np.ndarray, "3 periods"] | None = field(default=None, repr=False)
    profit_curve: Float[np.ndarray, "4 prices"] | None = field(default=None, repr=False)
    category: str | None = None
    gain_sources: GainSources | None = field(default=None, repr=False)
    takes_from: dict[str, float] = field(default_factory=dict, repr=False)
    # The gain over the regular price, in money. Merely ending a promotion is no news.
    _importance: float = field(default=-1.0, repr=False)

    @property
    def regular_price(self) -> float:
        """The current price, unless that is a promotion."""
        return self.fit.regular_price

    @property
    def current_price(self) -> float:
        """The last price at which sales were recorded."""
        return self.fit.current_price

    def to_dict(self) -> dict[str, Any]:
        """This product's entry in `jaxprice recommend --json`."""
        fit, backtest = self.fit, self.fit.backtest
        entry = {
            "product": self.product,
            "status": self.status,
            "reason": self.reason,
            "warnings": self.warnings,
            "current_price": fit.current_price,
            "regular_price": fit.regular_price,
            "category": self.category,
            "cost": fit.cost,
            "price": self.price,
            "price_interval": self.price_interval,
            "plan": self.plan,
            "is_cycle": self.is_cycle,
            "steady_price": self.steady_price,
            "reference_price": fit.reference_price,
            "form": fit.form,
            "reference_effect": fit.reference_effect,
            "parameters": fit.parameters,
            "profit_gain": self.profit_gain,
            "extra_profit": self.extra_profit,
            "gain_sources": self.gain_sources,
            "constant_price": self.constant_price,
            "constant_gain": self.constant_gain,
            "backtest": backtest
            and {
                "periods": len(backtest.periods),
                "error": backtest.error,
                "baseline_error": backtest.baseline_error,
            },
            "price_test": self.price_test,
        }
        return strict_json(entry)


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Tabular):
    """Advice for every series in a file. Made by `recommend`.

    `advice[name]` is one product's `ProductAdvice`, and iterating gives them all. As a table it
    has one row per product.

    Attributes:
        fit: The fit on which the advice rests.
        products: One per series, in the order of `fit.products`.
        total: For the whole shop.
        categories: From the largest gain down. Every product is in one, and their `extra_profit`
            adds up to the total's.
        rules: What the rules and zones cost, or `None` if there are none.
    """

    fit: Fit
    products: tuple[ProductAdvice, ...]
    _rules: Rules
    # By the members of each shelf: its whole plan, and its constant prices.
    _plans: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]
    # By series: the rules under which it was planned, or `None` if it kept its regular price.
    _terms: tuple[Rules | None, ...]
    _: KW_ONLY
    total: Total
    categories: tuple[CategoryAdvice, ...]
    rules: RulesCost | None = None

    def __getitem__(self, name: str) -> ProductAdvice:
        return self.products[self.fit.products.index(self.fit[name])]

    def __contains__(self, name: object) -> bool:
        return name in self.fit

    def __iter__(self) -> Iterator[ProductAdvice]:
        return iter(self.products)

    def __len__(self) -> int:
        return len(self.products)

    def __repr__(self) -> str:
        advised = sum(product.price is not None for product in self.products)
        return f"Advice({len(self)} series, {advised} with a price)"

    def to_dict(self) -> dict[str, Any]:
        """What `jaxprice recommend --json` prints: plain types, with `None` for NaN."""
        return {
            "format_version": JSON_VERSION,
            "period": self.fit.sales.period,
            "total": strict_json(self.total),
            "categories": strict_json(self.categories),
            "rules": strict_json(self.rules),
            "products": [product.to_dict() for product in self.products],
        }

    def _columns(self) -> dict[str, list[Any]]:
        rows = [_row(product) for product in self.products]
        return {name: [row[name] for row in rows] for name in rows[0]}


def _row(advice: ProductAdvice) -> dict[str, Any]:
    gain, fit = advice.profit_gain, advice.fit
    price_low, price_high = advice.price_interval or (None, None)
    gain_low, gain_high = gain.interval if gain else (None, None)
    row = {
        "product": advice.product,
        "status": advice.status,
        "current_price": fit.current_price,
        "price": advice.price,
        "price_low": price_low,
        "price_high": price_high,
        "profit_gain": gain and gain.mean,
        "profit_gain_low": gain_low,
        "profit_gain_high": gain_high,
        "chance_of_loss": gain and gain.chance_of_loss,
        "extra_profit": advice.extra_profit,
        "steady_price": advice.steady_price,
        "constant_price": advice.constant_price,
        "constant_gain": advice.constant_gain and advice.constant_gain.mean,
        "reference_price": fit.reference_price,
        "cost": fit.cost,
        "form": fit.form,
        "reference_effect": fit.reference_effect,
        "backtest_error": fit.backtest and fit.backtest.error,
        "baseline_error": fit.backtest and fit.backtest.baseline_error,
        "reason": advice.reason,
        "warnings": " ".join(advice.warnings) or None,
        "plan": list(advice.plan),
        "regular_price": fit.regular_price,
        "category": advice.category,
    }
    return strict_json(row)
