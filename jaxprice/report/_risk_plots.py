"""Plots of simulated risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from ..simulation._risk import Crossing, Fan, TailRisk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"profit": "discounted profit so far", "reward": "discounted reward so far"}


def plot_fan(fan: Fan, *, index: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a `quantile_fan`: a band between each pair of outer levels, and the mean.

    Args:
        fan: From `quantile_fan`.
        index: Which firm or coordinate, where there are several.
        ax: Where to draw. By default, a new figure.
    """
    order = np.argsort(fan.times)
    quantiles = _entry(fan.quantiles, 2, index)[:, order]
    times, levels, ax = np.asarray(fan.times)[order], np.asarray(fan.levels), _axes(ax)
    (mean,) = ax.plot(times, _entry(fan.mean, 1, index)[order], linestyle="--", label="mean")
    colour, middle = mean.get_color(), len(levels) // 2
    if len(levels) % 2:
        label = "median" if levels[middle] == 0.5 else _percent(levels[middle])
        ax.plot(times, quantiles[middle], color=colour, label=label)
    for outer in reversed(range(middle)):
        label = f"{_percent(levels[outer])} to {_percent(levels[-1 - outer])}"
        shade = {"color": colour, "alpha": 0.12 + 0.2 * outer / middle, "linewidth": 0}
        ax.fill_between(times, quantiles[outer], quantiles[-1 - outer], label=label, **shade)
    bottom, top = ax.get_ylim()
    ax.set(xlabel="time", ylabel=_label(fan.quantity))
    ax.set_ylim(bottom, top + 0.22 * (top - bottom), auto=None)
    ax.legend(loc="upper left", ncols=2, frameon=False)
    return ax


def plot_tail_risk(risk: TailRisk, *, index: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the profits' histogram, with the value at risk, the shortfall and their intervals.

    Args:
        risk: From `tail_risk`.
        index: Which firm, where there are several.
        ax: Where to draw. By default, a new figure.
    """
    profits, ax = _entry(risk.profits, 1, index), _axes(ax)
    weights = np.full(len(profits), 1 / len(profits))
    ax.hist(profits, bins=60, weights=weights, color="0.8")
    level = _percent(risk.level)
    for name, figure, interval, colour in (
        ("expected shortfall", risk.expected_shortfall, risk.expected_shortfall_interval, "C3"),
        (f"value at risk ({level})", risk.value_at_risk, risk.value_at_risk_interval, "C1"),
        ("mean", risk.mean, (), "C0"),
    ):
        figure = float(_entry(figure, 0, index))
        ax.axvline(figure, color=colour, label=f"{name}: {figure:,.5g}")
        if interval:
            low, high = (float(_entry(end, 0, index)) for end in interval)
            ax.axvspan(low, high, color=colour, alpha=0.25, linewidth=0)
    ax.set(xlabel="discounted profit", ylabel="share of paths", ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.legend(loc="upper right", edgecolor="none")
    return ax


def plot_crossing(
    crossing: Crossing, *, index: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the chance of having crossed a threshold by each saved time, with its interval.

    Args:
        crossing: From `crossing_probability`, on a run with `save_at`.
        index: Which firm or coordinate, where there are several.
        ax: Where to draw. By default, a new figure.
    """
    if not crossing.times.size:
        raise InputError("There are no times to plot. Give `simulate` some in `save_at`.")
    order = np.argsort(crossing.times)
    chance, low, high = (
        _entry(values, 1, index)[order] for values in (crossing.by_time, *crossing.by_time_interval)
    )
    sides = [
        f"{side} {float(_entry(limit, 0, index if np.ndim(limit) else None)):,.4g}"
        for side, limit in (("above", crossing.above), ("below", crossing.below))
        if limit is not None
    ]
    times, ax = np.asarray(crossing.times)[order], _axes(ax)
    (line,) = ax.plot(times, chance, label=f"{_label(crossing.quantity)} {' or '.join(sides)}")
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="time", ylabel="chance of having crossed")
    ax.set_ylim(bottom=0, auto=None)
    ax.legend(frameon=False)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _entry(values: Any, axes: int, index: int | None) -> np.ndarray:
    """One firm's or coordinate's part of an array that otherwise has `axes` axes."""
    values = np.asarray(values)
    entries = values.shape[-1] if values.ndim > axes else 1
    if index is None and entries == 1:
        index = 0
    if index is None or not -entries <= index < entries:
        raise InputError(f"Choose a firm or coordinate with `index`, from 0 to {entries - 1}.")
    return values[..., index] if values.ndim > axes else values


def _label(quantity: str) -> str:
    return _LABELS.get(quantity, quantity.replace("_", " "))


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
