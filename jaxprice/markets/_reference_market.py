"""What the continuous and the periodic reference-price markets share."""

import abc
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import as_float
from .._checks import Check, non_negative, ordered, positive
from .._errors import InputError
from .._results import RESULTS
from ..control._problem import AbstractProblem
from ..control._solution import Horizon, Scalar
from ._demand import AbstractDemand, ExponentialDemand, GainLoss, LinearDemand

if TYPE_CHECKING:
    # Type checkers would take Equinox's abstract attributes for constructor arguments.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


def as_price_bounds(bounds: Any) -> tuple[Scalar, Scalar] | None:
    """`None`, or `(low, high)` as arrays, where either may be given as `None`."""
    if bounds is None:
        return None
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InputError(f"`price_bounds` must be (low, high) or None, not {bounds!r}.") from None
    return as_float(0.0 if low is None else low), as_float(np.inf if high is None else high)


class AbstractReferenceMarket(AbstractProblem):
    """A firm whose state is its customers' reference price and whose control is its price."""

    demand: AbstractVar[AbstractDemand]
    adaptation: AbstractVar[Scalar]
    volatility: AbstractVar[Scalar]
    cost: AbstractVar[Scalar]
    price_bounds: AbstractVar[tuple[Scalar, Scalar] | None]
    _stays_within_limits = True

    def units(self, state: Scalar, control: Scalar) -> Scalar:
        """Expected sales at this reference price and price."""
        return self.demand(control, state)

    def reward(self, state: Scalar, control: Scalar) -> Scalar:
        """Profit: (price − cost) · demand."""
        return (control - self.cost) * self.units(state, control)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def control_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def control_bounds(self) -> tuple[Scalar, Scalar]:
        if self.price_bounds is None:
            return jnp.zeros_like(self.cost), jnp.full_like(self.cost, jnp.inf)
        return self.price_bounds

    @property
    def state_bounds(self) -> tuple[Scalar, Scalar]:
        """The prices worth charging, widened by the reach of the reference price's noise."""
        low, high = self.control_bounds
        high = jnp.where(self._upper_bound_matters(), high, self._price_ceiling())
        # Under a held price the reference price is Gamma, with this scale.
        scale = self.volatility**2 / (2 * self.adaptation)
        reach = 4 * jnp.sqrt(jax.lax.stop_gradient(scale * high)) + 6 * scale + 0.05 * high
        return jax.lax.stop_gradient((jnp.maximum(low - reach, 0), high + reach))

    def state_limits(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def control_window(self, state: Scalar) -> tuple[Scalar, Scalar]:
        low, high = self.control_bounds
        # However high the upper bound, linear demand never rewards pricing far above this,
        # unless strong gain seeking makes it pay to pump the reference price.
        reach = jax.lax.stop_gradient(2 * (self._price_ceiling() + state))
        return low, jnp.where(self._upper_bound_matters(), high, jnp.minimum(high, reach))

    def control_kinks(self, state: Scalar) -> tuple[Scalar, ...]:
        return (state,) if isinstance(self.demand.reference_effect, GainLoss) else ()

    @property
    def is_linear_symmetric(self) -> bool:
        """Whether demand is linear, with one reference effect for gains and losses."""
        return isinstance(self.demand, LinearDemand) and not isinstance(
            self.demand.reference_effect, GainLoss
        )

    @property
    def has_closed_form(self) -> bool:
        return self.is_linear_symmetric and self.price_bounds is None

    def parameter_checks(self) -> list[Check]:
        low, _ = self.control_bounds
        return [
            *self.demand.checks(),
            positive("adaptation", self.adaptation),
            non_negative("volatility", self.volatility),
            non_negative("cost", self.cost),
            ordered("price_bounds", self.control_bounds),
            non_negative("price_bounds[0]", low),
        ]

    def checks(self, horizon: Horizon) -> list[Check]:
        return [*super().checks(horizon), *self._profit_checks()]

    @abc.abstractmethod
    def _memory(self) -> Scalar | float:
        """The share of the reference price that survives from one price change to the next."""

    def _price_ceiling(self) -> Scalar:
        """A generous bound on the long-run price, for a market with no upper price bound."""
        static = self.demand.static_price(self.cost)
        static = jnp.where(jnp.isfinite(static), static, 1)
        return 2 * jnp.maximum(static, self.control_bounds[0])

    def _upper_bound_matters(self) -> Any:
        """False for no bound, and for one so far off that it would only stretch the grids."""
        high = self.control_bounds[1]
        if not isinstance(self.demand, LinearDemand):
            return jnp.isfinite(high)
        is_near = high <= 10 * self._price_ceiling()
        return jnp.isfinite(high) & (is_near | _pumping_pays(self.demand, self._memory()))

    def _require_closed_form(self) -> None:
        if not self.has_closed_form:
            raise InputError(
                "A closed form needs `LinearDemand` with one `reference_effect`, and no "
                "`price_bounds`. Call `solve` with no solver to get a numerical solution."
            )

    def _profit_checks(self) -> list[Check]:
        demand, (low, high) = self.demand, self.control_bounds
        no_ceiling = ~jnp.isfinite(high)
        set_ceiling = "Set a finite upper price bound in `price_bounds`."

        def unbounded(failed: Any, cause: str) -> Check:
            return Check(failed, f"Profit is unbounded: {cause}", RESULTS.unbounded)

        if isinstance(demand, LinearDemand):
            return [
                unbounded(
                    no_ceiling & _pumping_pays(demand, self._memory()),
                    "gain seeking is so strong that ever wider high-low cycles earn ever more. "
                    + set_ceiling,
                ),
                Check(
                    no_ceiling & (demand.intercept <= demand.slope * self.cost),
                    "Demand is negative at every price above `cost`. Lower `cost`, or check "
                    "`intercept` and `slope`.",
                ),
            ]
        pumping = unbounded(
            no_ceiling & (demand.gain > 0),
            f"an absurd price pumps the reference price at no cost. {set_ceiling}",
        )
        if isinstance(demand, ExponentialDemand):
            heavy_tail = unbounded(
                demand.gain * self.volatility**2 >= 2 * self.adaptation,
                "exponential demand has no mean once reference_effect · volatility² reaches "
                "2 · adaptation. Lower `volatility`, or use another demand form.",
            )
            return [pumping, heavy_tail]
        return [
            pumping,
            unbounded(
                no_ceiling & (demand.slope <= 1),
                f"with a `slope` of 1 or less a higher price always earns more. {set_ceiling}",
            ),
            unbounded(
                (self.cost == 0) & (low == 0) & (demand.slope + demand.gain > 1),
                "at no `cost`, revenue grows without limit as the price falls to 0. Set a `cost`, "
                "or a lower price bound above 0 in `price_bounds`.",
            ),
        ]


def _pumping_pays(demand: LinearDemand, memory: Scalar | float) -> Any:
    """Whether a high-low cycle can sustain a profit that grows with the price level.

    Each side of the kink has its own undiscounted Riccati equation. Profit is bounded only if
    some curvature of the value lies between the two roots of both.
    """

    def root(effect: Scalar, sign: int) -> Scalar:
        base = demand.slope * (1 + memory)
        return base + effect + sign * jnp.sqrt(base * (base + 2 * effect))

    return (demand.gain > demand.loss) & (root(demand.gain, -1) >= root(demand.loss, 1) * 0.999999)
