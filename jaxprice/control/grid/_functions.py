"""The value and the policy of a solution that was found on a mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._solution import Control, Scalar, State
from ._discretisation import Nodal
from ._hamiltonian import Chooser, ExactSite, Local
from ._interpolation import Mesh
from ._time_stepping import History


class Stationary(eqx.Module):
    level: Scalar
    values: Nodal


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
        value = levels[1] + weights @ (levels - levels[1] + values)
        return value, [weights @ derivative for derivative in derivatives]

    def __call__(self, state: State, time: Scalar) -> Scalar:
        return self.jet(state, time)[0]


class GridPolicy(eqx.Module):
    """Maximises the Hamiltonian afresh at each state, so that jumps and kinks stay sharp."""

    chooser: Chooser
    value: GridValue

    def __call__(self, state: State, time: Scalar) -> Control:
        state = state.astype(self.value.table.values.dtype)
        return self.chooser(Local(ExactSite(state), self.value.jet(state, time)[1], []))
