"""What every public call does around its numerical work: compile, check and raise.

A best response on a small grid takes less time than `equinox.filter_jit` and a list of checks
take to call, so the checks travel as one array and are unpacked only when one has failed.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import is_traced
from ..._catalogue import known_options, on_cpu
from ..._checks import Check, enforce, finite, first_failure
from ..._compiling import is_transformed
from ..._errors import InputError
from ..._results import RESULTS
from ._duopoly import Duopoly, RandomMoves
from ._rule import Rule, as_mixed, locate, stages_per_row

Answer = TypeVar("Answer")

# What a laptop or a small GPU holds. Beyond it a refusal is kinder than a crash.
MOST_BYTES = 8e9
_NUMBERS = (jax.Array, np.ndarray, np.floating, float)
# The search is hundreds of short turns of loops. These spare it copies, and widen its vectors.
_CPU_OPTIONS = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}


class _Verdict(eqx.Module):
    report: Float[Array, "2 checks"]
    """Whether each check failed, and the number at fault."""
    messages: tuple[str, ...] = eqx.field(static=True)


class Inspection:
    """The checks of one call, gathered while it is traced."""

    def __init__(self) -> None:
        self._checks: list[Check] = []
        self._culprits: list[Array] = []

    def add(self, check: Check, culprit: Any = jnp.nan) -> None:
        self._checks.append(check)
        self._culprits.append(jnp.asarray(culprit, dtype=float))

    def require(self, holds: Array, values: Array, message: str) -> None:
        """Check every entry of `values`, and remember the first that fails."""
        self.add(Check(~holds, message), values.ravel()[jnp.argmin(holds.ravel())])

    def game(self, game: Duopoly, *, endless: bool) -> None:
        prices, discount, timing = game.prices, game.discount_factor, game.reaction_time
        chances = (timing.own, timing.rival) if isinstance(timing, RandomMoves) else (timing,)
        if prices.ndim != 1 or not prices.size or game.passive.ndim != 1:
            raise InputError("`prices` must be a flat list of one price or more, `passive` flat.")
        if any(jnp.ndim(number) for number in (game.cost, discount, *chances)):
            raise InputError(
                "`cost`, `discount_factor` and `reaction_time` take one number each. To solve "
                "for several, build the game inside `jax.vmap`."
            )
        self.require(
            jnp.isfinite(prices) & (jnp.diff(prices, prepend=-jnp.inf) > 0),
            prices,
            "`prices` must be finite and strictly ascending. Sort the grid and drop repeats.",
        )
        self.add(finite("cost", game.cost))
        self.add(finite("passive", game.passive))
        between = lambda value: (value >= 0) & (value <= 1)
        self.require(between(discount), discount, "`discount_factor` must lie between 0 and 1.")
        if endless:
            message = (
                "A `discount_factor` of 1 makes endless profit infinite. Lower the discount "
                "factor or give a `horizon`."
            )
            self.add(Check(discount == 1, message))
        if isinstance(timing, RandomMoves):
            total = timing.own + timing.rival
            self.add(
                Check(
                    ~(between(timing.own) & between(timing.rival) & (total <= 1 + 1e-7)),
                    "The probabilities `own` and `rival` of RandomMoves must be 0 or more and "
                    "sum to at most 1. For faster moves, shorten the step.",
                )
            )
        else:
            self.require(
                between(timing),
                timing,
                "`reaction_time` must lie in [0, 1]: the reaction time is a share of a period. "
                "For a slower rival, count in longer periods.",
            )

    def rule(self, game: Duopoly, strategy: Any, horizon: int | None, name: str) -> Rule:
        replies, probabilities = as_mixed(game, strategy, name)
        index, on_grid = locate(game.prices, replies)
        self.require(
            on_grid,
            replies,
            f"The {name} has a reply that is off the price grid. Add that price to the grid, or "
            "round the reply to a grid price.",
        )
        if not isinstance(strategy, jax.Array):
            total = probabilities.sum(0)
            self.require(
                (jnp.abs(total - 1) <= 1e-6) & (probabilities >= 0).all(0),
                total,
                f"The probabilities of the {name} must be 0 or more and sum to 1.",
            )
            probabilities = probabilities / total
        hold = stages_per_row(game, replies.shape[1], horizon, name)
        return Rule(index.swapaxes(0, 1), probabilities, hold)

    def place(self, game: Duopoly, price: Array, name: str) -> Array:
        index, on_grid = locate(game.prices, price)
        self.require(on_grid, price, f"`{name}` is off the price grid. Give a grid price.")
        return index

    def finite_demand(self, *evidence: Array) -> None:
        """Fail unless every flag is true and every number finite."""
        good = [(part if part.dtype == bool else jnp.isfinite(part)).all() for part in evidence]
        message = (
            "The demand is negative, NaN or infinite at some prices. Make it finite and 0 or "
            "more on the whole grid."
        )
        self.add(Check(~jnp.stack(good), message, RESULTS.nonfinite))

    @property
    def failed(self) -> Array:
        return jnp.stack([check.failed for check in self._checks]).any()

    def made_safe(self, game: Duopoly) -> Duopoly:
        """The game, made myopic if a check has failed, so that no solver runs on and on."""
        discount = jnp.where(self.failed, 0, game.discount_factor)
        return eqx.tree_at(lambda game: game.discount_factor, game, discount)

    def unless_failed(self, numbers: Array) -> Array:
        return jnp.where(self.failed, jnp.nan, numbers)

    @property
    def result(self) -> RESULTS:
        return first_failure(self._checks)

    def verdict(self) -> _Verdict:
        flags = jnp.stack([check.failed for check in self._checks]).astype(float)
        messages = tuple(check.message for check in self._checks)
        return _Verdict(jnp.stack([flags, jnp.stack(self._culprits)]), messages)


def _inspected(function: Callable, tree: Any, constants: tuple, numbers: list) -> Any:
    leaves = [old if new is None else new for old, new in zip(constants, numbers, strict=True)]
    inspection = Inspection()
    answer = function(inspection, *jax.tree.unflatten(tree, leaves))
    return answer, inspection.verdict()


@cache
def _compiled(is_tuned: bool) -> Callable:
    options = known_options(_CPU_OPTIONS) if is_tuned else None
    return jax.jit(_inspected, static_argnums=(0, 1, 2), compiler_options=options)


def run(function: Callable[..., Answer], *arguments: Any, throw: bool) -> Answer:
    """Call `function(inspection, *arguments)` compiled. Arrays and floats are traced."""
    leaves, tree = jax.tree.flatten(arguments)
    traced = [isinstance(leaf, _NUMBERS) for leaf in leaves]
    numbers = [leaf if flag else None for leaf, flag in zip(leaves, traced, strict=True)]
    constants = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
    # JAX accepts options only outside any transformation.
    program = _compiled(on_cpu(None) and not is_transformed())
    answer, verdict = program(function, tree, constants, numbers)
    if not throw:
        return answer
    if is_traced(verdict.report):
        flags, messages = verdict.report[0] != 0, verdict.messages
    else:
        flags, culprits = np.asarray(verdict.report)
        if not flags.any():
            return answer
        found = ["" if np.isnan(number) else f" Found {number:.10g}." for number in culprits]
        messages = map(operator.add, verdict.messages, found)
    return enforce(answer, [Check(*pair) for pair in zip(flags, messages, strict=True)])


def as_strategy(strategy: Any) -> Any:
    """Lists and whole numbers as arrays, so that they are traced and not compiled in."""
    if isinstance(strategy, jax.Array | eqx.Module):
        return strategy
    return jnp.asarray(strategy, dtype=float)


def refuse_if_large(game: Duopoly, numbers: int, task: str) -> None:
    """Refuse a task whose arrays would hold more numbers than fit in the limit."""
    needed = numbers * game.prices.dtype.itemsize
    if needed > MOST_BYTES:
        raise InputError(
            f"{task} on {len(game.prices):,} prices needs about {needed / 1e9:,.0f} GB, and the "
            f"limit is {MOST_BYTES / 1e9:g} GB. Use a coarser grid or a shorter run."
        )
