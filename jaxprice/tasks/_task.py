from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..control._problem import AbstractProblem
from ..control._solution import Scalar, Solution, State, as_pointwise, make_solution
from ..control.games._player import Player
from ..markets._oligopoly import Oligopoly
from ..neural._environment import Environment
from ..neural._grade import Grade, grade
from ..neural._make_gym import gymnasium_environment, gymnasium_vector_environment


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, a start, and the best that can be done from there. `tasks.make` makes one.

    The answer is computed on first use, and `problem` holds no part of it.

    Attributes:
        name: One of `tasks.names()`.
        problem: To give to a solver.
        horizon: When it ends; `None` for never.
        start: The state from which values are counted.
        dt: The length of an environment's step; `None` for a periodic problem.
    """

    name: str
    problem: AbstractProblem = field(repr=False)
    horizon: float | None
    start: State = field(repr=False)
    dt: float | None
    _solve: Callable[[], Any] = field(repr=False)

    @cached_property
    def solution(self) -> Any:
        """The best policy and its value: a `Solution`, or for a game an `Equilibrium`."""
        # The first use may be inside `jit`, whose tracers must not be kept.
        with jax.core.eval_context():
            return self._solve()

    @property
    def best_value(self) -> Float[Array, " *firms"]:
        """The best expected reward from `start`. In a game, each firm's in equilibrium."""
        return self.solution.value(self.start)

    def grade(self, policy: Any, *, key: PRNGKeyArray, paths: int = 256) -> Grade:
        """How much of `best_value` a policy, or a solution's policy, loses. See `jaxprice.grade`.

        In a game the policy prices for all firms. Each firm in turn follows it against rivals who
        play the equilibrium, and the grade is that of the firm that loses the largest share.
        """
        options = {"key": key, "start": self.start, "horizon": self.horizon, "paths": paths}
        if not isinstance(self.problem, Oligopoly):
            return grade(self.problem, policy, best=self.solution, **options)
        policy, best, grades = getattr(policy, "policy", policy), self.solution, []
        for firm in jnp.arange(self.start.size):

            def own(function: Any, firm: Array = firm) -> Any:
                entry = _Entry(as_pointwise(function), firm)
                return known_solution(entry, entry, self.start.shape, None).policy

            alone = Player(self.problem, firm, best.policy)  # pyright: ignore[reportCallIssue]
            answer = Solution(own(best.policy), own(best.value), best.result, best.residual, {})
            grades.append(grade(alone, own(policy), best=answer, **options))
        return max(grades, key=lambda one: float(one.share_lost))

    def environment(self, **options: Any) -> Environment:
        """The task as an `Environment`, whose keywords replace the task's own."""
        return Environment(self.problem, **self._episodes() | options)

    def gymnasium_environment(self, num_envs: int | None = None, **options: Any) -> Any:
        """The task for Gymnasium; with `num_envs`, as a vector environment.

        In a game the agent plays the first firm against rivals who play the equilibrium.
        """
        if isinstance(self.problem, Oligopoly):
            options = {"firm": 0, "rivals": self.solution.policy} | options
        if num_envs is None:
            return gymnasium_environment(self.problem, **self._episodes() | options)
        return gymnasium_vector_environment(self.problem, num_envs, **self._episodes() | options)

    def _episodes(self) -> dict[str, Any]:
        return {"dt": self.dt, "horizon": self.horizon, "start": self.start}


class _Entry(eqx.Module):
    function: Callable[[State, Scalar], Array]
    index: Int[Array, ""]

    def __call__(self, state: State, time: Scalar) -> Scalar:
        return jnp.broadcast_to(self.function(state, time), state.shape)[self.index]


def known_solution(policy: Any, value: Any, shape: tuple[int, ...], horizon: Any) -> Solution:
    return make_solution(policy, value, state_shape=shape, horizon=horizon, residual=jnp.zeros(()))
