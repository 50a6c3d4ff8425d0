"""The reference-price market in continuous time, and its twin in periods."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import annuity, as_float, safe_sqrt
from .._checks import enforce, positive
from .._errors import InputError
from .._numerics._points import normal_quadrature
from ..control._problem import AbstractControlProblem, AbstractPeriodicProblem, SquareRootNoise
from ..control._solution import Horizon, Scalar, Solution
from ..control._solver import AbstractSolver, ClosedForm
from ._closed_forms import continuous_solution, periodic_solution
from ._demand import AbstractDemand, LinearDemand
from ._reference_market import AbstractReferenceMarket, as_price_bounds
from ._reference_step import next_reference, squared_normal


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


class PeriodicMarket(AbstractReferenceMarket, AbstractPeriodicProblem):
    """A firm that holds each price p for one period, facing a reference price r.

    Demand depends on the reference price at the start of the period. The reference price then
    moves as in `ReferencePriceMarket`. With k = exp(−adaptation) and m = 1 − k:

        E r′ = k r + m p        Var r′ = volatility² (k m r + m² p / 2) / adaptation
        V(r) = max { (p − cost) demand(p, r) + exp(−discount_rate) E V(r′) }

    The arguments are those of `ReferencePriceMarket`, with the period as the unit of time.
    """

    demand: AbstractDemand
    adaptation: Scalar = eqx.field(converter=as_float)
    volatility: Scalar = eqx.field(converter=as_float)
    discount_rate: Scalar = eqx.field(converter=as_float)
    cost: Scalar = eqx.field(converter=as_float, default=0.0)
    price_bounds: tuple[Scalar, Scalar] | None = eqx.field(converter=as_price_bounds, default=None)

    def transition(self, state: Scalar, control: Scalar, noise: Scalar) -> Scalar:
        """A next reference price with the exact mean and variance, never negative."""
        return next_reference(state, control, self.adaptation, self.volatility, noise)

    def next_states(
        self, state: Scalar, control: Scalar
    ) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        scale, centre, spread, alive = squared_normal(
            state, control, self.adaptation, self.volatility
        )
        noise, weights = normal_quadrature(scale.dtype)
        at_zero = jnp.arange(noise.size) == noise.size // 2
        return scale * (centre + spread * noise) ** 2, alive * weights + (1 - alive) * at_zero

    def within_period(self) -> ReferencePriceMarket:
        return ReferencePriceMarket(
            self.demand,
            self.adaptation,
            self.volatility,
            self.discount_rate,
            self.cost,
            self.price_bounds,
        )

    def closed_form(self, horizon: Horizon) -> Solution:
        self._require_closed_form()
        return periodic_solution(self, horizon)

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return ClosedForm() if self.has_closed_form else super().default_solver(horizon)

    def _memory(self) -> Scalar:
        return jnp.exp(-self.adaptation)
