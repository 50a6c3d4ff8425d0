"""The tasks by name. A name, a size and a seed always mean the same problem."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_float
from .._checks import require_count
from .._errors import InputError
from ..control._solve import solve
from ..markets._demand import GainLoss, LinearDemand
from ..markets._oligopoly import Oligopoly, equilibrium
from ..markets._price_timing import PriceTimingMarket
from ..markets._product_line import ProductLine
from ..markets._reference_price import ReferencePriceMarket
from ._han_jentzen_e import HORIZON, HanJentzenE, solve_han_jentzen_e
from ._limited_stock import DEADLINE, random_stock, solve_limited_stock
from ._merton import random_merton, solve_merton
from ._promotions import promotions, solve_promotions
from ._rotated_line import RotatedLine, solve_rotated_line
from ._task import Task

Random = np.random.Generator


class _Recipe(NamedTuple):
    """`build(size, random)` gives the problem and its start. `size` is `None` for one market."""

    build: Callable[[int, Random], tuple[Any, Any]]
    size: int | None
    dt: float | None
    solve: Callable[[Any], Any] = solve
    horizon: float | None = None


def _market(effect: Any, size: int, random: Random) -> tuple[Any, Any]:
    demand = LinearDemand(10.0, 8.0, effect)
    return ReferencePriceMarket(demand, 0.5, 0.2**0.5, 0.05), 1.0


def _price_timing(size: int, random: Random) -> tuple[Any, Any]:
    return PriceTimingMarket(20.0, 1.5, -0.6, 4.0, 0.02, 0.5, 40.0, 0.1), 0.0


def _products(size: int, random: Random, loss_averse: bool) -> ReferencePriceMarket:
    between = lambda low, high: random.uniform(low, high, size)
    intercept, slope, effect = between(8, 12), between(6, 10), between(2, 6)
    adaptation, cost, discount = between(0.3, 0.7), between(0, 0.2), np.full(size, 0.05)
    if not loss_averse:
        demand = LinearDemand(intercept, slope, effect)
        return ReferencePriceMarket(demand, adaptation, between(0.2, 0.45), discount, cost)
    # A rotated state has no floor, so the noise is small enough to keep reference prices off 0.
    demand = LinearDemand(intercept, slope, GainLoss(gain=effect / 2, loss=1.5 * effect))
    bounds = (0.2 * intercept / slope, intercept / slope)
    return ReferencePriceMarket(
        demand, adaptation, between(0.1, 0.15), discount, cost, price_bounds=bounds
    )


def _linked(kind: Any, size: int, random: Random) -> tuple[Any, Any]:
    """Each product has up to three close substitutes, and is a weak one for all the rest."""
    products = _products(size, random, loss_averse=False)
    cross = random.uniform(0, 2 / size, (size, size))
    for row in cross:
        close = random.choice(size, min(3, size), replace=False)
        row[close] += random.uniform(0.3, 0.9, len(close))
    np.fill_diagonal(cross, 0)
    return kind(products, cross), np.ones(size)


def _rotated_line(size: int, random: Random) -> tuple[Any, Any]:
    products = _products(size, random, loss_averse=True)
    rotation, triangle = np.linalg.qr(random.normal(size=(size, size)))
    # The signs make the rotation uniform, and the same with any linear algebra library.
    rotation *= np.sign(np.diag(triangle))
    centre = products.demand.static_price(products.cost)
    return RotatedLine(ProductLine(products, np.zeros((size, size))), rotation, centre), np.zeros(
        size
    )


def _han_jentzen_e(strength: float) -> _Recipe:
    build = lambda size, random: (HanJentzenE(strength, size), np.zeros(size))
    return _Recipe(build, 100, 0.02, solve_han_jentzen_e, HORIZON)


_RECIPES = {
    "linear-market": _Recipe(partial(_market, 5.0), None, 0.2),
    "loss-averse-market": _Recipe(partial(_market, GainLoss(gain=2.0, loss=6.0)), None, 0.2),
    "promotions": _Recipe(lambda *how: (promotions(), 2.0), None, None, solve_promotions),
    "price-timing": _Recipe(_price_timing, None, 0.2),
    "product-line": _Recipe(partial(_linked, ProductLine), 10, 0.2),
    "loss-averse-line": _Recipe(_rotated_line, 10, 0.2, solve_rotated_line),
    "oligopoly": _Recipe(partial(_linked, Oligopoly), 3, 0.2, equilibrium),
    "merton": _Recipe(lambda *how: (random_merton(*how), 0.0), 20, 0.2, solve_merton),
    "limited-stock": _Recipe(random_stock, 10, 0.01, solve_limited_stock, DEADLINE),
    "han-jentzen-e": _han_jentzen_e(1.0),
    "han-jentzen-e-10": _han_jentzen_e(10.0),
    "han-jentzen-e-50": _han_jentzen_e(50.0),
}


def names() -> tuple[str, ...]:
    """The names that `make` takes."""
    return tuple(_RECIPES)


def make(name: str, *, size: int | None = None, seed: int = 0) -> Task:
    """Build a task.

    Args:
        name: One of `names()`.
        size: The number of products, firms, assets or dimensions, for a task that has several.
        seed: Draws their parameters, where they differ.
    """
    if name not in names():
        raise InputError(f"There is no task {name!r}. Choose from {', '.join(names())}.")
    recipe = _RECIPES[name]
    if recipe.size is None and size not in (None, 1):
        raise InputError(f"The task {name!r} is one market. Leave out `size`.")
    size = require_count("size", size, 2) if recipe.size and size is not None else recipe.size or 1
    problem, start = recipe.build(size, np.random.default_rng(require_count("seed", seed, 0)))
    answer = partial(recipe.solve, problem)
    return Task(name, problem, recipe.horizon, as_float(start), recipe.dt, answer)


def _for_gymnasium(task: str, size: int | None = None, seed: int = 0, **options: Any) -> Any:
    return make(task, size=size, seed=seed).gymnasium_environment(**options)


def register() -> None:
    if importlib.util.find_spec("gymnasium") is not None:
        import gymnasium

        entry = f"{__name__}:{_for_gymnasium.__name__}"
        for name in names():
            if (identifier := f"jaxprice/{name}-v0") not in gymnasium.registry:
                gymnasium.register(
                    identifier, entry, vector_entry_point=entry, kwargs={"task": name}
                )
