"""What the Hessian of a negative log-likelihood says: is this a minimum, and how sharp is it?"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import Scalar
from .._numerics._lyapunov import matmul
from .._numerics._small_systems import invert

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
Flags = Bool[Array, " n"]

# A parameter that is scaled, and known only to within a factor of exp(100), is running off to 0 or
# to infinity. Its standard error in natural units would look small.
_HOPELESS_LOG_ERROR = 100.0


class Box(NamedTuple):
    """Where the coordinates may go, and how finely.

    Attributes:
        logged: Which coordinates are logarithms.
        size: A guess at each coordinate's scale.
        rounding: The relative rounding error of the function.
        tolerance: How near the minimum is near enough, in standard errors.
    """

    low: Vector
    high: Vector
    logged: Flags
    size: Vector
    rounding: Scalar
    tolerance: Scalar


class Curvature(NamedTuple):
    """The Hessian at a point, taken apart.

    Attributes:
        held: The coordinates that press against a bound. The other fields leave them out.
        positive: The Hessian with its eigenvalues made positive.
        inverse: The inverse Hessian, without the directions that are flat or curve down.
        identified: The coordinates that those directions leave alone.
        escape: A step along a direction that curves down, or 0.
        gain: How much lower the minimum is expected to be.
    """

    held: Flags
    positive: Square
    inverse: Square
    identified: Flags
    escape: Vector
    gain: Scalar


def curvature(point: Vector, gradient: Vector, hessian: Square, box: Box) -> Curvature:
    diagonal = jnp.abs(jnp.diagonal(hessian))
    # In units of each coordinate's error with the others fixed, no result depends on the units.
    # The floor keeps a diagonal of pure rounding from being scaled up to 1.
    unit = 1 / jnp.sqrt(jnp.maximum(diagonal, box.rounding / box.size**2))
    slope, scaled = gradient * unit, unit[:, None] * hessian * unit
    floor = jnp.maximum(100 * box.rounding, 1e-10)
    held = _held(point, slope, scaled, floor, box)
    lost = box.logged & ~held & (unit > _HOPELESS_LOG_ERROR)
    active = ~held & ~lost
    scaled = jnp.where(active[:, None] & active, scaled, jnp.diag(~active))
    strengths, directions = jnp.linalg.eigh(scaled)

    # Along a curved ridge the Hessian is singular only at the exact minimum. A gradient that is
    # left over adds about this much to it, and rounding adds the floor.
    reach = jnp.where(box.logged, 1, jnp.maximum(jnp.abs(point), unit))
    residue = jnp.where(active, jnp.abs(slope) * unit / reach, 0)
    noise = floor + 10 * jnp.sum(residue[:, None] * directions**2, axis=0)
    firm = strengths > noise
    sizes = jnp.maximum(jnp.abs(strengths), floor)

    rebuild = lambda values: matmul(directions * values, directions.T)
    inverse = rebuild(jnp.where(firm, 1 / sizes, 0)) * (active[:, None] & active)
    # At best the flat directions are as sharp as the noise. A coordinate is identified if even
    # then they would add less to its variance than the firm directions do.
    doubt = jnp.sum(jnp.where(firm, 0, directions**2 / noise), axis=1)
    variance = jnp.diagonal(inverse)
    vague = box.logged & (variance * unit**2 > _HOPELESS_LOG_ERROR**2)
    identified = held | (~lost & ~vague & (doubt < variance))

    curves_down = strengths[0] < -noise[0]
    escape = directions[:, 0] * unit / jnp.sqrt(sizes[0])
    room = lambda step: jnp.sum(((jnp.clip(point + step, box.low, box.high) - point) / unit) ** 2)
    blocked = jnp.abs(room(escape) - room(-escape)) > 0.1 / sizes[0]
    forwards = jnp.where(blocked, room(escape) > room(-escape), jnp.sum(escape * gradient) <= 0)
    escape = jnp.where(curves_down, jnp.where(forwards, escape, -escape), 0)

    along = jnp.sum(jnp.where(held, 0, slope)[:, None] * directions, axis=0)
    return Curvature(
        held,
        rebuild(sizes) / (unit[:, None] * unit),
        unit[:, None] * inverse * unit,
        identified,
        escape,
        (jnp.sum(along**2 / sizes) + curves_down) / 2,
    )


def _held(point: Vector, slope: Vector, scaled: Square, floor: Scalar, box: Box) -> Flags:
    """The coordinates that press against a bound by more than a flat direction would."""
    at_low, at_high = point <= box.low, point >= box.high
    # Where another coordinate can nearly stand in for it, a coordinate's slope is small even far
    # from its minimum. What is left once the others have taken their Newton step then tells.
    inside = ~(at_low | at_high)
    pairs = inside[:, None] & inside
    inverse, _ = invert(jnp.where(pairs, scaled, 0) + jnp.diag(jnp.where(inside, floor, 1)))
    left = slope - jnp.sum(scaled * jnp.sum(inverse * pairs * slope, axis=1), axis=1)
    pushes = lambda sign: (
        (sign * slope > box.tolerance) | ((sign * slope > 0) & (sign * left > box.rounding**0.5))
    )
    return (at_low & at_high) | (at_low & pushes(1)) | (at_high & pushes(-1))


def covariance(gradient: Vector, hessian: Square, shape: Curvature, box: Box) -> Square:
    """The inverse Hessian, counting the doubt about the coordinates that lie on a bound.

    Leaving those out would make the others' errors too small. Where the likelihood does not curve
    down along them, their error is the distance over which its slope alone costs ½.
    """
    bounded = shape.held & (box.low < box.high)
    identity = jnp.eye(len(bounded), dtype=hessian.dtype)
    # Row i moves coordinate i by 1, and the free coordinates to their best values given that.
    paths = jnp.where(bounded[:, None], identity - matmul(hessian, shape.inverse), 0)
    profile = matmul(matmul(paths, hessian), paths.T) + jnp.diag(~bounded)
    inverse, log_determinant = invert(profile)
    by_slope = jnp.diag(1 / (2 * jnp.where(bounded, gradient, 1)) ** 2)
    inverse = jnp.where(jnp.isfinite(log_determinant), inverse, by_slope)
    return shape.inverse + matmul(matmul(paths.T, inverse), paths)
