"""A solver and a scheme written with public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp


class Decay(jp.AbstractControlProblem):
    """The value of paying x² while dx = −x dt + dW is (x² + 1 / ρ) / (2 + ρ), with a minus."""

    discount_rate: float = 0.5
    state_bounds: tuple = (-1.0, 1.0)
    control_bounds: tuple = (0.0, 0.0)

    def drift(self, state, control):
        return -state

    def diffusion(self, state, control):
        return 1.0

    def reward(self, state, control):
        return -(state**2)


class Polynomial(eqx.Module):
    coefficients: jax.Array

    def __call__(self, state, time):
        return jnp.polyval(self.coefficients, state)


class ThreePoints(jp.AbstractSolver):
    """Fits a parabola to the equation of the lowest control."""

    tolerance: float = 1e-9

    def checks(self):
        return [jp.Check(self.tolerance <= 0, "`tolerance` must be above 0.")]

    def solve(self, problem, horizon):
        control = problem.control_bounds[0]

        def error(coefficients, x):
            value = lambda x: jnp.polyval(coefficients, x)
            flow = problem.reward(x, control) + problem.drift(x, control) * jax.grad(value)(x)
            flow += problem.diffusion(x, control) ** 2 / 2 * jax.hessian(value)(x)
            return flow - problem.discount_rate * value(x)

        errors = lambda c: jax.vmap(error, (None, 0))(c, jnp.linspace(*problem.state_bounds, 3))
        fitted = -jnp.linalg.solve(jax.jacfwd(errors)(jnp.zeros(3)), errors(jnp.zeros(3)))
        residual = jnp.abs(error(fitted, 0.37))
        met = residual < self.tolerance
        return jp.make_solution(
            Polynomial(control[None]),
            Polynomial(fitted),
            state_shape=(),
            horizon=horizon,
            residual=residual,
            result=jp.RESULTS.where(met, jp.RESULTS.successful, jp.RESULTS.not_converged),
        )


class Midpoint(jp.AbstractScheme):
    def step(self, dynamics, state, time, dt, normal, noise):
        def landing(shock):
            kick = dynamics.loading(state, time) * jnp.sqrt(dt) * shock
            middle = state + (dynamics.drift(state, time) * dt + kick) / 2
            return state + dynamics.drift(middle, time + dt / 2) * dt + kick

        return jp.Move(landing(normal), normal, jnp.ones_like(normal), landing)


def test_a_users_solver_and_scheme():
    solution = jp.solve(Decay(), ThreePoints())
    np.testing.assert_allclose(solution.value(np.array([0.0, 1.0])), [-0.8, -1.2])
    with pytest.raises(eqx.EquinoxRuntimeError, match="above 0"):
        jp.solve(Decay(), ThreePoints(-1.0))
    options = {"control_variate": solution.value, "terminal_value": solution.value}
    options |= {"paths": 256, "key": jax.random.key(0), "scheme": Midpoint()}
    found = jp.evaluate(Decay(), solution.policy, 1.0, 1.0, 0.05, **options)
    assert found.estimate == pytest.approx(-1.2, rel=1e-3)
