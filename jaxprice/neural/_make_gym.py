from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike

from .._extras import require
from ..control._problem import AbstractProblem

_INSTALL = 'pip install ".[gym]"'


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
    require("gymnasium", _INSTALL)
    from ._gymnasium import ProblemEnv

    episodes = {"dt": dt, "horizon": horizon, "max_steps": max_steps, "start": start}
    return ProblemEnv(_view(problem, episodes, action_bounds, firm, rivals))


def gymnasium_vector_environment(
    problem: AbstractProblem,
    num_envs: int,
    *,
    dt: float | None = None,
    horizon: float | None = None,
    max_steps: int = 200,
    start: ArrayLike | None = None,
    action_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    firm: int | None = None,
    rivals: Callable[..., Any] | None = None,
) -> Any:
    """`num_envs` copies of `gymnasium_environment` as a `VectorEnv`, stepped in one compiled call.

    A copy whose episode has ended starts another on its next step, which ignores its action and
    pays nothing, as in Gymnasium's own vector environments.
    """
    require("gymnasium", _INSTALL)
    from ._gymnasium import ProblemVectorEnv

    episodes = {"dt": dt, "horizon": horizon, "max_steps": max_steps, "start": start}
    return ProblemVectorEnv(_view(problem, episodes, action_bounds, firm, rivals), num_envs)


def _view(problem: AbstractProblem, episodes: dict[str, Any], *agent: Any) -> Any:
    from ._environment import Environment
    from ._gymnasium import AgentView

    # Building an environment in a fork would hang. The parent's stands in and refuses to `reset`,
    # which is the first moment at which `AsyncVectorEnv` passes a worker's error on.
    return AgentView.inherited() or AgentView(Environment(problem, **episodes), *agent)
