"""Repricing against a rival on a grid of prices, with reaction times."""

from ._advice import Advice, Gain, advise
from ._demand import LogitDemand
from ._fit import Fitted, LogFit, RivalMove, RivalRange, fit_log
from ._game import Duopoly, RandomMoves
from ._iterate import Iteration, iterate_responses
from ._shape import PriceCycle, PriceRange, price_cycle, price_ranges
from ._simulate import Paths, simulate
from ._solve import Response, Values, best_response, evaluate, tournament
from ._strategies import Mixed, undercut

__all__ = [
    "Advice",
    "Duopoly",
    "Fitted",
    "Gain",
    "Iteration",
    "LogFit",
    "LogitDemand",
    "Mixed",
    "Paths",
    "PriceCycle",
    "PriceRange",
    "RandomMoves",
    "Response",
    "RivalMove",
    "RivalRange",
    "Values",
    "advise",
    "best_response",
    "evaluate",
    "fit_log",
    "iterate_responses",
    "price_cycle",
    "price_ranges",
    "simulate",
    "tournament",
    "undercut",
]
