import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float
from ..control._problem import AbstractPeriodicProblem, normal_quadrature
from ..control._solution import Horizon, Scalar, Solution
from ..control._solver import AbstractSolver, ClosedForm
from ._closed_forms import periodic_solution
from ._demand import AbstractDemand
from ._reference_market import AbstractReferenceMarket, as_price_bounds
from ._reference_price import ReferencePriceMarket
from ._reference_step import next_reference, squared_normal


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
