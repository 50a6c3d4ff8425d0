"""What a function's output can depend on, read from its traced program and not from values."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var
from jaxtyping import Array


def depends(function: Callable[[Array], Any], argument: Array) -> bool:
    """Whether any operation leads from the argument to the output."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    return _leads_out(program, set(program.invars))


def entries_read(function: Callable[[Array], Any], vector: Array) -> list[int]:
    """The entries that can affect the output: all, unless only fixed slices are taken."""
    program, read = jax.make_jaxpr(function)(vector).jaxpr, set()
    everything = range(vector.size)
    if _touches(program.outvars, set(program.invars)):
        return list(everything)
    for step in program.eqns:
        if not _touches(step.invars, set(program.invars)):
            continue
        if step.primitive.name == "unstack":
            read |= {i for i, part in enumerate(step.outvars) if _leads_out(program, {part})}
        elif _leads_out(program, set(step.outvars)):
            ends = step.params.get("start_indices"), step.params.get("limit_indices")
            sliced = step.primitive.name == "slice" and vector.ndim == 1
            read |= set(range(ends[0][0], ends[1][0]) if sliced else everything)  # pyright: ignore
    return sorted(read)


def _touches(atoms: Any, reached: set) -> bool:
    return any(isinstance(atom, Var) and atom in reached for atom in atoms)


def _leads_out(program: Any, reached: set) -> bool:
    for step in program.eqns:
        if _touches(step.invars, reached):
            reached.update(step.outvars)
    return _touches(program.outvars, reached)
