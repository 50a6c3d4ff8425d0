"""Compiling is nearly all that these tests cost, so they share a few unoptimised programs."""

import functools

import equinox as eqx
import numpy as np

import jaxprice as jp
from jaxprice._arrays import as_arrays

STATES = np.array([0.5, 0.65, 1.0])

# From an independent SciPy solver: each market's changes, and its values and prices at STATES.
CASES = {
    "loss averse": (
        {"gain": 2.0, "loss": 6.0},
        [50.07311, 50.71921, 51.77488],
        [0.59711, 0.65, 0.71579],
    ),
    "gain seeking": (
        {"gain": 6.0, "loss": 2.0},
        [55.38658, 55.93321, 57.77902],
        [0.68139, 0.71854, 0.72895],
    ),
    "bounded price": (
        {"volatility": 0.2**0.5, "low": 0.55, "high": 0.75},
        [53.26011, 54.03114, 55.90768],
        [0.62822, 0.65983, 0.73262],
    ),
}

PARAMETERS = {"slope": 8.0, "gain": 5.0, "loss": 5.0, "adaptation": 0.5, "volatility": 0.2} | {
    "discount_rate": 0.05,
    "cost": 0.1,
    "low": 0.0,
    "high": np.inf,
}

# The solvers nest loops five deep, and XLA's passes over loops take a fifth of their compilation.
_LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"


def quickly(function):
    options = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": _LOOP_PASSES}
    compiled = eqx.filter_jit(function, compiler_options=options)
    return functools.wraps(function)(lambda *args: compiled(*as_arrays(args)))


def market(exact=False, unit=1.0, **changes):
    """A linear market, of one type whatever the changes. `unit` multiplies every price."""
    p = PARAMETERS | changes
    effect = p["gain"] / unit if exact else jp.GainLoss(p["gain"] / unit, p["loss"] / unit)
    return jp.ReferencePriceMarket(
        jp.LinearDemand(10.0, p["slope"] / unit, effect),
        p["adaptation"],
        p["volatility"] * unit**0.5,
        p["discount_rate"],
        p["cost"] * unit,
        None if exact else (p["low"], p["high"]),
    )


@quickly
def _outcome(problem, solver, states, horizon, time):
    solution = jp.solve(problem, solver, horizon=horizon, throw=False)
    return solution, solution.value(states, time), solution.policy(states, time)


def outcome(problem, solver=None, states=STATES, horizon=None, time=0.0):
    """The solution, and its values and controls at `states`."""
    return _outcome(problem, solver, states, horizon, time)


def solved(*args, **options):
    """The values and controls of a solution that must be successful."""
    solution, values, controls = outcome(*args, **options)
    assert jp.RESULTS[solution.result] == "", (jp.RESULTS[solution.result], solution.stats)
    return np.asarray(values), np.asarray(controls)


def error(found, exact):
    return np.abs(found - np.asarray(exact)).max() / np.abs(exact).max()
