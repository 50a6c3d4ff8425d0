"""The user's business rules, and the prices that they leave open to one product."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from .._errors import InputError
from ..calibration._product import ProductFit
from ..control.periodic._plan_limits import SLACK, Limits

MOST_PERIODS = 1000
_ANY_CHANGE = 1e6


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The options of `recommend` that shape the plan."""

    min_price: float | None = None
    max_price: float | None = None
    max_change: float | None = None
    max_move: float | None = None
    price_step: float | None = None
    discount_rate: float = 0.1
    periods: int = 13
    constant: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        for name in (
            "min_price",
            "max_price",
            "max_change",
            "max_move",
            "price_step",
            "discount_rate",
        ):
            value = getattr(self, name)
            may_be_zero = name in ("min_price", "max_change", "max_move", "discount_rate")
            if value is None and name != "discount_rate":
                continue
            number = float(value) if isinstance(value, Real) else math.nan
            if not 0 <= number < math.inf or (number == 0 and not may_be_zero):
                allowed = "0 or above" if may_be_zero else "above 0"
                raise InputError(f"{_option(name)} must be a number {allowed}, not {value!r}.")
        for name in ("max_change", "max_move", "discount_rate"):
            if (value := getattr(self, name) or 0) > 1:
                raise InputError(
                    f"{_option(name)} is a share, at most 1. For {value:g}%, give {value / 100:g}."
                )
        if (self.min_price or 0) > (self.max_price or math.inf):
            raise InputError(
                f"{_option('min_price')} is above {_option('max_price')}. Swap or change them."
            )
        if not (isinstance(self.periods, Integral) and 1 <= self.periods <= MOST_PERIODS):
            raise InputError(f"{_option('periods')} must be a whole number, 1 to {MOST_PERIODS}.")
        if not (isinstance(self.seed, Integral) and 0 <= self.seed < 2**31):
            raise InputError(f"{_option('seed')} must be a whole number, 0 to {2**31 - 1}.")

    def price_range(self, product: ProductFit) -> tuple[float, float]:
        """The `bounds`, narrowed by `max_move`; crossed if that leaves nothing."""
        low, high = self.bounds(product)
        if self.max_move is None:
            return low, high
        reach = self.max_move * product.regular_price
        return max(low, product.regular_price - reach), min(high, product.regular_price + reach)

    def bounds(self, product: ProductFit) -> tuple[float, float]:
        """The user's bounds, or else the prices that the history supports."""
        observed_low = min(product.supported_range[0], product.regular_price)
        observed_high = max(product.supported_range[1], product.regular_price)
        low = min(observed_low, self.max_price or math.inf)
        high = max(observed_high, self.min_price or 0)
        if self.price_step is not None:
            # The nearest allowed price counts as the user's bound.
            if self.min_price is not None:
                high = max(high, self.on_step(self.min_price, high)[0])
            if self.max_price is not None:
                low = min(low, self.on_step(low, self.max_price)[1]) or low
        high = high if self.max_price is None else self.max_price
        # Constant elasticity has no value at a price of 0.
        return low if self.min_price is None else max(self.min_price, min(low, high) / 100), high

    def window(self, product: ProductFit, last_price: float) -> tuple[float, float]:
        """The lowest and highest price allowed after `last_price`; crossed if there is none."""
        low, high = self.price_range(product)
        if self.max_change is not None:
            low = max(low, last_price * (1 - self.max_change))
            high = min(high, last_price * (1 + self.max_change))
        return self.on_step(low, high)

    def limits(self, product: ProductFit, horizon: int) -> Limits:
        """These rules for one product, as the planner takes them."""
        change = _ANY_CHANGE if self.max_change is None else self.max_change
        fall, rise = (np.full(horizon, ratio) for ratio in (max(1 - change, 0.0), 1 + change))
        (low, high), step = self.price_range(product), self.price_step or 0.0
        return Limits(low, high, step, product.current_price, fall, rise, self.constant)

    def held(self, product: ProductFit, horizon: int) -> Limits:
        """The limits of a product that keeps its regular price."""
        price, ones = product.regular_price, np.ones(horizon)
        return Limits(price, price, 0.0, price, ones, ones, True)

    def obstacle(self, product: ProductFit) -> str | None:
        """Why these rules leave no price to advise, with the remedy."""
        if math.isnan(product.cost):
            return "No cost is known. Fill in its cost, or give --cost or --margin."
        low, high = self.price_range(product)
        if low > high:
            return (
                f"No price within --max-move of the regular price, {product.regular_price:g}, lies "
                "between --min-price and --max-price. Relax one of them."
            )
        if product.cost >= high:
            flags = "--max-price" if self.max_move is None else "--max-price and --max-move"
            return (
                f"Its cost, {product.cost:g}, is not below the highest price considered, {high:g}. "
                f"Check the cost, or raise {flags}."
            )
        first, last = self.window(product, product.current_price)
        if first <= last * (1 + SLACK):
            return None
        if self.price_step is not None:
            first, last = self.on_step(low, high)
            if first > last:
                return (
                    f"No multiple of {self.price_step:g} lies between {low:g} and {high:g}. Use a "
                    "smaller --price-step, or widen --min-price and --max-price."
                )
        return (
            f"No allowed price between {low:g} and {high:g} is within --max-change of the current "
            f"price, {product.current_price:g}. Raise --max-change, or relax the other rules."
        )

    def exact(self, product: ProductFit, price: float, last_price: float) -> float:
        """A planned price, cleared of the rounding that the search left in it."""
        low, high = self.window(product, last_price)
        if self.price_step is not None:
            price = _tidy(round(price / self.price_step) * self.price_step)
        for known in (low, high, last_price):
            if math.isclose(price, known, rel_tol=SLACK):
                price = known
        return min(max(price, low), high)

    def on_step(self, low: float, high: float) -> tuple[float, float]:
        """A range narrowed to multiples of the price step."""
        if (step := self.price_step) is None:
            return low, high
        return (
            _tidy(math.ceil(low / step * (1 - SLACK)) * step),
            _tidy(math.floor(high / step * (1 + SLACK)) * step),
        )


def _tidy(price: float) -> float:
    return float(f"{price:.12g}")


def _option(name: str) -> str:
    return f"--{name.replace('_', '-')} (`{name}`)"
