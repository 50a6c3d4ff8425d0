"""One of two processes that simulate together."""

from jax.experimental.multihost_utils import process_allgather

import jaxprice as jp
from tests.hosts import serve


def results(mesh):
    # These make arrays, which must wait until the processes have met.
    from tests.markets.helpers import linear_market
    from tests.simulation.helpers import KEY, STEPS

    arguments = (linear_market(), lambda state: 0.5 + 0.2 * state, 1.0, 1.0, 1 / STEPS)
    options = {"paths": 101, "key": KEY, "scheme": jp.Euler(), "mesh": mesh}
    rewards = process_allgather(jp.simulate(*arguments, **options).reward, tiled=True)
    return {"rewards": rewards, "mean": jp.evaluate(*arguments, **options).estimate}


if __name__ == "__main__":
    serve(results)
