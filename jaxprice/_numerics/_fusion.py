"""Tells XLA where to stop merging operations on a CPU."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._arrays import Tree


def computed_once(tree: Tree) -> Tree:
    """The same floats, kept in memory for all who read them.

    XLA copies a chain of cheap arithmetic, however long, into each kernel that reads its result,
    and then compiles and runs every copy. `optimization_barrier` is dropped before that happens.
    """
    return jax.tree.map(lambda leaf: _once.bind(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def _divided_by_one(array: Array) -> Array:
    """A division is never copied, and the barrier lasts just long enough to hide its futility.

    The divisor has the full shape, as a shared one would be turned into a cheap factor.
    """
    return array / jax.lax.optimization_barrier(jnp.ones_like(array))


_once = Primitive("computed_once")
_once.def_impl(lambda array: array)
_once.def_abstract_eval(lambda array: array)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(cotangent)])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, array: [array])
mlir.register_lowering(_once, mlir.lower_fun(_divided_by_one, False), platform="cpu")
