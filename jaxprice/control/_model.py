"""The equations of a problem: all that a solver sees of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_box
from .._checks import Check, non_negative, ordered, positive
from .._errors import InputError
from .._numerics._dependence import entries_read
from .._numerics._points import normal_rule
from ._solution import Control, Horizon, Scalar, Solution, State

if TYPE_CHECKING:
    # Type checkers would take Equinox's abstract attributes for constructor arguments.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class SquareRootNoise(eqx.Module):
    """Declares that each coordinate has its own, independent noise of the form

        diffusion = volatility · sqrt(direction · (state − boundary))

    Each field has the state's shape, or is a scalar. `direction` is 1 where `boundary` is a
    floor and −1 where it is a ceiling.
    """

    volatility: Float[Array, "..."]
    boundary: Float[Array, "..."] | float = 0.0
    direction: Float[Array, "..."] | float = 1.0


class Jumps(eqx.Module):
    """The k kinds of event that can happen at one state, under one control.

    Attributes:
        rates: How often each happens, per unit of time. Shape `(k,)`.
        states: Where each leaves the state. Shape `(k, *state)`.
        rewards: What each pays. Shape `(k,)`, or one number for all.
    """

    rates: Float[Array, " k"] = eqx.field(converter=jnp.asarray)
    states: Float[Array, "k *state"] = eqx.field(converter=jnp.asarray)
    rewards: Float[Array, " k"] = eqx.field(converter=jnp.asarray, default=0.0)


_Method = TypeVar("_Method", bound=Callable[..., Any])


def _optional(method: _Method) -> _Method:
    method._is_placeholder = True  # pyright: ignore[reportFunctionMemberAccess]
    return method


def gives(problem: Any, name: str) -> bool:
    """Whether the problem has its own version of an optional method."""
    method = getattr(problem, name, None)
    return method is not None and not hasattr(
        getattr(method, "__func__", method), "_is_placeholder"
    )


class AbstractProblem(eqx.Module):
    """What continuous and periodic problems share.

    A subclass gives the three attributes, as fields or properties, and the abstract methods. The
    other methods are optional. A last argument named `time` on `reward`, `drift`, `diffusion`,
    `jumps`, `transition` or `stopping_reward` makes the problem change with time.

    Attributes:
        discount_rate: Per unit of time, or per period.
        state_bounds: `(low, high)`, finite: where the solution is wanted. They give the state its
            shape, `()` or `(n,)`.
        control_bounds: `(low, high)`, possibly infinite. They give the control its shape.
        integer_axes: The coordinates that take whole values. A scalar state is axis 0.
    """

    discount_rate: AbstractVar[Any]
    state_bounds: AbstractVar[tuple[Any, Any]]
    control_bounds: AbstractVar[tuple[Any, Any]]
    integer_axes: ClassVar[tuple[int, ...]] = ()
    # True where no control can take the state beyond its limits, so that nothing need watch them.
    _stays_within_limits: ClassVar[bool] = False

    @abc.abstractmethod
    def reward(self, state: State, control: Control) -> Scalar:
        """The reward per unit of time, or per period."""

    def terminal_reward(self, state: State) -> Scalar:
        """The reward at a finite horizon."""
        return jnp.zeros((), jnp.result_type(state))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return as_box(self.state_bounds)[0].shape

    @property
    def control_shape(self) -> tuple[int, ...]:
        return as_box(self.control_bounds)[0].shape

    @_optional
    def state_limits(self) -> tuple[Any, Any]:
        """`(low, high)`, possibly infinite: where the state can exist at all.

        The control must not push the state beyond them. What it has no hold on is stopped there:
        noise is reflected, and any other motion is cut off.
        """
        return -np.inf, np.inf

    @_optional
    def feasible_controls(self, state: State) -> tuple[Any, Any]:
        """`(low, high)`: the controls allowed at this state, within `control_bounds`."""
        return self.control_bounds

    @_optional
    def stopping_reward(self, state: State) -> Scalar:
        """What the controller gets for stopping at this state. By default it cannot stop."""
        return jnp.full((), -jnp.inf, jnp.result_type(state))

    def control_window(self, state: State) -> tuple[Control, Control]:
        """Finite `(low, high)` that hold the best control at `state`: where a search looks.

        These are the bounds on the control where those are finite.
        """
        low, high = allowed_controls(self, state)
        reach = 10 * jnp.max(jnp.abs(jnp.stack(as_box(self.state_bounds))))
        return (
            jnp.where(jnp.isfinite(low), low, jnp.minimum(high, 0) - reach),
            jnp.where(jnp.isfinite(high), high, jnp.maximum(low, 0) + reach),
        )

    def control_kinks(self, state: State) -> tuple[Control, ...]:
        """The controls at which the reward or the dynamics have a kink."""
        return ()

    def checks(self, horizon: Horizon) -> list[Check]:
        """The conditions on the parameters, in the order in which to report them."""
        if horizon is None:
            remedy = "A reward summed for ever needs discounting: raise it or set a horizon."
            discounting = [positive("discount_rate", self.discount_rate, remedy)]
        else:
            discounting = [
                non_negative("discount_rate", self.discount_rate),
                positive("horizon", horizon),
            ]
        return [*discounting, *_nan_checks(self), *self.parameter_checks(), *shock_checks(self)]

    def parameter_checks(self) -> list[Check]:
        """The conditions on the parameters that do not depend on the horizon."""
        low, high = as_box(self.state_bounds)
        return [
            Check(
                ~(jnp.isfinite(low) & jnp.isfinite(high) & (low < high)),
                "`state_bounds` must be finite, with low < high: they say where to solve.",
            ),
            ordered("control_bounds", self.control_bounds),
        ]

    def closed_form(self, horizon: Horizon) -> Solution:
        """The exact solution, for `ClosedForm`."""
        raise InputError(
            f"{type(self).__name__} has no closed form. Call `solve` with no solver, or with a "
            "numerical one."
        )


class AbstractContinuousModel(AbstractProblem):
    """The equations of an `AbstractControlProblem`."""

    @abc.abstractmethod
    def drift(self, state: State, control: Control) -> State:
        """The state's expected change per unit of time."""

    @abc.abstractmethod
    def diffusion(self, state: State, control: Control) -> Float[Array, "..."]:
        """The noise's loading: shape `()`, or `(n, independent noises)`."""

    @_optional
    def jumps(self, state: State, control: Control) -> Jumps | None:
        """The events that move the state at once, such as a sale or a change of regime."""
        return None

    def square_root_noise(self) -> SquareRootNoise | None:
        """The noise's structure, if it is of the kind that the square-root schemes need."""
        return None

    @property
    def is_piecewise_quadratic(self) -> bool:
        """Whether a scalar control's best value can be read off parabolas, in place of a search.

        That needs a reward that is quadratic in the control between `control_kinks`, a drift that
        is affine in it, and noise that ignores it.
        """
        return False


class AbstractPeriodicModel(AbstractProblem):
    """The equations of an `AbstractPeriodicProblem`."""

    @abc.abstractmethod
    def transition(self, state: State, control: Control, noise: Float[Array, "..."]) -> State:
        """The next state, given standard normal `noise` of the state's shape."""

    @_optional
    def shocks(self) -> tuple[Float[Array, "k ..."], Float[Array, " k"]] | None:
        """`(points, probabilities)`: a discrete law for the `noise` of `transition`."""
        return None

    @_optional
    def next_states(
        self, state: State, control: Control
    ) -> tuple[Float[Array, "points *state"], Float[Array, " points"]]:
        """Points and probabilities that stand for the law of the next state."""
        noise, weights = noise_rule(self, state, control)
        return jax.vmap(lambda shock: self.transition(state, control, shock))(noise), weights

    def within_period(self) -> AbstractContinuousModel | None:
        """The continuous dynamics that the state follows for one unit of time, control held.

        A problem that gives them is simulated by their exact law rather than by `transition`.
        """
        return None


def watches_limits(problem: Any) -> bool:
    """Whether the problem has limits that a policy could break."""
    if problem._stays_within_limits or not gives(problem, "state_limits"):
        return False
    return getattr(problem, "square_root_noise", lambda: None)() is None


def allowed_controls(problem: Any, state: State) -> tuple[Control, Control]:
    low, high = as_box(problem.control_bounds)
    if not gives(problem, "feasible_controls"):
        return low, high
    least, most = as_box(problem.feasible_controls(state))
    # Not `clip`, which would halve the derivative where the two bounds meet.
    low, high = jnp.where(least > low, least, low), jnp.where(most < high, most, high)
    return low, jnp.where(high < low, low, high)


def possible_jumps(problem: Any, state: State, control: Control) -> Jumps:
    """The jumps, kept within the limits. One that would break them on an integer axis is off."""
    jumps, (low, high) = problem.jumps(state, control), as_box(problem.state_limits())
    rates, states = jumps.rates.astype(state.dtype), jumps.states.astype(state.dtype)
    inside = jnp.where(states < low, low, jnp.where(states > high, high, states)).astype(
        state.dtype
    )
    broken = (inside != states).reshape(len(rates), -1)[:, np.array(problem.integer_axes, int)]
    rewards = jnp.broadcast_to(jumps.rewards, rates.shape).astype(state.dtype)
    return Jumps(jnp.where(broken.any(1), 0, rates), inside, rewards)


def loading_matrix(problem: Any, state: State, control: Control) -> Float[Array, "n noises"]:
    """The diffusion as a matrix. One number gives each coordinate a noise of its own."""
    loading, size = jnp.asarray(problem.diffusion(state, control)), jnp.size(state)
    if loading.ndim == 0 and size > 1:
        return loading * jnp.eye(size, dtype=loading.dtype)
    return loading.reshape(size, -1)


def noise_rule(
    problem: Any, state: State, control: Control, counts: tuple[int, ...] = (10, 6, 4)
) -> tuple[Float[Array, "points ..."], Float[Array, " points"]]:
    """The problem's shocks, or a product rule over the normals that `transition` reads.

    `counts` are the points for each normal, if it reads one, two, and three or more.
    """
    dtype = jnp.result_type(state, float)
    if gives(problem, "shocks"):
        points, probabilities = map(jnp.asarray, problem.shocks())
        return points, probabilities.astype(dtype)
    zero = jnp.zeros(jnp.shape(state), dtype)
    read = entries_read(lambda noise: problem.transition(state, control, noise), zero)
    points, weights = normal_rule(counts[min(len(read), 3) - 1], len(read))
    noise = np.zeros((len(weights), zero.size))
    noise[:, read] = points
    return jnp.asarray(noise.reshape(-1, *zero.shape), dtype), jnp.asarray(weights, dtype)


def shock_checks(problem: Any) -> list[Check]:
    if not gives(problem, "shocks"):
        return []
    chances = jnp.asarray(problem.shocks()[1])
    wrong = ~(jnp.abs(chances.sum() - 1) < 1e-5) | (chances < 0)
    return [Check(wrong, "The probabilities of `shocks` must be 0 or above, and sum to 1.")]


def _nan_checks(module: eqx.Module) -> list[Check]:
    checks = []
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        value = getattr(module, field.name)
        for leaf in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, eqx.Module)):
            if isinstance(leaf, eqx.Module):
                checks += _nan_checks(leaf)
            elif eqx.is_inexact_array(leaf):
                checks.append(Check(jnp.isnan(leaf), f"`{field.name}` is NaN. Give it a value."))
    return checks
