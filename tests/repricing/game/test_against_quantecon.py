"""Random games, written out in full as Markov decision problems.

The states here are a stage and both prices, so nothing of the solver's reductions is shared.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quantecon.markov import DiscreteDP

from jaxprice import repricing as rp

SIZE, STEP = 6, 0.5


class TableDemand(eqx.Module):
    prices: jax.Array
    table: jax.Array

    def __call__(self, price, others):
        place = lambda wanted: jnp.sum(self.prices < wanted)
        return self.table[place(price), place(others[0])] * (1 + others[1])


class Case:
    def __init__(self, seed, seasons, mixed, random_moves, horizon):
        random = np.random.default_rng(seed)
        self.seasons, self.random_moves, self.horizon = seasons, random_moves, horizon
        self.prices = np.cumsum(random.uniform(0.1, 2, SIZE))
        tables = random.uniform(size=(seasons, SIZE, SIZE)) / self.prices[:, None]
        cost, passive, self.delay = random.uniform(size=3)
        self.discount = 1.0 if horizon and seed == 0 else random.uniform(0.5, 0.99)
        self.own, self.other, _ = random.dirichlet(np.ones(3))
        self.profit = (self.prices[:, None] - cost) * tables * (1 + passive)
        demands = [TableDemand(self.prices, table) for table in tables]
        timing = rp.RandomMoves(self.own, self.other, STEP) if random_moves else self.delay
        demand = demands if seasons > 1 else demands[0]
        self.game = rp.Duopoly(self.prices, demand, cost, self.discount, timing, [passive])
        self.rival, self.replies = self.strategy(random, mixed)

    def strategy(self, random, mixed):
        """A strategy for each season, and its probabilities `[season, price, reply]`."""
        places = random.integers(SIZE, size=(3 if mixed else 1, self.seasons, SIZE))
        chances = random.dirichlet(np.ones(len(places)), SIZE).T
        matrix = np.einsum("kp,kspr->spr", chances, np.eye(SIZE)[places])
        return rp.Mixed(self.prices[places], chances) if mixed else self.prices[places[0]], matrix

    def problem(self):
        """Rewards `[firm, state, action]`, transitions, and each stage's discount.

        A period has two stages: the phases before and after the reply, or two steps. The last
        stage leads to the first or, with a horizon, to a stage where nothing is earned.
        """
        stages = 2 * (self.horizon or self.seasons)
        shape = (stages + 1, SIZE, SIZE)
        rewards, moves = np.zeros((2, *shape, SIZE)), np.zeros((*shape, SIZE, *shape))
        moves[stages, ..., stages, 0, 0] = 1
        for t, a, p, b in itertools.product(range(stages), *[range(SIZE)] * 3):
            season, after = t // 2 % self.seasons, t + 1 if self.horizon else (t + 1) % stages
            if self.random_moves:
                ours, theirs, lengths = self.own, self.other, (STEP, STEP)
            elif t % 2 == 0:
                ours, theirs, lengths = 1, 0, (self.delay, self.delay / self.discount**0.5)
            else:
                late = 1 - self.delay
                ours, theirs, lengths = 0, 1, (late / self.discount**0.5, late)
            outcome = np.zeros((SIZE, SIZE))
            outcome[a, p] += 1 - ours - theirs
            outcome[b, p] += ours
            outcome[a] += theirs * self.replies[season, a]
            moves[t, a, p, b, after] = outcome
            rewards[0, t, a, p, b] = lengths[0] * (outcome * self.profit[season]).sum()
            rewards[1, t, a, p, b] = lengths[1] * (outcome * self.profit[season].T).sum()
        count = np.prod(shape)
        return rewards.reshape(2, count, SIZE), moves.reshape(count, SIZE, count)

    def values(self, chances):
        """Both firms' values when we act with probabilities `[stage, rival's price, action]`."""
        rewards, moves = self.problem()
        acts = np.concatenate([chances, chances[:1]])[:, None].repeat(SIZE, 1).reshape(-1, SIZE)
        chain = np.einsum("sb,sbn->sn", acts, moves)
        chain[-(SIZE**2) :] = 0
        equation = np.eye(len(chain)) - self.discount**0.5 * chain
        solved = np.linalg.solve(equation, (rewards * acts).sum(2).T).T
        ours, theirs = solved.reshape(2, -1, SIZE, SIZE)[:, :-1]
        if self.random_moves:
            return ours[::2], theirs[::2]
        return ours[::2, 0], theirs[1::2, :, 0]

    def best_policy(self):
        rewards, moves = self.problem()
        problem = DiscreteDP(rewards[0], moves, min(self.discount**0.5, 1 - 1e-9))
        policy = problem.solve("policy_iteration").sigma.reshape(-1, SIZE, SIZE)
        return policy[:-1, 0]


def assert_values(found, expected):
    for ours, theirs in zip((found.value, found.rival_value), expected, strict=True):
        assert_allclose(np.reshape(ours, theirs.shape), theirs, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("seasons", "mixed", "random_moves", "horizon"),
    [
        (1, False, False, None),
        (3, False, False, None),
        (3, True, False, None),
        (2, True, False, 5),
        (1, True, True, None),
        (2, True, True, None),
        (2, False, True, 3),
    ],
)
def test_best_responses(seasons, mixed, random_moves, horizon):
    for seed in range(6):
        case = Case(seed, seasons, mixed, random_moves, horizon)
        reply = rp.best_response(case.game, case.rival, horizon=horizon)
        policy = case.best_policy()
        rows = policy if random_moves and (horizon or seasons > 1) else policy[::2]
        leading = (len(rows),) if horizon or seasons > 1 else ()
        assert_array_equal(reply.strategy, case.prices[rows].reshape(*leading, SIZE))
        assert_values(reply, case.values(np.eye(SIZE)[policy]))


@pytest.mark.parametrize(("random_moves", "horizon"), [(False, None), (True, 3)])
def test_values_of_two_mixed_strategies(random_moves, horizon):
    for seed in range(3):
        case = Case(seed, 2, True, random_moves, horizon)
        own, chances = case.strategy(np.random.default_rng(100 + seed), mixed=True)
        by_stage = chances[np.arange(2 * (horizon or 2)) // 2 % 2]
        assert_values(
            rp.evaluate(case.game, own, case.rival, horizon=horizon), case.values(by_stage)
        )


def test_the_rival_cannot_improve_on_its_answer_in_a_seasonal_chain():
    case = Case(1, 2, False, False, None)
    chain = rp.iterate_responses(case.game, case.rival)
    own, rival = np.eye(SIZE)[np.searchsorted(case.prices, np.asarray(chain.strategies)[1:3])]

    def rival_value(replies):
        case.replies = replies
        return case.values(own.repeat(2, axis=0))[1]

    best = rival_value(rival)
    for season, price, reply in itertools.product(range(2), range(SIZE), range(SIZE)):
        changed = rival.copy()
        changed[season, price] = np.eye(SIZE)[reply]
        assert (rival_value(changed) <= best + 1e-12).all()
