"""Maps one path's step over a chunk, with its sums and matrix products in the forms XLA likes.

A sum or a product of a few numbers ends a fused loop for a library call, unless it is written out
term by term. And `vmap` gives a longer product, such as a network's layer, its paths on the last
axis, but moves them to the first for the bias. Kept last, they need no transposes, and every loop
runs along them.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives
from jaxtyping import Array

SHORT_VECTOR = 4
# Those whose operands `vmap` would transpose if one of them were a number or shared by all paths.
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "max", "min", "select_n"}
_ELEMENTWISE |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or"}


def over_paths(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap(vmap(function))(*arguments)`."""
    leaves, grid = jax.tree.leaves(arguments), jax.tree.leaves(arguments)[0].shape[:2]
    one_path = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one_path)
    jaxpr, size = _rewritten(traced.jaxpr), math.prod(grid)
    if not any(_widths(jaxpr)) and all(leaf.size <= SHORT_VECTOR * size for leaf in leaves):
        each = lambda *leaves: jax.core.eval_jaxpr(jaxpr, traced.consts, *leaves)
        outputs = jax.vmap(jax.vmap(each))(*leaves)
    else:
        inputs = [jnp.moveaxis(x, (0, 1), (-2, -1)).reshape(*x.shape[2:], size) for x in leaves]
        results = _paths_last(jaxpr, traced.consts, inputs, size)
        outputs = [
            jnp.moveaxis(_for_each(x, aval, size).reshape(aval.shape + grid), (-2, -1), (0, 1))
            for x, aval in zip(results, traced.out_avals, strict=True)
        ]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def widest_product(function: Callable[..., Any], *arguments: Any) -> int:
    """The most numbers that any product of a matrix and a vector gives, or 0 if there is none."""
    return max(_widths(jax.make_jaxpr(function)(*arguments).jaxpr), default=0)


def _widths(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        if equation.primitive is primitives.jit_p:
            yield from _widths(equation.params["jaxpr"].jaxpr)
        elif _is_product(equation):
            yield from _avals(equation.outvars)[0].shape


def _for_each(value: Any, aval: Any, size: int) -> Array:
    """`value` with a last axis of paths, if it has none yet."""
    if jnp.ndim(value) > aval.ndim:
        return value
    return jnp.broadcast_to(jnp.asarray(value, aval.dtype)[..., None], (*aval.shape, size))


def _paths_last(jaxpr: Jaxpr, constants: Any, inputs: list[Any], size: int) -> list[Any]:
    """Evaluate a jaxpr. Whatever differs between paths has one more axis, the last."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
    for equation in jaxpr.eqns:
        values, avals = list(map(read, equation.invars)), _avals(equation.invars)
        axes = [
            -1 if jnp.ndim(x) > aval.ndim else None for x, aval in zip(values, avals, strict=True)
        ]
        options = equation.primitive.get_bind_params(equation.params)
        apply = functools.partial(equation.primitive.bind, **options)
        if not any(axes):
            results = apply(*values)
        elif equation.primitive is primitives.jit_p:
            called = equation.params["jaxpr"]
            results = _paths_last(called.jaxpr, called.consts, values, size)
        elif equation.primitive.name in _ELEMENTWISE:
            shape = (*_avals(equation.outvars)[0].shape, size)
            each = (_for_each(*pair, size) for pair in zip(values, avals, strict=True))
            results = apply(*(jnp.broadcast_to(value, shape) for value in each))
        else:
            results = jax.vmap(apply, axes, -1)(*values)
        results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _avals(variables: Any) -> list[Any]:
    return [variable.aval for variable in variables]


def _is_product(equation: JaxprEqn) -> bool:
    """Whether it multiplies a vector by a vector or a matrix, all of one floating type."""
    if equation.primitive is not primitives.dot_general_p:
        return False
    avals = _avals([*equation.invars, *equation.outvars])
    summed, batch = equation.params["dimension_numbers"]
    alike = len({aval.dtype for aval in avals}) == 1 and jnp.issubdtype(
        avals[0].dtype, jnp.floating
    )
    return alike and len(summed[0]) == 1 and not batch[0] and avals[2].ndim <= 1


def _add_up(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


def _replacement(equation: JaxprEqn) -> Callable[..., Array] | None:
    options, inputs = equation.params, _avals(equation.invars)
    if equation.primitive is primitives.reduce_sum_p and len(options["axes"]) == 1:
        (axis,) = options["axes"]
        short = 0 < inputs[0].shape[axis] <= SHORT_VECTOR
        return (lambda terms: _add_up(jnp.unstack(terms, axis=axis))) if short else None
    if not _is_product(equation):
        return None
    ((first,), (second,)), batch = options["dimension_numbers"]
    if 0 < inputs[0].shape[first] <= SHORT_VECTOR:
        return lambda left, right: _add_up(
            map(operator.mul, jnp.unstack(left, axis=first), jnp.unstack(right, axis=second))
        )
    if inputs[1].ndim == 1:
        return None
    # With the matrix first, the paths come out last.
    swapped = ((second,), (first,)), batch
    return lambda left, right: jax.lax.dot_general(right, left, swapped, options["precision"])


def _rewritten(jaxpr: Jaxpr) -> Jaxpr:
    """The very same object if nothing changes, which keeps JAX's caches of it."""

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive is primitives.jit_p:
            called = equation.params["jaxpr"]
            if (inner := _rewritten(called.jaxpr)) is called.jaxpr:
                return equation
            changed = {"jaxpr": ClosedJaxpr(inner, called.consts)}
            return equation.replace(params=equation.params | changed)
        if (function := _replacement(equation)) is None:
            return equation
        (call,) = jax.make_jaxpr(jax.jit(function))(*_avals(equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    equations = [rewrite(equation) for equation in jaxpr.eqns]
    return jaxpr if all(map(operator.is_, equations, jaxpr.eqns)) else jaxpr.replace(eqns=equations)
