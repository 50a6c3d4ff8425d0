"""Solve a `Programme`, convex or not, with qpax's interior-point method.

An interior point stops short of the constraints, so each answer is polished on its active set.
Success is judged by `Programme.residual`, never by a solver's own flag.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arrays import tree_where
from ._programme import Programme

# These only end searches that are going nowhere; one that is cut short keeps a large residual.
_INTERIOR_STEPS = 40
_POLISH_ROUNDS = 4
_LINEARISATIONS = 100


class PrimalDual(NamedTuple):
    """Scaled prices `x`, the rows' multipliers `z`, and their `Programme.residual`."""

    x: Float[Array, " n"]
    z: Float[Array, " m"]
    residual: Float[Array, ""]


class Curvature(NamedTuple):
    """`hessian + repair` is positive semidefinite; `repair` is zero when `hessian` already is."""

    repair: Float[Array, "n n"]
    is_convex: Bool[Array, ""]


class Optimum(NamedTuple):
    """If `infeasible`, `point` solves the programme with its limits loosened just enough.

    `obstacle` is then the row that weighs most in the proof of infeasibility.
    """

    point: PrimalDual
    solved: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    obstacle: Int[Array, ""]
    agreeing_starts: Int[Array, ""]


def _epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def acceptable(like: Array) -> float:
    """The largest residual of a solved programme: 9e-8 in float64, 8e-4 in float32."""
    return _epsilon(like) ** 0.45


def _exact(like: Array) -> float:
    return _epsilon(like) ** 0.75


def curvature(hessian: Float[Array, "n n"]) -> Curvature:
    values, vectors = jnp.linalg.eigh(hessian)
    negative = values < -8 * _epsilon(hessian) * jnp.abs(values).max()
    return Curvature((vectors * jnp.where(negative, -values, 0)) @ vectors.T, ~negative.any())


def _interior_point(programme: Programme, wanted: Bool[Array, ""]) -> tuple[Array, Array]:
    """qpax's x and z for a convex programme. Unless `wanted`, it takes no steps."""
    import qpax

    hessian, linear, rows, limits = programme
    identity = jnp.eye(linear.size, dtype=linear.dtype)
    # qpax holds slacks and multipliers above √ε. Magnifying both lowers that floor on accuracy.
    zoom = 100.0 if _epsilon(linear) < 1e-10 else 10.0
    x, _, z, *_ = qpax.solve_qp(
        hessian,
        zoom * linear,
        identity[:0],
        linear[:0],
        jnp.concatenate([rows, identity, -identity]),
        zoom * jnp.concatenate([limits, jnp.ones(2 * linear.size, linear.dtype)]),
        solver_tol=20 * zoom * _epsilon(linear) ** 0.5,
        max_iter=jnp.where(wanted, _INTERIOR_STEPS, 0),
    )
    return jnp.clip(x / zoom, -1, 1), z[: limits.size] / zoom


def _polish(programme: Programme, x: Array, z: Array) -> PrimalDual:
    """Guess which constraints bind, solve with those as equalities, and revise the guess.

    The equalities are imposed by an augmented Lagrangian, which tolerates dependent rows. Its
    Cholesky factor exists only at a local minimum, so a saddle point gets an infinite residual.
    """
    penalty = _epsilon(x) ** -0.4
    ridge = 4 * penalty * _epsilon(x)

    def revise(state: tuple) -> tuple:
        x, z, _, rounds = state
        binding = z + programme.excess(x) > 0
        target = x - programme.gradient(x, z)
        free = jnp.abs(target) < 1
        rows = programme.rows * binding[:, None] * free
        matrix = programme.hessian * jnp.outer(free, free) + penalty * rows.T @ rows
        factor = jsl.cho_factor(matrix + jnp.diag(jnp.where(free, ridge, 1)), lower=True)

        def refine(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            x, z = pair
            z = z + penalty * binding * programme.excess(x)
            step = -jsl.cho_solve(factor, free * programme.gradient(x, z))
            return x + step, z + penalty * (rows @ step)

        x, z = lax.fori_loop(0, 5, refine, (jnp.where(free, x, jnp.sign(target)), z * binding))
        return x, z, programme.residual(jnp.clip(x, -1, 1), jnp.maximum(z, 0)), rounds + 1

    def unfinished(state: tuple) -> Array:
        x, _, residual, rounds = state
        return (residual > _exact(x)) & (rounds < _POLISH_ROUNDS) & jnp.isfinite(x).all()

    x, z, residual, _ = lax.while_loop(unfinished, revise, (x, z, jnp.array(jnp.inf, x.dtype), 0))
    return PrimalDual(jnp.clip(x, -1, 1), jnp.maximum(z, 0), residual)


def _descend(programme: Programme, shape: Curvature, x: Array, z: Array, warm: Array) -> PrimalDual:
    """A local minimum from x, by convex programmes that bound the objective from above.

    A convex problem needs one of them. A `warm` start often needs none: its active set is tried
    first.
    """

    def step(state: tuple) -> tuple:
        point, count, _ = state
        bound = programme._replace(
            hessian=programme.hessian + shape.repair,
            linear=programme.linear - shape.repair @ point.x,
        )
        solving = count > 0
        # Under vmap both branches run, which is why the solver is told as well.
        x, z = lax.cond(solving, lambda: _interior_point(bound, solving), lambda: point[:2])
        plain = PrimalDual(x, z, programme.residual(x, z))
        polished = _polish(programme, x, z)
        no_worse = programme.objective(polished.x) <= programme.objective(x) + acceptable(x)
        better = (polished.residual < plain.residual) & (no_worse | shape.is_convex)
        exact = polished.residual <= _exact(x)
        new = tree_where(jnp.where(solving, better, exact), polished, plain)
        progress = programme.objective(point.x) - programme.objective(new.x)
        stalled = (count > 1) & ~(progress > _exact(x))
        hopeless = ~(programme.violation(new.x) <= acceptable(x) ** 0.5)
        done = (new.residual <= _exact(x)) | solving & (shape.is_convex | stalled | hopeless)
        return new, count + 1, done | (count >= _LINEARISATIONS)

    start = (PrimalDual(x, z, jnp.array(jnp.inf, x.dtype)), jnp.where(warm, 0, 1), jnp.array(False))
    return lax.while_loop(lambda state: ~state[2], step, start)[0]


def _multistart(
    programme: Programme, shape: Curvature, first: PrimalDual, starts: Array, key: PRNGKeyArray
) -> tuple[PrimalDual, Array]:
    """The best local minimum, and the number of starts that reached it."""
    tolerance = acceptable(first.x)

    def attempt(index: Array, state: tuple) -> tuple:
        best, best_value, agreeing = state
        # Only the concave directions tell one start from another: take their extremes in turn
        # with points inside.
        noise = jax.random.uniform(jax.random.fold_in(key, index), first.x.shape, first.x.dtype)
        corner = jnp.sign(shape.repair @ (noise - 0.5))
        x = jnp.where(index == 0, first.x, jnp.where(index % 2 == 1, corner, 2 * noise - 1))
        point = _descend(programme, shape, x, first.z, (index == 0) & (first.residual < jnp.inf))
        value = jnp.where(point.residual <= tolerance, programme.objective(point.x), jnp.inf)
        improves, ties = value < best_value - tolerance, jnp.abs(value - best_value) <= tolerance
        return (
            tree_where(improves | (index == 0), point, best),
            jnp.where(improves, value, best_value),
            jnp.where(improves, 1, agreeing + ties),
        )

    count = jnp.where(shape.is_convex, jnp.minimum(starts, 1), starts)
    state = (first, jnp.array(jnp.inf, first.x.dtype), jnp.array(0))
    best, _, agreeing = lax.fori_loop(0, count, attempt, state)
    return best, agreeing


def _least_violation(programme: Programme, wanted: Array) -> tuple[Array, Array, Array]:
    """The x that violates the rows least, whether none satisfies them, and the row to blame."""
    _, linear, rows, limits = programme
    # One more variable in [−1, 1] loosens every row, by between 0 and 2 × reach.
    reach = programme.violation(0 * linear) + 1
    loosened = programme._replace(
        hessian=jnp.zeros((linear.size + 1,) * 2, linear.dtype),
        linear=jnp.append(0 * linear, reach),
        rows=jnp.column_stack([rows, jnp.full_like(limits, -reach)]),
        limits=limits + reach,
    )
    x, z = _interior_point(loosened, wanted)
    # Farkas: this combination of the rows is violated everywhere in the box.
    proven = -jnp.abs(z @ rows).sum() - z @ limits > _exact(x) * z.sum()
    return x[:-1], proven, jnp.argmax(z)


def minimise(
    programme: Programme,
    shape: Curvature,
    *,
    starts: int | Array,
    key: PRNGKeyArray,
    guess: PrimalDual | None = None,
) -> Optimum:
    """Solve from `guess` or the midpoint and, if not convex, from `starts − 1` random points.

    The multipliers of a guess are used when its residual is finite.
    """
    linear, limits = programme.linear, programme.limits
    if guess is None:
        guess = PrimalDual(0 * linear, 0 * limits, jnp.array(jnp.inf, linear.dtype))

    def attempt(state: tuple) -> tuple:
        _, failures = state
        retry = failures > 0
        x, infeasible, obstacle = lax.cond(
            retry,
            lambda: _least_violation(programme, retry),
            lambda: (guess.x, jnp.array(False), jnp.argmax(0 * limits)),
        )
        # A second attempt gets a little room even when feasible, for want of an interior.
        room = jnp.where(infeasible, 1.001 * programme.violation(x), 0) + acceptable(x) / 4
        loosened = programme._replace(limits=limits + jnp.where(retry, room, 0))
        point, agreeing = _multistart(
            loosened, shape, guess._replace(x=x), jnp.asarray(starts), key
        )
        found = point.residual <= acceptable(x)
        usable = loosened.violation(point.x) <= acceptable(x) ** 0.5
        point = tree_where(usable, point, PrimalDual(jnp.nan_to_num(x), 0 * limits, point.residual))
        return Optimum(point, found & ~infeasible, infeasible, obstacle, agreeing), failures + 1

    no, zero = jnp.array(False), jnp.array(0)
    start = Optimum(guess, no, no, jnp.argmax(0 * limits), zero), zero
    return lax.while_loop(lambda s: ~s[0].solved & (s[1] < 2), attempt, start)[0]
