"""Any problem as an episode to be played one step at a time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer, PRNGKeyArray

from .._arrays import as_arrays, as_box, as_float, is_traced
from .._checks import enforce, require_count
from .._errors import InputError
from ..control._features import require_honoured, require_shapes
from ..control._problem import AbstractProblem
from ..control._solution import Scalar, State
from ..simulation._plan import count_steps, start_checks
from ..simulation._step import noise_shape, step, with_jumps
from ._population import spread_over
from ._training import require_positive


class TimeStep(eqx.Module):
    """Where an episode stands, and what its last step paid.

    Attributes:
        state: The problem's state: what a policy sees.
        time: The time since `reset`.
        reward: Earned over the last step, and discounted to that step's start. In a game it has
            one entry per firm.
        terminated: Whether the `horizon` is reached. The reward then includes the terminal reward.
        truncated: Whether an endless problem has reached `max_steps`.
    """

    state: State
    time: Scalar
    reward: Float[Array, " *players"]
    terminated: Bool[Array, ""]
    truncated: Bool[Array, ""]
    _steps: Integer[Array, ""]
    # The state before it is brought within its limits. Forgetting the overshoot would bias paths.
    _carry: State


class Environment(eqx.Module):
    """A problem as pure `reset` and `step` functions, which compose with `jit`, `vmap` and `grad`.

    A step is one of `Euler`, or one period of a periodic problem. The sum of `discount`ᵏ times the
    k-th reward is the discounted reward that `simulate` gives. An episode that has ended is not
    reset for you. Jumps, and what they pay, have no gradient.

    Args:
        problem: A market, a game, or your own problem.
        dt: The length of a step, shortened if need be to divide `horizon`. Periodic problems take
            none.
        horizon: When the problem ends. `None` means never.
        max_steps: The step at which an episode of an endless problem is truncated.
        start: The first state. By default it is uniform over the problem's `state_bounds`.
    """

    problem: AbstractProblem
    dt: Scalar
    start: State | None
    max_steps: int = eqx.field(static=True)
    has_horizon: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: AbstractProblem,
        *,
        dt: float | None = None,
        horizon: float | None = None,
        max_steps: int = 200,
        start: ArrayLike | None = None,
    ) -> None:
        if not isinstance(problem, AbstractProblem):
            raise InputError(f"An environment needs a market or a problem, not {problem!r}.")
        problem, length = as_arrays(problem), 1.0 if dt is None else dt
        honoured = ("time", "jumps", "feasible_controls", "shocks", "integer_axes")
        require_honoured(problem, honoured, "Environment", "Use `simulate`.")
        require_shapes(problem)
        require_positive("dt", length)
        require_count("max_steps", max_steps, 1)
        if horizon is None:
            count_steps(problem, 1, 1.0 if is_traced(dt) else dt)
        else:
            max_steps, horizon = count_steps(problem, horizon, dt)
            length = horizon / max_steps
        first = None if start is None else as_float(start)
        if first is not None and first.shape not in ((), problem.state_shape):
            raise InputError(f"`start` needs the shape {problem.state_shape}: {first.shape}.")
        self.problem, self.start = enforce(problem, start_checks(problem, first)), first
        self.dt = as_float(length).astype(as_box(problem.state_bounds)[0].dtype)
        self.max_steps, self.has_horizon = int(max_steps), horizon is not None

    @property
    def discount(self) -> Float[Array, " *players"]:
        """The discount factor for one step: a learner's `gamma`."""
        return jnp.exp(-self.problem.discount_rate * self.dt)

    def reset(self, key: PRNGKeyArray) -> TimeStep:
        """The start of an episode."""
        problem, dtype = self.problem, self.dt.dtype
        if self.start is None:
            state = spread_over(problem, jax.random.uniform(key, problem.state_shape, dtype))
        else:
            state = jnp.broadcast_to(self.start, problem.state_shape).astype(dtype)
        control, normal = jnp.zeros(problem.control_shape), jnp.zeros(noise_shape(problem))
        reward = jax.eval_shape(lambda: step(problem, state, control, normal, self.dt).reward)
        no, steps = jnp.array(False), jnp.zeros((), jnp.int32)
        return TimeStep(state, 0 * self.dt, jnp.zeros(reward.shape, dtype), no, no, steps, state)

    def step(self, previous: TimeStep, action: ArrayLike, key: PRNGKeyArray) -> TimeStep:
        """Hold the control `action`, clipped to its bounds, for one step."""
        problem, dtype = self.problem, self.dt.dtype
        control = jnp.asarray(action, dtype)
        if control.size != np.prod(problem.control_shape):
            raise InputError(
                f"An action has shape {problem.control_shape}, not {control.shape}. To step many "
                "episodes at once, use `jax.vmap`."
            )
        control, time = control.reshape(problem.control_shape), previous.time
        normal = jax.random.normal(key, noise_shape(problem), dtype)
        outcome = step(problem, previous._carry, control, normal, self.dt, time)
        seed = jax.random.bits(jax.random.fold_in(key, 1), (2,), jnp.uint32)
        carry, state, reward = with_jumps(problem, outcome, control, seed, self.dt, time)
        steps = previous._steps + 1
        ended, no = steps >= self.max_steps, jnp.array(False)
        if self.has_horizon:
            last: Any = self.discount * problem.terminal_reward(state)
            reward += jnp.where(steps == self.max_steps, last, 0).astype(dtype)
        flags = (ended, no) if self.has_horizon else (no, ended)
        return TimeStep(state, steps * self.dt, reward, *flags, steps, carry)
