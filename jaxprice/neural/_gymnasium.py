"""The Gymnasium face of `Environment`. Only this module imports Gymnasium."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector.utils import batch_space
from jaxtyping import Array

from .._arrays import as_box, tree_where
from .._checks import require_count
from .._errors import InputError
from ..control._solution import as_pointwise
from ._environment import Environment, TimeStep

_FORKED = (
    "This process is a fork of one that uses JAX, and JAX would hang in it. Use "
    '`gymnasium_vector_environment`, or give `AsyncVectorEnv` the option `context="spawn"`.'
)


class AgentView:
    """The agent's view of an environment: its spaces, and `reset` and `step` on flat arrays.

    Passing arguments is most of the cost of a step, so there are few, and one array comes back: the
    reward, the two flags and then the observation.
    """

    latest: "AgentView | None" = None

    def __init__(
        self,
        environment: Environment,
        action_bounds: tuple[Any, Any] | None,
        firm: int | None,
        rivals: Callable[..., Any] | None,
    ) -> None:
        players = jax.eval_shape(lambda: environment.reset(jax.random.key(0)).reward).shape
        if players and not (firm in range(players[0]) and callable(rivals)):
            raise InputError(
                f"Gymnasium has one agent, and this game has {players[0]} firms. Give `firm`, the "
                "agent's index from 0, and `rivals`, such as `equilibrium(game).policy`."
            )
        if not players and (firm is not None or rivals is not None):
            raise InputError("`firm` and `rivals` are for games. Leave them out.")
        self.environment, self.firm, self.rivals = environment, firm, rivals
        discount = np.broadcast_to(environment.discount, players)
        self.discount = float(discount if firm is None else discount[firm])
        self.observation_space = _observation_space(environment)
        self.action_space = _action_space(environment, action_bounds, firm)
        self.size = 1 if players else int(np.prod(environment.problem.control_shape))
        self.process, AgentView.latest = os.getpid(), self

    @staticmethod
    def inherited() -> "AgentView | None":
        """The latest view of the process that this one is a fork of, if it is one."""
        return (
            AgentView.latest
            if AgentView.latest and AgentView.latest.process != os.getpid()
            else None
        )

    def __getstate__(self) -> dict[str, Any]:
        # Compiled functions cannot be pickled. They are made again on first use.
        return {name: value for name, value in vars(self).items() if name not in ("one", "many")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, process=os.getpid())

    @cached_property
    def one(self) -> tuple[Callable, Callable]:
        return jax.jit(self._reset), jax.jit(self._step)

    @cached_property
    def many(self) -> tuple[Callable, Callable]:
        return jax.jit(jax.vmap(self._reset)), jax.jit(jax.vmap(self._step_or_restart))

    def require_own_process(self) -> None:
        if self.process != os.getpid():
            raise InputError(_FORKED)

    def control(self, episode: Any, action: Any, *copies: int) -> np.ndarray:
        self.require_own_process()
        if episode is None:
            raise gymnasium.error.ResetNeeded("Call `reset` before `step`.")
        control = np.asarray(action, self.environment.dt.dtype)
        if control.size != np.prod(copies, dtype=int) * self.size or not np.isfinite(control).all():
            each = f" for each of {copies[0]} copies" if copies else ""
            raise InputError(f"An action is {self.size} finite number(s){each}, not {action!r}.")
        return control.reshape(*copies, self.size)

    def _summarised(self, now: TimeStep, key: Array) -> tuple[Any, Array]:
        reward = now.reward if self.firm is None else now.reward[self.firm]
        parts = [reward, now.terminated, now.truncated, now.state]
        parts += [now.time] if self.environment.has_horizon else []
        flat = [jnp.ravel(part).astype(now.time.dtype) for part in parts]
        return (jax.tree.leaves(now), jax.random.key_data(key)), jnp.concatenate(flat)

    def _reset(self, words: Array) -> tuple[Any, Array]:
        key, draw = jax.random.split(_key(words))
        return self._summarised(self.environment.reset(draw), key)

    def _step(self, episode: Any, control: Array) -> tuple[Any, Array]:
        now, key = TimeStep(*episode[0]), _key(episode[1])
        if self.rivals is not None:
            everyone = jnp.asarray(as_pointwise(self.rivals)(now.state, now.time), control.dtype)
            control = jnp.broadcast_to(everyone, now.reward.shape).at[self.firm].set(control[0])
        draw = jax.random.fold_in(key, now._steps)
        return self._summarised(self.environment.step(now, control, draw), key)

    def _step_or_restart(self, episode: Any, control: Array) -> tuple[Any, Array]:
        now = TimeStep(*episode[0])
        # No step of the episode that ended drew from its last count.
        fresh = jax.random.key_data(jax.random.fold_in(_key(episode[1]), now._steps))
        ended = now.terminated | now.truncated
        return tree_where(ended, self._reset(fresh), self._step(episode, control))


def _key(words: Array) -> Array:
    """A seed gives the same episode whatever JAX's default generator is."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


class ProblemEnv(gymnasium.Env):
    """See `gymnasium_environment`."""

    def __init__(self, view: AgentView) -> None:
        self.environment, self.discount, self._view = view.environment, view.discount, view
        self.observation_space, self.action_space = view.observation_space, view.action_space
        self._episode: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._view.require_own_process()
        words = self.np_random.integers(2**32, size=2, dtype="u4")
        self._episode, summary = self._view.one[0](words)
        return np.asarray(summary)[3:].astype(np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        control = self._view.control(self._episode, action)
        self._episode, summary = self._view.one[1](self._episode, control)
        summary = np.asarray(summary)
        reward, terminated, truncated = summary[:3].tolist()
        return summary[3:].astype(np.float32), reward, bool(terminated), bool(truncated), {}


class ProblemVectorEnv(gymnasium.vector.VectorEnv):
    """See `gymnasium_vector_environment`."""

    def __init__(self, view: AgentView, num_envs: int) -> None:
        require_count("num_envs", num_envs, 1)
        self.environment, self.discount, self._view = view.environment, view.discount, view
        self.num_envs = int(num_envs)
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space = view.observation_space
        self.single_action_space = view.action_space
        self.observation_space = batch_space(view.observation_space, self.num_envs)
        self.action_space = batch_space(view.action_space, self.num_envs)
        self._episodes: Any = None

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        self._view.require_own_process()
        if options and "reset_mask" in options:
            raise InputError("All copies are reset together. Leave out `reset_mask`.")
        if isinstance(seed, Sequence):
            seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        super().reset(seed=seed)
        words = self.np_random.integers(2**32, size=(self.num_envs, 2), dtype="u4")
        self._episodes, summary = self._view.many[0](words)
        return np.asarray(summary)[:, 3:].astype(np.float32), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        controls = self._view.control(self._episodes, actions, self.num_envs)
        self._episodes, summary = self._view.many[1](self._episodes, controls)
        summary = np.asarray(summary)
        reward, terminated, truncated = summary[:, :3].T
        observations = summary[:, 3:].astype(np.float32)
        return observations, reward.astype(float), terminated > 0, truncated > 0, {}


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
