"""What finite differences and collocation share: the discrete equation, and Newton's method.

    rate · V − max H(V) = source

Values are held as a `level` and the small differences from it, since with a low discount rate the
level is large and would take all of float32's digits.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics._fusion import computed_once
from ..._numerics._implicit import implicit, without_gradient
from ..._numerics._maximise_vector import FULL_PATIENCE
from .._accuracy import usual_size
from .._model import gives, possible_jumps
from .._search import Hint
from .._solution import Scalar, State
from ._hamiltonian import AbstractSite, Chooser, Local
from ._interpolation import Mesh
from ._interpolation import Nodal as Nodal

Controls = Float[Array, "nodes *control"]

# How much dearer it is to leave the grid than any plausible slope of the value.
WALL = 1e3
# Stencils in a search from nearby controls, beyond the wanted region. Out there upwinding puts
# kinks in the Hamiltonian, and all nodes wait for the slowest.
_FAR_PATIENCE = 8


class Rows(NamedTuple):
    """The equations' Jacobian under given controls.

    Attributes:
        coefficients: What multiplies each of the scheme's derivatives.
        landings: The nodes that each node's jumps land on, and the rate of landing on each.
        stopped: Where stopping is best. Those rows have no other entries.
        sizes: The size of the value at each node, in which to measure an iterative solve's error.
    """

    coefficients: list[Nodal]
    landings: tuple[Int[Array, "nodes k"], Float[Array, "nodes k"]] | None
    stopped: Bool[Array, " nodes"] | None
    sizes: Nodal


class _Table(eqx.Module):
    mesh: Mesh
    values: Nodal

    def __call__(self, state: State) -> Scalar:
        index, weight = self.mesh.corners(state)
        return jnp.sum(self.values[index] * weight)


class AbstractDiscretisation(eqx.Module):
    """The HJB equation on the nodes of a mesh."""

    chooser: eqx.AbstractVar[Chooser]
    mesh: eqx.AbstractVar[Mesh]
    sites: eqx.AbstractVar[AbstractSite]

    @abc.abstractmethod
    def derivatives(self, values: Nodal) -> list[Nodal]:
        """What the sites' coefficients multiply. Linear in `values`, and 0 for a constant."""

    @abc.abstractmethod
    def outward(self) -> list[Nodal]:
        """For each axis, 1 where the state may not rise, −1 where it may not fall, else 0."""

    @abc.abstractmethod
    def solve_linear(self, rows: Rows, rate: Scalar, target: Nodal, rough: bool = False) -> Nodal:
        """Solve rate · V − flow(V) = target. A `rough` answer has no derivative, and few digits."""

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """The number of derivatives."""

    @property
    def may_cycle(self) -> Array | bool:
        """Whether policy iteration may cycle or diverge, as it cannot if all is monotone."""
        return False

    def blended(self, values: Nodal, sharpness: Scalar) -> "AbstractDiscretisation":
        """The scheme, fitted to where `values` are smooth, if it makes use of that."""
        return self

    def monotone(self) -> "AbstractDiscretisation":
        """The scheme with no part that `blended` fits, where that simplifies its equations."""
        return self

    def choosing(self, chooser: Chooser) -> "AbstractDiscretisation":
        return eqx.tree_at(lambda scheme: scheme.chooser, self, chooser)

    def knowing(self, values: Nodal) -> "AbstractDiscretisation":
        chooser = self.chooser.knowing(_Table(self.mesh, values))
        return self if chooser is self.chooser else self.choosing(chooser)

    def landings(self, controls: Controls) -> tuple[Array, Array] | None:
        def from_node(state: State, control: Array) -> tuple[Array, Array]:
            jumps = possible_jumps(self.chooser.problem, state, control)
            index, weight = jax.vmap(self.mesh.corners)(jumps.states)
            return index.ravel(), (jumps.rates[:, None] * weight).ravel()

        if not gives(self.chooser.problem, "jumps"):
            return None
        index, rates = jax.vmap(from_node)(self.sites.state, controls)
        # A spare node reads a jump's gain off real nodes, so its own value has no part in it.
        return index, jnp.where(self.mesh.spare()[:, None], 0, rates)

    def flow(self, rows: Rows, values: Nodal) -> Nodal:
        """The rows' expected change in `values` per unit of time."""
        flow: Any = sum(
            a * b for a, b in zip(rows.coefficients, self.derivatives(values), strict=True)
        )
        if rows.landings is not None:
            flow += jnp.sum(rows.landings[1] * (values[rows.landings[0]] - values[:, None]), 1)
        return flow

    def locals(self, values: Nodal, level: Scalar) -> Local:
        derivatives = self.derivatives(values)
        wanted = self.mesh.layout.region.wanted
        table, walls = jax.lax.stop_gradient(values).reshape(self.mesh.shape), []
        noise_walls, closed = [], self.mesh.layout.closed
        size = jnp.abs(level) + jnp.abs(table)
        for axis, (states, side) in enumerate(
            zip(self.mesh.axis_states(), self.outward(), strict=True)
        ):
            ends = [jax.lax.slice_in_dim(table, k, k + 2 or None, axis=axis) for k in (0, -2)]
            low, high = (jnp.abs(jnp.diff(end, axis=axis)) for end in ends)
            slope = jnp.where(
                side.reshape(table.shape) < 0,
                low / (states[1] - states[0]),
                high / (states[-1] - states[-2]),
            )
            steep = slope + size / (wanted[1, axis] - wanted[0, axis])
            walls.append(jax.lax.stop_gradient(WALL * side * steep.ravel()))
            gaps = (
                closed[0, axis] / (states[1] - states[0]),
                closed[1, axis] / (states[-1] - states[-2]),
            )
            noise_walls.append(
                jax.lax.stop_gradient(jnp.abs(walls[-1]) * jnp.where(side < 0, *gaps))
            )
        return Local(
            self.sites, derivatives, walls, noise_walls if self.chooser.moves_noise else []
        )

    def rows(self, local: Local, controls: Controls, needed: Nodal) -> tuple[Nodal, list[Nodal]]:
        """Each node's reward and coefficients, given its best control and the H that it needs."""
        return jax.vmap(lambda site, u: site.row(self.chooser.problem, u))(local.site, controls)

    def typical(self, values: Nodal, level: Scalar) -> Scalar:
        """The size of the value where it is wanted."""
        wanted = self.mesh.wanted()
        size = geometric_mean(jnp.abs(level + values), wanted)
        return jnp.maximum(size, jnp.finfo(values.dtype).tiny ** 0.5)


class Equation(eqx.Module):
    """rate · V − max H(V) = source, for V = level + values. `source` allows for the level."""

    scheme: AbstractDiscretisation
    rate: Scalar
    source: Nodal | Scalar
    level: Scalar

    def linearised(
        self, local: Local, values: Nodal, controls: Controls, stopped: Array | None = None
    ) -> tuple[Nodal, Rows]:
        """The equation's error at each node, and its Jacobian. `stopped` is found if not given."""
        scheme, needed = self.scheme.knowing(values), self.rate * values - self.source
        reward, coefficients = scheme.rows(local, controls, needed)
        error = (
            needed
            - reward
            - sum(a * b for a, b in zip(coefficients, local.derivatives, strict=True))
        )
        landings, problem = self.scheme.landings(controls), scheme.chooser.problem
        sizes = jnp.abs(values) + usual_size(self.level + values, scheme.mesh.wanted())
        if gives(problem, "stopping_reward"):
            taken = jax.vmap(problem.stopping_reward)(scheme.sites.state).astype(values.dtype)
            gap = self.rate * (values + (self.level - taken))
            # Where waiting costs nothing but rounding, the controller waits.
            rounding = jnp.finfo(gap.dtype).eps ** 0.83 * self.rate * sizes
            stopped = stops = jnp.asarray(gap + rounding < error if stopped is None else stopped)
            error = jnp.where(stops, gap, error)
            coefficients = [jnp.where(stops, 0, coefficient) for coefficient in coefficients]
            landings = landings and (landings[0], jnp.where(stops[:, None], 0, landings[1]))
        return error, Rows(coefficients, landings, stopped, jax.lax.stop_gradient(sizes))


class Solved(eqx.Module):
    """`doubt` is the last step's size at each node, as a share of the value."""

    values: Nodal
    controls: Controls
    rows: Rows
    doubt: Nodal
    steps: Int[Array, ""]


def unsolved(scheme: AbstractDiscretisation, guess: Nodal) -> Solved:
    problem, zeros = scheme.chooser.problem, jnp.zeros_like(guess)
    controls = jnp.zeros(guess.shape + problem.control_shape, guess.dtype)
    landings = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: scheme.landings(controls)))
    stopped = zeros > 0 if gives(problem, "stopping_reward") else None
    rows = Rows([zeros] * scheme.terms, landings, stopped, zeros + 1)
    return Solved(guess, controls, rows, zeros + 1, jnp.array(0))


def iterate_policies(
    equation: Equation,
    guess: Nodal,
    max_steps: int | Array,
    accuracy: float | Scalar,
    nearby: Controls | None = None,
) -> Solved:
    """Policy iteration, which is Newton's method here. No derivative.

    It stops after a step smaller than `accuracy`, or when only rounding keeps it moving.
    `nearby` are the best controls of a nearly equal equation.
    """
    equation, guess, nearby = without_gradient((equation, guess, nearby))
    scheme, eps = equation.scheme, float(jnp.finfo(guess.dtype).eps)
    accuracy = jnp.maximum(accuracy, 30 * eps).astype(guess.dtype)
    wanted = scheme.mesh.wanted()
    patience = jnp.where(wanted, FULL_PATIENCE, _FAR_PATIENCE)

    def step(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        last, previous, _ = carry
        local = scheme.locals(last.values, equation.level)
        chooser = scheme.knowing(last.values).chooser
        slack = accuracy / 100 * equation.rate * jnp.abs(equation.level + last.values)
        hints = None if nearby is None else Hint(last.controls, slack, patience)
        controls = computed_once(jax.vmap(chooser.best)(local, hints))
        error, rows = equation.linearised(local, last.values, controls)
        change = scheme.solve_linear(rows, equation.rate, error, rough=True)
        values = last.values - change
        sizes = jnp.abs(values) + jnp.abs(equation.level)
        floor = geometric_mean(sizes, wanted) * 1e-3 + jnp.finfo(values.dtype).tiny
        doubt = jnp.abs(change) / (sizes + floor)
        largest = doubt.max()
        cycling = scheme.may_cycle & ((largest < 1e-4) & (last.steps > 6) | (largest > 1e3))
        stalled = ((largest < 3 * eps**0.5) | cycling) & (largest >= previous)
        going = (largest > accuracy) & ~stalled & (last.steps + 1 < max_steps)
        return Solved(values, controls, rows, doubt, last.steps + 1), largest, going

    start = unsolved(scheme, guess)
    if nearby is not None:
        start = eqx.tree_at(lambda solved: solved.controls, start, nearby)
    carry = (start, jnp.array(jnp.inf, guess.dtype), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2], step, carry)[0]


def differentiable(equation: Equation, solved: Solved) -> Nodal:
    """The solved values, with derivatives from the discrete equation."""
    return implicit(
        solved.values, (equation, solved.controls, solved.rows.stopped), _error, _solve_jacobian
    )


def geometric_mean(sizes: Array, counted: Array) -> Scalar:
    counted &= sizes > 0
    logarithms = jnp.log(jnp.where(counted, sizes, 1))
    return jnp.where(counted.any(), jnp.exp(logarithms.sum() / jnp.maximum(counted.sum(), 1)), 0)


def _linearised(values: Nodal, args: Any) -> tuple[Nodal, Rows]:
    equation, found, stopped = args
    local = equation.scheme.locals(values, equation.level)
    # The envelope theorem does not excuse a control that is held by a moving bound or kink.
    controls = jax.vmap(equation.scheme.knowing(values).chooser.attach)(local, found)
    return equation.linearised(local, values, controls, stopped)


def _error(values: Nodal, args: Any) -> Nodal:
    return _linearised(values, args)[0]


def _solve_jacobian(values: Nodal, args: Any, target: Nodal) -> Nodal:
    scheme, rate, rows = args[0].scheme, args[0].rate, _linearised(values, args)[1]
    change = scheme.solve_linear(rows, rate, target)
    if values.dtype == jnp.float64:
        return change
    # In float32 the matrix's diagonal keeps few of the discount rate's digits.
    return change + scheme.solve_linear(
        rows, rate, target - rate * change + scheme.flow(rows, change)
    )
