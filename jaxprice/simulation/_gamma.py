"""Gamma variates from counter-based noise, differentiable in their shape."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._catalogue import on_cpu
from .._numerics._elementary import logarithm
from ._noise import STREAMS, Noise, to_uniform

_BOOST_STREAM = 4
# A loop that depends on the data makes an accelerator wait for the host at every turn, so it always
# takes this many tries. All fail less than once in 10¹⁰ draws, which then take the mode.
_TRIES = 8
# Above this shape an expansion gives the derivative to 1e-4, and the exact series grows slow.
_LARGE_SHAPE = 50.0


def unit_gamma(shape: Float[Array, "..."], noise: Noise) -> Float[Array, "..."]:
    """A Gamma variate of this shape, divided by the shape so that its mean is 1."""
    shape = jnp.maximum(shape, 1e-12)
    return _with_derivative(shape, _sample(jax.lax.stop_gradient(shape), noise))


def _sample(shape: Array, noise: Noise) -> Array:
    """Marsaglia and Tsang's (2000) rejection method, which accepts at least 95% of its tries."""
    dtype, small = shape.dtype, shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stream, done, cube = carry
        gap = noise.normals(shape.shape, dtype, stream)[0] * jax.lax.rsqrt(9 * centre)
        uniform = to_uniform(noise.words(shape.shape, stream + 1)[0], dtype)
        accepted = (gap > -1) & (logarithm(uniform) < 3 * centre * _log_remainder(gap))
        return stream + 2, done | accepted, jnp.where(accepted & ~done, (1 + gap) ** 3, cube)

    start = (jnp.uint32(_BOOST_STREAM + 1), jnp.isnan(shape), jnp.ones_like(shape))
    unfinished = lambda carry: ~jnp.all(carry[1]) & (carry[0] < STREAMS - 1)
    if on_cpu(None):
        cube = jax.lax.while_loop(unfinished, attempt, start)[2]
    else:
        cube = jax.lax.fori_loop(0, _TRIES, lambda _, carry: attempt(carry), start, unroll=True)[2]
    uniform = to_uniform(noise.words(shape.shape, _BOOST_STREAM)[0], dtype)
    return centre / shape * cube * jnp.where(small, jnp.exp(logarithm(uniform) / shape), 1)


def _log_remainder(gap: Array) -> Array:
    """ln(1 + gap) less the first three terms of its series, without cancellation."""
    series = -(gap**4) * (1 / 4 - gap * (1 / 5 - gap * (1 / 6 - gap * (1 / 7 - gap / 8))))
    direct = logarithm(1 + gap) - gap * (1 - gap * (1 / 2 - gap / 3))
    return jnp.where(jnp.abs(gap) < 0.05, series, direct)


@jax.custom_jvp
def _with_derivative(shape: Array, sample: Array) -> Array:
    return sample


@_with_derivative.defjvp
def _at_fixed_quantile(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    shape, sample = primals
    large, vanished = shape > _LARGE_SHAPE, shape * sample < jnp.finfo(sample.dtype).tiny
    unused = large | vanished
    point = jnp.where(unused, 1, shape), jnp.where(unused, 1, shape * sample)
    exact = jax.lax.random_gamma_grad(*point)  # pyright: ignore[reportCallIssue]
    gap = jnp.where(large, sample - 1, 0)
    close = jnp.abs(gap) < 0.01
    log_ratio = jnp.where(close, -gap * (1 / 2 - gap * (1 / 3 - gap / 4)), jnp.log1p(gap) / gap - 1)
    slope = jnp.where(large, sample * log_ratio + (2 + gap) / (12 * shape), exact - sample) / shape
    return _with_derivative(shape, sample), jnp.where(vanished, 0, slope) * tangents[0]
