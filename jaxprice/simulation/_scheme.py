import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ..control._features import FEATURES
from ..control._model import gives
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Scalar, State
from ..control._time import at_time
from ._dynamics import Dynamics, Held, apply_loading
from ._noise import Noise


class Move(NamedTuple):
    """One step of one path, and what the control variate must know of it.

    Attributes:
        state: Where the path lands. It may lie outside the state's limits.
        surprise: A random array with mean 0, whose entries are uncorrelated.
        variance: The variance of each entry of `surprise`.
        landing: Maps a surprise to the next state, exactly or nearly.
    """

    state: State
    surprise: Float[Array, "..."]
    variance: Float[Array, "..."]
    landing: Callable[[Float[Array, "..."]], State]


class AbstractScheme(eqx.Module):
    """A way to move a state through one step of time. Subclass it and write `step`.

    Attributes:
        honours: As for `AbstractSolver`. `dynamics` sees to time and to the feasible controls.
    """

    honours: ClassVar[tuple[str, ...]] = ("time", "feasible_controls")
    # Whether control and reward rate are held over a step. If not, the rate is integrated to
    # fourth order.
    holds_reward: ClassVar[bool] = False
    needs_square_root_noise: ClassVar[bool] = False

    @abc.abstractmethod
    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise,
    ) -> Move:
        """Move one path through one step.

        Args:
            dynamics: The problem under the policy. `observe(state)` is the nearest state within
                the limits; `control`, `drift` and `loading` each take a state and a time.
            normal: The standard normal that drives the step, one for each independent noise.
            noise: `noise.normals(shape, dtype, stream)` gives two more, for streams from 2 to 199.
        """


class Euler(AbstractScheme):
    """The Euler–Maruyama scheme with full truncation: the fastest, and it fits every problem.

        x′ = x + drift(x⁺) dt + diffusion(x⁺) sqrt(dt) · normal

    x⁺ is x brought within the problem's `state_limits`, and is the state that the policy, the
    reward and the results see. The control and the reward rate are held over each step. Means
    have a bias in proportion to `dt`.
    """

    honours: ClassVar[tuple[str, ...]] = FEATURES
    holds_reward: ClassVar[bool] = True

    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise | None = None,
    ) -> Move:
        seen = dynamics.observe(state)
        mean = state + dynamics.drift(seen, time) * dt
        loading = dynamics.loading(dynamics.steadied(seen, time, dt), time) * jnp.sqrt(dt)
        landing = lambda shock: mean + apply_loading(loading, shock, state)
        return Move(landing(normal), normal, jnp.ones_like(normal), landing)


class OwnTransition(AbstractScheme):
    """One period of a periodic problem's `transition`."""

    honours: ClassVar[tuple[str, ...]] = FEATURES
    holds_reward: ClassVar[bool] = True

    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise | None = None,
    ) -> Move:
        problem = dynamics.problem
        assert isinstance(problem, AbstractPeriodicProblem)
        seen = dynamics.observe(state)
        control, transition = dynamics.control(seen, time), at_time(problem.transition, time)
        landing = lambda shock: jnp.asarray(transition(seen, control, shock), state.dtype)
        shock = drawn_shock(problem, normal)[0] if gives(problem, "shocks") else normal
        return Move(landing(shock), normal, jnp.ones_like(normal), landing)


def drawn_shock(problem: Any, normal: Scalar) -> tuple[Array, Scalar]:
    """The one of the problem's `shocks` at the same quantile as `normal`, and its probability."""
    points, chances = map(jnp.asarray, problem.shocks())
    index = jnp.sum(ndtr(normal) > jnp.cumsum(chances)[:-1])
    return points[index], chances[index].astype(normal.dtype)


class WithinPeriod(AbstractScheme):
    """One period of a periodic problem's continuous dynamics, with the control held."""

    scheme: AbstractScheme
    honours: ClassVar[tuple[str, ...]] = FEATURES
    holds_reward: ClassVar[bool] = True

    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise,
    ) -> Move:
        problem = dynamics.problem
        assert isinstance(problem, AbstractPeriodicProblem)
        within = problem.within_period()
        assert within is not None
        held = Held(dynamics.control(dynamics.observe(state), time))
        return self.scheme.step(
            Dynamics(within, held, steadies=False), state, time, dt, normal, noise
        )
