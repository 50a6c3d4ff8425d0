"""The course of a network's training."""

from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError
from ..control._solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"misfit": "misfit of the value's equation", "reward": "mean reward of the policy"}


def plot_training(
    solution: Solution, *, quantity: str = "misfit", ax: "Axes | None" = None
) -> "Axes":
    """Draw the history of `NeuralHJB` or `PolicyGradient`, with the rounds of polishing shaded.

    Args:
        solution: A learned solution.
        quantity: `"misfit"` or `"reward"`.
        ax: Where to draw. By default, a new figure.
    """
    history = solution.stats.get("history") if isinstance(solution, Solution) else None
    if history is None or np.ndim(history["misfit"]) != 1:
        raise InputError("`plot_training` needs one solution of `NeuralHJB` or `PolicyGradient`.")
    if quantity not in _LABELS:
        raise InputError(f'`quantity` must be "misfit" or "reward", not {quantity!r}.')
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots()[1]
    figures, polishing = np.asarray(history[quantity]), np.asarray(history["polishing"])
    if quantity == "misfit":
        # Each round measures what the one before it left, so the last measure comes after them.
        figures = np.append(figures, solution.stats["misfit"])
        ax.set_yscale("log")
    ax.plot(figures, marker=".")
    edges = np.flatnonzero(np.diff(polishing, prepend=False, append=False)).reshape(-1, 2)
    shades = [ax.axvspan(first, last, color="0.9", zorder=0) for first, last in edges]
    if shades:
        shades[0].set_label("polishing")
        ax.legend(frameon=False)
    ax.set(xlabel="rounds of training", ylabel=_LABELS[quantity])
    return ax
