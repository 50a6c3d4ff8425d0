import abc
from typing import ClassVar

import equinox as eqx

from .._checks import Check
from ._model import AbstractProblem
from ._solution import Horizon, Solution


class AbstractSolver(eqx.Module):
    """A method that `solve` can use. Subclass it and write `solve`."""

    # False for a solver that compiles its own pieces, say to show progress between them.
    compiles_whole: ClassVar[bool] = True

    def checks(self) -> list[Check]:
        """The conditions on the solver's own options."""
        return []

    @abc.abstractmethod
    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        """Solve, reporting failure through `Solution.result`.

        It must end even if the parameters are invalid. It raises `InputError` for a type or a
        shape of problem that it cannot take.
        """


class ClosedForm(AbstractSolver):
    """The problem's own exact solution. It is an error if the problem has none."""

    def solve(self, problem: AbstractProblem, horizon: Horizon) -> Solution:
        return problem.closed_form(horizon)
