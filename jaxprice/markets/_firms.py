"""Single firms as the parts of a larger market."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_float, is_traced
from .._checks import Check
from .._errors import InputError
from ._demand import DEMANDS, GainLoss, LinearDemand, MixedDemand
from ._price_timing import PriceTimingMarket
from ._reference_price import ReferencePriceMarket

Firm: TypeAlias = ReferencePriceMarket | PriceTimingMarket


def require_firm(firm: Any, name: str) -> None:
    if isinstance(firm, PriceTimingMarket):
        return
    if not isinstance(firm, ReferencePriceMarket):
        raise InputError(
            f"`{name}` takes a `ReferencePriceMarket` or a `PriceTimingMarket`, not "
            f"{type(firm).__name__}."
        )
    if not isinstance(firm.demand, LinearDemand):
        raise InputError(
            f"Cross effects add to linear demand, so `{name}` needs `LinearDemand`, not "
            f"{type(firm.demand).__name__}."
        )


def demand_line(firm: Firm) -> LinearDemand | PriceTimingMarket:
    """What holds the firm's `intercept` and `slope`."""
    return firm if isinstance(firm, PriceTimingMarket) else firm.demand  # pyright: ignore


def with_extra_demand(firm: Firm, extra: Array) -> Firm:
    return eqx.tree_at(lambda f: demand_line(f).intercept, firm, replace_fn=lambda x: x + extra)


def stack_markets(firms: Any, name: str, require: Callable[[Any, str], None] = require_firm) -> Any:
    """One market whose parameters have an entry for each firm, so that tracing costs no more."""
    if isinstance(firms, eqx.Module):
        require(firms, name)
        shapes = {leaf.shape for leaf in jax.tree.leaves(firms)} - {()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
            raise InputError(
                f"`{name}` must be a list of markets, or one market whose parameters are numbers "
                "and vectors of one length."
            )
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), firms)
    members = list(firms)
    if not members:
        raise InputError(f"`{name}` is empty. Give it at least one market.")
    for firm in members:
        require(firm, name)
    if len({type(firm) for firm in members}) > 1:
        raise InputError(f"`{name}` mixes kinds of market. Give markets of one kind.")
    if any(leaf.ndim for leaf in jax.tree.leaves(members)):
        raise InputError(f"Each market in `{name}` must have single numbers as its parameters.")
    if any(firm.price_bounds is not None for firm in members):
        members = [_with_bounds(firm) for firm in members]
    kinds = {type(demand_line(firm)) for firm in members}
    if len(kinds) > 1:
        if not kinds <= set(DEMANDS.values()):
            raise InputError(f"`{name}` mixes your own demand with others. Give all the same kind.")
        members = [eqx.tree_at(demand_line, m, replace_fn=MixedDemand.of) for m in members]
    elif any(map(_is_asymmetric, members)):
        members = [_with_two_effects(firm) for firm in members]
    stack = jnp.stack if is_traced(members) else np.stack
    return jax.tree.map(lambda *leaves: as_float(stack(leaves)), *members)


def _with_bounds(firm: Firm) -> Firm:
    bounds = firm.control_bounds
    return eqx.tree_at(lambda f: f.price_bounds, firm, bounds, is_leaf=lambda node: node is None)


def _is_asymmetric(firm: Firm) -> bool:
    return isinstance(getattr(demand_line(firm), "reference_effect", None), GainLoss)


def _with_two_effects(firm: Any) -> Firm:
    effect = GainLoss(firm.demand.gain, firm.demand.loss)
    return eqx.tree_at(lambda f: f.demand.reference_effect, firm, effect)


def merged_checks(checks: list[Check]) -> list[Check]:
    """One check for all the members, from checks made under `vmap`."""
    return [
        Check(check.failed, check.message, jax.tree.map(lambda code: code[0], check.result))
        for check in checks
    ]
