"""A function, split into its operations and the arrays that it closes over.

A likelihood is usually a new lambda around the data. `jit` would compile each one afresh, and would
keep the old data of a function whose globals have changed. Tracing on every call and comparing the
operations does neither.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array


class _Operations:
    """A jaxpr that equals any other with the same steps. Nested jaxprs compare by identity."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        numbers: dict[Any, int] = {}

        def label(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        self.key = (
            [label(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)],
            [
                (step.primitive, step.params, [label(x) for x in (*step.invars, *step.outvars)])
                for step in jaxpr.eqns
            ],
            [label(atom) for atom in jaxpr.outvars],
        )

    def __hash__(self) -> int:
        return hash(tuple(step.primitive for step in self.jaxpr.eqns))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Operations) and self.key == other.key
        except ValueError:  # A step holds an array, which has no single truth value.
            return self is other


class Traced(eqx.Module):
    """A function from one array to one array, as a pytree of what it closed over."""

    operations: _Operations = eqx.field(static=True)
    constants: list[Array]

    def __call__(self, argument: Array) -> Array:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, argument)[0]


def trace(function: Callable[[Array], Array], like: Array) -> tuple[Traced, Any]:
    """The function for arguments such as `like`, and the dtype of its result."""
    closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(like)
    constants, names = list(closed.consts), list(closed.jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        """A float such as `reference=0.9` is data too."""
        dtype = getattr(atom.aval, "dtype", None)
        if not (isinstance(atom, Literal) and np.issubdtype(dtype, np.floating)):
            return atom
        constants.append(np.asarray(atom.val, dtype))
        names.append(Var(atom.aval))
        return names[-1]

    steps = [step.replace(invars=list(map(hoist, step.invars))) for step in closed.jaxpr.eqns]
    operations = _Operations(closed.jaxpr.replace(constvars=names, eqns=steps))
    return Traced(operations, jax.device_put(constants)), result.dtype
