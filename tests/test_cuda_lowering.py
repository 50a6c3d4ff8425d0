"""No GPU is needed to show that a program compiles for one and never calls back to the host.

Simulation has its own such test.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxprice as jp
from jaxprice.advice import _outcomes, _plans
from jaxprice.advice._shelves import DRAWS, SETTLING, Shelf
from jaxprice.calibration._shelf import DrawnShelf, Rivalry
from jaxprice.calibration.series._scenarios import Scenarios
from jaxprice.control.periodic._plan_limits import Limits
from tests.markets.helpers import linear_market


def entry_points():
    rp = jp.repricing
    market = lambda x, **changes: linear_market(cost=x, **changes)
    averse = lambda x, **changes: market(x, reference_effect=jp.GainLoss(2, 6), **changes)
    cross = np.array([[0.0, 3.0], [2.0, 0.0]])
    value = lambda solver: lambda x: jp.solve(market(x), solver).value(1.0)
    solvers = (jp.ClosedForm(), jp.Riccati(), jp.Collocation(), jp.Penalty())
    yield from ((type(solver).__name__, value(solver)) for solver in solvers)
    yield "Fokker-Planck", lambda x: jp.steady_state(averse(x)).mean
    yield "periodic", lambda x: jp.steady_state(averse(x, kind=jp.PeriodicMarket)).mean
    yield "sensitivities", lambda x: jp.sensitivities(market(x)).derivative
    yield "information", lambda x: jp.value_of_information(market(x), 1.0)
    yield "dynamics", lambda x: jp.price_dynamics(market(x), lambda r: r / 2, 1.0).drift
    yield "Nash", lambda x: jp.equilibrium(jp.Oligopoly([market(x)] * 2, cross)).value(np.ones(2))

    def two_factors(x):
        rival = jp.RivalMarket(market(x), 3.0, 0.4, 0.8, 0.2, correlation=0.5)
        return jp.solve(rival, jp.FiniteDifference()).value(np.ones(2))

    def repricing(x):
        demand = rp.LogitDemand([-3.89, -0.56, -0.01, 0.07, -0.02])
        game = rp.Duopoly(np.arange(1.0, 31), demand, x, discount_factor=0.99, reaction_time=0.5)
        return rp.best_response(game, rp.undercut(game, step=1, floor=3)).value

    yield from ((function.__name__, function) for function in (two_factors, repricing))

    shelf = rival_shelf()
    for program in (_plans._constant, _plans._searching(None), _outcomes.assess):
        yield str(program), lambda x, program=program: program(shelf._replace(plan=x + shelf.plan))


def rival_shelf():
    """Two products, of which only the shapes matter."""
    own = Scenarios(*np.ones((9, DRAWS, 2)), shift=np.zeros((DRAWS, 13, 2)))
    ones, plan = np.ones(2), np.ones((13 + SETTLING, 2))
    markets = DrawnShelf(own, Rivalry.none(DRAWS, 2), ones, ones, 0.01)
    limits = Limits(*[ones] * 4, plan.T, plan.T, ones < 0)
    shelf = Shelf(markets, limits, ones, plan, ones, plan[:SETTLING], ones > 0, seed=0)
    return jax.tree.map(jax.numpy.asarray, shelf)


def test_entry_points_lower_for_cuda_with_no_host_callback():
    # Equinox reads this setting once, on import.
    environment = os.environ | {"EQX_ON_ERROR": "nan", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-m", "tests.test_cuda_lowering"]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)


if __name__ == "__main__":
    for name, function in entry_points():
        text = jax.jit(function).trace(0.1).lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search(r"@\w*(callback|lapack)", text), name
