"""High-low cycles: where a periodic problem with no noise never comes to rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics._implicit import without_gradient
from ..control._problem import AbstractPeriodicProblem
from ._closed_loop import ClosedLoop
from ._marginal_laws import TabulatedLaw
from ._steady_result import SteadyState

# Several starts, since a cycle may coexist with a rest; and long enough to forget each of them.
_STARTS, _PERIODS, _LONGEST_CYCLE = 7, 1024, 64


def with_any_cycle(
    loop: ClosedLoop, state: SteadyState, noiseless: Bool[Array, ""]
) -> tuple[SteadyState, Bool[Array, ""]]:
    """`state`, or if some start leads to a cycle, the averages over that cycle."""
    if not isinstance(loop.problem, AbstractPeriodicProblem):
        return state, jnp.array(False)
    loop, (low, high) = without_gradient(loop), loop.region()
    kept = 2 * _LONGEST_CYCLE

    def advance(now: Array) -> tuple[Array, Array]:
        control = loop.control(now)
        return now + loop.drift(now, control), control

    def step(period: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        now, states, controls = carry
        following, control = jax.vmap(advance)(now)
        slot = period % kept
        return following, states.at[slot].set(now[:, 0]), controls.at[slot].set(control)

    starts = low + (high - low) * (jnp.arange(_STARTS, dtype=low.dtype)[:, None] + 0.5) / _STARTS
    blank = (
        jnp.zeros((kept, _STARTS), low.dtype),
        jnp.zeros((kept, _STARTS, *state.price.shape), low.dtype),
    )
    _, states, controls = jax.lax.fori_loop(0, noiseless * _PERIODS, step, (starts, *blank))
    # Ground covered twice: a state that only creeps towards its rest has none.
    retraced = jnp.abs(jnp.diff(states, axis=0)).sum(0) - jnp.abs(states[-1] - states[0])
    widest = jnp.argmax(retraced)
    states, controls = states[:, widest], controls[:, widest]
    cycling = (retraced[widest] > 1e-3 * (high - low)[0]) & jnp.isfinite(states).all()

    lags = jnp.arange(1, _LONGEST_CYCLE + 1)
    recent = jnp.arange(_LONGEST_CYCLE, kept)
    mismatch = jnp.abs(states[recent] - states[recent - lags[:, None]]).max(1)
    repeats = mismatch < 1e-3 * jnp.ptp(states)
    length = jnp.where(repeats.any(), jnp.argmax(repeats) + 1, 0)
    counted = jnp.arange(kept) >= kept % jnp.maximum(length, 1)
    visits = jnp.sort(states[kept - 1 - jnp.arange(kept) % jnp.where(length > 0, length, kept)])
    assert isinstance(state._marginals, TabulatedLaw)
    size = state._marginals.edges.shape[1]
    counted_controls = counted.reshape(-1, *(1,) * state.price.ndim)
    cycle = SteadyState(
        mean=jnp.mean(states, where=counted),
        covariance=jnp.var(states, where=counted),
        price=jnp.mean(controls, 0, where=counted_controls),
        price_variance=jnp.var(controls, 0, where=counted_controls),
        band=(visits[0], visits[-1]),
        cycle_length=length,
        error=jnp.zeros_like(state.error),
        result=state.result,
        _marginals=TabulatedLaw(
            visits[jnp.arange(size) * kept // size][None],
            jnp.linspace(0, 1, size, dtype=low.dtype)[None],
        ),
    )
    return jax.tree.map(
        lambda a, b: jnp.where(cycling, a, b).astype(b.dtype), cycle, state
    ), cycling
