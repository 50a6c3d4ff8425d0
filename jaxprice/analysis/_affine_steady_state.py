"""The exact long-run mean and covariance of a state whose drift and covariance are affine."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box, safe_sqrt
from .._checks import Check
from .._numerics._lyapunov import is_stable, matmul, solve_lyapunov
from .._results import RESULTS
from ..control._problem import AbstractPeriodicProblem
from ._closed_loop import ClosedLoop
from ._marginal_laws import GammaLaw
from ._steady_result import SteadyState, failure


def affine_steady_state(loop: ClosedLoop) -> tuple[SteadyState, list[Check]]:
    """With drift = rates (x − mean), the covariance C solves rates C + C ratesᵀ + Σ(mean) = 0."""
    problem, shape = loop.problem, loop.problem.state_shape
    low, high = loop.region()
    centre = (low + high) / 2
    rates = jax.jacfwd(loop.drift)(centre)
    mean = centre - jnp.linalg.solve(rates, loop.drift(centre))
    noise = loop.covariance(mean)
    if isinstance(problem, AbstractPeriodicProblem):
        stable = jnp.abs(1 + rates[0, 0]) < 1
        covariance = -noise / (rates * (2 + rates))
    else:
        stable, covariance = is_stable(rates), solve_lyapunov(rates, noise)
    deviation = safe_sqrt(jnp.diag(covariance))
    response = jax.jacfwd(loop.control)(mean)
    price = loop.control(mean)
    state = SteadyState(
        mean=mean.reshape(shape),
        covariance=covariance.reshape(shape * 2),
        price=price,
        price_variance=jnp.sum(matmul(response, covariance) * response, -1),
        band=(mean.reshape(shape),) * 2,
        cycle_length=jnp.array(1),
        error=jnp.zeros((), mean.dtype),
        result=RESULTS.successful,
        _marginals=GammaLaw(mean, deviation, _skewness(loop, mean, deviation, noise)),
    )
    floor, ceiling = loop.limits()
    lowest, highest = as_box(problem.control_bounds)
    return state, [
        Check(
            ~_is_affine(loop, mean),
            "Under this policy the drift or the covariance is not affine in the state, so the "
            "steady state has no formula. With one or two state variables, pass the policy as a "
            "plain function, `lambda state: solution.policy(state)`. With more, simulate.",
            RESULTS.not_affine_quadratic,
        ),
        failure(~stable, RESULTS.no_steady_state),
        failure((mean < floor) | (mean > ceiling), RESULTS.state_leaves_region),
        Check(
            (price < lowest) | (price > highest),
            "The long-run control under this affine policy lies outside the control bounds; for a "
            "market, the price is negative. Give the bounds explicitly and solve numerically.",
            RESULTS.not_affine_quadratic,
        ),
    ]


def _skewness(
    loop: ClosedLoop,
    mean: Float[Array, " n"],
    deviation: Float[Array, " n"],
    noise: Float[Array, "n n"],
) -> Float[Array, " n"]:
    """That of a Gamma law which starts where the variable's noise dies out."""
    if isinstance(loop.problem, AbstractPeriodicProblem):
        floor, _ = loop.limits()
        bounded = jnp.isfinite(floor) & (mean > floor)
        return jnp.where(bounded, 2 * deviation / jnp.where(bounded, mean - floor, 1), 0)
    level = jnp.diag(noise)
    growth = jnp.diag(jax.jacfwd(loop.variances)(mean))
    return 2 * deviation * growth / jnp.where(level > 0, level, 1)


def _is_affine(loop: ClosedLoop, mean: Float[Array, " n"]) -> Array:
    """Test the drift and the covariance along a line across the region."""
    low, high = loop.region()
    slant = 0.5 + 0.4 * jnp.cos(2.4 * jnp.arange(mean.size, dtype=mean.dtype))
    steps = jnp.linspace(-0.95, 0.95, 5, dtype=mean.dtype)[:, None]
    direction = jnp.where(jnp.arange(mean.size) % 2, -slant, slant) / slant.max()
    points = (low + high) / 2 + steps * direction * (high - low) / 2
    tolerance = jnp.sqrt(jnp.finfo(mean.dtype).eps)

    def straight(values: Array) -> Array:
        return jnp.max(jnp.abs(jnp.diff(values, 2, axis=0))) <= tolerance * jnp.abs(values).max()

    return straight(jax.vmap(loop.drift)(points)) & straight(jax.vmap(loop.covariance)(points))
