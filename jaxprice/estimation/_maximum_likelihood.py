"""Maximum likelihood for any function of any model."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._arrays import Scalar, as_arrays, as_float, is_traced, safe_sqrt
from .._checks import Check, as_count, enforce, failures_as_nan, first_failure
from .._checks import positive as above_zero
from .._errors import InputError
from .._numerics._implicit import implicit, without_gradient
from .._numerics._lyapunov import matmul
from .._results import RESULTS
from ..analysis._parameters import FreeParameters, with_parameters
from ._curvature import Box, Square, Vector, covariance
from ._ranges import free_parameters, require_free, skewed_parameters
from ._search import Minimum, hessian_of, minimise
from ._traced import Traced, trace

# A 90% interval reaches this many standard errors to each side.
_REACH = NormalDist().inv_cdf(0.95)


class ParameterEstimate(eqx.Module):
    """One fitted parameter. Each field has the parameter's shape.

    Attributes:
        estimate: The value at which the likelihood is highest.
        standard_error: From the Hessian. It is infinite where the parameter is not identified.
        interval: `(low, high)` at 90%, within the parameter's range. For a positive parameter it
            is symmetric in the logarithm, and for `volatility` and `dispersion` it reaches further
            up than down.
        identified: Whether the data determine the parameter.
        at_bound: Whether the estimate lies on a bound, where the interval is only a guide.
    """

    estimate: Float[Array, "..."]
    standard_error: Float[Array, "..."]
    interval: tuple[Float[Array, "..."], Float[Array, "..."]]
    identified: Bool[Array, "..."]
    at_bound: Bool[Array, "..."]


class LikelihoodFit(eqx.Module):
    """A model fitted by maximum likelihood.

    Attributes:
        model: `start` with the fitted parameters.
        parameters: A `ParameterEstimate` for each free name.
        covariance: `covariance[a][b]` is that of two estimates, with a's shape and then b's.
        log_likelihood: The maximum.
        steps: The gradients that the search took, from the best start.
        result: `RESULTS.successful`, or what went wrong.
    """

    model: Any
    parameters: dict[str, ParameterEstimate]
    covariance: dict[str, dict[str, Array]]
    log_likelihood: Scalar
    steps: Int[Array, ""]
    result: RESULTS

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the data do not determine, in any member of a batch. Not traced."""
        return tuple(name for name, one in self.parameters.items() if not np.all(one.identified))


def maximise_likelihood(
    function: Callable[[Any], Scalar],
    start: Any,
    free: Sequence[str],
    *,
    positive: Sequence[str] = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    starts: int | Mapping[str, ArrayLike] = 1,
    key: PRNGKeyArray | None = None,
    tolerance: float | None = None,
    max_steps: int = 500,
    throw: bool = True,
) -> LikelihoodFit:
    """Fit the `free` parameters of a model, with standard errors from the Hessian.

    Composes with `jit`, `vmap` and `grad`. The fit's derivatives in the data and in the fixed
    parameters come from the condition that the score is 0.

    Args:
        function: The log-likelihood of a model: a sum, not a mean, or the errors will be wrong.
            It may call `solve`. Where the library would raise inside it, the search steps back.
        start: Any Equinox module, or a tuple or dictionary of them such as `(market, noise)`.
        free: The names to fit, as in `sensitivities`, such as `["slope", "adaptation"]`.
        positive: Free names that must stay above 0. They are searched on a log scale. The
            library's own parameters keep to their ranges unasked.
        bounds: `(low, high)` by name, where either may be `None` or an array. An estimate may lie
            on its bound. Equal bounds fix an entry of an array.
        starts: How many starts to try: `start`, and the rest scattered around it by `key`. Or
            further starts by name, such as `{"adaptation": [0.05, 2.0]}`.
        key: Needed if `starts` is a number above 1.
        tolerance: How near the maximum the search stops, in standard errors: by default 0.001, or
            0.01 in float32. One Newton step then refines the estimates.
        max_steps: About the most gradients to take from each start.
        throw: Whether failure raises. If not, look at `LikelihoodFit.result`.
    """
    if not callable(function):
        raise InputError("`function` must map a model to its log-likelihood: give a function.")
    start = as_arrays(start)
    parameters = free_parameters(start, free, positive, bounds)

    def of_values(values: Vector) -> Scalar:
        with failures_as_nan():
            return _as_scalar(function(with_parameters(start, parameters.by_name(values))))

    traced, dtype = trace(of_values, parameters.start)
    rounding = max(float(jnp.finfo(kind).eps) for kind in (dtype, *parameters.dtypes))
    # Rounding hides the slope within about 0.003 standard errors of the maximum in float32.
    tolerance = (1e-2 if rounding > 1e-10 else 1e-3) if tolerance is None else tolerance
    precision = as_float(rounding), as_float(tolerance)
    origins = _origins(parameters, starts, key)
    fit, checks, possible = _fit(
        _Cost(traced, parameters, skewed_parameters(start, parameters.names)),
        origins,
        precision,
        as_count("max_steps", max_steps),
    )
    estimates = {name: one.estimate for name, one in fit.parameters.items()}
    fit = eqx.tree_at(
        lambda fit: fit.model, fit, with_parameters(start, estimates), is_leaf=lambda x: x is None
    )
    if not throw:
        return fit
    if is_traced(possible) or not (possible or any(check.failed for check in parameters.checks())):
        # Called as the user would call it, the function raises its own, more exact, error.
        impossible = ~possible & ~jnp.isfinite(function(start))
        checks = [*checks[:-1], Check(impossible, checks[-1].message), checks[-1]]
    if is_traced(fit.result):
        named = [_unidentified([name], ~one.identified) for name, one in fit.parameters.items()]
    else:
        named = [_unidentified(fit.unidentified, bool(fit.unidentified))]
    return enforce(fit, [*checks, *named])


def _as_scalar(value: Any) -> Scalar:
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        got = f"shape {jnp.shape(value)}" if eqx.is_array_like(value) else type(value).__name__
        raise InputError(f"`function` must return one number, not {got}. Sum the series' values.")
    return as_float(value)


def _unidentified(names: Sequence[str], failed: Any) -> Check:
    return Check(
        failed,
        f"The data cannot identify {', '.join(f'`{name}`' for name in names)}: other values are as "
        "likely, or the best lies at 0 or infinity. Take one out of `free`, add data in which it "
        "matters, or try other `starts`. With `throw=False` the other parameters are still fitted.",
        RESULTS.unidentified,
    )


def _origins(parameters: FreeParameters, starts: Any, key: Any) -> Float[Array, "starts n"]:
    """The values from which to search, with `start`'s first."""
    first = parameters.start[None]
    if isinstance(starts, Mapping):
        given, values = {n: as_float(v) for n, v in starts.items()}, parameters.by_name(first[0])
        require_free("starts", given, values)
        counts = {value.shape[:1] for value in given.values()}
        if len(counts) != 1 or any(
            v.shape[1:] != values[n].shape or not v.ndim for n, v in given.items()
        ):
            raise InputError("`starts` needs a list of values for each name, all of one length.")
        return jnp.concatenate([first, jax.vmap(lambda one: parameters.flat(values | one))(given)])
    count = as_count("starts", starts)
    if count == 1:
        return first
    if key is None:
        raise InputError("Several `starts` are drawn at random: pass `key=jax.random.key(0)`.")
    normals = jax.random.normal(key, (count - 1, first.size), first.dtype)
    sizes = jnp.where(first == 0, 1, jnp.abs(first))
    drawn = jnp.where(parameters.scaled, first * jnp.exp(normals), first + sizes * normals)
    return jnp.concatenate([first, drawn])


class _Cost(eqx.Module):
    """The negative log-likelihood, in the coordinates of the search."""

    function: Traced
    parameters: FreeParameters
    skewed: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, point: Vector) -> Scalar:
        return -self.function(self.parameters.values(point)).astype(point.dtype)


@eqx.filter_jit
def _fit(
    cost: _Cost, origins: Float[Array, "starts n"], precision: tuple[Scalar, Scalar], max_steps: int
) -> tuple[LikelihoodFit, list[Check], Bool[Array, ""]]:
    # The maximum does not depend on where the search began.
    cost = eqx.tree_at(lambda cost: cost.parameters.start, cost, replace_fn=jax.lax.stop_gradient)
    parameters, frozen = cost.parameters, without_gradient(cost)
    rounding, tolerance = (value.astype(origins.dtype) for value in precision)
    limits = parameters.coordinate_bounds()
    size = jnp.where(parameters.scaled | (parameters.start == 0), 1, jnp.abs(parameters.start))
    box = without_gradient(Box(*limits, parameters.scaled, size, rounding, tolerance))
    found = _best(frozen, jax.lax.stop_gradient(origins), box, max_steps)

    point, value, spread = _with_derivatives(cost, found, box, limits)
    identified, converged = found.shape.identified, found.converged(box)
    possible = jnp.isfinite(found.cost)
    checks = [
        *parameters.checks(),
        above_zero("tolerance", tolerance),
        Check(
            possible & ~jnp.isfinite(found.shape.gain),
            "The log-likelihood's first or second derivatives are NaN or infinite. Guard square "
            "roots and logarithms near 0 in both branches of each `where`, or set `bounds`.",
            RESULTS.nonfinite,
        ),
        Check(
            possible & ~converged,
            "No maximum was found. Raise `max_steps`, try other `starts`, or use float64. If the "
            "likelihood rises for ever, or up to values that the model refuses, set `bounds`.",
            RESULTS.not_converged,
        ),
        Check(
            ~possible,
            "The log-likelihood is not finite at `start`. Call the function there to learn why.",
            RESULTS.nonfinite,
        ),
    ]
    result = first_failure([*checks, Check(~identified, "", RESULTS.unidentified)])
    estimates, covariances = _report(cost, point, spread, identified & possible, box)
    return (
        LikelihoodFit(None, estimates, covariances, -value, found.steps, result),
        checks,
        possible,
    )


def _best(cost: _Cost, origins: Float[Array, "starts n"], box: Box, max_steps: int) -> Minimum:
    def search(values: Vector) -> Minimum:
        inside = jnp.clip(values, cost.parameters.low, cost.parameters.high)
        return minimise(cost, cost.parameters.coordinates(inside), box, max_steps)

    if len(origins) == 1:
        return search(origins[0])
    found = jax.vmap(search)(origins)
    # Of two searches that end equally high, the one that converged has the standard errors.
    sound = jax.vmap(lambda one: one.converged(box) & jnp.all(one.shape.identified))(found)
    ranks = jnp.where(jnp.isfinite(found.cost), found.cost + 0.01 * ~sound, jnp.inf)
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(ranks)], found)


def _with_derivatives(
    cost: _Cost, found: Minimum, box: Box, limits: tuple[Vector, Vector]
) -> tuple[Vector, Scalar, Square]:
    """The point, the cost and the covariance, as functions of what the likelihood closed over."""
    held, inverse = found.shape.held, found.shape.inverse
    # One last Newton step squares the error, and is free.
    polish = jnp.where(found.is_sharp(box), jnp.sum(inverse * found.gradient, axis=1), 0)
    root = jnp.clip(found.point - polish, box.low, box.high)
    bound = jnp.where(held, jnp.where(root <= box.low, *limits), 0)

    def score(root: Vector, args: tuple) -> Vector:
        cost, held, bound, _ = args
        return jax.grad(cost)(jnp.where(held, bound, root))

    def newton(root: Vector, args: tuple, target: Vector) -> Vector:
        cost, held, bound, inverse = args
        inverse = _follow_inverse(inverse, cost, jnp.where(held, bound, root))
        return jnp.sum(inverse * target, axis=1)

    point = jnp.where(held, bound, implicit(root, (cost, held, bound, inverse), score, newton))
    value = implicit(
        found.cost,
        (cost, point),
        lambda value, args: value - args[0](args[1]),
        lambda *all: all[-1],
    )
    spread = covariance(found.gradient, found.hessian, found.shape, box)
    return point, value, _follow_inverse(spread, cost, point)


def _follow_inverse(inverse: Square, cost: _Cost, point: Vector) -> Square:
    """An inverse Hessian C, with the derivative −C dH C."""
    return implicit(
        inverse,
        (cost, point),
        lambda inverse, args: matmul(hessian_of(*args), inverse),
        lambda inverse, _, target: matmul(inverse, target),
    )


def _report(
    cost: _Cost, point: Vector, spread: Square, identified: Array, box: Box
) -> tuple[dict[str, ParameterEstimate], dict[str, dict[str, Array]]]:
    parameters = cost.parameters
    clip = lambda values: jnp.clip(values, parameters.low, parameters.high)
    values, error = parameters.values(point), safe_sqrt(jnp.diagonal(spread))
    stretch = jnp.where(parameters.scaled, values, 1)
    reach = _REACH * jnp.where(identified, error, 0)
    low = jnp.where(identified, clip(parameters.values(point - reach)), parameters.low)
    # The next term of value · exp(reach / value), capped so that it holds at a value of 0.
    skewed = parameters.flat({n: jnp.asarray(n in cost.skewed) for n in parameters.names}) > 0
    further = reach**2 / 2 / jnp.where(reach > 0, jnp.maximum(values, reach), 1)
    reach += jnp.where(skewed & ~parameters.scaled, further, 0)
    high = jnp.where(identified, clip(parameters.values(point + reach)), parameters.high)
    at_bound = jnp.minimum(point - box.low, box.high - point) <= box.tolerance * error
    columns = (values, jnp.where(identified, stretch * error, jnp.inf), low, high)
    split = parameters.by_name
    estimates = jax.tree.map(
        lambda value, error, low, high, *flags: ParameterEstimate(
            value, error, (low, high), *flags
        ),
        *map(split, (*columns, identified, at_bound)),
    )
    unknown = jnp.diag(jnp.full_like(error, jnp.inf))
    matrix = jnp.where(
        identified[:, None] & identified, stretch[:, None] * spread * stretch, unknown
    )
    return estimates, {name: split(rows) for name, rows in _rows(parameters, matrix).items()}


def _rows(parameters: FreeParameters, matrix: Square) -> dict[str, Array]:
    return {name: jnp.moveaxis(part, 0, -1) for name, part in parameters.by_name(matrix).items()}
