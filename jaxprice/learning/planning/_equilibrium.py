from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arrays import is_traced
from ..._checks import Check, as_count, enforce, finite, first_failure, positive
from ..._errors import InputError
from ..._results import RESULTS
from ..._tabular import Tabular
from .._arguments import as_optional_real, as_real, require_scalars
from .._batches import compiled, long_table
from ._infeasibility import Obstacle, describe, locate, status
from ._markets import NetworkGame
from ._network import Network, Prices
from ._plan import UNSOLVED
from ._programme import differentiable, from_prices, to_prices
from ._turn_taking import Progress, Settings, default_tolerance, settle


class BestResponses(eqx.Module):
    """Firms take turns to solve their own programme, given their rivals' latest prices.

    Attributes:
        tolerance: Stop when no price moves further than this in a sweep. The default is 4e-10 of
            the highest bound in float64, and 7e-5 in float32.
        max_sweeps: The most turns that each firm gets.
    """

    tolerance: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real, kw_only=True
    )
    max_sweeps: int = eqx.field(default=200, static=True, kw_only=True)


class ProjectedFixedPoint(eqx.Module):
    """The fixed-point method of Chung et al., corrected in two places.

        prices[f] ← projection of (prices[f] + step_size × ∂revenue[f]/∂prices[f])

    The step goes up the firm's revenue, and the projection is onto that firm's constraints alone.
    It takes hundreds of sweeps where `BestResponses` takes ten, but its small steps can converge
    where full responses overshoot.

    Attributes:
        step_size: Price change per unit of marginal revenue. The default is the inverse of the
            Lipschitz constant of marginal revenue.
        tolerance: As for `BestResponses`.
        max_sweeps: The most steps that each firm takes.
    """

    step_size: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real, kw_only=True
    )
    tolerance: Float[Array, ""] | None = eqx.field(
        default=None, converter=as_optional_real, kw_only=True
    )
    max_sweeps: int = eqx.field(default=2000, static=True, kw_only=True)


class Equilibrium(eqx.Module, Tabular):
    """Prices from which no firm gains by changing its own, and the evidence for that.

    After a failure, everything describes the last prices reached.

    Attributes:
        prices: `[firm, service, day]`.
        demand: `[firm, service, day]`.
        reference_prices: `[service, day]`.
        revenue: `[firm]`, discounted to day 1.
        deviation_gain: `[firm]`, the revenue that a best response to these prices would add. NaN
            for a firm that has no feasible response.
        violation: `[firm]`, by how many units these prices break the firm's limits at worst.
        is_global: Whether the equilibrium is proven: it was found, and every firm's revenue is
            concave. Without concavity `deviation_gain` is the most that multistart could find.
        monotonicity: The modulus of strong monotonicity of the firms' marginal revenues. Below 0,
            iteration is less likely to converge and there may be several equilibria.
        sweeps: The number of turns that each firm took.
        price_change: The furthest that a price moved in the last sweep.
        cycle_length: The number of sweeps after which prices repeat, or 0 if they do not cycle.
        obstacle: The firm and the limit to blame for an infeasible response.
        result: A `RESULTS` code. `explain()` gives the cause in words.
    """

    prices: Float[Array, "firm service day"]
    demand: Float[Array, "firm service day"]
    reference_prices: Float[Array, "service day"]
    revenue: Float[Array, " firm"]
    deviation_gain: Float[Array, " firm"]
    violation: Float[Array, " firm"]
    is_global: Bool[Array, ""]
    monotonicity: Float[Array, ""]
    sweeps: Int[Array, ""]
    price_change: Float[Array, ""]
    cycle_length: Int[Array, ""]
    obstacle: Obstacle
    result: RESULTS

    def explain(self) -> str:
        """Why no equilibrium was found, and what to try; empty if one was. Not for use in `jit`."""
        if self.sweeps.ndim:
            raise InputError("`explain` takes one game. Index the batch with `jax.tree.map`.")
        if self.result == RESULTS.infeasible:
            return f"{describe(self.obstacle, in_game=True)} That was in sweep {self.sweeps}."
        if self.result != RESULTS.not_converged:
            return RESULTS[self.result]
        if np.isnan(self.deviation_gain).any():
            return f"Firm {np.isnan(self.deviation_gain).argmax()} has no response. {UNSOLVED}"
        if self.cycle_length > 0:
            cause = f"Prices cycle, repeating every {self.cycle_length} sweeps"
            remedy = "Try `ProjectedFixedPoint` with a small `step_size`, or another `start`."
        else:
            cause = f"Prices still moved by {self.price_change:.3g} in sweep {self.sweeps}"
            remedy = "Raise `max_sweeps`, or try the other solver or another `start`."
        firm = np.argmax(self.deviation_gain)
        fault = f"firm {firm} would gain {self.deviation_gain[firm]:.3g} by deviating"
        if self.deviation_gain[firm] <= 1e-6 * abs(self.revenue[firm]):
            firm = np.argmax(self.violation)
            fault = f"firm {firm} is {self.violation[firm]:.3g} units beyond its limits"
        doubt = " The game is not monotone, and may have none." if self.monotonicity < 0 else ""
        return f"{cause}, and {fault}, so no equilibrium was found.{doubt} {remedy}"

    def _columns(self) -> dict[str, list[Any]]:
        return long_table(("firm", "service", "day"), price=self.prices, demand=self.demand)


def _differentiable_prices(network: Network, progress: Progress) -> Prices:
    """The prices reached, with the derivative of all firms' stacked optimality conditions."""
    firms = len(progress.prices)

    def conditions(x: Array, z: Array, network: Network) -> tuple[Array, Array]:
        prices = to_prices(x, network.low, network.high)
        own = lambda firm, x, z: network.programme(firm, prices).conditions(x, z)
        return jax.vmap(own)(jnp.arange(firms), x, z)

    x = from_prices(progress.prices, network.low, network.high).reshape(firms, -1)
    x = differentiable(conditions, jnp.clip(x, -1, 1), progress.turns.point.z, network)
    return to_prices(x, network.low, network.high)


@compiled
def _equilibrium(
    game: NetworkGame, settings: Settings, automatic: Array, start: Array | None, key: Array | None
) -> tuple[Equilibrium, list[Check]]:
    network, checks = game._network()
    frozen = lax.stop_gradient(network)
    prices = frozen.midpoint
    if start is not None:
        checks.append(finite("start", start))
        start = lax.stop_gradient(game._expand("start", start, network))
        prices = jnp.clip(start, frozen.low, frozen.high)

    jacobian = frozen.marginal_revenue_jacobian()
    symmetric, squared = jnp.linalg.eigvalsh(
        jnp.stack([(jacobian + jacobian.mT) / 2, jacobian.mT @ jacobian])
    )
    lipschitz = jnp.sqrt(squared.max())
    settings = lax.stop_gradient(settings)._replace(
        step_size=jnp.where(
            automatic[0], 1 / jnp.where(lipschitz > 0, lipschitz, 1), settings.step_size
        ),
        tolerance=jnp.where(automatic[1], default_tolerance(frozen), settings.tolerance),
    )
    key = jax.random.key(0) if key is None else key
    progress, concave = settle(frozen, jnp.arange(len(prices)), prices, settings, key)

    prices, turns = _differentiable_prices(network, progress), progress.turns
    result = first_failure(checks, status(progress.accepted, turns.infeasible))
    solved, blocked = result == RESULTS.successful, jnp.argmax(turns.infeasible)
    demand = network.demand(prices)
    found = Equilibrium(
        prices=prices,
        # Rounding leaves demand a hair below zero where that limit binds.
        demand=jnp.where(solved & (demand < 0), 0, demand),
        reference_prices=network.reference(prices),
        revenue=network.revenue(prices),
        deviation_gain=jnp.where(turns.solved, jnp.maximum(turns.gain, 0), jnp.nan),
        violation=jnp.maximum(
            jnp.max(-demand, axis=(1, 2), initial=0),
            jnp.max(network.usage @ demand - network.capacity, axis=(1, 2)),
        ),
        is_global=solved & concave.all(),
        monotonicity=-symmetric.max(),
        sweeps=progress.sweeps,
        price_change=progress.change,
        cycle_length=progress.cycle_length,
        obstacle=locate(network, blocked, turns.obstacle[blocked], result == RESULTS.infeasible),
        result=result,
    )
    return found, checks


def equilibrium(
    game: NetworkGame,
    solver: BestResponses | ProjectedFixedPoint | None = None,
    *,
    start: Any = None,
    starts: int = 8,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Equilibrium:
    """A Nash equilibrium in whole price paths.

    Rivals' prices enter each firm's constraints through the reference price, so an equilibrium
    need not exist or be unique, and iteration need not reach it. Prices are accepted only if they
    are feasible for every firm and no best response adds 1e-6 of that firm's revenue (1e-4 in
    float32). They are differentiable through the firms' optimality conditions.

    Args:
        game: The market.
        solver: `BestResponses()`, the default, or `ProjectedFixedPoint()`.
        start: The first prices, `[firm, service, day]`; by default the middle of the bounds.
        starts: The number of local searches for a deviation, where a firm's revenue is not
            concave.
        key: Draws their starting points. By default these are always the same.
        throw: If false, a failure is reported in `result` and not raised.
    """
    if not isinstance(game, NetworkGame):
        raise InputError("`equilibrium` takes a `NetworkGame`. For a `Monopoly`, use `plan`.")
    solver = BestResponses() if solver is None else solver
    if not isinstance(solver, BestResponses | ProjectedFixedPoint):
        raise InputError("`solver` must be `BestResponses()` or `ProjectedFixedPoint()`.")
    step_size = solver.step_size if isinstance(solver, ProjectedFixedPoint) else None
    require_scalars(step_size=step_size, tolerance=solver.tolerance)
    # Both solvers, with any options, share one compiled program.
    automatic = [isinstance(solver, ProjectedFixedPoint) and step_size is None]
    settings = Settings(
        step_size=as_real(0.0 if step_size is None else step_size),
        tolerance=as_real(0.0 if solver.tolerance is None else solver.tolerance),
        max_sweeps=jnp.asarray(as_count("max_sweeps", solver.max_sweeps)),
        starts=jnp.asarray(as_count("starts", starts)),
    )
    automatic = jnp.asarray([*automatic, solver.tolerance is None])
    found, checks = _equilibrium(game, settings, automatic, as_optional_real(start), key)

    options = [("step_size", step_size), ("tolerance", solver.tolerance)]
    if invalid := [positive(name, value) for name, value in options if value is not None]:
        checks = checks + invalid
        found = eqx.tree_at(lambda found: found.result, found, first_failure(invalid, found.result))
    if not throw:
        return found
    found = enforce(found, checks)
    if not is_traced(found.result) and found.result != RESULTS.successful:
        raise eqx.EquinoxRuntimeError(jax.tree.map(lax.stop_gradient, found).explain())
    return enforce(found, (), found.result)
