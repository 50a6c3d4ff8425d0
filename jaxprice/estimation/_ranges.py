"""The range of each free parameter: the library's own by default, and the caller's."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arrays import as_box
from .._errors import InputError
from ..analysis._parameters import FreeParameters, choose_parameters, parameter_owners

_POSITIVE = {"adaptation", "discount_rate", "scale", "usual_prices"}
_NOISE_SIZES = ("volatility", "dispersion", "fast_scale", "slow_scale")
_NON_NEGATIVE = ("reference_effect", "gain", "loss", "cost", *_NOISE_SIZES)
_RANGES = dict.fromkeys(_NON_NEGATIVE, (0.0, np.inf)) | {
    # Above 0 too, but demand is linear in it, and a logarithm would bend the likelihood's ridges.
    # This floor is as good as 0, and float32 can hold it.
    "slope": (1e-30, np.inf),
    "substitution": (0.0, 1.0),
    "stockpiling": (0.0, 1.0),
    # These must stay below 1, in float32 too.
    **dict.fromkeys(("retention", "fast_persistence", "slow_persistence"), (0.0, 1 - 1e-6)),
}


def free_parameters(
    start: Any, free: Any, positive: Sequence[str], bounds: Mapping[str, Any] | None
) -> FreeParameters:
    values = choose_parameters(start, free, "free")
    positive = (positive,) if isinstance(positive, str) else tuple(positive)
    bounds = bounds or {}
    require_free("positive", positive, values)
    require_free("bounds", bounds, values)
    owners, scaled, low, high = parameter_owners(start), {}, {}, {}
    for name, value in values.items():
        owner, field = owners[name]
        ours = _is_library_field(owner, field)
        scaled[name] = name in positive or (ours and field in _POSITIVE)
        default = (0.0 if scaled[name] else -np.inf, np.inf)
        floor, ceiling = _RANGES.get(field, default) if ours else default
        try:
            box = as_box(bounds.get(name, (None, None)))
            box = [jnp.broadcast_to(bound, value.shape) for bound in box]
        except (TypeError, ValueError):
            raise InputError(
                f"The bounds of `{name}` must be (low, high), each `None`, a number or an array of "
                f"shape {value.shape}; got {bounds[name]!r}."
            ) from None
        low[name] = jnp.where(box[0] < floor, floor, box[0])
        high[name] = jnp.where(box[1] > ceiling, ceiling, box[1])
    return FreeParameters.of(values, scaled, low, high)


def skewed_parameters(start: Any, names: Sequence[str]) -> tuple[str, ...]:
    """The sizes of noise that may be 0. Their likelihoods fall more slowly upwards than down."""
    owners = parameter_owners(start)
    noisy = lambda owner, field: field in _NOISE_SIZES and _is_library_field(owner, field)
    return tuple(name for name in names if noisy(*owners[name]))


def require_free(argument: str, names: Any, free: Any) -> None:
    if unknown := [name for name in names if name not in free]:
        raise InputError(f"`{argument}` names {unknown}, but the free parameters are {list(free)}.")


def _is_library_field(owner: Any, field: str) -> bool:
    """Whether one of the library's classes declares the field, and so gives the name a meaning."""
    return any(
        kind.__module__.startswith("jaxprice.")
        and field
        in (*vars(kind).get("__annotations__", ()), *getattr(kind, "__abstractvars__", ()))
        for kind in type(owner).__mro__
    )
