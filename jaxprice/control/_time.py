"""Problems that change with time: those with a method whose last argument is named `time`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx


def takes_time(method: Callable[..., Any]) -> bool:
    return list(inspect.signature(method).parameters)[-1:] == ["time"]


def at_time(method: Callable[..., Any], time: Any) -> Callable[..., Any]:
    """A problem's method at one time, whether or not it depends on time."""
    return functools.partial(method, time=time) if takes_time(method) else method


TIMED_METHODS = ("reward", "drift", "diffusion", "jumps", "transition", "stopping_reward")


def changes_with_time(problem: Any) -> bool:
    methods = (getattr(problem, name, None) for name in TIMED_METHODS)
    return any(callable(method) and takes_time(method) for method in methods)


class ProblemAt(eqx.Module):
    """A problem with its clock stopped, for code that knows nothing of time."""

    problem: Any
    time: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("problem", "time"):
            raise AttributeError(name)
        member = getattr(self.problem, name)
        return at_time(member, self.time) if name in TIMED_METHODS else member


def frozen_at(problem: Any, time: Any) -> Any:
    """The problem at one time. One that never changes is returned as it is."""
    if isinstance(problem, ProblemAt):
        return ProblemAt(problem.problem, time)
    return ProblemAt(problem, time) if changes_with_time(problem) else problem
