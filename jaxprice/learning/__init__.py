"""Learn a price sensitivity that changes over time, and plan prices with it, alone or in a game."""

from .learners._ar1 import AR1, AR1Fit
from .learners._combined import Combined, CombinedFit
from .learners._far import FAR, FARFit
from .learners._kalman import Kalman, KalmanFit
from .learners._learn import ConvergenceWarning, History, gaps_and_changes, learn
from .learners._learner import AbstractFit, AbstractLearner, Forecast
from .learners._sampler import AbstractSampledFit, AbstractSampler
from .planning._closed_loop import DynamicPricing, RandomPricing, Season, StaticPricing, closed_loop
from .planning._equilibrium import BestResponses, Equilibrium, ProjectedFixedPoint, equilibrium
from .planning._markets import Monopoly, NetworkGame, Outcome, sell
from .planning._obstacle import Obstacle
from .planning._plan import Plan, best_response, plan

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
