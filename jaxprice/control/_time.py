"""Problems that change with time: those with a method whose last argument is named `time`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def takes_time(method: Callable[..., Any]) -> bool:
    return list(inspect.signature(method).parameters)[-1:] == ["time"]


def at_time(method: Callable[..., Any], time: Any) -> Callable[..., Any]:
    """A problem's method at one time, whether or not it depends on time."""
    return functools.partial(method, time=time) if takes_time(method) else method
