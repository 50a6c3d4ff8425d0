"""Plans that are fixed in advance, and what they earn once there is noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import annuity, safe_sqrt
from .._numerics._lyapunov import matmul, solve_lyapunov
from ..control._problem import AbstractPeriodicProblem
from ..control._solution import Control, Scalar, State
from ._closed_loop import ClosedLoop, Vector
from ._stationary_chain import cubic_shares, jump_rates

# About 80 time scales in all, by when a path has come to rest or repeats.
_STEPS = 2048
_STEPS_PER_TIME_SCALE = 25
_DEVIATION_NODES = 257


class AffinePlan(eqx.Module):
    """The controls along the path of an affine policy: [1, state] moves as exp(generator · t)."""

    generator: Float[Array, "n+1 n+1"]
    start: Float[Array, " n+1"]
    coefficients: Float[Array, "*control n+1"]

    @staticmethod
    def of(loop: ClosedLoop, start: Vector) -> "AffinePlan":
        rates = jax.jacfwd(loop.drift)(start)
        rows = jnp.column_stack([loop.drift(start) - matmul(rates, start), rates])
        coefficients = loop.policy.coefficients  # pyright: ignore[reportFunctionMemberAccess]
        return AffinePlan(jnp.pad(rows, ((1, 0), (0, 0))), jnp.append(1, start), coefficients)

    def __call__(self, state: State, time: Scalar) -> Control:
        if time.ndim:
            return jax.vmap(self, (None, 0))(state, time)
        if len(self.start) == 2:
            push, rate = self.generator[1]
            moved = (push + rate * self.start[1]) * annuity(-rate, time)
            return matmul(self.coefficients, self.start.at[1].add(moved))
        flow = jax.scipy.linalg.expm(self.generator * time, max_squarings=32)
        return matmul(self.coefficients, matmul(flow, self.start))


class TabulatedPlan(eqx.Module):
    """A control for each step. After the last, the final `tail` steps repeat for ever."""

    states: Float[Array, "steps n"]
    controls: Float[Array, "steps *control"]
    step: Scalar
    tail: Int[Array, ""]

    @staticmethod
    def of(loop: ClosedLoop, start: Vector) -> "TabulatedPlan":
        periodic = isinstance(loop.problem, AbstractPeriodicProblem)
        step = jnp.ones_like(start[0]) if periodic else _time_step(loop, start)

        def advance(carry: tuple[Vector, Control], _: None) -> tuple[tuple, tuple]:
            state, previous = carry
            # The midpoint rule, for one look at the policy.
            middle = state if periodic else state + step / 2 * loop.drift(state, previous)
            control = loop.control(middle)
            return (state + step * loop.drift(middle, control), control), (middle, control)

        _, (states, controls) = jax.lax.scan(advance, (start, loop.control(start)), length=_STEPS)
        # The stretch that best closes on itself, so that a high-low cycle carries on in step.
        lengths = jnp.arange(64, 257)
        gaps = jnp.abs(states[-1] - states[-1 - lengths]).sum(1)
        return TabulatedPlan(states, controls, step, lengths[jnp.argmin(gaps)])

    def __call__(self, state: State, time: Scalar) -> Control:
        count = jnp.floor(time / self.step + 1e-3).astype(int)
        repeated = _STEPS - self.tail + (count - _STEPS) % self.tail
        return self.controls[jnp.where(count < _STEPS, count, repeated)]

    def unsettled_share(self, discount_rate: Scalar) -> Scalar:
        """How far from closing its last stretch the path is, discounted, against its whole span."""
        gap = jnp.abs(self.states[-1] - self.states[-1 - self.tail]) * _STEPS / self.tail
        span = jnp.abs(self.states).max(0) + jnp.finfo(gap.dtype).tiny
        return jnp.exp(-discount_rate * self.step * _STEPS) * jnp.max(gap / span)


def _time_step(loop: ClosedLoop, start: Vector) -> Scalar:
    """A small share of the quickest time scale, with the control held or following the policy."""
    low, high = loop.region()
    centre, moves = (low + high) / 2, jnp.diag(high - low) / 4
    control = loop.control(start)

    def speed(move: Vector) -> Vector:
        ends = centre + jnp.stack([move, -move])
        held = jax.vmap(loop.drift, (0, None))(ends, control)
        followed = jax.vmap(loop.drift)(ends)
        change = jnp.maximum(jnp.abs(held[0] - held[1]), jnp.abs(followed[0] - followed[1]))
        return 2 * change / (high - low)

    rate = jax.vmap(speed)(moves).sum(0).max() + jnp.max(loop.problem.discount_rate)
    return jax.lax.stop_gradient(1 / (_STEPS_PER_TIME_SCALE * rate))


def affine_noise_worth(noisy: ClosedLoop, start: Vector) -> Scalar:
    """What noise adds to the value of the plan of an affine-quadratic problem.

    The mean path stays the same, so this is the reward's curvature times the discounted covariance.
    """
    problem, discount = noisy.problem, noisy.problem.discount_rate
    control, identity = noisy.control(start), jnp.eye(start.size, dtype=start.dtype)
    closed = jax.jacfwd(noisy.drift)(start)
    average = start + jnp.linalg.solve(discount * identity - closed, noisy.drift(start))
    held = jax.jacfwd(noisy.drift)(start, control) - discount / 2 * identity
    covariance = solve_lyapunov(held, noisy.covariance(average) / discount)
    curvature = jax.hessian(lambda state: problem.reward(noisy.shaped(state), control))(start)
    return jnp.sum(curvature * covariance) / 2


def tabulated_noise_worth(noisy: ClosedLoop, plan: TabulatedPlan) -> Scalar:
    """What noise adds to the value of a plan, for one state variable.

    The law of the distance from the planned path moves by the Fokker–Planck equation, on a grid
    as wide as that distance, so the error shrinks with the noise.
    """
    problem, step = noisy.problem, plan.step
    periodic = isinstance(problem, AbstractPeriodicProblem)
    deviation = _widest_deviation(
        *jax.lax.stop_gradient((plan, _linearised(noisy, plan))), periodic
    )
    stretch = jnp.sinh(jnp.linspace(-4.5, 4.5, _DEVIATION_NODES, dtype=step.dtype))
    nodes = jnp.where(deviation > 0, deviation, 1) * stretch / 2
    floor, ceiling = noisy.limits()

    def advance(weights: Array, planned: tuple[Vector, Control]) -> tuple[Array, Scalar]:
        state, control = planned
        states = state + nodes[:, None]
        inside, own_drift = jnp.clip(states, floor, ceiling), noisy.drift(state, control)
        reward = lambda at: problem.reward(noisy.shaped(at), control)
        gains = jax.vmap(reward)(inside) - reward(state)
        if periodic:
            points, chances = jax.vmap(problem.next_states, (0, None))(inside[:, 0], control)
            targets, shares = cubic_shares(nodes, points - (state + own_drift), chances)
            moved = jnp.zeros_like(weights).at[targets].add(weights[:, None, None] * shares)
            return moved, jnp.sum(weights * gains)
        drift = jax.vmap(noisy.drift, (0, None))(states, control) - own_drift
        variance = jax.vmap(noisy.covariance, (0, None))(inside, control)
        down, up = (step * rate for rate in jump_rates(nodes, drift[:, 0], variance[:, 0, 0]))
        diagonals = -jnp.roll(up, 1), 1 + down + up, -jnp.roll(down, -1)
        moved = jax.lax.linalg.tridiagonal_solve(*diagonals, weights[:, None])[:, 0]
        return moved, jnp.sum((weights + moved) / 2 * gains)

    first = jnp.zeros_like(nodes).at[_DEVIATION_NODES // 2].set(1)
    _, flows = jax.lax.scan(jax.checkpoint(advance), first, (plan.states, plan.controls))  # pyright: ignore
    rate, counts = problem.discount_rate, jnp.arange(_STEPS)
    repeats = jnp.where(counts >= _STEPS - plan.tail, -1 / jnp.expm1(-rate * step * plan.tail), 1)
    length = 1 if periodic else annuity(rate, step)
    worth = length * jnp.sum(jnp.exp(-rate * step * counts) * repeats * flows)
    return jnp.where(deviation > 0, worth, 0)


def _linearised(noisy: ClosedLoop, plan: TabulatedPlan) -> tuple[Array, Array]:
    """Along the plan: the drift's slope with the control held, and the noise's variance."""
    slopes = jax.vmap(jax.jacfwd(noisy.drift))(plan.states, plan.controls)
    return slopes[:, 0, 0], jax.vmap(noisy.covariance)(plan.states, plan.controls)[:, 0, 0]


def _widest_deviation(
    plan: TabulatedPlan, linearised: tuple[Array, Array], periodic: bool
) -> Scalar:
    def grow(variance: Scalar, now: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        slope, noise = now
        # The nonlinear terms that would stop any growth are unknown here, so none is allowed.
        kept = jnp.minimum((1 + slope) ** 2 if periodic else jnp.exp(2 * slope * plan.step), 1)
        variance = kept * variance + plan.step * noise
        return variance, variance

    return safe_sqrt(jax.lax.scan(grow, jnp.zeros_like(plan.step), linearised)[1].max())
