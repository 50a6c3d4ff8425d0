"""The result of `calibrate`."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._errors import InputError
from .._tabular import Tabular
from ..markets._category import CategoryMarket
from ..markets._demand import DEMANDS, Form, GainLoss
from ..markets._reference_price import PeriodicMarket
from ..sales._sales import Sales
from ._product import ProductFit
from ._shelf import DrawnShelf
from .category._draws import with_group
from .category._groups import Group
from .series._model import Model
from .series._replay import Replay
from .series._scenarios import Scenarios, draw_scenarios

# Draws that make the means of what a category shares.
_MEAN_DRAWS = 64
# A series whose rows end longer ago than this share of a year has left the shelf.
_STILL_ON_SALE = 0.25
_PARAMETERS = ("intercept", "slope", "gain", "loss", "adaptation", "volatility")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """Demand models for every series in a file. Made by `calibrate`.

    `fit[name]` is one product's `ProductFit`, and iterating gives them all. As a table it has one
    row per product, in which a symmetric reference effect fills both `gain` and `loss`.

    Attributes:
        sales: What was fitted.
        products: One fit per series, in the order of `sales.series`.
    """

    sales: Sales
    products: tuple[ProductFit, ...]
    _fitted: dict[int, tuple[Model, Replay]]
    _groups: tuple[Group, ...] = ()
    # By series: the `stored` of its shelf after its history.
    _stored: dict[int, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> ProductFit:
        return self.products[self._index(name)]

    def __contains__(self, name: object) -> bool:
        return name in self._indices

    def __iter__(self) -> Iterator[ProductFit]:
        return iter(self.products)

    def __len__(self) -> int:
        return len(self.products)

    def __repr__(self) -> str:
        usable = sum(product.reason is None for product in self.products)
        return f"Fit({len(self)} series, {usable} usable for pricing)"

    def market(
        self, name: str, *, discount_rate: float = 0.1, cost: float | None = None
    ) -> PeriodicMarket:
        """One product's likeliest market, with prices bounded by those that its history supports.

        It holds point estimates, in the long run and without the season. `recommend` weighs all
        the markets that the data allow instead. It leaves out what the product takes from others
        and they from it: for that, see `category`.

        Args:
            name: The product.
            discount_rate: Per year. The market's rates are per period of the data.
            cost: Per unit. By default the latest in the file, or 0 if it has none.

        Raises:
            InputError: If the product is unknown, or has a `reason` against pricing it.
        """
        product = self[name]
        if product.reason is not None:
            raise InputError(f"There is no market for {name!r}. {product.reason}")
        values = {key: value.estimate for key, value in product.parameters.items()}
        effect = values.get("reference_effect", 0.0)
        if product.reference_effect == "gain_loss":
            effect = GainLoss(gain=values["gain"], loss=values["loss"])
        demand = DEMANDS[Form[str(product.form)]]
        return PeriodicMarket(  # pyright: ignore[reportCallIssue]
            demand=demand(
                intercept=values["intercept"], slope=values["slope"], reference_effect=effect
            ),
            adaptation=values.get("adaptation", 1.0),
            volatility=values.get("volatility", 0.0),
            discount_rate=discount_rate / self.sales.periods_per_year,
            cost=float(np.nan_to_num(product.cost)) if cost is None else cost,
            price_bounds=product.supported_range,
        )

    def scenarios(
        self, indices: Sequence[int] | np.ndarray, *, draws: int, periods: int, key: PRNGKeyArray
    ) -> Scenarios:
        """Draw markets from the posterior over form, kind of reference effect and parameters.

        The draws are stratified and antithetic. A series' draws depend on the key and its name,
        and not on which other series are asked for.

        Args:
            indices: Places in `products`, of series with no `reason` against them.
            draws: How many for each series.
            periods: How many coming periods `shift` covers.
            key: A JAX random key.
        """
        if draws < 1 or periods < 0 or len(indices) == 0:
            raise InputError("Ask for at least one series and one draw, and 0 or more periods.")
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        seed = tuple(np.asarray(jax.random.key_data(key) if typed else key).tolist())
        parts = []
        for index in indices:
            product = self.products[index]
            if product.reason is not None:
                raise InputError(f"There are no scenarios for {product.name!r}. {product.reason}")
            parts.append(
                draw_scenarios(self._fitted[int(index) % len(self)][0], draws, periods, seed)
            )
        return Scenarios(*map(np.stack, zip(*parts, strict=True)))

    def category(self, name: str, *, discount_rate: float = 0.1) -> CategoryMarket:
        """The likeliest market of all the products that are priced together with this one.

        Those are the ones in its store that it competes with, in the order of `priced_with`. Like
        `market` it holds point estimates, in the long run. A product that cannot be priced has
        both its bounds at its regular price, and a missing cost is 0.

        Args:
            name: The product.
            discount_rate: Per year. The market's rates are per period of the data.

        Raises:
            InputError: If the product is unknown, or has a `reason` against pricing it.
        """
        self.market(name)
        members = self._shelf_of[self._index(name)]
        markets = [
            self._held_market(index, discount_rate)
            if self.products[index].reason
            else self.market(self.products[index].name, discount_rate=discount_rate)
            for index in members
        ]
        drawn = self._draw_shelf(members, _MEAN_DRAWS, 1, 0, discount_rate)
        substitution, stockpiling, *rest = (field.mean(0) for field in drawn.rivalry[:4])
        stockpiling = np.clip(stockpiling, 0, 1 - substitution.max())
        return CategoryMarket(markets, drawn.usual_price, substitution, stockpiling, *rest)

    def priced_with(self, name: str) -> tuple[str, ...]:
        """The products in this one's store that it competes with, itself included."""
        index = self._index(name)
        return tuple(self.products[own].name for own in self._shelf_of.get(index, (index,)))

    def _held_market(self, index: int, discount_rate: float) -> PeriodicMarket:
        """A product that only gains or loses by the others' prices. Its own slope cannot matter."""
        product, history = self.products[index], self._fitted[index][0].design.history
        price, units = product.regular_price, np.mean(history.seen.units[history.learned_from])
        demand = DEMANDS[Form.exponential](np.log(units) + 1, 1 / price)
        rate, cost = discount_rate / self.sales.periods_per_year, np.nan_to_num(product.cost)
        return PeriodicMarket(demand, 1.0, 0.0, rate, cost, (price, price))

    def _draw_shelf(
        self, members: Sequence[int], draws: int, periods: int, seed: int, discount_rate: float
    ) -> DrawnShelf:
        """Markets for series that are priced together. The discount rate is per year."""
        models, products = (
            [self._fitted[at][0] for at in members],
            [self.products[at] for at in members],
        )
        drawn = zip(
            *(draw_scenarios(model, draws, periods, (0, seed)) for model in models), strict=True
        )
        own = Scenarios(*(np.stack(field, axis=-1, dtype=float) for field in drawn))
        usual = np.array([model.design.price_scale for model in models])
        numbers = np.array([self._in_group[index][1] for index in members])
        group, stored = self._in_group[members[0]][0], self._stored.get(members[0], 0.0)
        # A product of unknown cost still takes sales, but its profit cannot be counted.
        cost = [p.cost if np.isfinite(p.cost) else p.regular_price for p in products]
        own, rivalry = with_group(group, numbers, own, usual, stored, seed)
        rate = discount_rate / self.sales.periods_per_year
        return DrawnShelf(own, rivalry, usual, np.array(cost), rate)

    def _memory_predicts(self, index: int) -> bool:
        group, product = self._in_group[index]
        return bool(group.memory_predicts[product])

    def _is_on_sale(self, index: int) -> bool:
        """Whether the series still competes: it is fitted, recent, and expected on the shelf."""
        if index not in self._fitted:
            return False
        history = self._fitted[index][0].design.history
        coming = history.availability.chance(history.series, history.end + np.arange(7))
        silent = self._file_end - history.series.first_period - history.end
        return bool(coming.max() > 0.5 and silent <= _STILL_ON_SALE * self.sales.periods_per_year)

    @cached_property
    def _file_end(self) -> int:
        histories = (model.design.history for model, _ in self._fitted.values())
        return max((own.series.first_period + own.end for own in histories), default=0)

    @cached_property
    def _in_group(self) -> dict[int, tuple[Group, int]]:
        """Each series' group, and its product's number there."""
        return {
            index: (group, product)
            for group in self._groups
            for index, product in zip(group.members, group.product.tolist(), strict=True)
        }

    @cached_property
    def _shelf_of(self) -> dict[int, tuple[int, ...]]:
        """For each fitted series, those that are priced together with it."""
        shelves: dict[Any, list[int]] = {}
        for index in sorted(self._fitted):
            group, usable = self._in_group[index][0], self.products[index].reason is None
            competes = group.competes and (usable or self._is_on_sale(index))
            key = (group, self.sales.series[index].store) if competes else index
            shelves.setdefault(key, []).append(index)
        return {index: members for members in map(tuple, shelves.values()) for index in members}

    @cached_property
    def _category_names(self) -> list[str]:
        """For each series: the file's category, or else its group's largest product."""
        series = self.sales.series
        names = [own.product or own.name for own in series]
        renamed = {}
        for group in (group for group in self._groups if group.competes):
            sold = np.bincount(group.product, [np.nansum(series[at].units) for at in group.members])
            largest = group.members[int(np.argmax(group.product == sold.argmax()))]
            rivals = f"{len(sold) - 1} rival{'s' * (len(sold) > 2)}"
            renamed |= {names[at]: f"{names[largest]} and {rivals}" for at in group.members}
        return [
            own.category or renamed.get(name, name) for own, name in zip(series, names, strict=True)
        ]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {product.name: index for index, product in enumerate(self.products)}

    def _index(self, name: str) -> int:
        if name not in self._indices:
            close = difflib.get_close_matches(str(name), self._indices, n=3, cutoff=0)
            raise InputError(
                f"There is no product named {name!r}. The nearest names are "
                f"{', '.join(map(repr, close))}."
            )
        return self._indices[name]

    def _columns(self) -> dict[str, list[Any]]:
        products = self.products
        columns: dict[str, list[Any]] = {
            "product": [product.name for product in products],
            "form": [product.form for product in products],
            "reference_effect": [product.reference_effect for product in products],
        }
        for name in _PARAMETERS:
            shared = "reference_effect" if name in ("gain", "loss") else name
            values = [p.parameters.get(name, p.parameters.get(shared)) for p in products]
            columns[name] = [value and value.estimate for value in values]
            columns[f"{name}_standard_error"] = [value and value.standard_error for value in values]
        return columns | {
            "reference_price": [product.reference_price for product in products],
            "backtest_error": [p.backtest and p.backtest.error for p in products],
            "baseline_error": [p.backtest and p.backtest.baseline_error for p in products],
            "reason": [product.reason for product in products],
            "warnings": [" ".join(product.warnings) or None for product in products],
        }
