"""The arms of a price test over time."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._files import atomic_writer
from .._text import printable
from ..advice.price_tests._result import PriceTestResult
from ..sales._design import CONTROL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE = (8, 7)


def plot_price_test(result: PriceTestResult, *, figure: "Figure | None" = None) -> "Figure":
    """Draw each arm's price, units and profit against the control's, period by period.

    The bands are the estimates over the whole test, with their 90% intervals. Before a test of
    stores begins, the arms should stay near 0.

    Args:
        result: From `price_test_result`.
        figure: Where to draw. By default, a new figure.
    """
    from matplotlib import dates, ticker

    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=_SIZE, layout="constrained")
    dated = isinstance(result.start, str)
    times = (
        dates.date2num(np.array(result.times, "datetime64[D]")) if dated else np.array(result.times)
    )
    half = (times[1] - times[0]) / 2
    span = [times[result.times.index(result.start)] - half, times[-1] + half]
    shown = {
        name: arms for name, arms in result.over_time.items() if np.isfinite(arms[CONTROL]).any()
    }
    axes = figure.subplots(len(shown), sharex=True)
    for ax, (name, arms) in zip(axes, shown.items(), strict=True):
        ax.axhline(0, color="0.75", linewidth=0.8)
        ax.plot(times, arms[CONTROL], "-" if result.by == "store" else ".-", color="0.35")
        for place, arm in enumerate(result.arms):
            ax.plot(times, arms[arm.arm], ".-", color=f"C{place}", linewidth=1.2)
            if effect := getattr(arm, name):
                ax.fill_between(span, *effect.interval, color=f"C{place}", alpha=0.15, linewidth=0)
        if result.by == "store":
            ax.axvline(span[0], color="0.35", linestyle="--", linewidth=0.8)
        ax.set(ylabel=f"{name.capitalize()} against control")
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        ax.spines[["top", "right"]].set_visible(False)
    locator = dates.AutoDateLocator() if dated else ticker.MaxNLocator(integer=True)
    axes[-1].xaxis.set_major_locator(locator)
    if dated:
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes[-1].set_xlabel("Period")
    names = [CONTROL, *(arm.arm for arm in result.arms)]
    legend = figure.legend(
        axes[0].lines[1 : len(names) + 1], names, loc="outside upper center", ncols=4, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=printable(name), parse_math=False)
    return figure


def save_plot(path: str | os.PathLike[str], result: PriceTestResult) -> None:
    from matplotlib.figure import Figure

    figure = plot_price_test(result, figure=Figure(figsize=_SIZE, layout="constrained"))
    with atomic_writer(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)
