"""Repricing against a rival on a grid of prices, with reaction times."""

from .game._demand import LogitDemand
from .game._duopoly import Duopoly, RandomMoves
from .game._iterate import Iteration, iterate_responses
from .game._price_ranges import PriceCycle, PriceRange, price_cycle, price_ranges
from .game._simulate import Paths, simulate
from .game._solve import Response, Values, best_response, evaluate, tournament
from .game._strategies import Mixed, undercut
from .logs._advice import Advice, Gain, advise
from .logs._fit import Fitted, LogFit, RivalMove, RivalRange, fit_log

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
