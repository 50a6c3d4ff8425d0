"""Plots of a learned sensitivity and of price plans."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._results import RESULTS
from ..learning.learners._learner import AbstractFit
from ..learning.planning._equilibrium import Equilibrium
from ..learning.planning._markets import Outcome
from ..learning.planning._plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return ax or pyplot.subplots(layout="constrained")[1]


def plot_learned_sensitivity(
    fit: AbstractFit, *, days_ahead: int = 30, truth: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw one series' smoothed sensitivity and its forecast, with 90% bands.

    Args:
        fit: From `learning.learn`.
        days_ahead: The length of the forecast; 0 for none.
        truth: The true sensitivity from day 1 on, if known.
        ax: Where to draw. By default, a new figure.
    """
    mean = np.asarray(fit.smoothed_mean)
    if mean.ndim != 1:
        raise InputError(
            "This fit holds several series. Pick one with `jax.tree.map(lambda x: x[0], fit)`."
        )
    ax, days = _axes(ax), np.arange(1, mean.size + 1)
    margin = 1.645 * np.sqrt(fit.smoothed_variance)
    curves: list[tuple] = [("smoothed", "C0", days, mean, mean - margin, mean + margin)]
    if days_ahead:
        ahead, later = fit.forecast(days_ahead), mean.size + np.arange(1, days_ahead + 1)
        curves.append(("forecast", "C1", later, ahead.mean, ahead.lower, ahead.upper))
    for label, colour, when, middle, lower, upper in curves:
        ax.plot(when, middle, color=colour, label=label)
        ax.fill_between(when, lower, upper, color=colour, alpha=0.2, linewidth=0)
    if truth is not None:
        ax.plot(np.arange(1, len(truth) + 1), truth, ".", color="0.2", markersize=4, label="true")
    ax.set(xlabel="Day", ylabel="Sensitivity, units per unit of price gap")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_price_plan(
    result: Plan | Equilibrium | Outcome, *, service: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw each firm's prices against the reference price. Demand grows while they are below it.

    Args:
        result: From `learning.plan`, `best_response`, `equilibrium` or `sell`, or the `outcome`
            of `closed_loop`.
        service: Which to draw, in a game.
        ax: Where to draw. By default, a new figure.
    """
    references = np.atleast_2d(result.reference_prices)
    if np.ndim(result.result == RESULTS.successful) or not 0 <= service < len(references):
        raise InputError(
            f"Give one result, not a batch, and a `service` from 0 to {len(references) - 1}."
        )
    prices = np.reshape(result.prices, (-1, *references.shape))[:, service]
    ax, days = _axes(ax), np.arange(1, prices.shape[-1] + 1)
    for firm, path in enumerate(prices):
        ax.step(days, path, where="mid", label=f"firm {firm}" if len(prices) > 1 else "price")
    ax.plot(days, references[service], "--", color="0.4", label="reference price")
    ax.set(xlabel="Day", ylabel="Price")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
