"""The value and the policy of a solution that was found on a mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics._lyapunov import matmul
from .._model import watches_limits
from .._solution import Control, Scalar, State
from ._discretisation import WALL, Nodal
from ._hamiltonian import Chooser, ExactSite, Local
from ._interpolation import Mesh
from ._time_stepping import History


class Stationary(eqx.Module):
    level: Scalar
    values: Nodal
    stopped: Bool[Array, " nodes"] | None = None


class GridValue(eqx.Module):
    mesh: Mesh
    table: Stationary | History

    def jet(self, state: State, time: Scalar) -> tuple[Scalar, list[Scalar]]:
        """The value, and its slopes, curvatures and mixed derivatives in the state."""
        table = self.table
        state = state.astype(table.values.dtype)
        if isinstance(table, Stationary):
            value, derivatives = self.mesh.jet(table.values, state)
            return table.level + value, derivatives
        start, weights = table.weights(time)
        steps = start + jnp.arange(weights.size, dtype=start.dtype)
        values, derivatives = jax.vmap(lambda step: self.mesh.jet(table.values, state, step))(steps)
        levels = table.levels[steps]
        value = levels[1] + matmul(weights, levels - levels[1] + values)
        return value, [matmul(weights, derivative) for derivative in derivatives]

    def __call__(self, state: State, time: Scalar) -> Scalar:
        return self.jet(state, time)[0]

    def start(self) -> tuple[Scalar, Nodal]:
        """The level and the values at time 0."""
        table = self.table
        if isinstance(table, Stationary):
            return table.level, table.values
        return table.levels[-1], table.values[-1]


class GridPolicy(eqx.Module):
    """Maximises the Hamiltonian afresh at each state, so that jumps and kinks stay sharp."""

    chooser: Chooser
    value: GridValue

    def __call__(self, state: State, time: Scalar) -> Control:
        state = state.astype(self.value.table.values.dtype)
        (here, derivatives), region = self.value.jet(state, time), self.value.mesh.layout.region
        chooser = self.chooser.at(time).knowing(eqx.Partial(self.value, time=time))
        if not watches_limits(chooser.problem):
            return chooser(Local(ExactSite(state), derivatives, []))
        place, widths = state.reshape(-1), region.wanted[1] - region.wanted[0] + region.is_whole
        sides = (place >= region.limits[1]).astype(place.dtype) - (place <= region.limits[0])
        steep = jnp.abs(jnp.stack(derivatives[: place.size])) + jnp.abs(here) / widths
        walls = jax.lax.stop_gradient(WALL * sides * steep)
        noise_walls = list(WALL * jnp.abs(walls) / widths) if chooser.moves_noise else []
        return chooser(Local(ExactSite(state, walled=True), derivatives, list(walls), noise_walls))

    def stops(self, state: State, time: Scalar) -> Bool[Array, ""]:
        table = self.value.table
        if table.stopped is None:
            return jnp.array(False)
        index, weight = self.value.mesh.corners(state.astype(table.values.dtype))
        if isinstance(table, Stationary):
            return jnp.sum(weight * table.stopped[index]) > 0.5
        step = jnp.round((table.levels.size - 1) * jnp.cbrt(1 - time / table.horizon)).astype(int)
        return jnp.sum(weight * table.stopped[step, index]) > 0.5
