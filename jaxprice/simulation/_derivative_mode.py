"""Picks the cheaper way to differentiate a simulation.

Reverse mode must replay the paths, and sums over them at every step for every parameter. With few
parameters it is faster to carry each one's sensitivity forwards, which also stores nothing.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Outputs = TypeVar("Outputs")

# Reverse mode costs about as much as this many sensitivities. A Jacobian may take 0.5 GB.
MOST_FORWARD_PARAMETERS = 16
_LARGEST_JACOBIAN = 2**26
_NOT_FINITE = (
    "The simulated paths have no finite derivative. If the diffusion is a square root, give the "
    "problem `state_limits` at which it vanishes, or declare `square_root_noise`. Otherwise check "
    "that the policy and the problem have finite slopes wherever the state can go."
)


def with_cheapest_derivative(simulation: Callable[[], Outputs], strict: bool = False) -> Outputs:
    """`simulation()`, whose outputs must all be floating arrays.

    If `strict`, sensitivities that are carried forwards and are not finite raise an error.
    """
    # Tracing finds every array that the paths depend on, also those inside users' closures.
    traced, shapes = jax.make_jaxpr(simulation, return_shape=True)()
    jaxpr, output_size = traced.jaxpr, sum(leaf.size for leaf in jax.tree.leaves(shapes))

    def run(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    def derivative(inputs: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        moving = {i: t for i, t in moving.items() if t.dtype != jax.dtypes.float0}

        def along(direction: dict[int, Array]) -> tuple[list[Array], list[Array]]:
            changed = lambda new: run(*(new.get(i, old) for i, old in enumerate(inputs)))
            return jax.jvp(changed, ({i: inputs[i] for i in moving},), (direction,))

        count = sum(tangent.size for tangent in moving.values())
        if not 0 < count <= MOST_FORWARD_PARAMETERS or count * output_size > _LARGEST_JACOBIAN:
            return along(moving)
        try:
            outputs, jacobians = jax.vmap(along, out_axes=(None, 0))(_basis(moving, count))
        except TypeError:
            # A user's `custom_vjp` has a reverse derivative only.
            return along(moving)
        if strict:
            finite = lambda arrays: jnp.stack([jnp.isfinite(x).all() for x in arrays]).all()
            jacobians = eqx.error_if(jacobians, finite(outputs) & ~finite(jacobians), _NOT_FINITE)
        flat = jnp.concatenate([tangent.ravel() for tangent in moving.values()])
        contract = lambda rows: jnp.tensordot(flat.astype(rows.dtype), rows, 1, precision="highest")
        return outputs, [contract(rows) for rows in jacobians]

    differentiable = jax.custom_jvp(run)
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(*traced.consts))


def _basis(tangents: dict[int, Array], count: int) -> dict[int, Array]:
    """One unit direction for each number in `tangents`, along a new leading axis."""
    starts = itertools.accumulate((tangent.size for tangent in tangents.values()), initial=0)
    return {
        i: jnp.eye(count, tangent.size, -start, tangent.dtype).reshape(count, *tangent.shape)
        for (i, tangent), start in zip(tangents.items(), starts, strict=False)
    }
