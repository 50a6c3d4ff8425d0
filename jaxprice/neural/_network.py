"""The default network, and a wrapper that lets any other travel as plain arrays."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

# How many times narrower than the spread of the states a sharp unit's bend is.
_CORNER = 40.0


class ShallowNetwork(eqx.Module):
    """One smooth hidden layer beside a skip connection. For n inputs z:

        v = (hidden · z / √n + bias) / √n
        y = output · n (sqrt(1 + v²) − 1) / √units + skip · z / √n + offset

    With the skip connection the activation acts as a softplus, at a fraction of the cost. The
    factors of n let one learning rate serve every dimension, and make units start smoother the
    more inputs there are. The last layer's fields come last, which is where polishing looks.
    """

    hidden: Float[Array, "units inputs"]
    bias: Float[Array, " units"]
    output: Float[Array, "outputs units"]
    skip: Float[Array, "outputs inputs"]
    offset: Float[Array, " outputs"]

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        inputs = inputs / math.sqrt(inputs.size)
        squares = (self.hidden @ inputs + self.bias) ** 2
        features = squares / (1 + jnp.sqrt(1 + squares / inputs.size))
        return self.output @ features / math.sqrt(features.size) + self.skip @ inputs + self.offset

    def curvature(self, inputs: Float[Array, " inputs"], loading: Float[Array, "..."]) -> Array:
        """Σₖ Lₖᵀ H Lₖ for the first output, with H its Hessian in the leading inputs.

        `loading` holds the columns Lₖ, or is a vector that stands for a diagonal matrix.
        """
        weights = self.hidden / math.sqrt(inputs.size)
        bend = jax.lax.rsqrt(1 + (weights @ inputs + self.bias) ** 2 / inputs.size) ** 3
        weights = weights[:, : len(loading)]
        if loading.ndim == 1:
            reach = weights**2 @ loading**2
        else:
            reach = jnp.sum((weights @ loading) ** 2, axis=1)
        return self.output[0] @ (bend * reach) / math.sqrt(bend.size)

    def rebased(
        self, stretch: Float[Array, " inputs"], shift: Float[Array, " inputs"], gain: Array
    ) -> "ShallowNetwork":
        """The network z ↦ gain · self(stretch · z + shift)."""
        shift = shift / math.sqrt(shift.size)
        return ShallowNetwork(
            self.hidden * stretch,
            self.bias + self.hidden @ shift,
            gain * self.output,
            gain * self.skip * stretch,
            gain * (self.offset + self.skip @ shift),
        )


def shallow_network(
    inputs: int, units: int, outputs: int, dtype: Any, key: PRNGKeyArray
) -> ShallowNetwork:
    """A network whose output starts at 0.

    Its first units each watch one input, and the others a random direction. In many dimensions,
    random directions alone take several times as long to train.
    """
    draws = jax.random.normal(key, (units, inputs + 1), jnp.float32).astype(dtype)
    hidden, bias = max(0.7 / math.sqrt(inputs), 0.3) * draws[:, 1:], draws[:, 0]
    if units > inputs:
        hidden = hidden.at[:inputs].set(0.5 * math.sqrt(inputs) * jnp.eye(inputs, dtype=dtype))
        bias = bias.at[:inputs].set(0)
    zeros = lambda *shape: jnp.zeros(shape, dtype)
    last_layer = zeros(outputs, units), zeros(outputs, inputs), zeros(outputs)
    return ShallowNetwork(hidden, bias, *last_layer)


def sharpened(network: ShallowNetwork) -> ShallowNetwork:
    """Turn every other unit into a sharp corner near the centre, for a function with kinks."""
    sharp = jnp.arange(len(network.bias)) % 2 == 1
    length = jnp.linalg.norm(network.hidden, axis=1, keepdims=True)
    hidden = jnp.where(sharp[:, None], _CORNER * network.hidden / length, network.hidden)
    bias = jnp.where(sharp, _CORNER * network.bias / 2, network.bias)
    return ShallowNetwork(hidden, bias, network.output, network.skip, network.offset)


def calmed(changes: Any, network: Any) -> Any:
    """Adjust the default network's steps to the size of each unit and to the dimension."""
    if not isinstance(changes, ShallowNetwork):
        return changes
    inputs = changes.hidden.shape[1]
    # A sharp unit has a large output, so its weight must move less, and its own weights more.
    size = jnp.maximum(jnp.linalg.norm(network.hidden, axis=1) / (2 * math.sqrt(inputs)), 1)
    own = jnp.where(size > 2, size / 4, 1)
    # In many dimensions hidden weights outnumber a batch's states a hundredfold, and noise that
    # enters them early takes longer to train away than the rest takes to learn.
    hidden = changes.hidden * own[:, None] / math.hypot(1, inputs / 30)
    output = changes.output / jnp.where(size > 2, size, 1)
    return ShallowNetwork(hidden, changes.bias * own, output, changes.skip, changes.offset)


class Packed(eqx.Module):
    """A pytree with everything but its arrays made static, as loops and `Solution` need."""

    floats: list[Array]
    integers: list[Array]
    structure: Any = eqx.field(static=True)
    # For each leaf: 0 for the next float, 1 for the next integer, or the leaf itself in a tuple.
    slots: tuple[Any, ...] = eqx.field(static=True)

    def open(self) -> Any:
        sources = iter(self.floats), iter(self.integers)
        leaves = [s[0] if isinstance(s, tuple) else next(sources[s]) for s in self.slots]
        return jax.tree.unflatten(self.structure, leaves)

    def holding(self, floats: list[Array]) -> "Packed":
        return Packed(list(floats), self.integers, self.structure, self.slots)


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    slots = tuple(
        int(not eqx.is_inexact_array(leaf)) if eqx.is_array(leaf) else (leaf,) for leaf in leaves
    )
    floats, integers = (
        [leaf for leaf, slot in zip(leaves, slots, strict=True) if slot == kind] for kind in (0, 1)
    )
    return Packed(floats, integers, structure, slots)
