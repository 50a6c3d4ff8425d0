"""Plots of repricing strategies and of the price wars that they lead to."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from ..repricing.game._duopoly import Duopoly
from ..repricing.game._simulate import Paths
from ..repricing.game._strategies import Mixed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_response_curves(game: Duopoly, strategies: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each strategy's reply against the price that it answers.

    Args:
        game: The game, for its grid and its passive sellers.
        strategies: One strategy or `Response`; a list of them, or an array with a row for each,
            shaded in order; or a dictionary from labels to strategies. A `Mixed` is drawn as dots
            whose areas are its probabilities.
        ax: Where to draw. By default, a new figure.
    """
    from matplotlib import pyplot

    ax, prices = ax or pyplot.subplots(layout="constrained")[1], np.asarray(game.prices)
    strategies = getattr(strategies, "strategy", strategies)
    if isinstance(strategies, Mapping):
        curves = [(str(name), curve, f"C{k}") for k, (name, curve) in enumerate(strategies.items())]
    elif _is_one_strategy(strategies):
        curves = [(None, strategies, "C0")]
    else:
        last = len(strategies) - 1
        shades = pyplot.get_cmap("viridis")(np.linspace(0.9, 0, last + 1))
        named = lambda place: str(place) if last < 8 or place in (0, last) else None
        curves = [(named(k), curve, shades[k]) for k, curve in enumerate(strategies)]

    ax.plot(prices, prices, color="0.85", linewidth=1, label="same price")
    for label, strategy, colour in curves:
        strategy = getattr(strategy, "strategy", strategy)
        replies = np.asarray(strategy.strategies if isinstance(strategy, Mixed) else [strategy])
        if replies.shape[1:] not in ((), prices.shape):
            raise InputError(
                f"A curve needs one reply for each of the {len(prices):,} prices, not shape "
                f"{replies.shape[1:]}. Pick one row of a seasonal strategy."
            )
        answered, replies = np.broadcast_arrays(prices, replies.reshape(len(replies), -1))
        if isinstance(strategy, Mixed):
            chances = np.asarray(strategy.probabilities).reshape(len(replies), -1)
            areas = 12 * np.broadcast_to(chances, replies.shape).ravel()
            ax.scatter(answered, replies, areas, color=colour, linewidths=0, label=label)
        else:
            ax.plot(prices, replies[0], color=colour, label=label)
    _draw_passive(ax, game)
    ax.set(xlabel="the other firm's price", ylabel="reply")
    short_labels = all(len(label or "") < 4 for label, _, _ in curves)
    ax.legend(frameon=False, ncols=2 if short_labels and len(curves) > 3 else 1)
    return ax


def _is_one_strategy(strategies: Any) -> bool:
    if isinstance(strategies, list | tuple):
        return all(map(np.isscalar, strategies))
    return getattr(strategies, "ndim", 0) < 2


def plot_price_war(
    paths: Paths, *, game: Duopoly | None = None, path: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw both firms' prices on one simulated path, with a dot at each phase with a sale.

    Args:
        paths: From `repricing.simulate`.
        game: The game, to draw its passive sellers too.
        path: Which path.
        ax: Where to draw. By default, a new figure.
    """
    from matplotlib import pyplot

    if not 0 <= path < len(paths.price):
        raise InputError(f"There is no path {path}. Choose from 0 to {len(paths.price) - 1}.")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    time, duration = np.asarray(paths.time), np.asarray(paths.duration)
    edges = np.append(time, time[-1] + duration[-1])
    for label, colour, price, units in (
        ("our price", "C0", paths.price, paths.units),
        ("rival's price", "C1", paths.rival_price, paths.rival_units),
    ):
        price, sold = np.asarray(price)[path], np.asarray(units)[path] > 0
        ax.stairs(price, edges, baseline=None, color=colour, linewidth=1.3, label=label)
        ax.plot((time + duration / 2)[sold], price[sold], ".", color=colour)
    if np.any(paths.units[path]) or np.any(paths.rival_units[path]):
        ax.plot([], [], ".", color="0.4", label="sale")
    if game is not None:
        _draw_passive(ax, game)
    ax.set(xlabel="period", ylabel="price")
    ax.margins(y=0.2)
    ax.legend(frameon=False, ncols=4, columnspacing=1, handlelength=1.2, loc="upper center")
    return ax


def _draw_passive(ax: "Axes", game: Duopoly) -> None:
    for place, price in enumerate(np.asarray(game.passive)):
        ax.axhline(price, color="0.4", linestyle=":", label=None if place else "passive seller")
