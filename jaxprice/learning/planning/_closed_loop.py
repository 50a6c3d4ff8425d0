from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._checks import Check, as_count, enforce, finite, first_failure, non_negative
from ..._errors import InputError
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_optional_real, as_real
from .._batches import compiled
from ..learners._learn import History, daily_pair, fit_batch
from ..learners._learner import AbstractLearner
from ..learners._series import Series
from ._infeasibility import status
from ._markets import AbstractMarket, Monopoly, Outcome, outcome
from ._network import Network, Prices
from ._plan import respond
from ._turn_taking import Settings, default_tolerance, settle


class RandomPricing(eqx.Module):
    """Draw each day's prices uniformly within their bounds."""


class StaticPricing(eqx.Module):
    """Keep to fixed prices.

    Attributes:
        prices: One number for a monopoly and `[service]` in a game, or either with a day axis.
            By default the middle of the bounds.
    """

    prices: Float[Array, "..."] | None = eqx.field(default=None, converter=as_optional_real)


class DynamicPricing(eqx.Module):
    """Learn the sensitivities, forecast them, and play the start of the best plan.

    In a game it learns all dynamic firms' sensitivities. It expects static rivals to stay put,
    random ones to average the middle of their bounds, and dynamic ones to play the equilibrium of
    its own forecast.

    Attributes:
        learner: `None` for a firm that knows the true sensitivities.
        starts: The number of local searches in each plan, where revenue is not concave.
        max_sweeps: The most best responses in each equilibrium.
    """

    learner: AbstractLearner | None = None
    starts: int = eqx.field(default=4, static=True, kw_only=True)
    max_sweeps: int = eqx.field(default=50, static=True, kw_only=True)


Policy = RandomPricing | StaticPricing | DynamicPricing


class Season(eqx.Module, Tabular):
    """A season of `closed_loop`. For a monopoly, the firm and service axes are absent.

    Attributes:
        outcome: The prices, demand and sales of every day.
        revenue: `[firm]`, discounted to day 1.
        forecasts: `[firm, service, day]`, the sensitivity that each firm expected for itself when
            it set that day's price. NaN where it made no forecast.
        decisions: `[firm, round]`, a `RESULTS` code for each round of learning and planning. If
            learning fails the firm plays the middle of its bounds. If no plan is feasible it plays
            the best one under limits loosened just enough.
        converged: `[firm, round]`, false where the firm's learner failed or its chains disagreed.
        result: A `RESULTS` code for the inputs.
    """

    outcome: Outcome
    revenue: Float[Array, "*firm"]
    forecasts: Float[Array, "*seller day"]
    decisions: RESULTS
    converged: Bool[Array, "*firm round"]
    result: RESULTS

    def _columns(self) -> dict[str, list[Any]]:
        return self.outcome._columns() | {"forecast": jnp.ravel(self.forecasts).tolist()}


class _Schedule(eqx.Module):
    """`twins[f]` is the first firm that has the very same policy as firm f, and decides alike."""

    warm_up: int
    replan_every: int
    lookahead: int | None
    memory: int
    twins: tuple[int, ...]


def _decide(
    policy: DynamicPricing,
    ahead: Network,
    expected: Prices,
    players: list[int],
    seen: Series,
    day: Array,
    key: PRNGKeyArray,
) -> tuple[Prices, Array, RESULTS, Array]:
    """A dynamic firm's view of everyone's prices and sensitivities, its status, and convergence."""
    forecast, learned, converged = ahead.sensitivity, jnp.array(True), jnp.array(True)
    failure = RESULTS.successful
    if policy.learner is not None:
        # Only the players' demand enters their programmes.
        chosen = jnp.array(players)
        fit, checks = fit_batch(policy.learner, Series(*(x[chosen] for x in seen[:2])), (day,))
        days = ahead.low.shape[-1]
        one = lambda fit: fit._forecast(days, jnp.array(0.5)).mean
        mean = eqx.filter_vmap(eqx.filter_vmap(one))(fit)
        failure = first_failure(
            [Check(check.failed, check.message, _first(check.result)) for check in checks]
            + [Check(~jnp.isfinite(mean), "", RESULTS.nonfinite)]
        )
        learned, converged = failure == RESULTS.successful, fit.converged.all()
        in_season = ahead.discounts[chosen][:, None] > 0
        forecast = forecast.at[chosen].set(jnp.where(learned & in_season, mean, 0))
    believed = lax.stop_gradient(ahead._replace(sensitivity=forecast))
    starts = as_count("starts", policy.starts)
    if len(players) == 1:
        prices, optimum, _ = respond(believed, expected, players[0], starts, key)
        planned = status(optimum.solved, optimum.infeasible)
    else:
        sweeps = jnp.asarray(as_count("max_sweeps", policy.max_sweeps))
        settings = Settings(jnp.zeros(()), default_tolerance(believed), sweeps, jnp.asarray(starts))
        progress, _ = settle(believed, jnp.array(players), expected, settings, key, persist=True)
        prices, planned = progress.prices, status(progress.accepted, progress.turns.infeasible)
    return (
        jnp.where(learned, prices, expected),
        jnp.where(learned, forecast, jnp.nan),
        RESULTS.where(learned, planned, failure),
        converged,
    )


def _first(results: RESULTS) -> RESULTS:
    return jax.tree.map(lambda code: jnp.ravel(code)[0], results)


def _opening_prices(
    market: AbstractMarket,
    network: Network,
    policies: tuple[Policy, ...],
    warm_up: int,
    key: PRNGKeyArray,
) -> tuple[Prices, Prices]:
    """The prices that need no plan, and what a planner expects each firm's to be."""
    random = jax.random.uniform(key, network.low.shape, minval=network.low, maxval=network.high)
    prices = expected = network.midpoint
    for firm, policy in enumerate(policies):
        if isinstance(policy, RandomPricing):
            prices = prices.at[firm].set(random[firm])
        elif isinstance(policy, DynamicPricing):
            prices = prices.at[firm, :, :warm_up].set(random[firm, :, :warm_up])
        elif policy.prices is not None:
            own = policy.prices if isinstance(market, Monopoly) else policy.prices[None]
            own = market._expand("prices", own, network)[firm]
            prices, expected = prices.at[firm].set(own), expected.at[firm].set(own)
    return prices, expected


@compiled
def _closed_loop(
    market: AbstractMarket,
    policies: tuple[Policy, ...],
    history: list[Array] | None,
    demand_noise: Array,
    schedule: _Schedule,
    key: PRNGKeyArray,
) -> tuple[Season, list[Check]]:
    network, checks = market._network()
    firms, services, days = network.low.shape
    warm_up, stride, memory = schedule.warm_up, schedule.replan_every, schedule.memory
    lookahead = days - warm_up if schedule.lookahead is None else schedule.lookahead
    price_key, noise_key, plan_key = jax.random.split(key, 3)
    noise = market._expand("demand_noise", demand_noise, network)
    noise = noise * jax.random.normal(noise_key, noise.shape)
    prices, expected = _opening_prices(market, network, policies, warm_up, price_key)
    checks += [non_negative("demand_noise", demand_noise), finite("prices", expected)]
    players = [firm for firm, policy in enumerate(policies) if isinstance(policy, DynamicPricing)]

    earlier = jnp.full((2, firms, services, memory), jnp.nan)
    if history is not None:
        given = jnp.stack(history).reshape(2, firms, services, -1)
        earlier = jnp.concatenate([earlier, given], axis=-1)[..., given.shape[-1] :]

    def play_round(carry: tuple[Prices, Array], day: Array) -> tuple[tuple[Prices, Array], tuple]:
        prices, forecasts = carry
        # Selling is causal, so the days before this one do not depend on prices yet to be set.
        demand, _ = network.sell(prices, noise)
        demand = jnp.concatenate([network.initial_demand[..., None], demand], axis=-1)
        # A fall that stops at zero demand is censored: its true size is unknown.
        changes = jnp.where(demand[..., 1:] > 0, jnp.diff(demand), jnp.nan)
        record = jnp.stack([network.reference(prices) - prices, changes])
        record = jnp.concatenate([earlier, record], axis=-1)
        seen = Series(*lax.dynamic_slice_in_dim(record, day, memory, axis=-1))
        ahead = network.ahead(prices, demand[..., day], day, lookahead)
        window = day + jnp.arange(lookahead)
        assumed = jnp.take(expected, window, axis=-1, mode="fill", fill_value=0)

        views = {}
        statuses, converged = [RESULTS.successful] * firms, [jnp.array(True)] * firms
        for firm in players:
            twin, policy = schedule.twins[firm], policies[firm]
            if twin not in views and isinstance(policy, DynamicPricing):
                views[twin] = _decide(policy, ahead, assumed, players, seen, day, plan_key)
            planned, forecast, statuses[firm], converged[firm] = views[twin]
            played = window[:stride]
            prices = prices.at[firm, :, played].set(planned[firm, :, :stride].T, mode="drop")
            forecasts = forecasts.at[firm, :, played].set(forecast[firm, :, :stride].T, mode="drop")
        statuses = jax.tree.map(lambda *codes: jnp.stack(codes), *statuses)
        return (prices, forecasts), (statuses, jnp.stack(converged))

    start = prices, jnp.full_like(prices, jnp.nan)
    (prices, forecasts), rounds = lax.scan(play_round, start, jnp.arange(warm_up, days, stride))
    decisions, converged = jax.tree.map(lambda value: market._squeeze(value.T, 1), rounds)
    result = first_failure(checks)
    sold = outcome(market, network, prices, noise, result)
    season = Season(sold, sold.revenue, market._squeeze(forecasts), decisions, converged, result)
    return season, checks


def closed_loop(
    market: AbstractMarket,
    policies: Policy | Sequence[Policy],
    *,
    key: PRNGKeyArray,
    history: History | tuple[Any, Any] | None = None,
    demand_noise: Any = 0.0,
    warm_up: int = 0,
    replan_every: int = 1,
    lookahead: int | None = None,
    memory: int | None = None,
    throw: bool = True,
) -> Season:
    """Simulate a season in which firms learn, forecast, plan, sell and learn again.

    Selling follows the rules of `sell`. Firms see everyone's prices and demand, served or not. A
    day that ends with zero demand counts as missing. A round that fails does not end the season:
    see `Season.decisions`. Use `jax.vmap` over `key` for many seasons.

    Args:
        market: A `Monopoly` or `NetworkGame` with the true sensitivities.
        policies: One for each firm, or one for all: `RandomPricing`, `StaticPricing` or
            `DynamicPricing`.
        key: Draws the demand noise and the random prices. With one key, all policies meet the
            same noise.
        history: What learners have seen before day 1: a `History`, or `(price_gaps,
            demand_changes)`. Each is `[day]` for a monopoly and `[firm, service, day]` for a game.
        demand_noise: The standard deviation of the noise in daily demand changes.
        warm_up: The number of days at the start when dynamic firms price at random, to learn.
        replan_every: The days of each plan that are played before learning again.
        lookahead: The days that each plan covers; by default the rest of the season.
        memory: The number of most recent days that learners see; by default as many as they have
            at the first plan.
        throw: If false, invalid inputs are reported in `result` and not raised.
    """
    if not isinstance(market, AbstractMarket):
        raise InputError("`market` must be a `Monopoly` or a `NetworkGame`.")
    firms, services, days = eqx.filter_eval_shape(lambda: market._network()[0].low).shape
    policies = tuple(policies) if isinstance(policies, Sequence) else (policies,) * firms
    if len(policies) != firms or not all(isinstance(policy, Policy) for policy in policies):
        raise InputError(
            f"Give one policy, or one for each of the {firms} firms: `RandomPricing()`, "
            "`StaticPricing()` or `DynamicPricing(learner)`."
        )
    if as_count("warm_up", warm_up, 0) >= days:
        raise InputError(f"`warm_up` takes up all {days} days of the season. Shorten it.")
    stride = min(as_count("replan_every", replan_every), days - warm_up)
    if lookahead is not None:
        lookahead = min(as_count("lookahead", lookahead, stride), days - warm_up)

    seen = None
    if history is not None:
        if isinstance(history, History):
            history = history.price_gaps, history.demand_changes
        seen = daily_pair("price_gaps", history[0], "demand_changes", history[1])
        sellers = () if isinstance(market, Monopoly) else (firms, services)
        if seen[0].shape[:-1] != sellers:
            raise InputError(
                f"`history` has shape {seen[0].shape}, but needs {sellers} before its day axis."
            )
    if memory is None:
        memory = warm_up + (0 if seen is None else seen[0].shape[-1])
    learners = [one.learner for one in policies if isinstance(one, DynamicPricing)]
    if not all(one is None or isinstance(one, AbstractLearner) for one in learners):
        raise InputError("`DynamicPricing` takes a learner, such as `Kalman()`, or `None`.")
    if memory == 0 and any(one is not None for one in learners):
        raise InputError("The learner has nothing to learn from. Give a `history` or a `warm_up`.")

    twins = tuple([other is policy for other in policies].index(True) for policy in policies)
    schedule = _Schedule(int(warm_up), stride, lookahead, as_count("memory", memory, 0), twins)
    season, checks = _closed_loop(market, policies, seen, as_real(demand_noise), schedule, key)
    return enforce(season, checks) if throw else season
