import abc
from collections.abc import Collection
from typing import Any, ClassVar

import equinox as eqx

from .._checks import Check
from ._features import features
from ._model import AbstractProblem
from ._solution import Horizon, Solution


class AbstractSolver(eqx.Module):
    """A method that `solve` can use. Subclass it and write `solve`.

    Attributes:
        honours: Which it takes of "time", "jumps", "integer_axes", "stopping_reward",
            "feasible_controls" and "shocks". `solve` refuses a problem that uses another.
    """

    honours: ClassVar[tuple[str, ...]] = ()
    # False for a solver that compiles its own pieces, say to show progress between them.
    compiles_whole: ClassVar[bool] = True

    def checks(self) -> list[Check]:
        """The conditions on the solver's own options."""
        return []

    def _honoured(self, problem: AbstractProblem) -> Collection[str]:
        return self.honours

    def _sized_for(self, problem: AbstractProblem) -> "AbstractSolver":
        """This solver with any sizes filled in that must be read off the problem before `jit`."""
        return self

    def _in_a_game(self, tolerance: Any) -> "AbstractSolver | None":
        """A solver's own way to an equilibrium, if it has one other than iterated best replies."""
        return None

    def _refined(
        self, problem: AbstractProblem, horizon: Horizon, missed: Solution
    ) -> "AbstractSolver | None":
        """A finer version that may meet the tolerance which `missed` did not, if there is one."""
        return None

    @abc.abstractmethod
    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        """Solve, reporting failure through `Solution.result`.

        It must end even if the parameters are invalid. It raises `InputError` for a type or a
        shape of problem that it cannot take.
        """


class ClosedForm(AbstractSolver):
    """The problem's own exact solution. It is an error if the problem has none."""

    def _honoured(self, problem: AbstractProblem) -> Collection[str]:
        # A formula knows nothing of what a subclass adds.
        return features(next(c for c in type(problem).__mro__ if "closed_form" in vars(c)))

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        return problem.closed_form(horizon)
