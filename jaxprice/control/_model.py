"""The equations of a problem: all that a solver sees of it."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_box
from .._checks import Check, non_negative, ordered, positive
from .._errors import InputError
from .._numerics._points import normal_quadrature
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


class AbstractProblem(eqx.Module):
    """What continuous and periodic problems share.

    A subclass gives the three attributes, as fields or properties, and the abstract methods. The
    other methods are optional.

    Attributes:
        discount_rate: Per unit of time, or per period.
        state_bounds: `(low, high)`, finite: where the solution is wanted. They give the state its
            shape, `()` or `(n,)`.
        control_bounds: `(low, high)`, possibly infinite. They give the control its shape.
    """

    discount_rate: AbstractVar[Any]
    state_bounds: AbstractVar[tuple[Any, Any]]
    control_bounds: AbstractVar[tuple[Any, Any]]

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

    def state_limits(self) -> tuple[Any, Any]:
        """`(low, high)`, possibly infinite: where the state can exist at all."""
        return -np.inf, np.inf

    def control_window(self, state: State) -> tuple[Control, Control]:
        """Finite `(low, high)` that hold the best control at `state`: where a search looks.

        These are the control bounds where those are finite.
        """
        low, high = as_box(self.control_bounds)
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
        return [*discounting, *_nan_checks(self), *self.parameter_checks()]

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

    def next_states(
        self, state: Scalar, control: Scalar
    ) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        """Points and probabilities that stand for the law of a scalar next state."""
        noise, weights = normal_quadrature(jnp.result_type(state))
        return jax.vmap(lambda shock: self.transition(state, control, shock))(noise), weights

    def within_period(self) -> AbstractContinuousModel | None:
        """The continuous dynamics that the state follows for one unit of time, control held.

        A problem that gives them is simulated by their exact law rather than by `transition`.
        """
        return None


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
