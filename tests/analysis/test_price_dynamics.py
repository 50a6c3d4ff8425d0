import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxprice as jp
from tests.markets.competitors import CROSS, rival_market, timing_market, two_firms


def test_the_timing_terms_agree_with_autodiff():
    market, states = timing_market(), np.array([0.0, 12.0, 35.0])
    found = jp.price_dynamics(market, jp.solve(market), states)
    terms, noise = found.timing_terms, 0.2 * (40 - states)
    assert_allclose(2 * found.drift, terms.K + noise * (terms.T + terms.U), rtol=1e-10)
    assert_allclose(found.variance, noise * terms.J**2 / 4, rtol=1e-10)
    assert_allclose(found.direct_uncertainty_effect, noise * (terms.T + terms.U) / 2, rtol=1e-9)
    assert_allclose(found.direct_uncertainty_effect, -0.0083, atol=5e-5)
    assert_allclose(found.total_uncertainty_effect, 0.0152, atol=5e-5)


def test_with_a_rival_the_parts_sum_to_the_price():
    market = rival_market(
        timing_market(), cross_effect=0.3, rival_level=9.0, rival_cost_effect=0.05
    )
    found = jp.price_dynamics(market, jp.solve(market), np.array([10.0, 8.0]))
    total = jax.tree.map(lambda *parts: sum(parts), *found.parts.values())
    assert_allclose(total.drift_by_state, found.motion.drift_by_state, rtol=1e-10)
    assert_allclose(total.loading, found.motion.loading, rtol=1e-10)
    assert_allclose(found.parts["cost"].loading, [-0.02 * 6**0.5, -0.05 * 0.4**0.5], rtol=1e-10)


def test_a_curved_policy_matches_simulation():
    market, start, span, paths = rival_market(correlation=-0.5), np.array([0.7, 0.9]), 0.01, 800_000
    policy = lambda state: jnp.exp(2 * state[0]) * state[1] / 5
    found = jp.price_dynamics(market, policy, start)
    run = jp.simulate(
        market, policy, start=start, horizon=span, dt=span / 4, paths=paths, key=jax.random.key(0)
    )
    changes = np.asarray(jax.vmap(policy)(run.final_state) - found.price)
    error = changes.std() / paths**0.5 / span
    assert abs(changes.mean() / span - found.drift) < 4 * error < found.motion.curvature / 4
    assert_allclose(changes.var() / span, found.variance, rtol=0.02)


def test_in_a_game_uncertainty_has_no_effect_without_noise():
    noisy = jp.Oligopoly(two_firms(), CROSS)
    quiet = jp.Oligopoly([two_firms(volatility=0.0)[0]] * 2, CROSS)
    found = [jp.price_dynamics(g, jp.equilibrium(g), np.array([1.0, 0.5])) for g in (quiet, noisy)]
    assert_allclose(found[0].direct_uncertainty_effect, 0, atol=1e-12)
    assert_allclose(found[0].total_uncertainty_effect, 0, atol=1e-12)
    # dp = adaptation dλ / (2 (slope + reference_effect)), and noise adds −volatility² V″ / 2 to dλ.
    direct = -0.5 * 0.16 * 0.5915732050681738 / 26
    assert_allclose(found[1].direct_uncertainty_effect[0], direct, rtol=1e-8)
