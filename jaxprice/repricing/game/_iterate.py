"""Best responses to best responses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._arrays import is_traced
from ..._checks import Check, as_count
from ..._errors import InputError
from ..._results import RESULTS
from ._checked_call import Inspection, as_strategy, refuse_if_large, run
from ._duopoly import Duopoly, RandomMoves, seasons, stage_count
from ._rule import pure_rule
from ._solve import inspect_search, is_stationary, search


class Iteration(eqx.Module):
    """A chain of best responses, up to the first that recurs.

    Attributes:
        strategies: The start, then each new best response. Under `jit` or `vmap` the last is
            repeated to fill `max_iterations + 1` rows.
        count: How many strategies there are, without those repeats.
        cycle_length: 1 for an equilibrium, more for a cycle, 0 if nothing recurred. In a
            symmetric game it counts strategies, and the last strategy is the equilibrium.
            Otherwise it counts pairs of strategies, and the last two are the equilibrium: even
            rows are the rival's and odd rows ours.
        result: A `RESULTS` code.
    """

    strategies: Float[Array, "strategies *stages prices"]
    count: Int[Array, ""]
    cycle_length: Int[Array, ""]
    result: RESULTS


def iterate_responses(
    game: Duopoly, start: Any, *, max_iterations: int = 500, throw: bool = True
) -> Iteration:
    """Let the firms answer each other's strategies in turn, until one recurs.

    We answer `start`, the rival answers that, and so on. The game is symmetric if both face the
    same problem: with a reaction time of ½ and no seasons, or with equal chances to move.

    Args:
        game: The game.
        start: The rival's first strategy: a reply to each grid price, or one price to hold.
        max_iterations: The most best responses to compute.
        throw: Whether a failure raises. Otherwise it is left in `result`.
    """
    limit = as_count("max_iterations", max_iterations)
    chain = run(_iterate, game, as_strategy(start), limit, throw=throw)
    if is_traced(chain):
        return chain
    # Cut on the host, as a slice on the device would compile again for each new length.
    kept = jax.device_put(np.asarray(chain.strategies)[: int(chain.count)])
    return Iteration(kept, chain.count, chain.cycle_length, chain.result)


def _iterate(inspection: Inspection, game: Duopoly, start: Any, limit: int) -> Iteration:
    inspection.game(game, endless=True)
    stages, size = stage_count(game, None), len(game.prices)
    refuse_if_large(game, 2 * limit * stages * size, f"A chain of {limit:,} responses")
    first = inspection.rule(game, start, None, "starting strategy")
    if not first.is_pure:
        raise InputError(
            "The starting strategy must be pure. To start from a mixed one, pass the best "
            "response to it."
        )
    game = inspection.made_safe(game)
    timing = game.reaction_time
    if isinstance(timing, RandomMoves):
        symmetric = timing.own == timing.rival
    else:
        symmetric = (jnp.abs(timing - 0.5) < 1e-12) & (len(seasons(game)) == 1)
    rows = jnp.arange(limit + 1)

    def answer(state: tuple[Array, ...]) -> tuple[Array, ...]:
        history, count, *_ = state
        theirs = pure_rule(history[count - 1])
        found = search(game, theirs, count % 2 == 0, jnp.ones(size, bool), None)
        comparable = (rows < count) & (symmetric | ((count - rows) % 2 == 0))
        seen = comparable & (history == found.policy).all((1, 2))
        gap = jnp.where(seen.any(), count - seen.argmax(), 0)
        history = history.at[count].set(found.policy)
        return history, count + ~seen.any(), gap, found.converged, found.finite

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, count, gap, converged, finite = state
        return (gap == 0) & (count <= limit) & converged & finite

    opening = lax.map(lambda stage: first.at(stage)[0], jnp.arange(stages))
    history = jnp.broadcast_to(opening, (limit + 1, stages, size))
    state = history, jnp.array(1), jnp.array(0), jnp.array(True), jnp.array(True)
    history, count, gap, converged, finite = lax.while_loop(unfinished, answer, state)
    inspect_search(inspection, converged, finite)
    strategies = inspection.unless_failed(game.prices[history[jnp.minimum(rows, count - 1)]])
    length = jnp.where(inspection.failed, 0, jnp.where(symmetric, gap, gap // 2))
    message = f"No strategy recurred within {limit:,} best responses. Raise `max_iterations`."
    inspection.add(Check(gap == 0, message, RESULTS.not_converged))
    strategies = strategies[:, 0] if is_stationary(game, None) else strategies
    return Iteration(strategies, count, length, inspection.result)
