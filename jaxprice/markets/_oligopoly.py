from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from .._checks import Check, enforce, positive
from .._errors import InputError
from .._results import RESULTS
from ..control._solution import Horizon
from ..control._solve import as_horizon, solve
from ..control._solver import AbstractSolver
from ..control.games._nash import Equilibrium, FeedbackNash
from ..control.games._player import Player
from ..control.riccati._solver import Riccati
from ._firms import Firm, stack_markets
from ._linked_markets import AbstractLinkedMarkets, Vector, as_cross_effects


class Oligopoly(AbstractLinkedMarkets):
    """n firms, each pricing for its own profit and seeing every reference price r:

        demand[i] = firms[i].demand(p[i], r[i]) + Σ cross_effects[i, j] · p[j]
        V[i](r) = max over p[i] of E ∫ exp(−discount_rate[i] · t) (p[i] − cost[i]) demand[i] dt

    Solve it with `equilibrium`. Its reward, in `simulate` too, has one entry for each firm.

    Args:
        firms: `ReferencePriceMarket`s with `LinearDemand`, or `PriceTimingMarket`s, which may
            differ in every parameter. Or one such market whose parameters are vectors.
        cross_effects: Units of firm i per unit of time and of firm j's price, 0 on the diagonal.
    """

    stacked: Firm
    cross_effects: Float[Array, "n n"]

    def __init__(self, firms: Sequence[Firm] | Firm, cross_effects: Any) -> None:
        self.stacked = stack_markets(firms, "firms")
        self.cross_effects = as_cross_effects(cross_effects, self.stacked)

    @property
    def firms(self) -> tuple[Firm, ...]:
        """Each firm as a market on its own."""
        return self._members()

    @property
    def discount_rate(self) -> Vector:
        return self.stacked.discount_rate

    def reward(self, state: Vector, control: Vector) -> Vector:
        """Each firm's profit."""
        return self.profits(state, control)

    @property
    def is_piecewise_quadratic(self) -> bool:
        return True

    def default_solver(self, horizon: Horizon) -> FeedbackNash:
        if self.has_closed_form or self.state_shape != (2,) or horizon is not None:
            return FeedbackNash(Riccati())
        return FeedbackNash(Player(self, jnp.array(0), jnp.zeros_like).default_solver(None))  # pyright: ignore[reportCallIssue]

    def _static_conditions(self) -> tuple[Float[Array, "n n"], Vector]:
        return self.cross_effects, jnp.zeros_like(self.stacked.cost)

    def _spiral_check(self) -> Check:
        # For substitutes the replies settle exactly if this is an M-matrix.
        matrix = self._static_system()[0]
        settles = (jnp.linalg.solve(matrix, jnp.diag(matrix)) > 0).all()
        return self._unbounded(
            ~settles & (self.cross_effects >= 0).all(),
            "Profit is unbounded: `cross_effects` outweigh the slopes, so that each price rise "
            "draws a larger one in reply. Lower them, or set upper `price_bounds`.",
        )


def equilibrium(
    game: Oligopoly,
    solver: AbstractSolver | None = None,
    *,
    horizon: Any = None,
    tolerance: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Equilibrium:
    """The feedback Nash equilibrium. Composes with `jit`, `vmap` and `grad`.

    With symmetric reference effects and no price bounds it is exact, for any number of firms. Two
    firms with price bounds or a `GainLoss` take turns to answer each other numerically. With more
    such firms, pass `NeuralHJB` or `PolicyGradient`.

    Args:
        game: The firms.
        solver: `Riccati()`, a learned solver, or for two firms a grid solver. By default the first
            if it applies.
        horizon: A length of time, but not for a grid solver. `None` means for ever.
        tolerance: The relative change in the policies at which to stop. By default near rounding
            error for `Riccati`, and 1e-6 for a grid solver. For a learned solver, the share of its
            value that a firm may gain by deviating: by default 1e-3.
        max_steps: The most rounds: by default 500 for `Riccati`, and 30 for a grid solver.
        throw: Whether failure raises. If not, look at `Equilibrium.result`.
    """
    if not isinstance(game, Oligopoly):
        raise InputError(
            f"`equilibrium` needs an `Oligopoly`, not {type(game).__name__}. For one decision "
            "maker call `solve`."
        )
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise InputError(f"`solver` must be an instance such as `Riccati()`, not {solver!r}.")
    if max_steps is not None and (not isinstance(max_steps, int) or max_steps < 1):
        raise InputError(f"`max_steps` must be a whole number from 1, not {max_steps!r}.")
    if tolerance is not None:
        tolerance = as_float(tolerance)
        tolerance = enforce(tolerance, [positive("tolerance", tolerance)])
    response = game.default_solver(horizon).response if solver is None else solver
    own = response._in_a_game(tolerance)
    if own is not None and max_steps is not None:
        raise InputError(f"Give `max_steps` to `{type(solver).__name__}`, not to `equilibrium`.")
    nash = own or FeedbackNash(response, tolerance, max_steps)
    solution = solve(game, nash, horizon=horizon, throw=False)
    stats = dict(solution.stats)
    gain = stats.pop("deviation_gain")
    found = Equilibrium(
        solution.policy, solution.value, gain, solution.result, solution.residual, stats
    )
    if not throw:
        return found
    return enforce(found, _checks(game, as_horizon(game, horizon), found.result), found.result)


@eqx.filter_jit
def _checks(game: Oligopoly, horizon: Horizon, result: RESULTS) -> list[Check]:
    unsettled = Check(
        result == RESULTS.not_converged,
        "No equilibrium was found: the firms' best responses did not settle, or one missed its "
        "solver's tolerance. Raise `max_steps`, give the solver more nodes or steps, or lower "
        "`cross_effects`. With `throw=False`, `deviation_gain` says how far off the result is.",
    )
    return [*game.checks(horizon), unsettled]
