"""The game in which the firms take turns, from one firm's point of view.

With Y the firm's value just before it moves and X its value just after,

    Y[t](p) = first × R(a, p) + wait × X[t](a)                    a is its reply to p
    X[t](a) = E[second × R(a, p′) + carry × Y[t + 1](p′)]         p′ is the other's reply to a

A fixed reaction time has this form, and so have random moves without seasons or a horizon.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ._best_price import Search, choose_in_blocks, most_improvements, tie_tolerance
from ._discounted_sums import sum_along_path, sum_around_cycle, sum_backwards, take
from ._duopoly import Duopoly, RandomMoves, profit, profit_tables, seasons, stage_count
from ._rule import Rule, pure_rule

# Profit tables up to 128 MB are kept for all periods; larger ones are computed again in each.
_STORED_ENTRIES = 2**24


class _Timing(NamedTuple):
    """The weights in the equations above, for one of the two firms."""

    first: Array
    second: Array
    wait: Array
    carry: Array
    lag: ArrayLike
    """Periods from the firm's move to the other's reply: the rival is answered in the next."""


def _each(function: Callable[..., Any], *stages: Array) -> Any:
    """`vmap` over the stages. A single stage goes without, as batched look-ups are slower."""
    if len(stages[0]) > 1:
        return jax.vmap(function)(*stages)
    return jax.tree.map(lambda part: part[None], function(*(part[0] for part in stages)))


def move_chances(moves: RandomMoves, is_rival: ArrayLike) -> tuple[Array, Array]:
    """The probabilities that this firm moves in a step, and that the other does."""
    return jnp.where(is_rival, moves.rival, moves.own), jnp.where(is_rival, moves.own, moves.rival)


def _timing(game: Duopoly, is_rival: ArrayLike) -> _Timing:
    moves = game.reaction_time
    if not isinstance(moves, RandomMoves):
        first = jnp.where(is_rival, 1 - moves, moves)
        lag = jnp.asarray(is_rival, dtype=int)
        return _Timing(first, 1 - first, jnp.ones(()), game.discount_factor, lag)
    mine, theirs = move_chances(moves, is_rival)
    discount = game.discount_factor**moves.step
    # Discounted steps until the other firm moves, and until this one does.
    ahead, behind = 1 / (1 - discount * (1 - theirs)), 1 / (1 - discount * (1 - mine))
    wait, carry = discount * theirs * ahead, discount * mine * behind
    return _Timing(moves.step * ahead, moves.step * behind, wait, carry, 0)


def _profit_after_reply(
    game: Duopoly, timing: _Timing, theirs: Rule, horizon: int | None
) -> Float[Array, "stages prices"]:
    def at(period: Array) -> Array:
        replies = game.prices[theirs.at(period)]
        earned = timing.second * theirs.mean(profit(game, period, game.prices, replies))
        return earned if horizon is None else jnp.where(period < horizon, earned, 0)

    return _each(at, jnp.arange(stage_count(game, horizon)) + timing.lag)


def _profit_before_reply(game: Duopoly, timing: _Timing, mine: Rule, stages: int) -> Array:
    def at(period: Array) -> Array:
        chosen = game.prices[mine.at(period)]
        return timing.first * mine.mean(profit(game, period, chosen, game.prices))

    return _each(at, jnp.arange(stages))


def _before_move(
    timing: _Timing,
    mine: Rule,
    theirs: Rule,
    opening: Array,
    answered: Array,
    horizon: int | None,
) -> Float[Array, "stages prices"]:
    """Y for a pair of strategies, from the profits before and after the other firm's reply."""
    stages, size = answered.shape
    times = jnp.arange(stages, dtype=jnp.int32)
    discount = timing.wait * timing.carry

    def step(time: Array, later: Array) -> Array:
        return discount * mine.expect(time, theirs.expect(time + timing.lag, later))

    def successor(time: Array) -> Array:
        return take(theirs.at(time + timing.lag)[0], mine.at(time)[0]) + (time + 1) % stages * size

    rewards = opening + timing.wait * _each(mine.expect, times, answered)
    if horizon is not None:
        return sum_backwards(step, rewards, jnp.zeros(size))
    if not (mine.is_pure and theirs.is_pure):
        return sum_around_cycle(step, rewards)
    successors = _each(successor, times).ravel()
    return sum_along_path(rewards.ravel(), successors, discount).reshape(stages, size)


def _after_move(timing: _Timing, theirs: Rule, answered: Array, before: Array) -> Array:
    """X from Y, over a cycle of stages."""
    times = jnp.arange(len(before)) + timing.lag
    return answered + timing.carry * _each(theirs.expect, times, jnp.roll(before, -1, axis=0))


def values(game: Duopoly, mine: Rule, theirs: Rule, is_rival: bool, horizon: int | None) -> Array:
    """A firm's value: `[stage, other's price]`, or `[stage, its price, other's]` if random."""
    timing = _timing(game, is_rival)
    answered = _profit_after_reply(game, timing, theirs, horizon)
    opening = _profit_before_reply(game, timing, mine, len(answered))
    before = _before_move(timing, mine, theirs, opening, answered, horizon)
    moves = game.reaction_time
    if not isinstance(moves, RandomMoves):
        return before
    after = _after_move(timing, theirs, answered, before)
    own, other = move_chances(moves, is_rival)
    still = 1 - own - other
    now = moves.step * profit(game, 0, game.prices[:, None], game.prices)
    moved = other * after[0][:, None] + own * before[0]
    return ((still * now + moved) / (1 - game.discount_factor**moves.step * still))[None]


def respond(
    game: Duopoly,
    theirs: Rule,
    is_rival: ArrayLike,
    allowed: Bool[Array, " prices"],
    horizon: int | None,
) -> Search:
    """The best strategy among the allowed prices."""
    timing = _timing(game, is_rival)
    answered = _profit_after_reply(game, timing, theirs, horizon)
    if horizon is None:
        return _policy_iteration(game, timing, theirs, answered, allowed)
    return _backward_induction(game, timing, theirs, answered, allowed)


def _backward_induction(
    game: Duopoly, timing: _Timing, theirs: Rule, answered: Array, allowed: Array
) -> Search:
    prices, size, count = game.prices, len(game.prices), len(seasons(game))
    tables = profit_tables(game) if count * size**2 <= _STORED_ENTRIES else None

    def back(later: Array, time: Array) -> tuple[Array, tuple[Array, Array]]:
        after = answered[time] + timing.carry * theirs.expect(time + timing.lag, later)
        ahead = jnp.where(allowed, timing.wait * after, -jnp.inf)

        def payoffs(states: Array) -> Array:
            if tables is None:
                return timing.first * profit(game, time, prices, prices[states, None]) + ahead
            return timing.first * tables[time % count, states] + ahead

        best, place = choose_in_blocks(payoffs, size, None)
        return best, (place, jnp.isfinite(best).all())

    _, (policy, finite) = lax.scan(back, jnp.zeros(size), jnp.arange(len(answered)), reverse=True)
    return Search(policy, jnp.array(True), finite.all())


class _Progress(NamedTuple):
    """A policy, its first × R, its Y and its wait × X, and whether the last round changed it."""

    policy: Array
    opening: Array
    before: Array
    ahead: Array
    improved: Array
    rounds: Array


def _policy_iteration(
    game: Duopoly, timing: _Timing, theirs: Rule, answered: Array, allowed: Array
) -> Search:
    """Improve among a few likely prices until none helps, then try every price, and repeat.

    Trying every price in every state takes time in the square of the grid, and plain policy
    iteration does so dozens of times. The short list takes linear time and usually holds the
    answer, so that one full sweep confirms it. Only a full sweep ends the search.
    """
    prices = game.prices
    stages, size = answered.shape
    times, states = jnp.arange(stages), jnp.arange(size, dtype=jnp.int32)
    below = jnp.maximum(states - 1, 0)
    limit = most_improvements(size)

    def earn(time: Array, price: Array, rival_price: Array) -> Array:
        return timing.first * profit(game, time, price, rival_price)

    ends = jnp.stack([prices[:1], prices[-1:]])
    against_ends = _each(lambda time: earn(time, prices, ends), times)
    undercutting = _each(lambda time: earn(time, prices[below], prices), times)
    matching = _each(lambda time: earn(time, prices, prices), times)

    def try_all(time: Array, ahead: Array, tolerance: Array) -> tuple[Array, Array]:
        payoffs = lambda block: earn(time, prices, prices[block, None]) + ahead
        return choose_in_blocks(payoffs, size, tolerance)

    def unfinished(state: _Progress) -> Array:
        return state.improved & (state.rounds < limit)

    def sweep(start: _Progress) -> _Progress:
        swept = _profit_before_reply(game, timing, pure_rule(start.policy), stages)

        def try_few(time: Array, policy: Array, opening: Array, ahead: Array, needed: Array) -> Any:
            # The best prices against the two ends of the grid are where a price war restarts.
            restarts = lax.argmax(against_ends[time] + ahead, 1, jnp.int32)
            restarting = earn(time, take(prices, restarts)[:, None], prices)
            for option, earned in (
                (start.policy[time], swept[time]),
                (below, undercutting[time]),
                (states, matching[time]),
                *zip(restarts, restarting, strict=True),
            ):
                payoffs = earned + take(ahead, option)
                policy = jnp.where(payoffs > needed, option, policy)
                opening = jnp.where(payoffs > needed, earned, opening)
                needed = jnp.maximum(payoffs, needed)
            return policy, opening

        def refine(state: _Progress) -> _Progress:
            mine = pure_rule(state.policy)
            before = _before_move(timing, mine, theirs, state.opening, answered, None)
            after = _after_move(timing, theirs, answered, before)
            ahead = jnp.where(allowed, timing.wait * after, -jnp.inf)
            needed = before + tie_tolerance(before)
            policy, opening = _each(try_few, times, state.policy, state.opening, ahead, needed)
            improved = (policy != state.policy).any()
            return _Progress(policy, opening, before, ahead, improved, state.rounds + 1)

        state = lax.while_loop(unfinished, refine, start._replace(opening=swept))
        tolerance = tie_tolerance(state.before)
        best, policy = lax.map(lambda time: try_all(time, state.ahead[time], tolerance), times)
        improved = (best > state.before + 2 * tolerance).any() & jnp.isfinite(best).all()
        return state._replace(policy=policy, before=best, improved=improved)

    highest = jnp.where(allowed, states, 0).max()
    policy = jnp.clip(below, lax.argmax(allowed, 0, jnp.int32), highest)
    policy, zeros = jnp.broadcast_to(policy, answered.shape), jnp.zeros_like(answered)
    start = _Progress(policy, zeros, zeros, zeros, jnp.array(True), jnp.array(0))
    end = lax.while_loop(unfinished, sweep, start)
    return Search(end.policy, ~end.improved, jnp.isfinite(end.before).all())
