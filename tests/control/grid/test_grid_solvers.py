"""`FiniteDifference`, `Penalty` and `Collocation` on the reference-price market."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.control.helpers import CASES, PARAMETERS, STATES, error, market, outcome, quickly, solved

SOLVERS = {"differences": None, "penalty": jp.Penalty(), "collocation": jp.Collocation()}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_markets_with_no_closed_form(solver, case):
    changes, values, prices = CASES[case]
    found = solved(market(**changes), SOLVERS[solver])
    np.testing.assert_allclose(found[0], values, rtol=5e-7)
    np.testing.assert_allclose(found[1], prices, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{}, {"volatility": 0.0}, {"volatility": 1.4}, {"discount_rate": 1e-4}, {"high": 1e4}]
    + [{"unit": 0.015}, {"unit": 15000.0}],
    ids=str,
)
@pytest.mark.parametrize(("solver", "accuracy"), [("differences", 1e-5), ("collocation", 1e-10)])
def test_the_closed_form_at_any_scale(solver, accuracy, changes):
    states = np.array([0.0, 0.65, 1.3]) * changes.get("unit", 1.0)
    exact = solved(market(exact=True, **changes), None, states)
    values, prices = solved(market(**changes), SOLVERS[solver], states)
    assert error(values, exact[0]) < accuracy
    assert error(prices, exact[1]) < (accuracy if solver == "collocation" else 2e-5)


@pytest.mark.parametrize("changes", [{"gain": 2.0, "loss": 6.0}, {"gain": 6.0, "loss": 2.0}])
def test_two_methods_agree_without_noise(changes):
    still = market(volatility=0.0, **changes)
    # Finite differences are only first order here, and must own up to their error.
    solution, values, _ = outcome(still)
    found = error(values, solved(still, jp.Collocation())[0])
    assert found < min(3 * solution.stats["value_error"], 1e-4)


def test_finite_differences_are_second_order_with_noise_and_first_order_without():
    def order(markets):
        errors = [
            [error(solved(one, solver)[0], solved(one, jp.Collocation())[0]) for one in markets]
            for solver in (jp.FiniteDifference(nodes=512), None)
        ]
        return np.log(np.mean(errors[0]) / np.mean(errors[1])) / np.log(4096 / 512)

    # The error swings with where a kink falls between two nodes, so take several markets.
    noisy = [market(gain=2.0, loss=loss) for loss in np.linspace(4, 8, 8)]
    assert order(noisy) == pytest.approx(2, abs=0.25)
    assert order([market(volatility=0.0)]) == pytest.approx(1, abs=0.15)


def test_a_discount_rate_near_rounding():
    found, exact = (solved(market(exact=exact, discount_rate=1e-9)) for exact in (False, True))
    assert max(map(error, found, exact)) < 1e-4


def test_the_penalty_error_is_one_over_the_penalty():
    averse = market(gain=2.0, loss=6.0)
    limit = solved(averse)[0]
    errors = [error(solved(averse, jp.Penalty(penalty=rho))[0], limit) for rho in (1e2, 1e3, 1e4)]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 10, rtol=0.03)


def test_the_penalty_method_on_a_list_of_prices():
    prices = np.linspace(0.4, 1.0, 61)
    averse = market(gain=2.0, loss=6.0, high=0.7)
    penalised = lambda rho: jp.Penalty(controls=prices, nodes=256, penalty=rho)
    limit, chosen = solved(averse, penalised(1e9))
    assert np.isin(chosen, prices[:31]).all()
    assert error(limit, solved(averse)[0]) < 1e-3
    errors = [error(solved(averse, penalised(rho))[0], limit) for rho in (1e4, 1e5)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)
    assert outcome(market(high=0.3), penalised(1e9))[0].result == jp.RESULTS.infeasible


@pytest.mark.parametrize(("solver", "accuracy"), [("differences", 2e-5), ("collocation", 1e-7)])
def test_finite_horizons(solver, accuracy):
    for horizon, time, rate in [(12.0, 0.0, 0.0), (12.0, 11.0, 0.05), (500.0, 3.0, 0.05)]:
        options = {"horizon": horizon, "time": time}
        exact = solved(market(exact=True, discount_rate=rate), **options)
        found = solved(market(discount_rate=rate), SOLVERS[solver], **options)
        assert max(map(error, found, exact)) < accuracy


def test_the_residual_is_the_equations_error_between_the_nodes():
    seeking = market(gain=6.0, loss=2.0)
    solution = outcome(seeking, jp.FiniteDifference(nodes=512))[0]

    @quickly
    def relative_error(solution, states):
        def at(state):
            slope, price = jax.grad(solution.value), solution.policy(state)
            noise = seeking.diffusion(state, price) ** 2 / 2 * jax.grad(slope)(state)
            flow = seeking.reward(state, price) + seeking.drift(state, price) * slope(state)
            return (flow + noise) / (seeking.discount_rate * solution.value(state)) - 1

        return jax.vmap(at)(states)

    largest = np.abs(relative_error(solution, np.linspace(0.3, 1.5, 5001))).max()
    assert largest / 5 < solution.residual < largest * 5
    strict = jp.Collocation(tolerance=1e-17)
    assert outcome(seeking, strict)[0].result == jp.RESULTS.not_converged


@pytest.mark.parametrize("solver", ["penalty", "collocation"])
def test_gradients_match_finite_differences(solver):
    # `Penalty` differentiates through all of `FiniteDifference`, and more.
    @quickly
    @jax.value_and_grad
    def summary(parameters):
        solution = jp.solve(market(**parameters), SOLVERS[solver], throw=False)
        return solution.value(STATES).sum() + 30 * solution.policy(np.array([0, 0.65, 1.0])).sum()

    for changes, _, _ in CASES.values():
        parameters = PARAMETERS | {"high": 3.0} | changes
        gradient = summary(parameters)[1]
        for name in parameters.keys() - ({"low"} if "low" not in changes else set()):
            moved = lambda step: summary(parameters | {name: parameters[name] + step})[0]  # noqa: B023
            estimate = float(moved(1e-5) - moved(-1e-5)) / 2e-5
            assert float(gradient[name]) == pytest.approx(estimate, rel=1e-4, abs=1e-4), name
    still = summary(PARAMETERS | {"gain": 2.0, "loss": 6.0, "volatility": 0.0})[1]
    assert np.isfinite(list(still.values())).all()


def test_a_batch_compiles_once_and_each_member_has_its_own_result():
    @quickly
    @eqx.debug.assert_max_traces(max_traces=1)
    def sweep(gains, tolerance):
        solver = jp.FiniteDifference(nodes=96, tolerance=tolerance)
        one = lambda gain: jp.solve(market(gain=gain, slope=1.0, loss=0.0), solver, throw=False)
        return jax.vmap(one)(gains).result

    results = sweep(np.array([1.0, 8.0, np.nan]), 0.1)
    assert (results == jp.RESULTS.successful).tolist() == [True, False, False]
    assert (results == jp.RESULTS.unbounded).tolist() == [False, True, False]
    assert (sweep(np.array([1.0, 2.0, 3.0]), 1e-12) == jp.RESULTS.not_converged).all()


def test_float32_is_good_to_its_precision_or_asks_for_float64():
    with jax.enable_x64(False):
        for changes, values, prices in CASES.values():
            found = solved(market(**changes), jp.FiniteDifference(tolerance=1e-2))
            assert found[0].dtype == np.float32
            assert error(found[0], values) < 2e-5 and error(found[1], prices) < 2e-4
        strict = outcome(market(), jp.FiniteDifference(tolerance=1e-9))[0]
        assert strict.result == jp.RESULTS.needs_float64


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (jp.FiniteDifference(nodes=3), "`nodes`"),
        (jp.FiniteDifference(nodes=(50, 50)), "`nodes`"),
        (jp.Penalty(controls=[[0.5]]), "`controls`"),
        (jp.Collocation(degree=2.5), "`degree`"),
        (jp.Collocation(domain=([0, 0], [1, 1])), "`domain`"),
    ],
)
def test_a_bad_option_is_named(solver, message):
    with pytest.raises(jp.InputError, match=message):
        jp.solve(market(), solver)


def test_a_bad_value_is_refused():
    assert outcome(market(), jp.Penalty(penalty=-1.0))[0].result == jp.RESULTS.invalid_parameter
    for changes in ({"discount_rate": 0.0}, {"volatility": np.nan}, {"low": 2.0, "high": 1.0}):
        assert outcome(market(**changes))[0].result == jp.RESULTS.invalid_parameter
    with pytest.raises(jp.InputError, match="DynamicProgramming"):
        jp.solve(market(exact=True).reviewed_every(1.0), jp.Collocation())
