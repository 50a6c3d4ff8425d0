"""Schemes for square-root noise.

With y the distance from the boundary and the drift linearised, each coordinate follows

    dy = (inflow − speed · y) dt + volatility · sqrt(y) dW

whose law after a step is a scaled non-central χ².
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import safe_sqrt
from .._numerics._elementary import divide, logarithm, mean_decay, normal_to_exponential
from ..control._solution import Scalar, State
from ._dynamics import Dynamics, clip, faded
from ._gamma import unit_gamma
from ._noise import Noise, to_uniform
from ._scheme import AbstractScheme, Move

_SLOPE_PROBES = 4


class Law(NamedTuple):
    """The next distance is scale · χ²(degrees = added / scale, non-centrality = kept / scale)."""

    kept: State
    added: State
    # The square root of the scale, so that derivatives stay finite at a volatility of 0.
    root_scale: State

    @property
    def mean(self) -> State:
        return self.kept + self.added

    @property
    def variance(self) -> State:
        return self.root_scale**2 * (4 * self.kept + 2 * self.added)


def step_law(distance: State, drift: State, slope: State, volatility: State, dt: Scalar) -> Law:
    """The law after `dt`, for a drift away from the boundary that has this slope."""
    inflow = drift - slope * distance
    # A steep policy's tangent can point out through the boundary. Take the chord instead.
    outward, inside = inflow < 0, distance > 0
    chord = jnp.where(inside, divide(drift, jnp.where(inside & outward, distance, 1)), 0)
    speed = -jnp.where(outward, chord, slope)
    span = dt * mean_decay(speed * dt)
    return Law(
        # Not distance · (1 − speed · span), whose rounding would repeat at every step.
        kept=clip(distance - distance * speed * span, (0.0, None)),
        added=jnp.where(outward, 0, inflow) * span,
        root_scale=volatility * jnp.sqrt(span) / 2,
    )


def _linearised(dynamics: Dynamics, state: State, time: Scalar, dt: Scalar) -> tuple[State, State]:
    """The drift and each coordinate's slope in itself, with all else taken at mid-step."""
    drift_at = lambda x: dynamics.drift(x, time + dt / 2)
    if state.ndim == 0:
        return jax.jvp(drift_at, (state,), (jnp.ones_like(state),))
    drift, along = jax.linearize(drift_at, state)
    # A few probes stand in for a large Jacobian. They find its diagonal if there are as many as
    # coordinates, or if the coordinates are independent. The last line makes up for the rest.
    count = min(state.size, _SLOPE_PROBES)
    probes = np.arange(state.size) % count == np.arange(count)[:, None]
    slope = sum(jnp.where(probe, along(jnp.asarray(probe, state.dtype)), 0) for probe in probes)
    return drift + dt / 2 * (along(drift) - slope * drift), jnp.asarray(slope)


class AbstractSquareRootScheme(AbstractScheme):
    needs_square_root_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def draw(self, law: Law, normal: State, noise: Noise) -> State:
        """A distance from the boundary with exactly the law's mean and variance."""

    def step(
        self,
        dynamics: Dynamics,
        state: State,
        time: Scalar,
        dt: Scalar,
        normal: Float[Array, "..."],
        noise: Noise,
    ) -> Move:
        state = dynamics.observe(state)
        volatility, boundary, direction = dynamics.square_root(state)
        drift, slope = _linearised(dynamics, state, time, dt)
        distance, drift = direction * (state - boundary), direction * drift
        law = step_law(distance, drift, slope, volatility, dt)
        lost = jnp.zeros_like(law.kept)
        if dynamics.steadies:
            # As in `Dynamics.steadied`: the spread's slope fades out within a step of the boundary.
            layer = jnp.maximum(4 * law.root_scale**2, jnp.finfo(state.dtype).tiny)
            lost = faded(law.kept, jnp.sqrt(jnp.minimum(law.kept / layer, 1)))
        following = self.draw(law._replace(kept=law.kept - lost), direction * normal, noise) + lost
        landing = lambda surprise: boundary + direction * (law.mean + surprise)
        return Move(boundary + direction * following, following - law.mean, law.variance, landing)


class QuadraticExponential(AbstractSquareRootScheme):
    """Andersen's (2008) scheme for square-root noise, and the default for it.

    Each step is a squared normal or, near the boundary, an exponential with an atom at the
    boundary. It matches the exact mean and variance of the drift linearised at the start of the
    step, and never crosses the boundary. With an affine policy and a quadratic reward, as in the
    linear market, mean profit has no bias beyond the quadrature's dt⁴.
    """

    def draw(self, law: Law, normal: State, noise: Noise) -> State:
        mean, variance = law.mean, law.variance
        near = variance > 1.5 * mean**2
        # A mean whose square underflows would give 0 / 0.
        safe_mean = jnp.where(mean > jnp.finfo(mean.dtype).tiny ** 0.25, mean, 1)
        centre_squared = safe_sqrt(mean**2 - variance / 2)
        total = jnp.where(near, 1, safe_mean + centre_squared)
        spread = law.root_scale * safe_sqrt(divide(2 * law.kept + law.added, total))
        quadratic = (safe_sqrt(centre_squared) + spread * normal) ** 2

        stretch = (1 + divide(variance, safe_mean**2)) / 2
        exponential = jnp.maximum(normal_to_exponential(normal) - logarithm(stretch), 0)
        return jnp.where(near, mean * stretch * exponential, quadratic)


class ExactTransition(AbstractSquareRootScheme):
    """Draws each step from the non-central χ² law: the default for periodic markets.

    The drift is linearised at the start of each step, so the states are exact at any `dt` for a
    held price or an affine policy. A step costs several of `QuadraticExponential`'s.
    """

    def draw(self, law: Law, normal: State, noise: Noise) -> State:
        # Above one degree of freedom, χ²(d, λ) = (normal + √λ)² + χ²(d − 1). Below, it is χ²(d)
        # plus, if a Poisson process has a first arrival by λ, a χ²(2, λ − arrival).
        dtype, shape = normal.dtype, normal.shape
        scale = law.root_scale**2
        smooth = (law.added > scale) | (scale == 0)
        central_mean = jnp.where(smooth, law.added - scale, law.added)
        floor = jnp.maximum(central_mean * 1e-14, jnp.finfo(dtype).tiny ** 0.25)
        degrees = central_mean / jnp.maximum(scale, floor)
        central = central_mean * unit_gamma(degrees / 2, noise)

        arrival = -2 * scale * logarithm(to_uniform(noise.words(shape, 2)[0], dtype))
        remaining = jnp.where(smooth, law.kept, law.kept - arrival)
        shift = law.root_scale * normal
        shifted = jnp.maximum(remaining + shift * (2 * safe_sqrt(remaining) + shift), 0)
        second = jnp.where(smooth, 0, scale * noise.normals(shape, dtype, 3)[0] ** 2)

        # The chance of an arrival moves with λ. On paths with none, a slope of χ²(d) / d in λ
        # gives that jump its exact share of the derivative of any mean.
        centrality = law.kept / jnp.where(smooth, 1, jnp.maximum(scale, floor))
        share = jax.lax.stop_gradient(central / jnp.maximum(degrees, jnp.finfo(dtype).tiny))
        jump = share * (centrality - jax.lax.stop_gradient(centrality))
        return central + jnp.where(smooth | (remaining > 0), shifted + second, jump)
