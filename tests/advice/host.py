"""One of two processes that fit and price a shop together."""

import numpy as np

import jaxprice as jp
from jaxprice.advice import _shelves
from jaxprice.advice._demo import simulated_shop
from jaxprice.calibration.series import _batches
from tests.hosts import serve


def figures(fit, advice):
    priced = [own for own in advice if own.price is not None]
    return {
        "slopes": np.array([own.parameters["slope"] for own in fit]),
        "backtests": np.array([own.backtest.error for own in fit]),
        "plans": np.array([own.plan for own in priced]),
        "gains": np.array([[own.profit_gain.mean, *own.profit_gain.interval] for own in priced]),
    }


def results(mesh):
    # With small chunks, each host has some of the real products.
    _batches._CPU_CHUNK, _shelves._CPU_CHUNK = 4 * 128, 2
    fit = jp.calibrate(simulated_shop(0), mesh=mesh)
    return figures(fit, jp.recommend(fit, constant=True, mesh=mesh))


if __name__ == "__main__":
    serve(results)
