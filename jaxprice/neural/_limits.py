"""How a learned solver keeps to `state_limits` and `feasible_controls`.

A network has no boundary nodes, so the limits act within a thin layer: the states that would reach
one in an `instant`. There the control may not push beyond them, other motion is cut off, and noise
is reflected. The value's error from the layer is of the order of `instant`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._arrays import as_box, safe_sqrt
from ..control._model import gives, watches_limits
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._search import ControlSearch
from ..control._solution import Control, Scalar, State
from ..control._time import frozen_at
from ..simulation._dynamics import Dynamics, Held


def kept(
    problem: AbstractProblem, state: State, time: Scalar, control: Control, instant: Scalar
) -> Control:
    """The nearest control that is allowed, and that does not push the state beyond a limit."""
    control = Dynamics(problem, Held(control)).allowed(state, control)
    if not watches_limits(problem):
        return control
    search = ControlSearch(frozen_at(problem, time))
    shape = control.shape
    return search.restored(
        control, state, lambda u: excess(problem, state, time, u.reshape(shape), instant)
    ).astype(state.dtype)


def excess(
    problem: AbstractProblem, state: State, time: Scalar, control: Control, instant: Scalar
) -> Float[Array, "*state"]:
    """How far beyond a limit the control aims each coordinate, in widths of `state_bounds`."""
    now = frozen_at(problem, time)

    def aim(control: Control) -> Array:
        if not isinstance(problem, AbstractPeriodicProblem):
            return (state + instant * now.drift(state, control))[None]
        calm = jnp.asarray(now.shocks()[0]) if gives(now, "shocks") else jnp.zeros_like(state)[None]
        return jax.vmap(lambda shock: now.transition(state, control, shock))(calm)

    (floor, ceiling), (low, high) = as_box(problem.state_limits()), as_box(problem.state_bounds)
    aimed, width = aim(control), jax.lax.stop_gradient(high - low)
    beyond = jnp.maximum(jnp.maximum(floor - aimed, aimed - ceiling).max(0), -width) / width
    return jnp.where(ControlSearch(now).steers(lambda u: aim(u)[0], state), beyond, -1)


def motion(
    dynamics: Dynamics, state: State, time: Scalar, instant: Scalar | None
) -> tuple[State, Float[Array, "..."]]:
    """The drift and the loading, with the mean and variance that the limits leave to an instant."""
    drift, loading = dynamics.drift(state, time), dynamics.loading(state, time)
    if instant is None or not watches_limits(dynamics.problem):
        return drift, loading
    floor, ceiling = (end.astype(state.dtype) for end in as_box(dynamics.problem.state_limits()))
    far = jnp.finfo(state.dtype).max ** 0.25
    below, above = jnp.minimum(state - floor, far), jnp.minimum(ceiling - state, far)
    drift = jnp.where(instant * drift < -below, -below / instant, drift)
    drift = jnp.where(instant * drift > above, above / instant, drift)
    spread = safe_sqrt(dynamics.variances(state, time) * instant)
    room = jnp.minimum(below, above)
    reached = room < 8 * spread
    distance = jnp.where(reached, room / jnp.where(reached, spread, 1), 8)
    overshoot = norm.pdf(distance) - distance * norm.cdf(-distance)
    drift += jnp.where(below < above, 2, -2) * spread * overshoot / instant
    return drift, (loading.T * jnp.sqrt(1 - 4 * distance * overshoot)).T
