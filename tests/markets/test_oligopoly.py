import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import CROSS, EXTENDED, STATES, two_firms
from tests.markets.helpers import linear_market

POLICY = [
    [0.643782640033937, 0.2183942170546493, 0.01812014162307246],
    [0.8187578930637712, 0.028892146117569132, 0.13582395111971443],
]
VALUES = [
    [
        [87.08012489774674, 2.982074961691046, 0.4309464284906487],
        [2.982074961691046, 0.5915732050681738, 0.06365182884074064],
        [0.4309464284906487, 0.06365182884074062, 0.007508129562000672],
    ],
    [
        [70.45425778571337, 0.3375518880937536, 2.0209350149207768],
        [0.3375518880937536, 0.00803030593964805, 0.042476506286345944],
        [2.0209350149207768, 0.042476506286345944, 0.2282382244488099],
    ],
]


def duopoly(cross=CROSS, **changes):
    return jp.Oligopoly(firms=two_firms(**changes), cross_effects=cross)


def test_matches_the_reference():
    nash = jp.equilibrium(duopoly())
    assert_allclose(nash.policy(STATES), EXTENDED @ np.transpose(POLICY), rtol=1e-10)
    assert_allclose(nash.value(STATES).T, np.sum(EXTENDED @ VALUES * EXTENDED, -1), rtol=1e-10)
    assert nash.deviation_gain < 1e-9 and nash.residual < 1e-12
    mean = jp.steady_state(duopoly()).mean
    assert_allclose(mean, [0.8462874196138808, 0.9757374714807976], rtol=1e-10)


@pytest.mark.parametrize("horizon", [None, 7.0])
def test_unlinked_firms_are_monopolies(horizon):
    game = duopoly(np.zeros((2, 2)), discount_rate=0.2)
    nash = jp.equilibrium(game, horizon=horizon)
    for index, firm in enumerate(game.firms):
        alone, own = jp.solve(firm, horizon=horizon), STATES[:, index]
        assert_allclose(nash.policy(STATES)[:, index], alone.policy(own), rtol=1e-9)
        assert_allclose(nash.value(STATES)[:, index], alone.value(own), rtol=1e-9)


def test_a_long_horizon_tends_to_the_stationary_equilibrium():
    nash = jp.equilibrium(duopoly(), horizon=600.0)
    assert_allclose(nash.value(STATES).T, np.sum(EXTENDED @ VALUES * EXTENDED, -1), rtol=1e-8)
    assert nash.deviation_gain < 1e-4


def test_each_value_is_the_simulated_profit():
    game, start, paths = duopoly(), np.array([1.0, 0.5]), 10_000
    nash = jp.equilibrium(game)
    options = {"horizon": 20.0, "dt": 0.02, "paths": paths, "key": jax.random.key(0)}
    run = jp.simulate(game, nash.policy, start=start, **options)
    profits = np.asarray(run.reward) + np.exp(-1) * np.asarray(nash.value(run.final_state))
    assert np.all(np.abs(profits.mean(0) - nash.value(start)) < 4 * profits.std(0) / paths**0.5)


def test_an_unfinished_iteration_is_reported_with_what_a_firm_could_gain():
    nash = jp.equilibrium(duopoly(), tolerance=0.5, throw=False)
    assert nash.result == jp.RESULTS.not_converged
    assert 1e-4 < nash.deviation_gain < 10
    with pytest.raises(eqx.EquinoxRuntimeError, match="No equilibrium was found"):
        jp.equilibrium(duopoly(), tolerance=0.5)
    with pytest.raises(eqx.EquinoxRuntimeError, match="outweigh the slopes"):
        jp.equilibrium(duopoly([[0, 15], [15, 0]]))


def test_sensitivities_match_finite_differences():
    found = jp.sensitivities(duopoly())
    price = lambda game: jp.steady_state(game).price
    values = {"intercept": 10, "slope": 8, "reference_effect": 5, "adaptation": 0.5}
    for name, value in (values | {"volatility": 0.4, "discount_rate": 0.05, "cost": 0.1}).items():
        up, down = (price(duopoly(**{name: value + step})) for step in (1e-5, -1e-5))
        assert_allclose(found.derivative[name][:, 0], (up - down) / 2e-5, rtol=1e-5)
    up, down = (price(duopoly([[0, 3 + step], [2, 0]])) for step in (1e-5, -1e-5))
    assert_allclose(found.derivative["cross_effects"][:, 0, 1], (up - down) / 2e-5, rtol=1e-6)


def test_five_unequal_firms_without_reference_effects_play_bertrand():
    slope, cost = np.arange(5.0, 10.0), np.linspace(0.1, 0.3, 5)
    cross = np.random.default_rng(0).uniform(size=(5, 5)) * (1 - np.eye(5))
    game = jp.Oligopoly(linear_market(slope=slope, cost=cost, reference_effect=0.0), cross)
    static = np.linalg.solve(2 * np.diag(slope) - cross, 10 + slope * cost)
    assert_allclose(jp.equilibrium(game).policy(np.ones(5)), static, rtol=1e-10)


def test_a_game_and_a_control_problem_are_told_apart():
    with pytest.raises(jp.InputError, match="call `solve`"):
        jp.equilibrium(linear_market())
    with pytest.raises(jp.InputError, match="Call `equilibrium`"):
        jp.solve(duopoly(), jp.Riccati())


def test_iterated_best_response_finds_the_exact_equilibrium_and_respects_bounds():
    solver = jp.FiniteDifference(nodes=48)
    even = duopoly(reference_effect=jp.GainLoss(5, 5), price_bounds=(0, None))
    nash = jp.equilibrium(even, solver)
    assert_allclose(nash.value(STATES).T, np.sum(EXTENDED @ VALUES * EXTENDED, -1), rtol=1e-4)
    # On so coarse a grid the price is less accurate where a reference price is 0.
    errors = np.abs(nash.policy(STATES) / (EXTENDED @ np.transpose(POLICY)) - 1)
    assert errors[STATES.all(1)].max() < 1e-4 and errors.max() < 1e-3

    averse = duopoly(reference_effect=jp.GainLoss(2, 6), price_bounds=(0.7, 0.9))
    nash, start = jp.equilibrium(averse, solver), np.array([1.0, 0.5])
    assert (
        nash.policy([0.0, 0.0])[0] == 0.7 and nash.deviation_gain < 1e-3 * nash.value(start).min()
    )
    assert_allclose(nash.policy([0.8, 1.0])[0], 0.8)
