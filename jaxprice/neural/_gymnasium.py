"""The Gymnasium face of `Environment`. Only this module imports Gymnasium."""

from collections.abc import Callable
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_box
from .._errors import InputError
from ..control._solution import as_pointwise
from ._environment import Environment, TimeStep


class ProblemEnv(gymnasium.Env):
    """See `gymnasium_environment`."""

    def __init__(
        self,
        environment: Environment,
        action_bounds: tuple[Any, Any] | None,
        firm: int | None,
        rivals: Callable[..., Any] | None,
    ) -> None:
        problem = environment.problem
        players = jax.eval_shape(lambda: environment.reset(jax.random.key(0)).reward).shape
        if players and not (firm in range(players[0]) and callable(rivals)):
            raise InputError(
                f"Gymnasium has one agent, and this game has {players[0]} firms. Give `firm`, the "
                "agent's index from 0, and `rivals`, such as `equilibrium(game).policy`."
            )
        if not players and (firm is not None or rivals is not None):
            raise InputError("`firm` and `rivals` are for games. Leave them out.")
        self.environment, self._firm, self._rivals = environment, firm, rivals
        discount = np.broadcast_to(environment.discount, players)
        self.discount = float(discount if firm is None else discount[firm])
        self.observation_space = _observation_space(environment)
        self.action_space = _action_space(environment, action_bounds, firm)
        self._size = 1 if players else int(np.prod(problem.control_shape))
        self._calls: Any = None
        self._episode: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        if self._calls is None:
            rivals = None if self._rivals is None else as_pointwise(self._rivals)
            self._calls = _compile(self.environment, self._firm, rivals)
        self._episode, summary = self._calls[0](self.np_random.integers(2**32, size=2, dtype="u4"))
        return np.asarray(summary)[3:].astype(np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._episode is None:
            raise gymnasium.error.ResetNeeded("Call `reset` before `step`.")
        control = np.asarray(action, self.environment.dt.dtype).ravel()
        if control.size != self._size or not np.isfinite(control).all():
            raise InputError(f"An action is {self._size} finite number(s), not {action!r}.")
        self._episode, summary = self._calls[1](self._episode, control)
        summary = np.asarray(summary)
        reward, terminated, truncated = summary[:3].tolist()
        return summary[3:].astype(np.float32), reward, bool(terminated), bool(truncated), {}

    def __getstate__(self) -> dict[str, Any]:
        # Compiled functions cannot be copied to another process. `reset` makes them again.
        return self.__dict__ | {"_calls": None, "_episode": None}


def _compile(environment: Environment, firm: int | None, rivals: Any) -> tuple[Any, Any]:
    """`reset` and `step` with few arguments, since passing them is most of the cost of a step."""

    def summarised(now: TimeStep, key: Array) -> tuple[Any, Array]:
        reward = now.reward if firm is None else now.reward[firm]
        parts = [reward, now.terminated, now.truncated, now.state]
        parts += [now.time] if environment.has_horizon else []
        flat = [jnp.ravel(part).astype(now.time.dtype) for part in parts]
        return (jax.tree.leaves(now), key), jnp.concatenate(flat)

    def reset(key: Array) -> tuple[Any, Array]:
        key, draw = jax.random.split(key)
        return summarised(environment.reset(draw), key)

    def step(episode: Any, control: Array) -> tuple[Any, Array]:
        now, key = TimeStep(*episode[0]), episode[1]
        if rivals is not None:
            everyone = jnp.asarray(rivals(now.state, now.time), control.dtype)
            control = jnp.broadcast_to(everyone, now.reward.shape).at[firm].set(control[0])
        draw = jax.random.fold_in(key, now._steps)
        return summarised(environment.step(now, control, draw), key)

    return jax.jit(reset), jax.jit(step)


def _box(low: Any, high: Any) -> gymnasium.spaces.Box:
    low, high = (np.ravel(bound).astype(np.float32) for bound in (low, high))
    return gymnasium.spaces.Box(low, high)


def _observation_space(environment: Environment) -> gymnasium.spaces.Box:
    problem, largest = environment.problem, np.finfo(np.float32).max
    low, high = (
        np.broadcast_to(np.clip(bound, -largest, largest), problem.state_shape)
        for bound in map(np.asarray, as_box(problem.state_limits()))
    )
    if environment.has_horizon:
        last = float(environment.dt) * environment.max_steps
        low, high = np.append(low, 0), np.append(high, last * (1 + 1e-6))
    return _box(low, high)


def _action_space(environment: Environment, bounds: Any, firm: int | None) -> gymnasium.spaces.Box:
    problem = environment.problem
    shape = problem.control_shape if firm is None else ()
    if bounds is None:
        ends = [problem.control_window(state) for state in as_box(problem.state_bounds)]
        ends = np.array([np.broadcast_arrays(*window) for window in ends])
        bounds = ends[:, 0].min(0), ends[:, 1].max(0)
        bounds = bounds if firm is None else [bound[firm] for bound in bounds]
    try:
        low, high = (np.broadcast_to(np.asarray(bound, float), shape) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.array(np.nan)
    if not np.all(np.isfinite(low) & np.isfinite(high) & (low <= high)):
        raise InputError(f"`action_bounds` must be finite (low, high) of the shape {shape}.")
    return _box(low, high)
