"""Traced programs kept on disk, so that a second run of a command need not trace them.

JAX's own cache of compiled code is keyed on the traced program, and tracing takes several seconds.
These are keyed on everything that tracing depends on. That can be listed only where no user's code
enters a program, so only the command line turns this on.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from ._errors import InputError
from ._files import atomic_writer

_TRACED_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy")
_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """What is in the folder gets run, so nobody else may be able to write to it."""
    global _folder
    _folder = folder


def already_traced(function: Callable[[Any], Any], example: Any, signature: str) -> Callable | None:
    """`function`, for the CPU and inputs like `example`; or `None` where programs are not kept.

    `signature` must spell out the example's shapes and types, and the thread's settings.
    """
    if _folder is None or (name := _name(function)) is None:
        return None
    key = hashlib.sha256(repr((name, signature, _surroundings())).encode()).hexdigest()
    path, program = _folder / f"traced-{key}", None
    # Whatever is wrong with an entry, tracing again mends it.
    with contextlib.suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            program = pickle.loads(stored[32:])
    if program is None:
        try:
            traced = jax.export.export(jax.jit(function), platforms=["cpu"])(example)
        except (ValueError, NotImplementedError):
            # JAX exports no call to Python, and only some calls to its own libraries.
            return None
        # Its derivative is a closure, which cannot be stored.
        program = dataclasses.replace(traced, _get_vjp=None)
        with contextlib.suppress(InputError), atomic_writer(path) as stream:
            content = pickle.dumps(program)
            stream.write(hashlib.sha256(content).digest() + content)
    return program.call


def _name(value: Any) -> str | None:
    """Text that fixes a module's function and what is bound to it. A closure has none."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, partial):
        parts = [_name(part) for part in (value.func, *value.args, *value.keywords.values())]
        return None if None in parts else repr((parts, list(value.keywords)))
    module, name = (getattr(value, field, None) or "" for field in ("__module__", "__qualname__"))
    is_ours = module.startswith("jaxprice.") and getattr(sys.modules[module], name, None) is value
    return f"{module}.{name}" if is_ours else None


@cache
def _surroundings() -> str:
    """Our source, the libraries, and their settings."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    return repr((source.hexdigest(), sys.version, *map(version, _TRACED_LIBRARIES), variables))
