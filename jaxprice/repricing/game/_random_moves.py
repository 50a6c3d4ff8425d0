"""Random moves with seasons or a horizon, step by step, from one firm's point of view.

The state is a pair of prices, yet a step has only two vectors of unknowns. With q and r the
chances that this firm and the other move, s = 1 − q − r and d the discount over a step,

    V[t](a, p) = s G[t](a, p) + u[t](a) + v[t](p)
    W[t](a, p) = G[t](a, p) + d u[t + 1](a) + d v[t + 1](p)
    u[t](a)    = s d u[t + 1](a) + r W[t](a, other's reply to a)
    v[t](p)    = s d v[t + 1](p) + q W[t](its reply to p, p)

where G[t] = step × R[t] + s d G[t + 1] is the profit until somebody moves, which no strategy
affects.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ._alternating import move_chances
from ._best_price import Search, choose, most_improvements, tie_tolerance
from ._discounted_sums import sum_around_cycle, sum_backwards
from ._duopoly import Duopoly, RandomMoves, moves_per_period, profit_tables, seasons, stage_count
from ._rule import Rule, pure_rule


class _Steps:
    """The recursion against one strategy of the other firm. Its state joins u and v."""

    def __init__(
        self, game: Duopoly, theirs: Rule, is_rival: ArrayLike, horizon: int | None
    ) -> None:
        moves = game.reaction_time
        assert isinstance(moves, RandomMoves)
        self.theirs, self.horizon = theirs, horizon
        self.own, self.other = move_chances(moves, is_rival)
        self.still = 1 - self.own - self.other
        self.discount = game.discount_factor**moves.step
        self.times = jnp.arange(stage_count(game, horizon))
        self.places = jnp.arange(len(game.prices))
        self.tables = profit_tables(game)

        count = len(seasons(game))
        shares = moves.step * jax.nn.one_hot(self.times // moves_per_period(game) % count, count)
        fade = lambda _, later: self.still * self.discount * later
        last = jnp.zeros(count)
        if horizon is None:
            lap = (self.still * self.discount) ** len(self.times)
            last = sum_backwards(fade, shares, last)[0] / (1 - lap)
        self.season_weights = sum_backwards(fade, shares, last)

    def until_move(self, time: Array) -> Float[Array, "other own"]:
        """G, indexed by the other firm's price and then by this firm's."""
        return (self.season_weights[time, :, None, None] * self.tables).sum(0)

    def reward(self, mine: Rule, time: Array) -> Float[Array, " unknowns"]:
        weights = self.season_weights[time, :, None, None]
        answered = (weights * self.tables[:, self.theirs.at(time), self.places]).sum(0)
        opening = (weights * self.tables[:, self.places, mine.at(time)]).sum(0)
        return jnp.concatenate(
            [self.other * self.theirs.mean(answered), self.own * mine.mean(opening)]
        )

    def step(self, mine: Rule, time: Array, later: Array) -> Array:
        by_own, by_other = jnp.split(self.discount * later, 2)
        return jnp.concatenate(
            [
                (1 - self.own) * by_own + self.other * self.theirs.expect(time, by_other),
                (1 - self.other) * by_other + self.own * mine.expect(time, by_own),
            ]
        )

    def solve(self, mine: Rule) -> Float[Array, "stages unknowns"]:
        rewards = jax.vmap(lambda time: self.reward(mine, time))(self.times)
        step = lambda time, later: self.step(mine, time, later)
        if self.horizon is None:
            return sum_around_cycle(step, rewards)
        return sum_backwards(step, rewards, jnp.zeros_like(rewards[0]))

    def improve(self, last: Array, allowed: Array) -> tuple[Array, Array]:
        """Backward induction over all the steps: the best replies and the states they give."""

        def back(later: Array, time: Array) -> tuple[Array, tuple[Array, Array]]:
            ahead = jnp.where(allowed, self.discount * later[: len(allowed)], -jnp.inf)
            _, place = choose(self.until_move(time) + ahead, None)
            mine = pure_rule(place[None])
            now = self.reward(mine, time) + self.step(mine, time, later)
            return now, (place, now)

        return lax.scan(back, last, self.times, reverse=True)[1]


def values(game: Duopoly, mine: Rule, theirs: Rule, is_rival: bool, horizon: int | None) -> Array:
    """A firm's value at the start of each period: `[period, its price, other's price]`."""
    steps = _Steps(game, theirs, is_rival, horizon)
    starts = slice(None, None, moves_per_period(game))
    by_own, by_other = jnp.split(steps.solve(mine)[starts], 2, axis=1)
    until_move = jnp.einsum(
        "ts,spa->tap", steps.season_weights[starts], steps.tables, precision="highest"
    )
    return steps.still * until_move + by_own[:, :, None] + by_other[:, None, :]


def respond(
    game: Duopoly,
    theirs: Rule,
    is_rival: ArrayLike,
    allowed: Bool[Array, " prices"],
    horizon: int | None,
) -> Search:
    """The best strategy among the allowed prices, with one row for each step."""
    steps = _Steps(game, theirs, is_rival, horizon)
    size = len(allowed)
    finite = jnp.isfinite(steps.tables).all()
    policy, _ = steps.improve(jnp.zeros(2 * size), allowed)
    if horizon is not None:
        return Search(policy, jnp.array(True), finite)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        policy, _, count = state
        current = steps.solve(pure_rule(policy))
        better, reached = steps.improve(current[0], allowed)
        gained = (reached > current + 2 * tie_tolerance(current)).any()
        return better, gained & (better != policy).any(), count + 1

    unfinished = lambda state: state[1] & (state[2] < most_improvements(size))
    policy, improved, _ = lax.while_loop(unfinished, iterate, (policy, finite, jnp.array(0)))
    return Search(policy, ~improved, finite)
