"""Short names for the numbers in a problem."""

from collections import defaultdict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import Array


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
        if eqx.is_inexact_array(leaf) and fields[0] != "state_bounds":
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
