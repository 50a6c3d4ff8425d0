"""The default network, and a wrapper that lets any other travel as plain arrays."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

# How many times narrower than the spread of the states a sharp unit's bend is.
_CORNER = 40.0
# Polynomials in time, and the functions of the state that a value mixes by them.
_TIME_TERMS, _ECHO_TERMS = 8, 12
TIMED_PARTS = 3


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
        """Σₖ Lₖᵀ H Lₖ for each output, with H its Hessian in the leading inputs.

        `loading` holds the columns Lₖ, or is a vector that stands for a diagonal matrix.
        """
        weights = self.hidden / math.sqrt(inputs.size)
        bend = jax.lax.rsqrt(1 + (weights @ inputs + self.bias) ** 2 / inputs.size) ** 3
        weights = weights[:, : len(loading)]
        if loading.ndim == 1:
            reach = weights**2 @ loading**2
        else:
            reach = jnp.sum((weights @ loading) ** 2, axis=1)
        return self.output @ (bend * reach) / math.sqrt(bend.size)

    def rebased(
        self, stretch: Float[Array, " inputs"], shift: Float[Array, " inputs"], gain: Array
    ) -> "ShallowNetwork":
        """The network z ↦ gain · self(stretch · z + shift), with one gain, or one an output."""
        shift, rows = shift / math.sqrt(shift.size), jnp.resize(gain, self.offset.shape)
        return dataclasses.replace(  # pyright: ignore
            self,
            hidden=self.hidden * stretch,
            bias=self.bias + self.hidden @ shift,
            output=rows[:, None] * self.output,
            skip=rows[:, None] * self.skip * stretch,
            offset=rows * (self.offset + self.skip @ shift),
        )


class TimedNetwork(ShallowNetwork):
    """Shallow networks y₁, y₂, … on one hidden layer, mixed by learned polynomials in time:

        y = Σₖ (Tₖ(τ) + gains[k] · T(τ)) yₖ

    T holds Chebyshev polynomials, and τ is the mean of the two inputs for time. A shallow network
    alone would need many units for each product of a function of time with one of the state.
    """

    gains: Float[Array, "parts outputs terms"]

    def __call__(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return self._mixed(super().__call__(inputs), inputs)

    def curvature(self, inputs: Float[Array, " inputs"], loading: Float[Array, "..."]) -> Array:
        return self._mixed(super().curvature(inputs, loading), inputs)

    def _mixed(self, parts: Array, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        basis = polynomials((inputs[-2] + inputs[-1]) / 3, self.gains.shape[-1])
        shares = basis[: len(self.gains), None] + self.gains @ basis
        return jnp.sum(shares * parts.reshape(shares.shape), 0)


class TerminalNetwork(TimedNetwork):
    """With a function of time and of the terminal reward beside it.

    A value often bends as that reward does, along directions that are slow to find among many.
    """

    echoes: Float[Array, "3 terms"]

    def echo(self, reward: Float[Array, ""], clock: Float[Array, ""]) -> Float[Array, ""]:
        shapes = jnp.stack([reward, jnp.hypot(1, reward - 1), jnp.hypot(1, reward + 1)])
        return shapes @ self.echoes @ polynomials(clock, self.echoes.shape[-1])


def with_echo(network: TimedNetwork) -> TerminalNetwork:
    echoes = jnp.zeros((3, _ECHO_TERMS), network.gains.dtype)
    return TerminalNetwork(*[*jax.tree.leaves(network), echoes])


def polynomials(clock: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """Chebyshev's, each over its order, for a clock that runs from −1 to 1."""
    terms = [jnp.ones_like(clock), clock]
    while len(terms) < count:
        terms.append(2 * clock * terms[-1] - terms[-2])
    # Higher ones are steeper, and so would take in more of the optimiser's noise.
    return jnp.stack([term / max(order, 1) for order, term in enumerate(terms)])


def shallow_network(
    inputs: int,
    units: int,
    outputs: int,
    dtype: Any,
    key: PRNGKeyArray,
    parts: int = 0,
    knots: int = 0,
) -> ShallowNetwork:
    """A network whose output starts at 0. With `parts`, it is a `TimedNetwork` that mixes so many.

    Its first units each watch one input, and the others a random direction. In many dimensions,
    random directions alone take several times as long to train. Each input also gets `knots` more
    units of its own, which bend at places spread over its range.
    """
    draws = jax.random.normal(key, (units, inputs + 1), jnp.float32).astype(dtype)
    hidden, bias = max(0.7 / math.sqrt(inputs), 0.3) * draws[:, 1:], draws[:, 0]
    axes = math.sqrt(inputs) * jnp.eye(inputs, dtype=dtype)
    if units > inputs:
        hidden, bias = hidden.at[:inputs].set(0.5 * axes), bias.at[:inputs].set(0)
    if knots:
        steepness = 0.5 * knots * math.sqrt(inputs)
        places = jnp.repeat(jnp.linspace(-1.6, 1.6, knots, dtype=dtype), inputs)
        hidden = jnp.concatenate([hidden, steepness * jnp.tile(axes, (knots, 1))])
        bias = jnp.concatenate([bias, steepness * places])
    zeros, rows = lambda *shape: jnp.zeros(shape, dtype), outputs * max(parts, 1)
    layers = hidden, bias, zeros(rows, len(bias)), zeros(rows, inputs), zeros(rows)
    if not parts:
        return ShallowNetwork(*layers)
    return TimedNetwork(*layers, zeros(parts, outputs, _TIME_TERMS))


def sharpened(network: ShallowNetwork) -> ShallowNetwork:
    """Turn every other unit into a sharp corner near the centre, for a function with kinks."""
    sharp = jnp.arange(len(network.bias)) % 2 == 1
    length = jnp.linalg.norm(network.hidden, axis=1, keepdims=True)
    hidden = jnp.where(sharp[:, None], _CORNER * network.hidden / length, network.hidden)
    bias = jnp.where(sharp, _CORNER * network.bias / 2, network.bias)
    return dataclasses.replace(network, hidden=hidden, bias=bias)  # pyright: ignore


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
    return dataclasses.replace(changes, hidden=hidden, bias=changes.bias * own, output=output)  # pyright: ignore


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
