"""Learn a price sensitivity that changes over time, and plan prices with it, alone or in a game."""

from ._ar1 import AR1, AR1Fit
from ._closed_loop import DynamicPricing, RandomPricing, Season, StaticPricing, closed_loop
from ._combined import Combined, CombinedFit
from ._equilibrium import BestResponses, Equilibrium, ProjectedFixedPoint, equilibrium
from ._far import FAR, FARFit
from ._kalman import Kalman, KalmanFit
from ._learn import ConvergenceWarning, History, gaps_and_changes, learn
from ._learner import AbstractFit, AbstractLearner, Forecast
from ._markets import Monopoly, NetworkGame, Outcome, sell
from ._obstacle import Obstacle
from ._plan import Plan, best_response, plan
from ._sampler import AbstractSampledFit, AbstractSampler

__all__ = [
    "AR1",
    "AR1Fit",
    "AbstractFit",
    "AbstractLearner",
    "AbstractSampledFit",
    "AbstractSampler",
    "BestResponses",
    "Combined",
    "CombinedFit",
    "ConvergenceWarning",
    "DynamicPricing",
    "Equilibrium",
    "FAR",
    "FARFit",
    "Forecast",
    "History",
    "Kalman",
    "KalmanFit",
    "Monopoly",
    "NetworkGame",
    "Obstacle",
    "Outcome",
    "Plan",
    "ProjectedFixedPoint",
    "RandomPricing",
    "Season",
    "StaticPricing",
    "best_response",
    "closed_loop",
    "equilibrium",
    "gaps_and_changes",
    "learn",
    "plan",
    "sell",
]
