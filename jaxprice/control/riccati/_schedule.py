"""The Riccati differential equations of a finite horizon, for one player or several."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics._lyapunov import matmul
from ..._numerics._polynomials import chebyshev_basis
from ..._results import RESULTS
from .._quadratic import AffinePolicy, QuadraticValue
from .._solution import Scalar, State
from ._coefficients import QuadraticModel, under_policy

# Ample for any problem that stays bounded. Only 32 checkpoints are stored.
_MAX_STEPS = 2**16


class Schedule(eqx.Module):
    """An affine policy or a quadratic value whose coefficients are Chebyshev series in

        ln(1 + rate · time left)

    which resolves the fast change near the horizon, however long that is.
    """

    series: AffinePolicy | QuadraticValue
    horizon: Scalar
    rate: Scalar

    def __call__(self, state: State, time: Scalar) -> Array:
        span = jnp.log1p(self.rate * self.horizon)
        place = 2 * jnp.log1p(self.rate * (self.horizon - time)) / span - 1

        def at_time(coefficients: Array) -> Array:
            basis = chebyshev_basis(place, len(coefficients))
            return jnp.tensordot(basis, coefficients, 1, precision="highest")

        return jax.tree.map(at_time, self.series)(state, time)


def integrate_backwards(
    model: QuadraticModel, horizon: Scalar, time_nodes: int
) -> tuple[Schedule, Schedule, Float[Array, "times m n+1"], RESULTS]:
    """The policy, the values, the gains at the time nodes, and how the integration went."""
    import diffrax

    terminal = model.terminal_values()
    dtype = terminal.dtype
    # Invalid parameters are reported by the problem's checks; the integrator must just end.
    horizon = jnp.where(jnp.isfinite(horizon) & (horizon > 0), horizon, 1).astype(dtype)
    rate, value_scale = jax.lax.stop_gradient(_scales(model, terminal, horizon))
    places = -np.cos(np.linspace(0, np.pi, time_nodes))
    span = jnp.log1p(rate * horizon)
    shares = jnp.expm1(span * (places.astype(dtype) + 1) / 2) / jnp.expm1(span)
    eps = float(jnp.finfo(dtype).eps)
    run = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, values, args: args[1] * args[0].surplus(values)),
        diffrax.Tsit5(),
        t0=jnp.zeros((), dtype),
        t1=jnp.ones((), dtype),
        dt0=jax.lax.stop_gradient(0.01 / (rate * horizon)),
        y0=terminal,
        args=(model, horizon),
        saveat=diffrax.SaveAt(ts=jnp.clip(shares, 0, 1)),
        stepsize_controller=diffrax.PIDController(
            rtol=eps**0.8, atol=eps**0.8 * value_scale, dtmin=8 * eps, force_dtmin=False
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    values: Array = run.ys  # pyright: ignore[reportAssignmentType]
    gains = jax.lax.map(lambda at: model.best_gains(model.hamiltonians(at)), values)
    fit = np.linalg.inv(np.polynomial.chebyshev.chebvander(places, time_nodes - 1)).astype(dtype)

    def series(table: Array) -> Array:
        return matmul(jnp.asarray(fit), table.reshape(time_nodes, -1)).reshape(table.shape)

    policy = AffinePolicy(series(jax.vmap(model.frame.policy_coefficients)(gains)))
    matrices = series(model.frame.value_matrices(values))
    value = QuadraticValue(matrices if len(terminal) > 1 else matrices[:, 0])
    # The steps collapse only where the value escapes to infinity.
    escaped = run.result == diffrax.RESULTS.dt_min_reached
    failure = RESULTS.where(escaped, RESULTS.unbounded, RESULTS.not_converged)
    result = RESULTS.where(run.result == diffrax.RESULTS.successful, RESULTS.successful, failure)
    return Schedule(policy, horizon, rate), Schedule(value, horizon, rate), gains, result


def _scales(model: QuadraticModel, terminal: Array, horizon: Scalar) -> tuple[Scalar, Scalar]:
    """How fast the value changes near the horizon, and how large it is by then."""
    gains = model.best_gains(model.hamiltonians(terminal))
    flow = model.surplus(terminal, gains)
    speed = jnp.abs(under_policy(model.drift, gains)[:, 1:]).sum(1).max()
    # Without a drift of its own, the state moves as fast as the growing value steers it.
    steered = model.best_gains(model.hamiltonians(terminal + flow)) - gains
    acceleration = jnp.abs(matmul(model.drift[:, model.size + 1 :], steered[:, 1:])).sum(1).max()
    rate = 1 / horizon + model.discount.max() + speed + jnp.sqrt(acceleration)
    rate = jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1 / horizon)
    size = jnp.abs(terminal).max() + jnp.abs(flow).max() / rate
    return rate, jnp.where(size > 0, size, 1)
