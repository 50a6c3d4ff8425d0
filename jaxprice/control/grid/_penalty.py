import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model import allowed_controls
from .._solution import Control, Scalar
from ._discretisation import Nodal
from ._hamiltonian import (
    Local,
    merit,
)
from ._stencil import Stencil


class PenalisedStencil(Stencil):
    """Witte and Reisinger's penalised equation, with each row divided by its total weight.

    A row is then a mixture of the rows of some controls: the fixed one with weight 1, and each one
    whose inequality is violated with weight `penalty`.
    """

    fixed: Control
    penalty: Scalar

    def __init__(self, stencil: Stencil, fixed: Control, penalty: Scalar) -> None:
        self.chooser, self.mesh, self.sites = stencil.chooser, stencil.mesh, stencil.sites
        self.rules, self.blend = stencil.rules, stencil.blend
        self.fixed, self.penalty = fixed, penalty

    def rows(self, local: Local, controls: Array, needed: Nodal) -> tuple[Nodal, list[Nodal]]:
        chooser, problem = self.chooser, self.chooser.problem

        def mixture(local: Local, best: Control, needed: Scalar) -> tuple[Scalar, list]:
            if chooser.controls is None:
                # Only the worst violation counts, and at the solution there always is one.
                options, violated = best[None], jnp.ones(1, bool)
            else:
                merits = jax.lax.stop_gradient(
                    chooser.listed(merit, (problem, local), local.site.state)
                )
                options, violated = chooser.controls, (merits > needed) | (merits == merits.max())
            fixed = jnp.clip(self.fixed, *allowed_controls(problem, local.site.state))
            options = jnp.concatenate([fixed.astype(best.dtype)[None], options])
            weights = jnp.append(1 / self.penalty, violated)
            row = lambda control: local.site.row(problem, control)
            mix = lambda parts: jnp.sum(jnp.where(weights > 0, parts, 0) * weights) / weights.sum()
            return jax.tree.map(mix, jax.vmap(row)(options))

        return jax.vmap(mixture)(local, controls, needed)
