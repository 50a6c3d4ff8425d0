"""Steps taken by a diffrax solver. diffrax is imported only once `Diffrax` is used."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import InputError
from ..control._solution import Scalar, State
from ._dynamics import Dynamics
from ._noise import Noise
from ._scheme import AbstractScheme, Euler, Move

# A solver's stages assume smooth coefficients, so they must not reach a boundary.
_SAFE_DEVIATIONS = 4.0


class Diffrax(AbstractScheme):
    """Takes each step with one of diffrax's solvers for stochastic differential equations.

    Problems are in Itô form. A Stratonovich solver is given the drift that describes the same
    process, with L the diffusion under the policy:

        driftᵢ − ½ Σⱼₖ Lₖⱼ ∂Lᵢⱼ/∂xₖ

    The steps are fixed, have no cap, and use the same Brownian increments as `Euler` does. Lévy
    areas are supplied to the solvers that need them. Each step starts the solver afresh. Within
    four deviations of a step's noise from a limit of the state, `Euler` takes the step.

    Attributes:
        solver: An Itô or Stratonovich solver, such as `diffrax.Heun()` or `diffrax.SPaRK()`.
    """

    solver: Any

    def __check_init__(self) -> None:
        import diffrax

        kinds = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)
        if not isinstance(self._stepper, kinds):
            raise InputError(
                "`Diffrax` needs an instance of an Itô or Stratonovich solver, such as "
                f"`diffrax.Heun()` or `diffrax.ItoMilstein()`, not {self.solver!r}."
            )

    @property
    def _stepper(self) -> Any:
        import diffrax

        # A `HalfSolver` only adds an error estimate, which fixed steps have no use for.
        solver = self.solver.solver if isinstance(self.solver, diffrax.HalfSolver) else self.solver
        if isinstance(solver, diffrax.AbstractRungeKutta):
            # The default loop over a Runge–Kutta method's stages has no forward derivative.
            is_none = lambda leaf: leaf is None
            return eqx.tree_at(lambda method: method.scan_kind, solver, "bounded", is_leaf=is_none)
        return solver

    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise,
    ) -> Move:
        import diffrax

        from ._diffrax_terms import step_terms

        solver = self._stepper
        stratonovich = isinstance(solver, diffrax.AbstractStratonovichSolver)
        terms = step_terms(dynamics, stratonovich, time, dt, normal, noise)
        arguments = (terms, jnp.zeros_like(dt), dt, state, None)
        try:
            memory = solver.init(*arguments)
        except ValueError as error:
            raise InputError(
                f"diffrax's {type(solver).__name__} does not fit this problem: {error} Use a "
                "solver for general noise, such as `diffrax.Heun()` or `diffrax.SPaRK()`."
            ) from error
        following = solver.step(*arguments, memory, False)[0].astype(state.dtype)
        move, seen = Euler().step(dynamics, state, time, dt, normal), dynamics.observe(state)
        if (room := dynamics.room(seen)) is not None:
            near = room**2 <= _SAFE_DEVIATIONS**2 * dynamics.variances(seen, time) * dt
            following = jnp.where(near, move.state, following)
        return move._replace(state=following)
