"""The rolling backtest: the model against a log-log regression, on periods neither has seen."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ..history._history import History
from ._design import Design
from ._replay import Replay

_HELD_OUT = 13
_LEAST_TRAINING = 16


@dataclass(frozen=True, eq=False)
class Backtest:
    """Predictions of the last periods, each made one period ahead.

    The model is fitted and pooled without any series' held-out sales, and then only tracks the
    level and the reference price. The baseline regresses log units on log price and the same
    covariates, and is fitted again before each period.

    Attributes:
        periods: The held-out periods, as indices into the series.
        predicted: The model's median units.
        baseline: The regression's.
        error: The model's mean absolute error of log units.
        baseline_error: The regression's.
    """

    periods: Int[np.ndarray, " held_out"]
    predicted: Float[np.ndarray, " held_out"]
    baseline: Float[np.ndarray, " held_out"]
    error: float
    baseline_error: float


def training_end(history: History) -> int | None:
    """One past the last period that the backtest may learn from, if there is enough to learn."""
    periods = np.flatnonzero(history.usable)
    training = periods[: len(periods) - min(_HELD_OUT, len(periods) // 4)]
    if len(training) < _LEAST_TRAINING or not history.seen.units[training].any():
        return None
    return int(training[-1]) + 1


def score(design: Design, run: Replay) -> Backtest | None:
    """Score the replay of a design that was fitted without its last periods."""
    periods = np.flatnonzero(design.observed)
    known = int(np.searchsorted(periods, design.end))
    if known == len(periods):
        return None
    units = design.series.units[periods]
    # A period with no sales counts as half of the smallest sale.
    floor = units[:known][units[:known] > 0].min() / 2
    log_units = np.log(np.where(units > 0, units, floor))

    columns = np.column_stack([np.ones(len(design.price)), np.log(design.price), design.extras])
    columns = columns[periods]
    before = np.arange(len(periods)) < np.arange(known, len(periods))[:, None]
    seen = before[:, None, :] * columns.T
    gram = seen @ columns + 1e-8 * np.eye(columns.shape[1])
    coefficients = np.linalg.solve(gram, (seen @ log_units)[..., None])[..., 0]
    log_baseline = np.clip(np.sum(columns[known:] * coefficients, axis=1), np.log(floor), 700)

    predicted = run.median_units(design)[periods[known:]]
    return Backtest(
        periods=periods[known:].copy(),
        predicted=predicted,
        baseline=np.exp(log_baseline),
        error=float(np.abs(np.log(np.maximum(predicted, floor)) - log_units[known:]).mean()),
        baseline_error=float(np.abs(log_baseline - log_units[known:]).mean()),
    )
