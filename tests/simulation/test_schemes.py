import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxprice as jp
from jaxprice._arrays import safe_sqrt
from tests.markets.helpers import linear_market
from tests.simulation.helpers import (
    KEY,
    STEPS,
    Affine,
    Drifting,
    assert_mean,
    run_market,
    square_root_moments,
)

EULER, QUADRATIC, EXACT = jp.Euler(), jp.QuadraticExponential(), jp.ExactTransition()
HEUN = jp.Diffrax(diffrax.Heun())
FELLER_HOLDS_AND_FAILS = pytest.mark.parametrize("volatility", [0.45, 1.5])


def schemes(*chosen):
    return pytest.mark.parametrize("scheme", chosen, ids=lambda scheme: type(scheme).__name__)


@FELLER_HOLDS_AND_FAILS
@schemes(EULER, QUADRATIC, EXACT, HEUN)
def test_mean_and_variance(scheme, volatility):
    # The square-root schemes match both moments at any step, so they get a long one.
    horizon = 20.0 if scheme.needs_square_root_noise else 0.5
    run = run_market(linear_market(volatility=volatility), Affine(0.8, 0.2), 0.7, horizon, scheme)
    mean, variance = square_root_moments(0.7, 1.0, 0.4, volatility, np.asarray(run.times))
    assert np.all(run.states >= 0)
    assert_mean(run.states, mean)
    assert_mean((run.states - mean) ** 2, variance)


@FELLER_HOLDS_AND_FAILS
@schemes(EULER, QUADRATIC, EXACT, HEUN)
def test_gamma_steady_state_is_kept(scheme, volatility):
    # From the mean, 41 steps of 0.2 leave 0.03% of the variance still to come.
    run = run_market(linear_market(volatility=volatility), Affine(1.0), 1.0, 0.2 * STEPS, scheme)
    law = stats.gamma(1 / volatility**2, scale=volatility**2)
    assert np.all(run.final_state >= 0)
    points = law.ppf([0.5, 0.75, 0.95])
    coarse = {EULER: 0.03, HEUN: 0.08, QUADRATIC: 0.01, EXACT: 0.0}[scheme]
    bias = coarse if volatility > 1 else coarse / 3
    assert_mean(run.final_state[:, None] < points, law.cdf(points), bias)


@pytest.mark.parametrize("volatility", [0.02, 0.45, 1.3, 1.5, 4.0])
@pytest.mark.parametrize("horizon", [0.5, 60.0])
def test_exact_transition_has_the_non_central_chi_squared_law(volatility, horizon):
    run = run_market(linear_market(volatility=volatility), Affine(0.8, 0.2), 0.7, horizon, EXACT)
    scale = volatility**2 * -np.expm1(-0.4 * horizon) / 1.6
    law = stats.ncx2(1.6 / volatility**2, 0.7 * np.exp(-0.4 * horizon) / scale, scale=scale)
    assert stats.kstest(run.final_state, law.cdf).pvalue > 1e-3


@schemes(QUADRATIC, EXACT)
def test_no_noise_and_no_price(scheme):
    still = run_market(linear_market(volatility=0.0), Affine(0.8, 0.2), 0.0, 5.0, scheme)
    np.testing.assert_allclose(still.final_state, -np.expm1(-2.0), rtol=1e-6)
    absorbed = run_market(linear_market(volatility=1.5), Affine(0.0), 1.0, 2.0, scheme)
    assert_mean(absorbed.final_state, np.exp(-1.0))
    assert np.mean(absorbed.final_state == 0) > 0.5


@schemes(QUADRATIC, EXACT)
def test_a_tangent_that_points_through_the_floor(scheme):
    # The price is 0 below a reference price of 1, and rises steeply above.
    market = linear_market()
    run, fine = (run_market(market, Affine(-2.0, 2.0), 1.5, 0.5, s) for s in (scheme, EULER))
    assert np.all(run.states >= 0)
    assert_mean(run.final_state, fine.final_state.mean(), 0.01)


class KnownValue(jp.AbstractControlProblem):
    """A reference price whose reward is made up so that every policy has the value state²."""

    volatility: float
    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 5.0)
    control_bounds: tuple = (0.0, np.inf)

    def drift(self, state, control):
        return 0.5 * (control - state)

    def diffusion(self, state, control):
        return self.volatility * safe_sqrt(state)

    def reward(self, state, control):
        return state * (0.1 * state - 2 * self.drift(state, control) - self.volatility**2)

    def square_root_noise(self):
        return jp.SquareRootNoise(self.volatility)

    def state_limits(self):
        return 0.0, np.inf


class Bent(Affine):
    def __call__(self, state):
        return self.base + self.slope * jnp.sqrt(1 + state**2)


def square(state):
    return state**2


@pytest.mark.parametrize(
    ("scheme", "volatility", "bend", "order"),
    [
        pytest.param(EULER, 0.45, 0.0, 1, id="Euler"),
        pytest.param(EULER, 1.5, 0.0, 1, id="Euler without Feller"),
        pytest.param(QUADRATIC, 0.0, 0.0, 4, id="quadrature alone"),
        pytest.param(QUADRATIC, 0.45, 0.5, 1, id="bent policy"),
        pytest.param(QUADRATIC, 1.5, 0.5, 1, id="bent policy without Feller"),
        pytest.param(HEUN, 0.0, 0.0, 2, id="Heun without noise"),
    ],
)
def test_weak_order(scheme, volatility, bend, order):
    # From near the floor, Euler's bias changes sign at these steps, which hides its order.
    start = 3.0 if scheme is EULER else 0.4

    def bias(steps):
        options = {"control_variate": square, "terminal_value": square, "scheme": scheme}
        arguments = (KnownValue(volatility), Bent(1.0, bend), start, 2.0, 2.0 / steps)
        return float(jp.evaluate(*arguments, paths=40_000, key=KEY, **options).estimate) - start**2

    assert np.log2(bias(20) / bias(40)) == pytest.approx(order, abs=0.25)


class Coupled(jp.AbstractControlProblem):
    """Square-root coordinates that push on each other. The last lives below a ceiling of 3."""

    matrix: np.ndarray
    discount_rate: float = 0.0
    state_bounds: tuple = (np.zeros(10), np.full(10, 3.0))
    control_bounds: tuple = (0.0, 1.0)

    def drift(self, state, control):
        return self.matrix @ (state - 1)

    def diffusion(self, state, control):
        return jnp.diag(0.9 * safe_sqrt(state.at[-1].set(3 - state[-1])))

    def reward(self, state, control):
        return state.sum()

    def square_root_noise(self):
        last = np.arange(10) == 9
        return jp.SquareRootNoise(0.9, 3.0 * last, 1.0 - 2 * last)

    def state_limits(self):
        last = np.arange(10) == 9
        return np.where(last, -np.inf, 0), np.where(last, 3, np.inf)


def test_coupled_coordinates_and_a_ceiling():
    matrix = 0.08 * np.ones((10, 10)) - np.diag(np.linspace(1, 2, 10))
    matrix[:9, 9] = 0
    start = np.linspace(0.1, 2.9, 10)
    run = jp.simulate(Coupled(matrix), lambda state: 0.0, start, 1.0, 0.1, paths=20_000, key=KEY)
    assert np.all(run.final_state[:, :9] >= 0) and np.all(run.final_state[:, 9] <= 3)
    assert_mean(run.final_state, 1 + expm(matrix) @ (start - 1))
    area = np.linalg.solve(matrix, (expm(matrix) - np.eye(10)) @ (start - 1))
    assert_mean(run.reward, 10 + area.sum())


class Geometric(jp.AbstractControlProblem):
    """Two prices with correlated noise, whose size comes through the control. Both are fair."""

    discount_rate: float = 0.0
    state_bounds: tuple = (np.zeros(2), np.ones(2))
    control_bounds: tuple = (np.full(2, -np.inf), np.full(2, np.inf))

    def drift(self, state, control):
        return jnp.zeros(2)

    def diffusion(self, state, control):
        return control[:, None] * jnp.array([[0.5, 0.0, 0.1], [0.3, 0.4, 0.0]])

    def reward(self, state, control):
        return state.sum()


@pytest.mark.parametrize("solver", [diffrax.ItoMilstein(), diffrax.SPaRK()], ids=repr)
def test_diffrax_solvers_agree_on_the_ito_process(solver):
    options = {"paths": 20_000, "key": KEY, "scheme": jp.Diffrax(solver)}
    run = jp.simulate(Geometric(), Affine(0.0, 1.0), 1.0, 1.0, 0.05, **options)
    # Left uncorrected, a Stratonovich solver's mean would be 14% too high.
    assert_mean(run.final_state, 1.0)
    assert_mean(run.final_state.prod(1), np.exp(0.15))


def test_solver_that_needs_levy_areas():
    spread, scheme = np.array([0.03, 0.02]), jp.Diffrax(diffrax.ShARK())
    options = {"paths": 40_000, "key": KEY, "scheme": scheme}
    run = jp.simulate(
        Drifting(np.diag(spread), np.zeros(2)), Affine(0.0, -1.0), 0.0, 2.0, 0.25, **options
    )
    # At this step Euler's variance is 15% too high.
    assert_mean((run.final_state / spread) ** 2, -np.expm1(-4) / 2)


def test_diffrax_has_no_step_cap_and_shares_eulers_noise():
    ours, theirs = (
        jp.simulate(linear_market(), Affine(1.0), 1.0, 200.0, 0.01, paths=2, key=KEY, scheme=scheme)
        for scheme in (EULER, jp.Diffrax(diffrax.Euler()))
    )
    np.testing.assert_allclose(ours.final_state, theirs.final_state, rtol=1e-9)


def test_solvers_that_do_not_fit_are_refused():
    with pytest.raises(jp.InputError, match="Itô or Stratonovich"):
        jp.Diffrax(diffrax.Tsit5())
    with pytest.raises(jp.InputError, match="ShARK does not fit"):
        run_market(linear_market(), Affine(1.0), 1.0, 1.0, jp.Diffrax(diffrax.ShARK()))
    with pytest.raises(jp.InputError, match="square-root noise"):
        run_market(Geometric(), Affine(1.0), 1.0, 1.0, QUADRATIC)
