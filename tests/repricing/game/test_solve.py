import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprice as jp
from jaxprice import repricing as rp
from jaxprice.repricing.game import _best_price, _discounted_sums
from tests.repricing.helpers import (
    AT_50,
    BETA,
    PRICES,
    REFERENCE,
    UNDERCUT,
    logit_sales,
    paper_game,
    spelled_out,
)

BEST = spelled_out(REFERENCE["table2"]["strategies"][1])


def game_of(numbers):
    delay, cost, discount, *beta = numbers
    return rp.Duopoly(PRICES, rp.LogitDemand(beta), cost, discount, delay)


def test_gradients_under_vmap_match_differences_and_a_bad_member_fails_alone():
    def both_values(numbers):
        reply = rp.best_response(game_of(numbers), UNDERCUT, throw=False)
        return reply.value[AT_50] + 2 * reply.rival_value[AT_50], reply.result

    def eagerly(numbers):
        reply = rp.best_response(game_of(numbers), UNDERCUT)
        return np.asarray(reply.value)[AT_50] + 2 * np.asarray(reply.rival_value)[AT_50]

    other = (0.2, 7, 0.9, -3, -0.4, -0.02, 0.1, -0.03)
    batch = np.array([(0.5, 3, 0.99, *BETA), other, (0.5, 3, 1, *BETA)])
    solve = jax.jit(jax.vmap(jax.value_and_grad(both_values, has_aux=True)))
    (values, results), gradients = solve(batch)
    assert_array_equal(results == jp.RESULTS.successful, [True, True, False])
    assert np.isnan(values[2])
    for numbers, value, gradient in zip(batch[:2], values, gradients, strict=False):
        assert value == pytest.approx(eagerly(numbers), rel=1e-12)
        bumps = 1e-7 * np.eye(8)
        differences = [(eagerly(numbers + b) - eagerly(numbers - b)) / 2e-7 for b in bumps]
        assert_allclose(gradient, differences, rtol=1e-5)


def test_the_series_for_large_mixed_games_and_its_gradient(monkeypatch):
    monkeypatch.setattr(_discounted_sums, "DENSE_UNKNOWNS", 0)
    random = np.random.default_rng(0)
    chain, rewards = random.dirichlet(np.ones(5), 5), random.normal(size=(1, 5))
    total = lambda discount: _discounted_sums.sum_around_cycle(
        lambda _, x: discount * chain @ x, rewards
    )
    value, slope = jax.jit(jax.value_and_grad(lambda discount: total(discount)[0, 0]))(0.99)
    inverse = np.linalg.inv(np.eye(5) - 0.99 * chain)
    assert value == pytest.approx((inverse @ rewards[0])[0], rel=1e-11)
    assert slope == pytest.approx((inverse @ chain @ inverse @ rewards[0])[0], rel=1e-11)


def test_a_sweep_in_blocks_sees_every_row_and_takes_the_last_of_a_tie(monkeypatch):
    monkeypatch.setattr(_best_price, "_BLOCK_ENTRIES", 30)
    table = np.random.default_rng(0).integers(3, size=(11, 11)) - 1e-14 * np.arange(11)
    sweep = jax.jit(lambda table: _best_price.choose_in_blocks(lambda rows: table[rows], 11, None))
    best, place = sweep(table)
    assert_array_equal(best, table.max(1))
    assert_array_equal(place, 10 - table.round()[:, ::-1].argmax(1))


def test_ties_go_to_the_largest_price_within_the_bounds():
    # Every price from 4 up earns 1 a period, but for rounding.
    level = lambda price, others: jnp.where(price > 3, 1 / (price - 3), 0)
    game = paper_game(demand=level)
    for bounds, expected in (((None, None), 100), ((10, 62.5), 62), ((None, 2), 2)):
        reply = rp.best_response(game, UNDERCUT, price_bounds=bounds)
        assert_array_equal(reply.strategy, expected)
        assert_allclose(reply.value, 100 * (expected > 3), atol=1e-10)
    with pytest.raises(RuntimeError, match="No grid price lies within"):
        rp.best_response(game, UNDERCUT, price_bounds=(10.2, 10.8))


def test_a_thousand_periods_match_the_truncated_reference():
    reply = rp.best_response(paper_game(), UNDERCUT, horizon=1000)
    expected = REFERENCE["value_with_1000_periods"]
    assert np.asarray(reply.value)[0, AT_50] == pytest.approx(expected, abs=1e-9)
    assert_array_equal(np.asarray(reply.strategy)[0], BEST)


def test_float32_finds_the_same_response():
    with jax.enable_x64(False):
        reply = rp.best_response(paper_game(), UNDERCUT)
        assert reply.value.dtype == np.float32
    assert_array_equal(reply.strategy, BEST)
    assert np.asarray(reply.value)[AT_50] == pytest.approx(16.442022, rel=1e-4)


@pytest.mark.parametrize(("discount", "rounds"), [(0.99, 7), (0.0, 1)])
def test_with_unequal_delays_each_firm_answers_from_its_own_seat(discount, rounds):
    seats = [paper_game(reaction_time=h, discount_factor=discount) for h in (0.45, 0.55)]
    chain = rp.iterate_responses(seats[0], np.full(100, 20.0))
    strategies = np.asarray(chain.strategies)
    answers = [rp.best_response(seats[k % 2], row).strategy for k, row in enumerate(strategies)]
    assert chain.cycle_length == rounds
    assert_array_equal(answers, [*strategies[1:], strategies[-2 * rounds]])


def test_undercutting_on_an_uneven_grid():
    game = paper_game(prices=[0.1, 0.2, 0.1 + 0.2, 0.75, 2.0], cost=0.15)
    assert_allclose(rp.undercut(game), [0.2, 0.2, 0.2, 0.3, 0.75])
    assert_allclose(rp.undercut(game, step=0.1, floor=0), [0.1, 0.1, 0.2, 0.3, 0.75])
    assert_allclose(rp.undercut(game, step=0, floor=0.3), [0.3, 0.3, 0.3, 0.75, 2])


def test_a_passive_price_ties_with_a_grid_price_despite_rounding():
    sales = jax.jit(lambda price: rp.LogitDemand(BETA)(price, [0.3]))
    assert sales(0.1 + 0.2) == pytest.approx(logit_sales(0.3, 0.3))


@pytest.mark.parametrize(
    ("changes", "rival", "message"),
    [
        ({}, np.where(PRICES == 7, 6.5, UNDERCUT), "off the price grid.* Found 6.5"),
        ({}, PRICES - 1, "off the price grid.* Found 0"),
        ({}, UNDERCUT * np.nan, "off the price grid"),
        ({"reaction_time": 1.2}, UNDERCUT, r"`reaction_time` must lie in \[0, 1\].* Found 1.2"),
        ({"reaction_time": -0.1}, UNDERCUT, "`reaction_time` must lie"),
        ({"discount_factor": 1}, UNDERCUT, "or give a `horizon`"),
        ({"discount_factor": 1.1}, UNDERCUT, "between 0 and 1"),
        ({"prices": PRICES[::-1]}, UNDERCUT, "strictly ascending"),
        ({"cost": np.nan}, UNDERCUT, "`cost`"),
        ({"demand": rp.LogitDemand(BETA, market_size=-1)}, UNDERCUT, "demand is negative"),
        ({"demand": rp.LogitDemand([np.nan] * 5)}, UNDERCUT, "demand is negative, NaN"),
    ],
)
def test_bad_values_are_named(changes, rival, message):
    with pytest.raises(RuntimeError, match=message):
        rp.best_response(paper_game(**changes), rival)
    reply = rp.best_response(paper_game(**changes), rival, throw=False)
    assert reply.result != jp.RESULTS.successful
    assert np.isnan(reply.strategy).all()


def test_bad_values_raise_under_jit():
    value = jax.jit(lambda delay: rp.evaluate(paper_game(reaction_time=delay), 20, 20).value)
    assert_allclose(value(0.5)[19], 17 * logit_sales(20, 20) / 0.01)
    with pytest.raises(Exception, match="`reaction_time` must lie"):
        jax.block_until_ready(value(2.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.best_response(paper_game(), UNDERCUT[:-1]), "each of the 100 prices"),
        (lambda: rp.best_response(paper_game(), [UNDERCUT] * 3), "has 3 rows"),
        (lambda: rp.best_response(paper_game(), rp.Mixed([3, 4], [1])), r"need shape \(2,\)"),
        (lambda: rp.best_response(paper_game(), 3, horizon=0), "`horizon` must be a whole"),
        (lambda: rp.best_response(paper_game(cost=[1, 2]), 3), "jax.vmap"),
        (lambda: rp.best_response(paper_game(prices=np.arange(1e5)), 3), "100,000 prices"),
        (lambda: rp.best_response(paper_game(), 3, horizon=10**7), "needs about 128 GB"),
        (lambda: rp.evaluate(paper_game(demand=lambda a, p: p, passive=5), 3, 3), "one number"),
        (
            lambda: rp.evaluate(
                paper_game(reaction_time=rp.RandomMoves(0, 0, 0.3)), 3, 3, horizon=2
            ),
            "whole number of steps",
        ),
        (lambda: rp.LogitDemand([1, 2]), "five coefficients"),
        (lambda: paper_game(demand=BETA), "The demand must be"),
    ],
)
def test_bad_shapes_and_sizes_are_refused_before_any_work(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
