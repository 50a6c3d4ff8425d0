"""Two real processes that compute together on loopback."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax


def on_two_hosts(module, folder):
    """Run a module that calls `serve`, twice at once. Gives each process's arrays."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    outputs = [folder / f"{number}.npz" for number in range(2)]
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | {"no_proxy": "127.0.0.1"}}
    hosts = [
        subprocess.Popen([sys.executable, "-m", module, port, str(number), output], **options)
        for number, output in enumerate(outputs)
    ]
    try:
        assert [host.wait(400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    return [dict(np.load(output)) for output in outputs]


def serve(results):
    """Meet the other process, and save the arrays that `results(mesh)` gives by name."""
    port, number, output = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_enable_x64", True)
    # Each program runs once, on little.
    jax.config.update("jax_disable_most_optimizations", True)
    # Left alone, the collectives listen on whatever address the host's name has.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address,
        2,
        int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    np.savez(output, **results(jax.make_mesh((2,), ("hosts",))))
