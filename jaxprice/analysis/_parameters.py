"""Short names for the numbers in a problem, and coordinates in which to search them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import Array, Bool, Float

from .._checks import Check
from .._errors import InputError

Vector = Float[Array, " n"]


def parameter_leaves(problem: Any) -> dict[str, list[int]]:
    """Each parameter's name, and its places among `jax.tree.leaves(problem)`.

    The name is the innermost field's, such as "slope", or the dotted path where two differ only
    further out. Leaves that differ only by their place in a tuple, as the two `price_bounds` do,
    make one parameter. If only some of a tuple's members have the field, the name takes the
    member's index: "gain[0]".
    """
    groups: dict[tuple[str, ...], list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
    members: dict[str, set[int]] = defaultdict(set)
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(problem)):
        fields = tuple(
            key.name if isinstance(key, GetAttrKey) else str(key.key)
            for key in path
            if isinstance(key, GetAttrKey | DictKey)
        )
        if eqx.is_inexact_array(leaf) and fields and "state_bounds" not in fields:
            indices = tuple(key.idx for key in path if isinstance(key, SequenceKey))
            groups[fields].append((place, indices))
            if len(path) > 2 and isinstance(path[1], SequenceKey):
                members[fields[0]].add(path[1].idx)
    endings = [fields[-1] for fields in groups]
    named: dict[str, list[int]] = defaultdict(list)
    for fields, leaves in groups.items():
        name = fields[-1] if endings.count(fields[-1]) == 1 else ".".join(fields)
        partial = bool(members[fields[0]] - {indices[0] for _, indices in leaves if indices})
        for place, indices in leaves:
            named[f"{name}[{indices[0]}]" if partial else name].append(place)
    return dict(named)


def read_parameters(problem: Any) -> dict[str, Array]:
    """The parameters by name, with the leaves of one name stacked on a leading axis."""
    leaves = jax.tree.leaves(problem)
    return {
        name: leaves[places[0]]
        if len(places) == 1
        else jnp.stack(jnp.broadcast_arrays(*(leaves[place] for place in places)))
        for name, places in parameter_leaves(problem).items()
    }


def with_parameters(problem: Any, values: dict[str, Array]) -> Any:
    """The problem with some of the parameters of `read_parameters` replaced."""
    leaves, structure = jax.tree.flatten(problem)
    names = parameter_leaves(problem)
    for name, value in values.items():
        places = names[name]
        for place, part in zip(places, [value] if len(places) == 1 else value, strict=True):
            leaves[place] = part
    return jax.tree.unflatten(structure, leaves)


def parameter_owners(problem: Any) -> dict[str, tuple[Any, str]]:
    """For each parameter, the module that has it as a field, and that field's name."""
    paths, owners = [path for path, _ in jax.tree.leaves_with_path(problem)], {}
    for name, places in parameter_leaves(problem).items():
        node, owners[name] = problem, (None, name)
        for key in paths[places[0]]:
            if isinstance(key, GetAttrKey):
                node, owners[name] = getattr(node, key.name), (node, key.name)
            elif isinstance(key, SequenceKey | DictKey):
                node = node[key.idx if isinstance(key, SequenceKey) else key.key]
            else:
                break
    return owners


def choose_parameters(problem: Any, names: Any, argument: str) -> dict[str, Array]:
    """The parameters of these names. `argument` is what the caller calls the names."""
    names, known = [names] if isinstance(names, str) else list(names), read_parameters(problem)
    if not names or not set(names) <= set(known):
        unknown = [name for name in names if name not in known]
        raise InputError(
            f"`{argument}` must be some of {list(known)}, not {unknown}. Only floats are "
            "parameters: write 1.0, not 1."
        )
    return {name: known[name] for name in names}


class FreeParameters(eqx.Module):
    """Chosen parameters as one vector, with the coordinates in which a search moves them.

    A `scaled` entry is start · exp(coordinate), so it keeps its sign. Any other is its coordinate.
    `low` and `high` bound the values, and an entry whose bounds are equal is fixed.
    """

    start: Vector
    scaled: Bool[Array, " n"]
    low: Vector
    high: Vector
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dtypes: tuple[Any, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        values: Mapping[str, Array],
        scaled: Mapping[str, Any],
        low: Mapping[str, Any],
        high: Mapping[str, Any],
    ) -> "FreeParameters":
        """From dictionaries by name. The entries of all but `values` broadcast."""
        names = tuple(values)
        shapes, dtypes = zip(
            *((value.shape, value.dtype) for value in values.values()), strict=True
        )
        dtype = jnp.result_type(*dtypes)
        start, least, most = (_join(x, names, shapes, dtype) for x in (values, low, high))
        scales = _join(scaled, names, shapes, bool) & (least < most)
        return FreeParameters(start, scales, least, most, names, shapes, dtypes)

    def flat(self, values: Mapping[str, Array]) -> Vector:
        return _join(values, self.names, self.shapes, self.start.dtype)

    def by_name(self, flat: Array) -> dict[str, Array]:
        """Split the last axis into the parameters."""
        parts, first = {}, 0
        for name, shape, dtype in zip(self.names, self.shapes, self.dtypes, strict=True):
            part = flat[..., first : (first := first + math.prod(shape))]
            part = part.reshape(flat.shape[:-1] + shape)
            parts[name] = part if part.dtype == bool else part.astype(dtype)
        return parts

    def values(self, coordinates: Vector) -> Vector:
        factor = jnp.exp(jnp.where(self.scaled, coordinates, 0))
        return jnp.where(self.scaled, jnp.where(self.scaled, self.start, 0) * factor, coordinates)

    def coordinates(self, values: Vector) -> Vector:
        usable = self.scaled & jnp.isfinite(values) & (values != 0)
        ratio = jnp.where(usable, values, 1) / jnp.where(usable, self.start, 1)
        logs = jnp.where(usable, jnp.log(ratio), jnp.where(values == 0, -jnp.inf, jnp.inf))
        return jnp.where(self.scaled, logs, values)

    def coordinate_bounds(self) -> tuple[Vector, Vector]:
        """For entries that are positive if scaled."""
        return self.coordinates(self.low), self.coordinates(self.high)

    def checks(self) -> list[Check]:
        faults = {
            "`{}` starts at 0, from where it cannot be scaled. Start it at a rough guess.": (
                self.scaled & (self.start == 0)
            ),
            "`{}` starts outside its range, or its bounds are crossed or NaN. Start it within.": (
                ~((self.low <= self.start) & (self.start <= self.high))
            ),
        }
        return [
            Check(failed, message.format(name))
            for message, flags in faults.items()
            for name, failed in self.by_name(flags).items()
        ]


def _join(parts: Mapping[str, Any], names: tuple, shapes: tuple, dtype: Any) -> Array:
    pairs = zip(names, shapes, strict=True)
    flat = [jnp.broadcast_to(parts[name], shape).reshape(-1) for name, shape in pairs]
    return jnp.concatenate(flat, dtype=dtype)
