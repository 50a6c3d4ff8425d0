from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from jax.sharding import Mesh

from .._errors import InputError
from ..sales._read import read_sales
from ..sales._sales import Sales
from ._fit import Fit
from ._price_test import HasFinding, weigh_price_test
from ._product import summarise, unfitted
from .category._groups import Group, fit_groups, possible_rivals
from .category._offsets import past_offsets
from .history._controls import Controls, rival_columns, store_and_product
from .history._history import History, make_history, recorded_periods
from .series._backtest import Backtest, score, training_end
from .series._batches import Weighing, padded_shapes, select
from .series._candidates import FORMS, KINDS, log_adaptation_range
from .series._design import Design, make_design
from .series._diagnosis import BROKE_DOWN, failure, refusal_before_fit, refusal_of_history
from .series._evidence import Evidence
from .series._model import Model
from .series._pooling import infer
from .series._posterior import Candidates, Posterior
from .series._replay import Replay, replay, smearing
from .series._shared_controls import share_controls
from .series._shared_drift import share_drift

_Result = TypeVar("_Result")
# Beyond this many series, memory matters more than keeping the device busy.
_LARGE_CATALOGUE = 2000


def calibrate(
    sales: Any,
    *,
    form: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    pool: bool = True,
    rival_prices: bool = False,
    backtest: bool = True,
    price_test: HasFinding | None = None,
    mesh: Mesh | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit demand with a reference price to every series in a sales history.

    With y the units (linear form) or their logarithm (the other two):

        y = demand index(price, reference) + covariates·β + season + level + noise
        next reference = reference + (1 − exp(−adaptation)) (price − reference)

    Products that take sales from each other are found first, and fitted as a `CategoryMarket`.
    What rivals, stockpiling and unrecorded advertising explain is then taken out of y.

    The level drifts as an AR(1) process. Three forms times three kinds of reference effect
    compete by their Kalman likelihood, and all stay in the result with their probabilities. A
    series that cannot support a price gets a `reason`, and the others are fitted all the same.
    Nothing is random.

    Args:
        sales: A `Sales`, or anything that `read_sales` takes.
        form: One or more of "linear", "exponential" and "constant_elasticity". By default all.
        reference: One or more of "none", "symmetric" and "gain_loss". By default all, or with
            instruments "none".
        pool: Let series borrow from the same product in other stores and from other products,
            as far as those predict them.
        rival_prices: Control for the prices of the other products in the same store.
        backtest: Also fit each series without its last 13 periods, and predict them.
        price_test: From `price_test_result`, for a randomised test that is in these sales. Where
            it disagrees with the rest of the history, the tested products' slopes follow the test.
        mesh: Devices, on any number of hosts, to spread the series over. Every host passes the
            same sales and gets the whole result.
        progress: Called with the number of fits done and their total.

    Raises:
        InputError: If the sales cannot be read, a form or kind is unknown, or the price test says
            nothing on these sales.
    """
    forms, kinds = _chosen("form", form, FORMS), _chosen("reference", reference, KINDS)
    sales = read_sales(sales)
    if sales.instrument_names and reference is None:
        # Instruments vouch for today's price. Past prices followed demand too, and would pass
        # its lasting shocks off as a reference effect.
        kinds = _chosen("reference", "none", KINDS)
    allowed = np.outer(forms, kinds)
    candidates = Candidates(allowed, log_adaptation_range(sales.periods_per_year))
    reasons = [refusal_before_fit(series) for series in sales.series]
    read = _reader(sales, rival_prices)
    histories = _each(read, [at for at, reason in enumerate(reasons) if reason is None], reasons)
    groups = _find_groups(sales, histories, reasons)
    fit = partial(
        _fit_series, sales, histories, read=read, candidates=candidates, pool=pool, mesh=mesh
    )
    notes = {}
    if price_test is not None:
        groups, notes = weigh_price_test(fit(groups, False, list(reasons)), price_test)
    result = fit(groups, backtest, reasons, progress=progress)
    noted = (
        replace(product, warnings=(*product.warnings, notes[index])) if index in notes else product
        for index, product in enumerate(result.products)
    )
    return replace(result, products=tuple(noted))


def _fit_series(
    sales: Sales,
    histories: dict[int, History],
    groups: tuple[Group, ...],
    backtest: bool,
    reasons: list[str | None],
    *,
    read: Callable[[int, int], History | str],
    candidates: Candidates,
    pool: bool,
    mesh: Mesh | None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Each series, given its group. `read` makes the shorter histories of a backtest."""
    whole, stored = _designs(groups, histories, pool, reasons)
    ends = {at: training_end(histories[at]) for at in histories if backtest}
    ends = {at: end for at, end in ends.items() if end is not None}
    # A shorter history is padded as the whole one is, so that one program serves both.
    padded = padded_shapes([history.end for history in histories.values()], mesh)
    shapes, finished = dict(zip(histories, padded, strict=True)), 0

    def advance(count: int) -> None:
        nonlocal finished
        finished += count
        if progress is not None and count:
            progress(finished, len(whole) + len(ends))

    def start(designs: dict[int, Design], reasons: list[str | None] | None = None) -> Callable:
        weighing = Weighing(list(designs.values()), [shapes[at] for at in designs], mesh)
        believe = partial(_believe, sales, candidates=candidates, pool=pool)
        return lambda: _conclude(designs, weighing, believe, advance, reasons)

    def start_backtest() -> Callable[[], dict[int, Backtest | None]]:
        shorter = _each(lambda index: read(index, ends[index]), ends)
        designs = _designs(_find_groups(sales, shorter), shorter, pool)[0]
        advance(len(ends) - len(designs))
        finish = start(designs)

        def scores() -> dict[int, Backtest | None]:
            tested = finish()
            return _each(lambda index: score(tested[index][0].design, tested[index][1]), tested)

        return scores

    # The device weighs one set of designs while the host prepares or concludes the other.
    finish = start(whole, reasons)
    if len(whole) > _LARGE_CATALOGUE:
        tests, fitted = start_backtest()(), finish()
    else:
        scores = start_backtest()
        fitted, tests = finish(), scores()
    file_end = last_recorded(sales)
    done = _each(
        lambda index: summarise(fitted[index][0], fitted[index][1], tests.get(index), file_end),
        fitted,
        reasons,
    )
    products = tuple(
        done[index] if index in done else unfitted(series, reasons[index] or BROKE_DOWN)
        for index, series in enumerate(sales.series)
    )
    return Fit(sales, products, {index: fitted[index] for index in done}, groups, stored)


def _conclude(
    designs: dict[int, Design],
    weighing: Weighing,
    believe: Callable[[list[Design], Evidence], list[tuple[Evidence, Posterior, Replay]]],
    advance: Callable[[int], None],
    reasons: list[str | None] | None,
) -> dict[int, tuple[Model, Replay]]:
    evidence, places = weighing.evidence(advance), {at: row for row, at in enumerate(designs)}

    def sound_row(index: int) -> int | str:
        """A fit that broke down must not reach the series that would pool with it."""
        if (row := places[index]) in weighing.failures or evidence is None:
            return failure(weighing.failures[row])
        return row if all(np.isfinite(field[row]).all() for field in evidence) else BROKE_DOWN

    def together(indices: list[int]) -> list[tuple[Evidence, Posterior, Replay]]:
        assert evidence is not None
        part = select(evidence, [rows[index] for index in indices])
        return believe([designs[index] for index in indices], part)

    def model(index: int) -> tuple[Model, Replay]:
        design, (own, posterior, run) = designs[index], beliefs[index]
        return Model(design, own, posterior, smearing(design, run, own.weight)), run

    rows = _each(sound_row, designs, reasons)
    beliefs = _together(together, list(rows), reasons)
    return _each(model, beliefs, reasons)


def _believe(
    sales: Sales, designs: list[Design], evidence: Evidence, *, candidates: Candidates, pool: bool
) -> list[tuple[Evidence, Posterior, Replay]]:
    products = [store_and_product(sales, design.series)[1] for design in designs]
    firsts = np.array([design.series.first_period for design in designs])
    posterior = infer(evidence, firsts, products if pool else None, candidates)
    # What only the posterior needed is let go.
    spent = dict.fromkeys(
        ("log_evidence", "gram", "disagreement", "surprises"), [None] * len(firsts)
    )
    kept = evidence._replace(**spent)
    return [
        (Evidence(*(field[at] for field in kept)), Posterior(*(f[at] for f in posterior)), run)
        for at, run in enumerate(replay(designs, evidence, posterior))
    ]


def _each(
    step: Callable[[int], _Result | str],
    indices: Iterable[int],
    reasons: list[str | None] | None = None,
) -> dict[int, _Result]:
    """Take a step for each series. One that fails or gives a reason drops out, and no other."""
    results = {}
    for index in indices:
        try:
            result = step(index)
        except Exception as error:
            result = failure(error)
        if not isinstance(result, str):
            results[index] = result
        elif reasons is not None:
            reasons[index] = result
    return results


def _together(
    step: Callable[[list[int]], list[_Result]], indices: list[int], reasons: list[str | None] | None
) -> dict[int, _Result]:
    """Take one step for many series. If it fails, halve them until those at fault are alone."""
    if len(indices) <= 1:
        return _each(lambda index: step([index])[0], indices, reasons)
    try:
        return dict(zip(indices, step(indices), strict=True))
    except Exception:
        half = len(indices) // 2
        return _together(step, indices[:half], reasons) | _together(step, indices[half:], reasons)


def _find_groups(
    sales: Sales, histories: dict[int, History], reasons: list[str | None] | None = None
) -> tuple[Group, ...]:
    """Where the fit of rivals breaks down they all drop out: priced alone, they would be wrong."""
    groups = []
    for members, odds in possible_rivals(sales, histories):
        try:
            groups += fit_groups(members, histories, odds)
        except Exception as error:
            for index in members if reasons is not None else ():
                reasons[index] = failure(error)  # pyright: ignore[reportOptionalSubscript]
    return tuple(groups)


def _designs(
    groups: tuple[Group, ...],
    histories: dict[int, History],
    pool: bool,
    reasons: list[str | None] | None = None,
) -> tuple[dict[int, Design], dict[int, float]]:
    """Each series less what its group explains, and the stocks left in its store."""
    group_of = {index: group for group in groups for index in group.members}
    offsets, stored = cache(lambda group: past_offsets(group, histories)), {}

    def design(index: int) -> Design:
        offset, stored[index] = offsets(group_of[index]).get(index, (None, 0.0))
        return make_design(histories[index], offset)

    def share(indices: list[int]) -> list[Design]:
        return share_drift(share_controls([designs[index] for index in indices]))

    designs = _each(design, sorted(group_of), reasons)
    return _together(share, list(designs), reasons) if pool else designs, stored


def last_recorded(sales: Sales) -> int:
    """One past the last period of the shared calendar in which any series has units."""
    recorded = ((s.first_period, np.flatnonzero(np.isfinite(s.units))) for s in sales.series)
    return max((first + int(own[-1]) + 1 for first, own in recorded if len(own)), default=0)


def _chosen(option: str, given: str | Sequence[str] | None, names: tuple[str, ...]) -> np.ndarray:
    if given is None:
        return np.ones(len(names), bool)
    chosen = list(given) if isinstance(given, list | tuple | set) else [given]
    if not chosen or any(name not in names for name in chosen):
        raise InputError(
            f"{option}={given!r} is not known. Give one or more of {', '.join(map(repr, names))}."
        )
    return np.isin(names, chosen)


def _reader(sales: Sales, rival_prices: bool) -> Callable[..., History | str]:
    """Gives a series' history before `end`, by default all of it, or why it is of no use."""
    none = [np.empty((len(series.price), 0)) for series in sales.series]
    rivals = rival_columns(sales) if rival_prices else none
    layout = Controls.of(sales, rivals[0].shape[1] if rivals else 0)

    def read(index: int, end: int | None = None) -> History | str:
        series = sales.series[index]
        end = end or int(np.flatnonzero(recorded_periods(series))[-1]) + 1
        history = make_history(sales, series, layout, rivals[index], end)
        finite = np.isfinite([history.response, history.weight, history.anchor]).all()
        return refusal_of_history(history) or (history if finite else BROKE_DOWN)

    return read
