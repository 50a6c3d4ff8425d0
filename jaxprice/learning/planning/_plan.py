from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._arrays import is_traced
from ..._checks import Check, as_count, enforce, finite, first_failure
from ..._errors import InputError
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_real
from .._batches import compiled, long_table
from ._infeasibility import Obstacle, describe, locate, status
from ._markets import AbstractMarket, Monopoly, NetworkGame
from ._network import Network, Prices
from ._programme import differentiable, to_prices
from ._quadratic_solver import Optimum, curvature, minimise

UNSOLVED = (
    "The quadratic programme did not reach its tolerance. Use float64, or shorten the season."
)


class Plan(eqx.Module, Tabular):
    """One firm's best prices. For a monopoly, the service axis is absent.

    Attributes:
        prices: `[service, day]`.
        demand: `[service, day]`.
        reference_prices: `[service, day]`.
        revenue: Discounted to day 1.
        is_global: Whether the plan is proven best. That takes concave revenue; otherwise this is
            the best local optimum found, and often the global one all the same.
        agreeing_starts: How many starts reached this revenue. A concave problem needs one. If few
            of many agree, try more.
        residual: The larger of the duality gap and the worst violation, in scaled units.
        obstacle: The limit to blame when no prices are feasible. `prices` is then the best plan
            under limits that are loosened just enough.
        result: A `RESULTS` code.
    """

    prices: Float[Array, "*service day"]
    demand: Float[Array, "*service day"]
    reference_prices: Float[Array, "*service day"]
    revenue: Float[Array, ""]
    is_global: Bool[Array, ""]
    agreeing_starts: Int[Array, ""]
    residual: Float[Array, ""]
    obstacle: Obstacle
    result: RESULTS
    _in_game: bool = eqx.field(static=True, repr=False)

    def _columns(self) -> dict[str, list[Any]]:
        axes = ("service", "day") if self._in_game else ("day",)
        return long_table(
            axes, price=self.prices, reference_price=self.reference_prices, demand=self.demand
        )


def respond(
    network: Network, prices: Prices, firm: int | Array, starts: int | Array, key: PRNGKeyArray
) -> tuple[Prices, Optimum, Bool[Array, ""]]:
    """`prices` with one firm's replaced by its best, the optimum, and whether it is concave."""
    programme = network.programme(firm, prices)
    frozen = lax.stop_gradient(programme)
    shape = curvature(frozen.hessian)
    optimum = minimise(frozen, shape, starts=starts, key=key)
    x = differentiable(lambda x, z, own: own.conditions(x, z), *optimum.point[:2], programme)
    own = to_prices(x, network.low[firm], network.high[firm])
    return prices.at[firm].set(own), optimum, shape.is_convex


@compiled
def _plan(
    market: AbstractMarket,
    rivals: Array | None,
    firm: ArrayLike,
    starts: ArrayLike,
    key: Array | None,
) -> tuple[Plan, list[Check]]:
    network, checks = market._network()
    prices, firm, starts = network.midpoint, jnp.asarray(firm), jnp.asarray(starts)
    if rivals is not None:
        prices = market._expand("prices", rivals, network).at[firm].set(prices[firm])
        checks.append(finite("prices", prices))
    key = jax.random.key(0) if key is None else key
    prices, optimum, concave = respond(network, prices, firm, starts, key)
    result = first_failure(checks, status(optimum.solved, optimum.infeasible))
    solved = result == RESULTS.successful
    demand = network.demand(prices)[firm]
    found = Plan(
        prices=market._squeeze(prices[firm], 1),
        # Rounding leaves demand a hair below zero where that limit binds.
        demand=market._squeeze(jnp.where(solved & (demand < 0), 0, demand), 1),
        reference_prices=market._squeeze(network.reference(prices), 1),
        revenue=network.revenue(prices)[firm],
        is_global=concave & solved,
        agreeing_starts=optimum.agreeing_starts,
        residual=optimum.point.residual,
        obstacle=locate(network, firm, optimum.obstacle, result == RESULTS.infeasible),
        result=result,
        _in_game=isinstance(market, NetworkGame),
    )
    checks.append(Check(~optimum.solved & ~optimum.infeasible, UNSOLVED, RESULTS.not_converged))
    return found, checks


def _enforced(found: Plan, checks: list[Check]) -> Plan:
    if not is_traced(found.obstacle) and found.obstacle.day >= 0:
        raise eqx.EquinoxRuntimeError(describe(found.obstacle, in_game=found._in_game))
    return enforce(found, checks, found.result)


def plan(
    market: Monopoly, *, starts: int = 16, key: PRNGKeyArray | None = None, throw: bool = True
) -> Plan:
    """The prices that maximise a monopoly's revenue, with 0 ≤ demand ≤ capacity on every day.

    Demand is affine in prices, so this is a quadratic programme. A constant positive sensitivity
    makes it concave, and it is then solved once, to a proven optimum. A sensitivity that is
    negative or varies enough does not: the best of several local searches is returned, with
    `is_global` false.

    The plan is differentiable in every number of the market, through its optimality conditions.
    Without concavity, the derivative is that of the local optimum.

    Args:
        market: The market, with a known or forecast sensitivity for each day.
        starts: The number of local searches, where revenue is not concave.
        key: Draws their starting points. By default these are always the same.
        throw: If false, a failure is reported in `result` and not raised.
    """
    if not isinstance(market, Monopoly):
        raise InputError("`plan` takes a `Monopoly`. For a `NetworkGame`, use `equilibrium`.")
    found, checks = _plan(market, None, np.array(0), np.array(as_count("starts", starts)), key)
    return _enforced(found, checks) if throw else found


def best_response(
    game: NetworkGame,
    prices: Any,
    firm: int,
    *,
    starts: int = 16,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Plan:
    """One firm's best prices against given rivals, under its own constraints alone.

    Args:
        game: The market.
        prices: `[firm, service, day]`, or `[firm, service]` for prices that are held. The firm's
            own entries are ignored.
        firm: The index of the firm that responds.
        starts: The number of local searches, where its revenue is not concave.
        key: Draws their starting points. By default these are always the same.
        throw: If false, a failure is reported in `result` and not raised.
    """
    if not isinstance(game, NetworkGame):
        raise InputError("`best_response` takes a `NetworkGame`. For a `Monopoly`, use `plan`.")
    if (firm := as_count("firm", firm, 0)) >= len(game.initial_demand):
        raise InputError(
            f"`firm` is {firm}, but firms run from 0 to {len(game.initial_demand) - 1}."
        )
    found, checks = _plan(
        game, as_real(prices), np.array(firm), np.array(as_count("starts", starts)), key
    )
    return _enforced(found, checks) if throw else found
