"""Best responses, and the values of pairs of strategies."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import as_box
from ..._checks import Check, as_count
from ..._errors import InputError
from ..._results import RESULTS
from . import _alternating
from . import _random_moves as _stepwise
from ._best_price import Search
from ._checked_call import Inspection, as_strategy, refuse_if_large, run
from ._duopoly import Duopoly, RandomMoves, seasons, stage_count
from ._rule import Rule, pure_rule
from ._strategies import matching_tolerance

# One sweep over all pairs of this many prices takes seconds.
MOST_PRICES = 20_000


class Values(eqx.Module):
    """What each firm can expect to earn, discounted.

    Seasons or a horizon add a leading axis of periods. With `RandomMoves` both prices are part
    of the state, so both arrays end in two axes: `[our price, rival's price]`.

    Attributes:
        value: Ours, just before we answer each price of the rival's.
        rival_value: The rival's, just before it answers each price of ours.
        result: A `RESULTS` code. Unless it is `successful`, the values are NaN.
    """

    value: Float[Array, "*periods prices"]
    rival_value: Float[Array, "*periods prices"]
    result: RESULTS


class Response(eqx.Module):
    """A best response and what it earns. The values are laid out as in `Values`.

    Attributes:
        strategy: Our reply to each price of the rival's. Seasons or a horizon add a leading
            axis, with a row for each period, or with `RandomMoves` for each step.
        value: Our expected discounted profit.
        rival_value: The rival's, against this strategy.
        result: A `RESULTS` code. Unless it is `successful`, the arrays are NaN.
    """

    strategy: Float[Array, "*stages prices"]
    value: Float[Array, "*periods prices"]
    rival_value: Float[Array, "*periods prices"]
    result: RESULTS


def best_response(
    game: Duopoly,
    rival: Any,
    *,
    horizon: int | None = None,
    price_bounds: tuple[Any, Any] | None = None,
    throw: bool = True,
) -> Response:
    """The strategy that earns most against a rival's, found exactly.

    With reaction time h, discount factor δ and the rival's reply p′ to our price a,

        V(p) = max over a of  h R(a, p) + E[(1 − h) R(a, p′) + δ V(p′)]

    Ties go to the largest price. The values can be differentiated with respect to every number
    in the game and to the rival's probabilities; the strategy, which moves in jumps, is held.

    Args:
        game: The game, with at most 20,000 prices.
        rival: The rival's reply to each grid price, one price that it always charges, or a
            `Mixed`. A leading axis gives a strategy for each season or period.
        horizon: The number of periods after which the market closes. By default it never does.
        price_bounds: `(low, high)`: limits on our own prices. Either may be `None`.
        throw: Whether a failure raises. Otherwise it is left in `result`.
    """
    bounds = None if price_bounds is None else as_box(price_bounds)
    return run(_best_response, game, as_strategy(rival), _horizon(horizon), bounds, throw=throw)


def evaluate(
    game: Duopoly, own: Any, rival: Any, *, horizon: int | None = None, throw: bool = True
) -> Values:
    """The exact values of a pair of strategies.

    Args:
        game: The game.
        own: Our strategy, in any form that `best_response` takes for the rival's.
        rival: The rival's strategy.
        horizon: The number of periods after which the market closes. By default it never does.
        throw: Whether a failure raises. Otherwise it is left in `result`.
    """
    pair = as_strategy(own), as_strategy(rival)
    return run(_evaluate, game, *pair, _horizon(horizon), throw=throw)


def tournament(
    game: Duopoly,
    strategies: Sequence[Any] | Array,
    *,
    start: Any = None,
    horizon: int | None = None,
    throw: bool = True,
) -> Values:
    """Play every strategy against every strategy.

    Args:
        game: The game.
        strategies: Pure or mixed strategies.
        start: A grid price. If given, each value is the one at that price in the first period,
            which leaves a square table.
        horizon: The number of periods after which the market closes. By default it never does.
        throw: Whether a failure raises. Otherwise it is left in `result`.

    Returns:
        Values with two more leading axes: `[our strategy, rival's strategy]`.
    """
    entrants = [as_strategy(strategy) for strategy in strategies]
    if not entrants:
        raise InputError("A tournament needs at least one strategy.")
    start = None if start is None else jnp.asarray(start, dtype=float)
    return run(_tournament, game, entrants, start, _horizon(horizon), throw=throw)


def _horizon(horizon: Any) -> int | None:
    return None if horizon is None else as_count("horizon", horizon)


def is_stationary(game: Duopoly, horizon: int | None) -> bool:
    """Whether results go without a leading axis."""
    return horizon is None and not isinstance(game.demand, tuple)


def _method(game: Duopoly, horizon: int | None) -> ModuleType:
    varies = horizon is not None or len(seasons(game)) > 1
    return _stepwise if varies and isinstance(game.reaction_time, RandomMoves) else _alternating


def _numbers_held(game: Duopoly, horizon: int | None) -> int:
    """Roughly how many numbers the largest arrays of a solution hold together."""
    size, count = len(game.prices), len(seasons(game))
    numbers = 16 * stage_count(game, horizon) * size
    if isinstance(game.reaction_time, RandomMoves):
        tables = count + 2 if _method(game, horizon) is _stepwise else 0
        numbers += (3 * (horizon or count) + tables) * size**2
    return numbers


def search(
    game: Duopoly, theirs: Rule, is_rival: ArrayLike, allowed: Array, horizon: int | None
) -> Search:
    size = len(game.prices)
    if size > MOST_PRICES:
        raise InputError(
            f"A grid of {size:,} prices is too large: a best response compares {size**2:,} pairs "
            f"of prices, and the limit is {MOST_PRICES:,} prices. Use a coarser or narrower grid."
        )
    refuse_if_large(game, _numbers_held(game, horizon), "This best response")
    # At an optimum the strategy's own change adds nothing to the derivative of the value.
    numbers, rest = eqx.partition((game, theirs), eqx.is_inexact_array)
    game, theirs = eqx.combine(jax.lax.stop_gradient(numbers), rest)
    return _method(game, horizon).respond(game, theirs, is_rival, allowed, horizon)


def inspect_search(inspection: Inspection, converged: Array, finite: Array) -> None:
    inspection.finite_demand(finite)
    message = (
        "Rounding error kept the best response from settling. Use float64, or a discount factor "
        "further from 1."
    )
    inspection.add(Check(~converged, message, RESULTS.not_converged))


def _pair_values(game: Duopoly, own: Rule, rival: Rule, horizon: int | None) -> tuple[Array, Array]:
    refuse_if_large(game, _numbers_held(game, horizon), "This evaluation")
    values = _method(game, horizon).values
    ours, theirs = values(game, own, rival, False, horizon), values(game, rival, own, True, horizon)
    if isinstance(game.reaction_time, RandomMoves):
        theirs = theirs.swapaxes(1, 2)
    return (ours[0], theirs[0]) if is_stationary(game, horizon) else (ours, theirs)


def _best_response(
    inspection: Inspection, game: Duopoly, rival: Any, horizon: int | None, bounds: Any
) -> Response:
    inspection.game(game, endless=horizon is None)
    theirs = inspection.rule(game, rival, horizon, "rival's strategy")
    allowed = jnp.ones(len(game.prices), bool)
    if bounds is not None:
        slack = matching_tolerance(game.prices)
        allowed = (game.prices + slack >= bounds[0]) & (game.prices - slack <= bounds[1])
        message = "No grid price lies within `price_bounds`. Widen them, and give the low first."
        inspection.add(Check(~allowed.any(), message, RESULTS.infeasible))
    game = inspection.made_safe(game)
    found = search(game, theirs, False, allowed, horizon)
    values = _pair_values(game, pure_rule(found.policy), theirs, horizon)
    inspect_search(inspection, found.converged, found.finite)
    inspection.finite_demand(*values)
    strategy = game.prices[found.policy[0] if is_stationary(game, horizon) else found.policy]
    return Response(*map(inspection.unless_failed, (strategy, *values)), result=inspection.result)


def _evaluate(
    inspection: Inspection, game: Duopoly, own: Any, rival: Any, horizon: int | None
) -> Values:
    inspection.game(game, endless=horizon is None)
    mine = inspection.rule(game, own, horizon, "own strategy")
    theirs = inspection.rule(game, rival, horizon, "rival's strategy")
    return _checked(inspection, *_pair_values(inspection.made_safe(game), mine, theirs, horizon))


def _checked(inspection: Inspection, ours: Array, theirs: Array) -> Values:
    inspection.finite_demand(ours, theirs)
    return Values(*map(inspection.unless_failed, (ours, theirs)), result=inspection.result)


def _tournament(
    inspection: Inspection, game: Duopoly, entrants: list, start: Array | None, horizon: int | None
) -> Values:
    inspection.game(game, endless=horizon is None)
    count = len(entrants)
    if start is None:
        refuse_if_large(game, count**2 * _numbers_held(game, horizon) // 2, "This tournament")
    rules = [
        inspection.rule(game, strategy, horizon, f"strategy at place {place}")
        for place, strategy in enumerate(entrants)
    ]
    place = None if start is None else inspection.place(game, start, "start")
    game = inspection.made_safe(game)
    field = _stack(rules, stage_count(game, horizon))

    def play(pair: Array) -> tuple[Array, ...]:
        own, rival = (Rule(field[0][entrant], field[1][entrant]) for entrant in divmod(pair, count))
        values = _pair_values(game, own, rival, horizon)
        if place is None:
            return values
        state = () if is_stationary(game, horizon) else (0,)
        state += (place,) * (values[0].ndim - len(state))
        return tuple(table[state] for table in values)

    tables = jax.lax.map(play, jnp.arange(count**2))
    return _checked(inspection, *(part.reshape(count, count, *part.shape[1:]) for part in tables))


def _stack(rules: list[Rule], stages: int) -> tuple[Array, Array]:
    """The rules' places and weights, padded to one shape with replies that are never drawn."""
    times = jnp.arange(stages if any(len(rule.index) > 1 for rule in rules) else 1)
    replies = max(len(rule.weight) for rule in rules)
    places, weights = [], []
    for rule in rules:
        padding = ((0, replies - len(rule.weight)), (0, 0))
        places.append(jnp.pad(jax.vmap(rule.at)(times), ((0, 0), *padding), mode="edge"))
        weights.append(jnp.pad(rule.weight, padding))
    return jnp.stack(places), jnp.stack(weights)
