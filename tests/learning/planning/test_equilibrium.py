import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxprice as jp
from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice._results import RESULTS
from tests.learning.helpers import REFERENCE, paper_game

GAME = REFERENCE["game"]


@pytest.mark.parametrize("solver", [ln.BestResponses(), ln.ProjectedFixedPoint()])
def test_reference_equilibrium(solver):
    nash = jax.device_get(ln.equilibrium(paper_game(), solver))
    assert_allclose(nash.revenue, GAME["revenue"], rtol=1e-9)
    assert_allclose(nash.prices[..., 0], GAME["first_prices"], atol=1e-4)
    assert_allclose(nash.prices[..., -1], GAME["last_prices"], atol=1e-4)
    assert nash.deviation_gain.max() < 1e-4 and nash.violation.max() < 1e-5
    assert nash.monotonicity == pytest.approx(GAME["monotonicity_min_eigenvalue"])
    assert nash.is_global and nash.explain() == ""


def test_policies_against_a_static_rival():
    game, revenues = paper_game(), GAME["policy_revenues_known_eta"]
    static = np.repeat(np.mean(game.price_bounds, axis=0)[..., None], 30, axis=-1)
    assert_allclose(ln.sell(game, static).revenue, revenues["static_static"], rtol=1e-10)
    for firm, name in enumerate(["dynamic_static", "static_dynamic"]):
        prices = static.copy()
        prices[firm] = ln.best_response(game, static, firm).prices
        assert_allclose(ln.sell(game, prices).revenue, revenues[name], rtol=1e-7)


def test_an_infeasible_response_is_reported_with_its_cause():
    game = paper_game(sensitivity=np.full((2, 4), 0.5))
    nash = ln.equilibrium(game, throw=False)
    assert nash.result == RESULTS.infeasible and not nash.is_global
    firm, service, day = int(nash.obstacle.firm), int(nash.obstacle.service), int(nash.obstacle.day)
    # Even at its lowest prices, this firm's demand ends below zero.
    prices = np.array(nash.prices)
    prices[firm] = np.asarray(game.price_bounds[0])[firm, :, None]
    assert ln.sell(game, prices).demand[firm, service, day] == 0
    with pytest.raises(eqx.EquinoxRuntimeError, match=f"Firm {firm} has no feasible response"):
        ln.equilibrium(game)


def test_non_convergence_is_reported_with_its_cause():
    game, hasty = paper_game(), ln.ProjectedFixedPoint(max_sweeps=3)
    nash = ln.equilibrium(game, hasty, throw=False)
    assert nash.result == RESULTS.not_converged
    gain = float(ln.best_response(game, nash.prices, 0).revenue - nash.revenue[0])
    assert nash.deviation_gain[0] == pytest.approx(gain) and gain > 1000
    with pytest.raises(eqx.EquinoxRuntimeError, match="still moved .* would gain"):
        ln.equilibrium(game, hasty)


def test_a_cycle_is_recognised():
    solver = ln.ProjectedFixedPoint(step_size=100.0, max_sweeps=100)
    overshooting = ln.equilibrium(triopoly(0.1), solver, throw=False)
    assert overshooting.cycle_length > 1 and "cycle" in overshooting.explain()


def triopoly(swing, scale=1.0):
    waves = np.sin(np.arange(36.0)).reshape(3, 2, 6)
    return ln.NetworkGame(
        sensitivity=scale * 0.6 * (1 + swing * waves),
        initial_demand=[[20, 25], [22, 18], [25, 30]],
        initial_reference=[30, 40],
        price_bounds=([15, 20], [45, 60]),
        usage=[[1, 2]],
        capacity=[[90], [75], [np.inf]],
        days=6,
        discount_rate=[0.0, 0.02, 0.05],
    )


def best_deviation(game, prices, firm, rng):
    game = jax.device_get(game)

    def demand(own):
        moved = prices.copy()
        moved[firm] = own.reshape(2, 6)
        known = np.column_stack([game.initial_reference, moved.mean(axis=0)[:, :-1]])
        gaps = known.cumsum(axis=1) / np.arange(1, 7) - moved[firm]
        return game.initial_demand[firm, :, None] + (game.sensitivity[firm] * gaps).cumsum(axis=1)

    weights = np.exp(-game.discount_rate[firm] * np.arange(6))
    spare = lambda own: min(game.capacity[firm, 0], 1e4) - game.usage @ demand(own)
    low, high = (np.repeat(bound, 6) for bound in game.price_bounds)
    return (
        -100
        * minimize(
            lambda own: -np.sum(weights * own.reshape(2, 6) * demand(own)) / 100,
            rng.uniform(low, high),
            bounds=list(zip(low, high, strict=True)),
            constraints={"type": "ineq", "fun": lambda own: np.append(demand(own), spare(own))},
            options={"ftol": 1e-10},
        ).fun
    )


@pytest.mark.parametrize(("swing", "concave"), [(0.1, True), (0.9, False)])
def test_three_firms_with_daily_sensitivities_cannot_deviate(swing, concave):
    game, rng = triopoly(swing), np.random.default_rng(0)
    nash = ln.equilibrium(game)
    assert nash.is_global == concave
    deviations = [best_deviation(game, np.array(nash.prices), firm, rng) for firm in range(3)]
    assert_allclose(deviations, nash.revenue, rtol=1e-6)


def test_gradient_includes_the_rivals_reactions():
    revenue = lambda scale: ln.equilibrium(triopoly(0.1, scale)).revenue[0]
    difference = (revenue(1 + 1e-4) - revenue(1 - 1e-4)) / 2e-4
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(revenue)))(np.array([1.0, 1.1]))[0], difference, rtol=1e-5
    )


def test_bad_input_is_named():
    with pytest.raises(InputError, match="`usage` must be"):
        ln.equilibrium(paper_game(usage=np.ones((4, 5))))
    with pytest.raises(InputError, match="firm=2, service=4, day=30"):
        ln.equilibrium(paper_game(sensitivity=np.ones((2, 4, 7))))
    with pytest.raises(InputError, match="firms run from 0 to 1"):
        ln.best_response(paper_game(), 100.0, 2)
    with pytest.raises(eqx.EquinoxRuntimeError, match="step_size"):
        ln.equilibrium(paper_game(), ln.ProjectedFixedPoint(step_size=-1.0))


def test_table_and_plot():
    nash = ln.equilibrium(triopoly(0.1))
    row = nash.to_polars().filter(firm=2, service=1, day=6)
    assert row["price"].item() == float(nash.prices[2, 1, 5])
    ax = jp.plot_price_plan(nash, service=1, ax=Figure().subplots())
    assert_allclose([line.get_ydata() for line in ax.lines[:3]], nash.prices[:, 1])
