import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._results import RESULTS
from ._network import Network


class Obstacle(eqx.Module):
    """The limit that weighs most in the proof that no prices are feasible.

    Each attribute is an index from 0, or −1 where it does not apply.

    Attributes:
        firm: The firm that has no feasible prices.
        day: The day of the limit.
        service: The service whose demand cannot be kept from going negative.
        resource: The resource whose capacity cannot be respected.
    """

    firm: Int[Array, ""]
    day: Int[Array, ""]
    service: Int[Array, ""]
    resource: Int[Array, ""]


def status(solved: Array, infeasible: Array) -> RESULTS:
    failure = RESULTS.where(infeasible.any(), RESULTS.infeasible, RESULTS.not_converged)
    return RESULTS.where(solved, RESULTS.successful, failure)


def locate(network: Network, firm: int | Array, row: Array, infeasible: Array) -> Obstacle:
    """Name a row of a firm's programme."""
    _, services, days = network.low.shape
    block, day = jnp.divmod(row, days)
    return Obstacle(
        firm=jnp.where(infeasible, firm, -1),
        day=jnp.where(infeasible, day, -1),
        service=jnp.where(infeasible & (block < services), block, -1),
        resource=jnp.where(infeasible & (block >= services), block - services, -1),
    )


def describe(obstacle: Obstacle, *, in_game: bool) -> str:
    if obstacle.resource >= 0:
        which = f"the capacity of resource {obstacle.resource}" if in_game else "capacity"
        limit, remedy = f"demand within {which}", "Raise the capacity or widen"
    else:
        which = f" for service {obstacle.service}" if in_game else ""
        limit, remedy = f"demand{which} from going negative", "Shorten the season or widen"
    opening = "No prices"
    if in_game:
        opening = f"Firm {obstacle.firm} has no feasible response to its rivals: no prices"
    return (
        f"{opening} within the bounds keep {limit} on day {obstacle.day + 1} and meet the other "
        f"limits too. {remedy} `price_bounds`."
    )
