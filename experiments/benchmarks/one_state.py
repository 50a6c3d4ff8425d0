"""The time of a default solve with one state, with all of its checks.

It uses only names that every release has, so another one on `PYTHONPATH` gives a baseline.
"""

import jax
from _harness import Row, main, seconds

import jaxprice as jp


def run(options):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.quick)
    parameters = jp.LinearDemand(10.0, 8.0, jp.GainLoss(2.0, 6.0)), 0.5, 0.2, 0.05, 0.1
    solves = [
        (jp.ReferencePriceMarket(*parameters), jp.FiniteDifference()),
        (jp.PeriodicMarket(*parameters), jp.DynamicProgramming()),
        (jp.ReferencePriceMarket(*parameters), jp.Collocation()),
    ]
    for market, solver in solves[: 1 if options.quick else None]:
        taken = seconds(lambda market=market, solver=solver: jp.solve(market, solver), repeats=40)
        yield Row(f"`{type(solver).__name__}`, loss averse", f"{taken * 1e3:.1f} ms")


if __name__ == "__main__":
    main(run, __doc__)
