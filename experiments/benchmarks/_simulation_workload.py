"""The workload of the simulation benchmarks: Chen, Hu and Zhang's market at its best policy."""

from typing import NamedTuple

import jax

import jaxprice as jp

PATHS, STEPS, START, DT = 131_072, 500, 1.0, 0.02


class Numbers(NamedTuple):
    """The workload as plain numbers, in the order of the C baseline's struct."""

    intercept: float = 10.0
    slope: float = 8.0
    reference_effect: float = 5.0
    adaptation: float = 0.5
    volatility: float = 0.2**0.5
    discount_rate: float = 0.01
    cost: float = 0.0
    base_price: float = 0.0
    pass_through: float = 0.0
    start: float = START
    dt: float = DT

    def market(self):
        return jp.ReferencePriceMarket(jp.LinearDemand(*self[:3]), *self[3:7])


def workload():
    """The market, its solution, and both as numbers."""
    market = Numbers().market()
    solution = jp.solve(market)
    base, at_one = float(solution.policy(0.0)), float(solution.policy(1.0))
    return market, solution, Numbers(base_price=base, pass_through=at_one - base)


def sizes(paths, steps):
    """The arguments that `simulate` and `evaluate` share."""
    return {
        "start": START,
        "horizon": steps * DT,
        "dt": DT,
        "paths": paths,
        "key": jax.random.key(0),
    }
