"""The result of `calibrate`."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._errors import InputError
from .._tabular import Tabular
from ..markets._demand import DEMANDS, Form, GainLoss
from ..markets._reference_price import PeriodicMarket
from ..sales._sales import Sales
from ._product import ProductFit
from ._shelf import DrawnShelf, Rivalry
from .series._model import Model
from .series._replay import Replay
from .series._scenarios import Scenarios, draw_scenarios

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
        the markets that the data allow instead.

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

    def _draw_shelf(
        self, members: Sequence[int], draws: int, periods: int, seed: int, discount_rate: float
    ) -> DrawnShelf:
        """Markets for series that are priced together. The discount rate is per year."""
        key: Any = np.array([0, seed], np.uint32)
        drawn = self.scenarios(members, draws=draws, periods=periods, key=key)
        products = [self.products[index] for index in members]
        return DrawnShelf(
            Scenarios(*(np.moveaxis(field, 0, -1).astype(float) for field in drawn)),
            Rivalry.none(draws, len(members)),
            np.array([product.current_price for product in products]),
            np.array([product.cost for product in products]),
            discount_rate / self.sales.periods_per_year,
        )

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
