from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike

from .._extras import require
from ..control._problem import AbstractProblem


def gymnasium_environment(
    problem: AbstractProblem,
    *,
    dt: float | None = None,
    horizon: float | None = None,
    max_steps: int = 200,
    start: ArrayLike | None = None,
    action_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    firm: int | None = None,
    rivals: Callable[..., Any] | None = None,
) -> Any:
    """A problem as a `gymnasium.Env`. It needs the `gym` extra.

    Observations are the state as a float32 vector, followed by the time if there is a `horizon`.
    Actions are controls in the problem's own units. The attribute `discount` is the `gamma` to
    give a learner. Arguments not listed here are those of `Environment`.

    Args:
        action_bounds: The finite `(low, high)` of the action space. By default these are the
            control's bounds, or where it has none, a range that holds the best control.
        firm: In a game, the index of the firm that the agent plays.
        rivals: In a game, a policy for all firms, such as `equilibrium(game).policy`. The agent's
            action takes the place of its entry for `firm`.
    """
    require("gymnasium", 'pip install ".[gym]"')
    from ._environment import Environment
    from ._gymnasium import ProblemEnv

    environment = Environment(problem, dt=dt, horizon=horizon, max_steps=max_steps, start=start)
    return ProblemEnv(environment, action_bounds, firm, rivals)
