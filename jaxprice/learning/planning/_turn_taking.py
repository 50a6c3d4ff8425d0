"""Let firms take turns until none gains by changing its prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arrays import tree_where
from ._network import Network, Prices
from ._programme import Programme, from_prices, to_prices
from ._quadratic_solver import Curvature, PrimalDual, acceptable, curvature, minimise


class Settings(NamedTuple):
    """A `step_size` of 0 asks for best responses, and a positive one for projected ascent."""

    step_size: Float[Array, ""]
    tolerance: Float[Array, ""]
    max_sweeps: Int[Array, ""]
    starts: Int[Array, ""]


class Turn(NamedTuple):
    """What a firm's latest turn found."""

    point: PrimalDual
    solved: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    obstacle: Int[Array, ""]
    gain: Float[Array, ""]
    violation: Float[Array, ""]


class Progress(NamedTuple):
    """`turns` has one entry a player. After the last sweep it describes `prices`.

    `landmark` is an earlier set of prices, whose return would show a cycle. `auditing` says that
    the next sweep only checks the prices for a profitable deviation.
    """

    prices: Prices
    turns: Turn
    sweeps: Int[Array, ""]
    change: Float[Array, ""]
    landmark: Prices
    landmark_age: Int[Array, ""]
    cycle_length: Int[Array, ""]
    auditing: Bool[Array, ""]
    accepted: Bool[Array, ""]
    done: Bool[Array, ""]


def default_tolerance(network: Network) -> Float[Array, ""]:
    return jnp.finfo(network.high.dtype).eps ** 0.6 * jnp.abs(network.high).max()


def _projection(
    programme: Programme, network: Network, prices: Prices, firm: Array, step_size: Array
) -> Programme:
    """The feasible prices nearest to one step up the firm's own revenue."""
    low, high = network.low[firm], network.high[firm]
    slope = jax.grad(lambda prices: network.revenue(prices)[firm])(prices)[firm]
    half = (high - low).ravel() / 2
    weights = jnp.where(half > 0, half / half.max(), 1) ** 2
    target = from_prices(prices[firm] + step_size * slope, low, high)
    return programme._replace(hessian=jnp.diag(weights), linear=-weights * target)


def settle(
    network: Network,
    players: Int[Array, " player"],
    prices: Prices,
    settings: Settings,
    key: PRNGKeyArray,
    *,
    persist: bool = False,
) -> tuple[Progress, Bool[Array, " player"]]:
    """Iterate from `prices`, and say whether each player's revenue is concave.

    When prices stop moving, one more sweep audits them: each firm's best response, by multistart
    if need be, is priced but not played. Should one gain, it is played and the sweeps go on.

    An infeasible response ends the search, unless `persist`: the firm then plays its best prices
    under loosened limits.
    """
    # Rivals' prices shift a firm's programme but do not bend it.
    shapes = lax.map(lambda firm: curvature(network.programme(firm, prices).hessian), players)
    epsilon = float(jnp.finfo(prices.dtype).eps)

    def play(prices: Prices, firm: Array, x: Array) -> Prices:
        return prices.at[firm].set(to_prices(x, network.low[firm], network.high[firm]))

    def sweep(state: Progress) -> Progress:
        projecting = (settings.step_size > 0) & ~state.auditing

        def turn(carry: tuple, player: tuple) -> tuple[tuple, Turn]:
            (prices, halted), (firm, shape, last) = carry, player
            true = network.programme(firm, prices)
            nearest = _projection(true, network, prices, firm, settings.step_size)
            convex = Curvature(0 * shape.repair, jnp.array(True))
            programme, shape = tree_where(projecting, (nearest, convex), (true, shape))
            x = from_prices(prices[firm], network.low[firm], network.high[firm])
            starts = jnp.where(state.auditing, settings.starts, 1)
            best = minimise(programme, shape, starts=starts, key=key, guess=last._replace(x=x))
            moved = play(prices, firm, best.point.x)
            gain = network.revenue(moved)[firm] - network.revenue(prices)[firm]
            halted = halted | (~best.solved & (not persist))
            found = Turn(*best[:4], gain, true.violation(x))
            return (jnp.where(halted, prices, moved), halted), found

        (prices, _), turns = lax.scan(
            turn, (state.prices, state.auditing), (players, shapes, state.turns.point)
        )
        failed = ~turns.solved.all() & (not persist)
        state = state._replace(turns=turns)
        audited, moved = after_audit(state, failed), after_moves(state, prices, failed)
        return tree_where(state.auditing, audited, moved)

    def after_moves(state: Progress, prices: Prices, failed: Array) -> Progress:
        sweeps, age = state.sweeps + 1, state.landmark_age + 1
        change = jnp.abs(prices - state.prices).max()
        # Brent's method: a cycle comes back to a landmark that moves at each power of two.
        returned = jnp.abs(prices - state.landmark).max() <= jnp.minimum(
            settings.tolerance, 1e-4 * change
        )
        cycling = returned & (age > 1) & (change > settings.tolerance)
        renew = sweeps & (sweeps - 1) == 0
        exhausted = sweeps >= settings.max_sweeps
        return state._replace(
            prices=prices,
            sweeps=sweeps,
            change=change,
            landmark=jnp.where(renew, prices, state.landmark),
            landmark_age=jnp.where(renew, 0, age),
            cycle_length=jnp.where(cycling, age, 0),
            auditing=(change <= settings.tolerance) | failed | cycling | exhausted,
        )

    def after_audit(state: Progress, failed: Array) -> Progress:
        turns = state.turns
        revenue = jnp.abs(network.revenue(state.prices)[players])
        allowed = max(1e-6, 1000 * epsilon) * revenue + epsilon**0.5 * jnp.abs(network.high).max()
        content = (turns.gain <= allowed).all()
        accepted = content & (turns.solved & (turns.violation <= acceptable(prices))).all()
        hopeless = failed | (state.cycle_length > 0) | (content & ~turns.solved.all())
        done = accepted | hopeless | (state.sweeps >= settings.max_sweeps)
        keenest = jnp.argmax(turns.gain)
        resumed = play(state.prices, players[keenest], turns.point.x[keenest])
        return state._replace(
            prices=jnp.where(done, state.prices, resumed),
            auditing=jnp.array(False),
            accepted=accepted,
            done=done,
        )

    example = network.programme(0, prices)
    no, zero, unknown = jnp.array(False), jnp.array(0), jnp.array(jnp.inf, prices.dtype)
    point = PrimalDual(0 * example.linear, 0 * example.limits, unknown)
    turns = jax.vmap(lambda _: Turn(point, no, no, zero, unknown, unknown))(players)
    start = Progress(prices, turns, zero, unknown, prices, zero, zero, no, no, no)
    return lax.while_loop(lambda state: ~state.done, sweep, start), shapes.is_convex
