from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_box, as_float, safe_sqrt
from .._checks import Check, finite, non_negative, positive
from .._errors import InputError
from ..control._problem import AbstractControlProblem, SquareRootNoise
from ..control._solution import Horizon, Scalar, Solution
from ..control._solver import AbstractSolver
from ..control.riccati._solver import Riccati
from ._firms import Firm, require_firm, with_extra_demand
from ._price_timing import PriceTimingMarket

Pair = Float[Array, " 2"]


def _as_optional(value: Any) -> Scalar | None:
    return None if value is None else as_float(value)


class RivalMarket(AbstractControlProblem):
    """A firm that faces a rival's price q, which moves at random and does not react (Itô):

        dq = rival_reversion · (rival_level − q) dt + rival_volatility · sqrt(q) dW′

    The firm's demand gains `cross_effect · q`. The state is `(r, q)`, where r is the firm's own.
    `solve` is exact, by `Riccati`, unless there are price bounds, a `GainLoss` or a correlation.

    Attributes:
        market: A `ReferencePriceMarket` with `LinearDemand`, or a `PriceTimingMarket`.
        cross_effect: Units per unit of time and of the rival's price.
        rival_reversion: Per unit of time.
        rival_level: The rival's long-run mean price.
        rival_volatility: In sqrt(money per unit of time).
        correlation: Of the firm's noise and the rival's, from −1 to 1. `None` is independence.
        rival_cost_effect: For a `PriceTimingMarket`, the fall in the unit cost per unit of q.
    """

    market: Firm
    cross_effect: Scalar = eqx.field(converter=as_float)
    rival_reversion: Scalar = eqx.field(converter=as_float)
    rival_level: Scalar = eqx.field(converter=as_float)
    rival_volatility: Scalar = eqx.field(converter=as_float)
    correlation: Scalar | None = eqx.field(converter=_as_optional, default=None)
    rival_cost_effect: Scalar | None = eqx.field(converter=_as_optional, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_firm(self.market, "market")
        if self.rival_cost_effect is not None and not isinstance(self.market, PriceTimingMarket):
            raise InputError("`rival_cost_effect` is for a `PriceTimingMarket` only. Leave it out.")

    def facing(self, rival_price: Scalar) -> Firm:
        """The firm as a monopoly, were the rival's price to stay where it is."""
        firm = with_extra_demand(self.market, self.cross_effect * rival_price)
        if self.rival_cost_effect is None:
            return firm
        return eqx.tree_at(lambda f: f.cost, firm, firm.cost - self.rival_cost_effect * rival_price)

    def reward(self, state: Pair, control: Scalar) -> Scalar:
        return self.facing(state[1]).reward(state[0], control)

    _stays_within_limits = True

    def drift(self, state: Pair, control: Scalar) -> Pair:
        own = self.facing(state[1]).drift(state[0], control)
        return jnp.stack([own, self.rival_reversion * (self.rival_level - state[1])])

    def diffusion(self, state: Pair, control: Scalar) -> Float[Array, "2 2"]:
        own = self.market.diffusion(state[0], control)
        rival, zero = self.rival_volatility * safe_sqrt(state[1]), jnp.zeros_like(own)
        if self.correlation is None:
            return jnp.array([[own, zero], [zero, rival]])
        shared, apart = self.correlation, safe_sqrt(1 - self.correlation**2)
        return jnp.array([[own, zero], [shared * rival, apart * rival]])

    def square_root_noise(self) -> SquareRootNoise | None:
        if self.correlation is not None:
            return None
        own = self.market.square_root_noise()
        return SquareRootNoise(
            self._pair(own.volatility, self.rival_volatility),
            self._pair(own.boundary, 0.0),
            self._pair(own.direction, 1.0),
        )

    @property
    def discount_rate(self) -> Scalar:
        return self.market.discount_rate

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def control_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def control_bounds(self) -> tuple[Scalar, Scalar]:
        endless = jnp.full_like(self.cross_effect, jnp.inf)
        return self.market.price_bounds or (-endless, endless)

    @property
    def state_bounds(self) -> tuple[Pair, Pair]:
        low, high = self._typical_firm().state_bounds
        # In the long run the rival's price is Gamma, with this scale.
        scale = self.rival_volatility**2 / (2 * self.rival_reversion)
        top = 2 * self.rival_level + 4 * safe_sqrt(scale * self.rival_level) + 10 * scale
        return jax.lax.stop_gradient((self._pair(low, 0.0), self._pair(high, top)))

    def state_limits(self) -> tuple[Pair, Pair]:
        low, high = as_box(self.market.state_limits())
        return self._pair(low, 0.0), self._pair(high, jnp.inf)

    def control_window(self, state: Pair) -> tuple[Scalar, Scalar]:
        now = self.facing(state[1]).control_window(state[0])
        usual = self._typical_firm().control_window(state[0])
        return jnp.minimum(now[0], usual[0]), jnp.maximum(now[1], usual[1])

    def control_kinks(self, state: Pair) -> tuple[Scalar, ...]:
        return self.market.control_kinks(state[0])

    @property
    def is_piecewise_quadratic(self) -> bool:
        return True

    @property
    def has_closed_form(self) -> bool:
        return self.market.has_closed_form and self.correlation is None

    def parameter_checks(self) -> list[Check]:
        checks = [
            *self.market.parameter_checks(),
            finite("cross_effect", self.cross_effect),
            positive("rival_reversion", self.rival_reversion),
            positive("rival_level", self.rival_level),
            non_negative("rival_volatility", self.rival_volatility),
        ]
        if self.correlation is not None:
            outside = ~(jnp.abs(self.correlation) <= 1)
            checks.append(Check(outside, "`correlation` must lie between −1 and 1, or be `None`."))
        if self.rival_cost_effect is not None:
            checks.append(finite("rival_cost_effect", self.rival_cost_effect))
        return checks

    def checks(self, horizon: Horizon) -> list[Check]:
        general = super().checks(horizon)
        known = {check.message for check in general}
        alone = self._typical_firm().checks(horizon)
        return general + [check for check in alone if check.message not in known]

    def closed_form(self, horizon: Horizon) -> Solution:
        if not self.has_closed_form:
            raise InputError(
                "An exact solution needs one `reference_effect`, no `price_bounds` and "
                "`correlation=None`. Call `solve` with no solver to get a numerical one."
            )
        return Riccati().solve(self, horizon)

    def default_solver(self, horizon: Horizon) -> AbstractSolver:
        return Riccati() if self.has_closed_form else super().default_solver(horizon)

    def _typical_firm(self) -> Firm:
        return self.facing(self.rival_level)

    def _pair(self, own: Any, rival: Any) -> Pair:
        return jnp.array([own, rival], self.cross_effect.dtype)
