"""The loop over rounds of training: its progress bar, and its guard against divergence."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._arrays import is_traced

Carry = TypeVar("Carry")
Record: TypeAlias = dict[str, Array]
Show: TypeAlias = Callable[[Record], None]

# Inputs and outputs are scaled to about 1, so a weight of this size is a sure sign of divergence.
_LARGEST_WEIGHT = 1e8


def repeat(
    body: Callable[[Carry, Any], tuple[Carry, Record]], carry: Carry, inputs: Any, show: Show
) -> tuple[Carry, Record]:
    """`lax.scan`, but outside `jit` and `vmap` a Python loop that shows each round's record.

    `body` calls compiled pieces, which every phase of training then shares.
    """
    if is_traced((carry, jnp.zeros(()))):
        return jax.lax.scan(body, carry, inputs)
    records, inputs = [], jax.device_get(inputs)
    for index in range(len(jax.tree.leaves(inputs)[0])):
        carry, record = body(carry, jax.tree.map(lambda leaf: leaf[index], inputs))  # noqa: B023
        records.append(jax.device_get(record))
        show(records[-1])
    return carry, jax.tree.map(lambda *column: jax.device_put(np.stack(column)), *records)


@eqx.filter_jit
def unless_diverged(
    new: Carry, old: Carry, weights: list[Array], diverged: Any
) -> tuple[Carry, Bool[Array, ""]]:
    """`new` if it is sound and nothing before it diverged, and otherwise `old`."""
    floats = [leaf for leaf in jax.tree.leaves(new) if eqx.is_inexact_array(leaf)]
    flags = [jnp.isnan(leaf).any() for leaf in floats]
    flags += [(jnp.abs(leaf) > _LARGEST_WEIGHT).any() for leaf in weights]
    diverged = diverged | jnp.stack(flags).any()
    return jax.lax.cond(diverged, lambda: old, lambda: new), diverged


@contextlib.contextmanager
def progress_bar(name: str, rounds: int, wanted: bool | None) -> Iterator[Show]:
    """Yields a function to call after each round. By default only a terminal gets a bar."""
    if wanted is False or is_traced(jnp.zeros(())):
        yield lambda record: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = name, BarColumn(), "{task.description}", TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not live) as bar:
        task, done = bar.add_task("compiling", total=rounds), 0

        def show(record: Record) -> None:
            nonlocal done
            if not record:
                return
            done += 1
            figures = f"reward {record['reward']:.5g}, misfit {record['misfit']:.1e}"
            status = f"round {done}/{rounds}: {'diverged' if record['diverged'] else figures}"
            bar.update(task, completed=done, description=status)
            if wanted and not live and (done == rounds or done % -(-rounds // 10) == 0):
                console.print(f"{name} {status}", highlight=False)

        yield show


def split(key: PRNGKeyArray, *shape: int) -> Any:
    """Raw keys. They are NumPy's outside `jit`, so that picking one compiles nothing."""
    count = math.prod(shape)
    keys = _split(key, max(4096, count))
    return (keys if is_traced(keys) else np.asarray(keys))[:count].reshape(*shape, 2)


@eqx.filter_jit
def _split(key: PRNGKeyArray, count: int) -> Array:
    return jax.random.bits(key, (count, 2), jnp.uint32)
