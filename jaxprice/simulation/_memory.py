"""Refuses a simulation whose results cannot fit, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path

import jax
from jax.sharding import Mesh

from .._errors import InputError

# The saved rows exist twice for a moment, while they are put in the order of the paths.
_PEAK_OVER_RESULT = 2
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def refuse_if_too_large(paths: int, saves: int, result_bytes: int, mesh: Mesh | None) -> None:
    needed, available = _PEAK_OVER_RESULT * result_bytes, _capacity(mesh)
    if needed > available:
        raise InputError(
            f"{paths:,} paths with {saves:,} saved times make a result of "
            f"{result_bytes / 1e9:,.1f} GB, and need {needed / 1e9:,.1f} GB while it is built, "
            f"but there are {available / 1e9:,.1f} GB of memory. Save fewer times or paths, or "
            "use `evaluate`, whose memory does not grow with either."
        )


def _capacity(mesh: Mesh | None) -> float:
    """The bytes of memory of all the devices together. CPU devices share their host's."""
    devices = jax.local_devices()[:1] if mesh is None else list(mesh.devices.flat)
    local = devices[0] if mesh is None else mesh.local_devices[0]
    if local.platform == "cpu":
        return _host_memory() * len({device.process_index for device in devices})
    return (local.memory_stats() or {}).get("bytes_limit", math.inf) * len(devices)


def _host_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
