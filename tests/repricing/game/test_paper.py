"""The numerical example of Schlosser and Boissier."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from jaxprice import repricing as rp
from tests.repricing.helpers import AT_50, PRICES, REFERENCE, UNDERCUT, paper_game, spelled_out

TEXT = REFERENCE["text"]
STARTS = {"table2": UNDERCUT, "table3": np.full(100, 20.0)}


def assert_exact(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9)


def values_at_50(reply):
    return float(np.asarray(reply.value)[AT_50]), float(np.asarray(reply.rival_value)[AT_50])


@pytest.mark.parametrize("case", REFERENCE["response_curves"], ids=lambda case: case["summary"])
def test_response_curves(case):
    game = paper_game(reaction_time=case["h"], passive=case["passive"])
    reply = rp.best_response(game, rp.undercut(game, step=1, floor=3))
    assert_array_equal(reply.strategy, spelled_out(case["summary"]))
    assert_exact(values_at_50(reply), [case["value"], case["rival_value"]])

    expected = np.array(case["own_price_cycle"])
    cycle = rp.price_cycle(game, reply.strategy, UNDERCUT, start=50)
    assert_array_equal(cycle.prices, np.roll(expected, -expected.argmax()))
    assert_array_equal(cycle.rival_prices, cycle.prices - 1)
    assert (cycle.length, cycle.depth) == (len(expected), np.ptp(expected))

    lines = [
        f"{line.low:g}-{line.high:g}:" + (f"{line.price:g}" if line.price else f"p{line.offset:g}")
        for line in rp.price_ranges(game, reply.strategy)
    ]
    assert " ".join(lines) == case["summary"]


def test_values_by_reaction_time_and_where_they_cross():
    at = lambda delay: values_at_50(rp.best_response(paper_game(reaction_time=delay), UNDERCUT))
    for case in REFERENCE["value_by_h"]:
        assert_exact(at(case["h"]), [case["value"], case["rival_value"]])
    assert_exact(at(0.5), [TEXT["own value, h=0.5"], TEXT["rival value, h=0.5"]])
    crossing = brentq(lambda delay: np.subtract(*at(delay)), 0.5, 0.6, xtol=1e-13)
    assert_exact(
        [crossing, 1 - crossing], [TEXT["break-even h"], TEXT["break-even own reaction time"]]
    )


@pytest.mark.parametrize(("name", "misprints"), [("table2", [[1, 0]]), ("table3", [])])
def test_tables_of_iterated_responses(name, misprints):
    table, game = REFERENCE[name], paper_game()
    chain = rp.iterate_responses(game, STARTS[name])
    strategies = np.asarray(chain.strategies)
    assert_array_equal(strategies, [spelled_out(line) for line in table["strategies"]])
    assert chain.count == table["last_new_strategy"] + 1
    assert chain.cycle_length == table["last_new_strategy"] + 1 - table["reply_to_last_is"]

    played = rp.tournament(game, strategies[:6], start=50)
    assert_exact(played.value, table["computed"])
    assert_exact(played.rival_value, np.transpose(table["computed"]))
    wrong = np.argwhere(np.asarray(played.value).round(2) != table["published"])
    assert wrong.tolist() == misprints


def test_the_equilibrium_and_the_starts_that_reach_it():
    game = paper_game()
    chain = rp.iterate_responses(game, STARTS["table3"])
    equilibrium = np.asarray(chain.strategies)[-1]
    assert chain.count - 1 == TEXT["iterations from constant 20"]
    assert_array_equal(rp.best_response(game, equilibrium).strategy, equilibrium)
    assert_exact(
        values_at_50(rp.evaluate(game, equilibrium, equilibrium)), TEXT["equilibrium value"]
    )

    expected = REFERENCE["constant_starts"]
    chains = [rp.iterate_responses(game, np.full(100, start)) for start in expected["start"]]
    assert [int(chain.count) - 1 for chain in chains] == expected["last_new_strategy"]
    assert [int(chain.cycle_length) for chain in chains] == expected["cycle_length"]
    reached = [np.array_equal(np.asarray(chain.strategies)[-1], equilibrium) for chain in chains]
    assert reached == expected["reaches_equilibrium"]
    assert PRICES[reached.index(True)] == TEXT["lowest constant start reaching the equilibrium"]


@pytest.mark.parametrize("case", REFERENCE["discount_study"], ids=lambda case: case["delta"])
def test_equilibria_by_discount_factor(case):
    game = paper_game(discount_factor=case["delta"])
    chain = rp.iterate_responses(game, STARTS["table3"])
    last = np.asarray(chain.strategies)[-1]
    assert (chain.count - 1, chain.cycle_length) == (case["iterations"], 1)
    assert_array_equal(last, spelled_out(case["summary"]))
    assert_exact(values_at_50(rp.evaluate(game, last, last)), case["value"])


def test_random_moves_follow_the_equations():
    for case in REFERENCE["table1"]:
        game = paper_game(reaction_time=rp.RandomMoves(case["own"], case["rival"], 0.1))
        reply = rp.best_response(game, UNDERCUT)
        found = [np.asarray(table)[AT_50, AT_50] for table in (reply.value, reply.rival_value)]
        assert_exact(found, case["computed"])
