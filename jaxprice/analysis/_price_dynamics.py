from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_arrays, as_float
from .._checks import Check, enforce
from .._compiling import compiled
from .._errors import InputError
from .._numerics._implicit import along
from .._numerics._lyapunov import matmul
from ..control._features import require_honoured, require_shapes
from ..control._model import loading_matrix
from ..control._problem import AbstractControlProblem
from ..control._solution import Scalar, Solution, State, StateFunction, TimeDependent, as_pointwise
from ..control._solver import AbstractSolver
from ..control.games._nash import Equilibrium
from ..control.games._player import Player
from ..markets._oligopoly import Oligopoly
from ..markets._price_timing import PriceTimingMarket
from ..markets._rival import RivalMarket
from ._noiseless import without_noise
from ._steady_state import best_policy


class Motion(eqx.Module):
    """How a function f of the state moves, by Itô's lemma: df = drift dt + loading · dW.

    Attributes:
        drift_by_state: ∂f/∂x[i] · drift[i], with a last axis over the state's variables.
        curvature: ½ tr(Σ ∇²f).
        ageing: ∂f/∂t, which is 0 with no horizon.
        loading: ∇f · diffusion, with a last axis over the independent noises.
    """

    drift_by_state: Float[Array, "*shape n"]
    curvature: Float[Array, " *shape"]
    ageing: Float[Array, " *shape"]
    loading: Float[Array, "*shape noises"]

    @property
    def drift(self) -> Array:
        """The expected change per unit of time."""
        return self.drift_by_state.sum(-1) + self.curvature + self.ageing

    @property
    def variance_by_noise(self) -> Array:
        """Each independent noise's part of the variance, on a last axis."""
        return self.loading**2

    @property
    def variance(self) -> Array:
        """The instantaneous variance, per unit of time."""
        return self.variance_by_noise.sum(-1)


class TimingTerms(eqx.Module):
    """Wu and Wu's split of the best price's motion in a `PriceTimingMarket`:

        2 dp = [K + σ(r)² (T + U)] dt + σ(r) J dW

    Q is sales, c the unit cost, λ = V′, θ the discount rate and σ(r) the diffusion.

    Attributes:
        K: −θ λ − 2 Q Q_r / Q_p, the slope that the same λ would give with no noise.
        T: c″ / 2, which is 0 as the cost is linear.
        U: λ′ σ′ / σ. It is infinite at the ceiling, and is given as 0 wherever σ(r) is 0.
        J: −Q_r / Q_p + c′ − λ′.
    """

    K: Array
    T: Array
    U: Array
    J: Array


class PriceDynamics(eqx.Module):
    """The price's own stochastic differential equation: dp = drift dt + loading · dW.

    Every array has the states' batch axes and then the control's shape. The last four attributes
    need a value function: they are `None` unless `price_dynamics` is given the whole solution.

    Attributes:
        price: The price at the state.
        drift: Its expected change per unit of time.
        variance: Its instantaneous variance, per unit of time.
        variance_by_noise: Each independent noise's part of that, on a last axis.
        motion: The drift split by state variable, and the signed loading on each noise.
        direct_uncertainty_effect: The part of the drift in which the noise appears explicitly,
            the shadow price V′ being held fixed. For price timing it is σ(r)² (T + U) / 2.
        total_uncertainty_effect: The drift, less the drift in the market solved again with no
            noise. It allows for the change in V′, and can have the other sign.
        timing_terms: K, T, U and J, for a `PriceTimingMarket`.
        parts: For a price-timing firm, alone or with a rival, the motions of the three parts of
            p = c − Q / Q_p − V_r: "cost", "demand" and "shadow_price". They sum to `motion`.
    """

    price: Array
    drift: Array
    variance: Array
    variance_by_noise: Array
    motion: Motion
    direct_uncertainty_effect: Array | None = None
    total_uncertainty_effect: Array | None = None
    timing_terms: TimingTerms | None = None
    parts: dict[str, Motion] | None = None


def price_dynamics(
    problem: AbstractControlProblem,
    policy: Any,
    state: Any,
    *,
    time: Any = 0.0,
    solver: AbstractSolver | None = None,
) -> PriceDynamics:
    """The drift and instantaneous variance of the price under a smooth policy, by autodiff:

        drift = ∂p/∂t + ∇p · μ + ½ tr(Σ ∇²p)        variance = ∇pᵀ Σ ∇p

    Args:
        problem: Any market, game or problem in continuous time.
        policy: A policy. Or the whole `Solution` or `Equilibrium`, to get also the effects of
            uncertainty and the terms of price timing. That also solves the market with no noise.
        state: One state, or states with leading batch axes.
        time: For a policy that depends on time.
        solver: For the market with no noise, as in `solve`.
    """
    if not isinstance(problem, AbstractControlProblem):
        raise InputError(
            f"`price_dynamics` needs a problem in continuous time, not {type(problem).__name__}. "
            "For a periodic market, use `simulate`."
        )
    require_honoured(problem, (), "price_dynamics", "Use `simulate`.")
    problem, state, time = as_arrays(problem), as_float(state), as_float(time)
    shape = problem.state_shape
    if state.shape[max(state.ndim - len(shape), 0) :] != shape or time.ndim:
        raise InputError(
            f"Give states of shape {shape}, after any batch axes, and one `time`; got shapes "
            f"{state.shape} and {time.shape}."
        )
    solution = policy if isinstance(policy, Solution | Equilibrium) else None
    policy = policy if solution is None else solution.policy
    if not callable(policy):
        raise InputError(f"`policy` must be a function of the state or a solution, not {policy!r}.")
    function = policy.fn if isinstance(policy, TimeDependent) else policy
    if isinstance(function, StateFunction):
        function._refuse_outside(state, time)
    value = calm = None
    if solution is not None:
        assert isinstance(function, StateFunction)
        quiet = best_policy(without_noise(problem), solver, horizon=function.horizon)
        value, calm = as_pointwise(solution.value), as_pointwise(quiet.policy)
    rule = as_arrays(as_pointwise(cast(Any, policy)))
    return enforce(*_at_states(problem, rule, value, calm, state, time))


@compiled
def _at_states(
    problem: AbstractControlProblem, policy: Any, value: Any, calm: Any, states: Array, time: Scalar
) -> tuple[PriceDynamics, list[Check]]:
    require_shapes(problem)
    at = lambda state: _at_state(problem, policy, value, calm, state, time)
    for _ in range(states.ndim - len(problem.state_shape)):
        at = jax.vmap(at)
    found, (low, high) = at(states), problem.state_limits()
    return found, [
        *problem.parameter_checks(),
        Check(~((states >= low) & (states <= high)), "`state` is NaN, or not a possible state."),
        Check(
            ~jnp.isfinite(found.drift + found.variance),
            "The policy has no finite first and second derivatives at this `state`.",
        ),
    ]


def _at_state(
    problem: AbstractControlProblem, policy: Any, value: Any, calm: Any, state: State, time: Scalar
) -> PriceDynamics:
    price = jnp.asarray(policy(state, time), state.dtype)
    drift = jnp.reshape(problem.drift(state, price), -1)
    loading = loading_matrix(problem, state, price)
    move = lambda function: _ito(function, state, time, drift, loading)
    motion = move(policy)
    basics = price, motion.drift, motion.variance, motion.variance_by_noise, motion
    if value is None:
        return PriceDynamics(*basics)

    calm_drift = jnp.reshape(problem.drift(state, calm(state, time)), -1)
    total = motion.drift - _ito(calm, state, time, calm_drift, jnp.zeros_like(loading)).drift
    direct = _direct_effect(problem, policy, value, state, time, motion.drift)
    parts = {name: move(part) for name, part in _price_parts(problem, policy, value).items()}
    timing = isinstance(problem, PriceTimingMarket)
    terms = _timing_terms(problem, eqx.Partial(value, time=time), state, price) if timing else None
    return PriceDynamics(*basics, direct, total, terms, parts or None)


def _ito(function: Any, state: State, time: Scalar, drift: Array, loading: Array) -> Motion:
    flat = state.reshape(-1)
    at = lambda flat, time=time: jnp.asarray(function(flat.reshape(state.shape), time), flat.dtype)
    slope, ageing = jax.jacfwd(at, (0, 1))(flat, time)
    bends = jax.vmap(lambda direction: along(at, flat, direction)[1], 1)(loading)
    return Motion(slope * drift, bends.sum(0) / 2, ageing, matmul(slope, loading))


def _direct_effect(
    problem: Any, policy: Any, value: Any, state: State, time: Scalar, drift: Array
) -> Array:
    price, now = policy(state, time), eqx.Partial(value, time=time)
    if not isinstance(problem, Oligopoly):
        return _beyond_euler(problem, now, state, price, drift)

    def one(index: Array) -> Array:
        player = Player(problem, index, eqx.Partial(policy, time=time))  # pyright: ignore[reportCallIssue]
        ageing = jax.jacfwd(policy, 1)(state, time).at[index].set(0)
        return _beyond_euler(
            player, lambda x: now(x)[index], state, price[index], drift[index], ageing
        )

    return jax.vmap(one)(jnp.arange(state.size))


def _beyond_euler(
    problem: Any,
    value: Callable[[State], Scalar],
    state: State,
    control: Array,
    drift: Array,
    others_ageing: Array | None = None,
) -> Array:
    """The control's drift, less that of Pontryagin's noiseless equations at the same V′.

    Those keep ∂H/∂u at 0 while dx = H_λ dt and dλ = (θ λ − H_x) dt. A control that is held at a
    bound or a kink has no such condition, and the noise has no direct effect on it.
    """

    def hamiltonian(x: State, costate: State, u: Array, shift: Scalar) -> Scalar:
        now = problem
        if others_ageing is not None:
            moved = lambda x: problem.policy(x) + shift * jnp.asarray(others_ageing)
            now = Player(problem.game, problem.index, moved)  # pyright: ignore[reportCallIssue]
        u = u.reshape(control.shape)
        return now.reward(x, u) + jnp.sum(costate * now.drift(x, u))

    costate, flat, zero = jax.grad(value)(state), control.reshape(-1), jnp.zeros((), state.dtype)
    by_state, velocity = jax.grad(hamiltonian, (0, 1))(state, costate, flat, zero)
    condition = lambda x, costate, shift: jax.grad(hamiltonian, 2)(x, costate, flat, shift)
    flow = velocity, problem.discount_rate * costate - by_state, zero + 1
    _, change = jax.jvp(condition, (state, costate, zero), flow)
    bend = jax.hessian(hamiltonian, 2)(state, costate, flat, zero)
    corners = jnp.stack(
        jnp.broadcast_arrays(control, *problem.control_bounds, *problem.control_kinks(state))[1:]
    )
    close = jnp.abs(corners - control) <= jnp.finfo(flat.dtype).eps ** 0.5 * jnp.abs(control)
    free = ~close.any(0).reshape(-1)
    bend = jnp.where(free & free[:, None], bend, jnp.eye(flat.size, dtype=flat.dtype))
    euler = -jnp.linalg.solve(bend, free * change)
    return jnp.where(free, drift.reshape(-1) - euler, 0).reshape(control.shape)


def _price_parts(problem: Any, policy: Any, value: Any) -> dict[str, Callable[..., Scalar]]:
    has_rival = isinstance(problem, RivalMarket)
    if not isinstance(problem.market if has_rival else problem, PriceTimingMarket):
        return {}
    firm: Any = lambda x: problem.facing(x[1]) if has_rival else problem
    own = lambda x: x.reshape(-1)[0]
    return {
        "cost": lambda x, t: firm(x).unit_cost(own(x)),
        "demand": lambda x, t: firm(x).sales(own(x), policy(x, t)) / firm(x).slope,
        "shadow_price": lambda x, t: -own(jax.grad(eqx.Partial(value, time=t))(x)),
    }


def _timing_terms(market: Any, value: Any, state: Scalar, price: Scalar) -> TimingTerms:
    shadow, shadow_slope = jax.value_and_grad(jax.grad(value))(state)
    choke_slope, room = market.state_effect / market.slope, market.ceiling - state
    noisy = market.diffusion(state, price) > 0
    return TimingTerms(
        K=2 * market.sales(state, price) * choke_slope - market.discount_rate * shadow,
        T=jnp.zeros_like(price),
        U=jnp.where(noisy, -shadow_slope / (2 * jnp.where(noisy, room, 1)), 0),
        J=choke_slope - market.cost_learning - shadow_slope,
    )
