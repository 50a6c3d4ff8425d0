"""The problems that users subclass: a model's equations, and the solver that suits them."""

import math

from .._errors import InputError
from ._model import AbstractContinuousModel, AbstractPeriodicModel
from ._model import AbstractProblem as AbstractProblem
from ._model import Jumps as Jumps
from ._model import SquareRootNoise as SquareRootNoise
from ._solution import Horizon
from ._solver import AbstractSolver
from .grid._collocation import Collocation
from .grid._finite_difference import FiniteDifference
from .periodic._dynamic_programming import DynamicProgramming


class AbstractControlProblem(AbstractContinuousModel):
    """A control problem in continuous time, with Itô dynamics:

        dx = drift(x, u) dt + diffusion(x, u) dW
        V(x) = max E ∫ exp(−discount_rate · t) reward(x, u) dt

    Subclass it with the fields `discount_rate`, `state_bounds` and `control_bounds`, and the
    methods `drift`, `diffusion` and `reward`.
    """

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        """The solver that `solve` uses if given none. It may depend on types, not on values."""
        axes = math.prod(self.state_shape)
        if axes > 3:
            raise InputError(
                f"No grid solver takes a state of {axes} dimensions. Pass `Riccati()` to `solve` "
                "if the problem is affine-quadratic, or else `NeuralHJB` or `PolicyGradient`."
            )
        return Collocation() if axes == 3 and not self.integer_axes else FiniteDifference()


class AbstractPeriodicProblem(AbstractPeriodicModel):
    """A control problem in discrete time:

        x′ = transition(x, u, noise),   noise standard normal
        V(x) = max { reward(x, u) + exp(−discount_rate) E V(x′) }

    Subclass it with the fields `discount_rate`, `state_bounds` and `control_bounds`, and the
    methods `transition` and `reward`. Horizons count periods.
    """

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        """The solver that `solve` uses if given none. It may depend on types, not on values."""
        return DynamicProgramming()
