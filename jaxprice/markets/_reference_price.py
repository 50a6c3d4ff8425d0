from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import annuity, as_float, safe_sqrt
from .._checks import enforce, positive
from .._errors import InputError
from ..control._problem import AbstractControlProblem, SquareRootNoise
from ..control._solution import Horizon, Scalar, Solution
from ..control._solver import AbstractSolver, ClosedForm
from ._closed_forms import continuous_solution
from ._demand import AbstractDemand, LinearDemand
from ._reference_market import AbstractReferenceMarket, as_price_bounds

if TYPE_CHECKING:
    from ._periodic import PeriodicMarket


class ReferencePriceMarket(AbstractReferenceMarket, AbstractControlProblem):
    """A firm that sets its price p continuously, facing a reference price r (Itô):

        dr = adaptation · (p − r) dt + volatility · sqrt(r) dW
        V(r) = max E ∫ exp(−discount_rate · t) (p − cost) demand(p, r) dt

    Attributes:
        demand: `LinearDemand`, `ExponentialDemand` or `ConstantElasticityDemand`.
        adaptation: Per unit of time. A price is half forgotten after ln 2 / adaptation.
        volatility: In sqrt(money per unit of time).
        discount_rate: Per unit of time.
        cost: Money per unit sold.
        price_bounds: `(low, high)`, where either may be `None`; or `None`.
    """

    demand: AbstractDemand
    adaptation: Scalar = eqx.field(converter=as_float)
    volatility: Scalar = eqx.field(converter=as_float)
    discount_rate: Scalar = eqx.field(converter=as_float)
    cost: Scalar = eqx.field(converter=as_float, default=0.0)
    price_bounds: tuple[Scalar, Scalar] | None = eqx.field(converter=as_price_bounds, default=None)

    def drift(self, state: Scalar, control: Scalar) -> Scalar:
        return self.adaptation * (control - state)

    def diffusion(self, state: Scalar, control: Scalar) -> Scalar:
        return self.volatility * safe_sqrt(state)

    def square_root_noise(self) -> SquareRootNoise:
        return SquareRootNoise(self.volatility)

    @property
    def is_piecewise_quadratic(self) -> bool:
        return isinstance(self.demand, LinearDemand)

    def closed_form(self, horizon: Horizon) -> Solution:
        self._require_closed_form()
        return continuous_solution(self, horizon)

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return ClosedForm() if self.has_closed_form else super().default_solver(horizon)

    def reviewed_every(self, interval: ArrayLike) -> "PeriodicMarket":
        """The exact twin of this market for a firm that holds each price for `interval`.

        Rates and variance become per period, and demand becomes the period's discounted sales.
        Only linear, symmetric demand has such a twin.
        """
        from ._periodic import PeriodicMarket

        if not self.is_linear_symmetric:
            raise InputError(
                "`reviewed_every` needs `LinearDemand` with one `reference_effect`. For other "
                "demand, build a `PeriodicMarket` with parameters per period."
            )
        interval = as_float(interval)
        interval = enforce(interval, [positive("interval", interval)])
        lasting = annuity(self.discount_rate, interval)
        fading = annuity(self.discount_rate + self.adaptation, interval)
        return PeriodicMarket(
            LinearDemand(
                self.demand.intercept * lasting,
                self.demand.slope * lasting,
                self.demand.gain * fading,
            ),
            adaptation=self.adaptation * interval,
            volatility=self.volatility * jnp.sqrt(interval),
            discount_rate=self.discount_rate * interval,
            cost=self.cost,
            price_bounds=self.price_bounds,
        )

    def _memory(self) -> float:
        return 1.0
