from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import InputError
from ..sales._read import read_sales
from ..sales._sales import Sales
from ._fit import Fit
from ._product import summarise, unfitted
from .series._backtest import score, training_end
from .series._batches import gather_evidence, select
from .series._candidates import FORMS, KINDS, log_adaptation_range
from .series._design import (
    Controls,
    Design,
    make_design,
    observed_periods,
    rival_columns,
    store_and_product,
)
from .series._diagnosis import BROKE_DOWN, refusal_before_fit
from .series._evidence import Evidence
from .series._model import Model
from .series._pooling import infer
from .series._posterior import Candidates, Posterior
from .series._replay import Replay, replay, smearing


def calibrate(
    sales: Any,
    *,
    form: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    pool: bool = True,
    rival_prices: bool = False,
    backtest: bool = True,
    mesh: Mesh | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit demand with a reference price to every series in a sales history.

    With y the units (linear form) or their logarithm (the other two):

        y = demand index(price, reference) + covariates·β + season + level + noise
        next reference = reference + (1 − exp(−adaptation)) (price − reference)

    The level drifts as an AR(1) process. Three forms times three kinds of reference effect
    compete by their Kalman likelihood, and all stay in the result with their probabilities. A
    series that cannot support a price gets a `reason`, and the others are fitted all the same.
    Nothing is random.

    Args:
        sales: A `Sales`, or anything that `read_sales` takes.
        form: One or more of "linear", "exponential" and "constant_elasticity". By default all.
        reference: One or more of "none", "symmetric" and "gain_loss". By default all.
        pool: Let series borrow from the same product in other stores and from other products,
            as far as those predict them.
        rival_prices: Control for the prices of the other products in the same store.
        backtest: Also fit each series without its last 13 periods, and predict them.
        mesh: Devices, on any number of hosts, to spread the series over. Every host passes the
            same sales and gets the whole result.
        progress: Called with the number of fits done and their total.

    Raises:
        InputError: If the sales cannot be read, or a form or kind is unknown.
    """
    allowed = np.outer(_chosen("form", form, FORMS), _chosen("reference", reference, KINDS))
    sales = read_sales(sales)
    candidates = Candidates(allowed, log_adaptation_range(sales.periods_per_year))
    reasons = [refusal_before_fit(series) for series in sales.series]
    whole, shortened = _designs(sales, reasons, rival_prices, backtest)

    designs = [*whole.values(), *shortened.values()]
    evidence = gather_evidence(designs, mesh, progress) if designs else None

    def conclude(designs: dict[int, Design], first_row: int) -> dict[int, tuple[Model, Replay]]:
        # A fit that broke down must not reach the series that would pool with it.
        rows = {
            index: row
            for row, index in enumerate(designs, first_row)
            if evidence is not None and all(np.isfinite(field[row]).all() for field in evidence)
        }
        if evidence is None or not rows:
            return {}
        kept, part = [designs[index] for index in rows], select(evidence, list(rows.values()))
        products = [store_and_product(sales, design.series)[1] for design in kept]
        firsts = np.array([design.series.first_period for design in kept])
        posterior = infer(part, firsts, products if pool else None, candidates)
        results = {}
        for row, (index, run) in enumerate(zip(rows, replay(kept, part, posterior), strict=True)):
            own = Evidence(*(field[row] for field in part))
            beliefs = Posterior(*(field[row] for field in posterior))
            results[index] = (
                Model(kept[row], own, beliefs, smearing(kept[row], run, own.weight)),
                run,
            )
        return results

    backtests = {
        index: score(model.design, run)
        for index, (model, run) in conclude(shortened, len(whole)).items()
    }
    fitted = conclude(whole, 0)
    products = tuple(
        summarise(*fitted[index], backtests.get(index))
        if index in fitted
        else unfitted(series, reason or BROKE_DOWN)
        for index, (series, reason) in enumerate(zip(sales.series, reasons, strict=True))
    )
    return Fit(sales, products, fitted)


def _chosen(option: str, given: str | Sequence[str] | None, names: tuple[str, ...]) -> np.ndarray:
    if given is None:
        return np.ones(len(names), bool)
    chosen = list(given) if isinstance(given, list | tuple | set) else [given]
    if not chosen or any(name not in names for name in chosen):
        raise InputError(
            f"{option}={given!r} is not known. Give one or more of {', '.join(map(repr, names))}."
        )
    return np.isin(names, chosen)


def _designs(
    sales: Sales, reasons: list[str | None], rival_prices: bool, backtest: bool
) -> tuple[dict[int, Design], dict[int, Design]]:
    """By series index: the designs of whole histories, and of those less their last periods."""
    none = [np.empty((len(series.price), 0)) for series in sales.series]
    rivals = rival_columns(sales) if rival_prices else none
    layout = Controls.of(sales, rivals[0].shape[1] if rivals else 0)
    whole, shortened = {}, {}
    for index, series in enumerate(sales.series):
        if reasons[index] is None:
            end = int(np.flatnonzero(observed_periods(series))[-1]) + 1
            whole[index] = make_design(series, layout, rivals[index], end)
            if backtest and (earlier := training_end(whole[index])) is not None:
                shortened[index] = make_design(series, layout, rivals[index], earlier)
    return whole, shortened
