"""One of two processes that simulate together: host.py PORT NUMBER OUTPUT."""

import functools
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jaxlib import _jax

import jaxprice as jp


def results(mesh):
    # These make arrays, which must wait until the processes have met.
    from tests.markets.helpers import linear_market
    from tests.simulation.helpers import KEY, STEPS

    arguments = (linear_market(), lambda state: 0.5 + 0.2 * state, 1.0, 1.0, 1 / STEPS)
    options = {"paths": 101, "key": KEY, "scheme": jp.Euler(), "mesh": mesh}
    return jp.simulate(*arguments, **options).reward, jp.evaluate(*arguments, **options).estimate


if __name__ == "__main__":
    port, number, output = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_enable_x64", True)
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
    rewards, mean = results(jax.make_mesh((2,), ("hosts",)))
    np.savez(output, rewards=process_allgather(rewards, tiled=True), mean=mean)
