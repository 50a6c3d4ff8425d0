"""Textbook control problems under their default solvers, against known answers.

The right values come from closed forms and independent solvers. Each gradient, of the first value
in one parameter, is set against central differences. The script fails if any is over 0.001 off.
"""

import dataclasses
import sys
import time
from typing import Any, NamedTuple

import _classics as classics
import _further_classics as further
import jax
import jax.numpy as jnp
import numpy as np
from _common import parser, print_table

import jaxprice as jp

TARGET = 1e-3


class Case(NamedTuple):
    problem: Any
    parameter: str
    states: list
    values: list
    controls: list | None = None
    horizon: float | None = None


def by_formula(problem, parameter, states, horizon=None):
    ending = () if horizon is None else (horizon,)
    values = [problem.exact(state, *ending) for state in states]
    return Case(problem, parameter, states, values, horizon=horizon)


MERTON = classics.Merton(2.0, 0.05, 0.2, 0.1, (0.5, 4.0))
SETHI = 2 * (1.09**0.5 - 0.3)
RAMSEY = 3 ** (1 / 0.7)
CASES = {
    "Limited stock": Case(
        classics.Shelf(), "traffic", [1, 5, 20], [2.754627, 9.031026, 14.640860], horizon=1.0
    ),
    "Investment": Case(classics.Investment(), "earnings", [1], [33.6505], [1.7536]),
    "Two incomes and a borrowing limit": Case(
        classics.Huggett(), "floor", [[0, 0], [0, 1]], [-135.205, -133.533], [0.15413, 0.15914]
    ),
    "American put": Case(classics.Put(), "volatility", [100], [6.0904], horizon=1.0),
    "Perpetual put": Case(classics.Put(), "volatility", [100], [12.3200]),
    "Seasons": Case(classics.Seasons(), "swing", [0.6], [18.528248], [0.601303], 8.0),
    "Growth with two states": Case(classics.Growth(), "share", [[0.187, 0]], [-20.441727], [0.342]),
    "Price and order": Case(
        classics.PriceAndOrder(), "discount_rate", [[0.9, 5.8]], [155.591], [[4.216, 5.795]]
    ),
    "Liquidation": Case(classics.Liquidation(), "impact", [1e5], [-15095], horizon=5.0),
    "Cake eating": Case(classics.Cake(), "discount_rate", [1], [-79.406], [0.05]),
    "A floor that binds": Case(classics.Spender(), "income", [1], [0.75756]),
    "A regulator on a floor": Case(classics.Floored(), "discount_rate", [0], [-10]),
    "Saving with two incomes": Case(
        classics.Saver(), "discount_rate", [1], [-21.366221], [0.784724]
    ),
    "Butterfly": Case(classics.Butterfly(), "discount_rate", [100], [-2.2977], horizon=0.25),
    "Ramsey": Case(
        classics.Ramsey(), "discount_rate", [RAMSEY], [-20 / (RAMSEY**0.3 - 0.05 * RAMSEY)]
    ),
    "Sethi": Case(classics.Sethi(), "discount_rate", [0.5], [SETHI / 2 + SETHI**2 / 0.4]),
    "Merton with a horizon": by_formula(MERTON, "premium", [1, 0.5, 4], 5.0),
    "Bass diffusion": by_formula(further.Bass(), "imitation", [0, 0.5, 0.9]),
    "Growth with no limits": by_formula(further.Crusoe(), "share", [0.2, 0.05, 0.5]),
    "Exhaustible resource": by_formula(further.Mine(), "discount_rate", [1, 0.01, 9]),
    "Fishery": by_formula(further.Fishery(), "discount_rate", [0.1, 0.45, 0.9]),
    "Option to invest": by_formula(further.Project(), "volatility", [1, 0.3, 2]),
    "Market making": by_formula(further.Dealer(), "risk", [0, -5, 2], 2.0),
    "Speed of a queue": by_formula(further.Queue(), "arrivals", [0, 3, 10]),
    "Cake to the last crumb": by_formula(further.Slices(), "discount_rate", [1, 0.01, 2]),
    "Lifetime portfolio": by_formula(further.Lifetime(), "premium", [1, 0.5, 5], 10),
    "Engine replacement": by_formula(further.Engine(), "price", [0, 20, 60]),
    "Investment with a kink": by_formula(further.Adjuster(), "earnings", [1, 0, 5]),
}


def measure(case):
    """The errors of the values, as found and as reported, of the controls and of the gradient."""
    states = np.array(case.states, float)

    def solved(parameter):
        problem = dataclasses.replace(case.problem, **{case.parameter: parameter})
        solution = jp.solve(problem, horizon=case.horizon, throw=False)
        found = solution.value(states), solution.policy(states)
        return found[0][0], (*found, solution.stats["value_error"], solution.result)

    at = getattr(case.problem, case.parameter)
    both = jax.jit(lambda parameter: jax.jvp(solved, (parameter,), (1.0,), has_aux=True))
    _, slope, (values, controls, reported, result) = both(at)
    if result != jp.RESULTS.successful:
        print(jp.RESULTS[result], file=sys.stderr)
        return np.inf, reported, np.nan, np.nan
    step = 2e-3 * at
    bumped = (both(at + step)[0] - both(at - step)[0]) / (2 * step)
    error = lambda found, right: (
        np.nan if right is None else np.abs(found / np.array(right) - 1).max()
    )
    return (
        error(values, case.values),
        reported,
        error(controls, case.controls),
        error(slope, bumped),
    )


def merton_on_a_floor():
    result = jp.solve(classics.Investor(), throw=False).result
    return f"infeasible: {result == jp.RESULTS.infeasible}", result == jp.RESULTS.infeasible


def hessian():
    """Of the value of growth with no limits, in its two parameters."""

    def exact(parameters):
        share, factor = parameters[0], jnp.exp(-parameters[1])
        saved = factor * share
        level = jnp.log(1 - saved) + saved / (1 - saved) * jnp.log(saved)
        return level / (1 - factor) + share / (1 - saved) * jnp.log(0.2)

    value = lambda parameters: jp.solve(further.Crusoe(*parameters), throw=False).value(0.2)
    at, start = np.array([0.36, 0.05]), time.process_time()
    found = np.asarray(jax.jit(jax.hessian(value))(at))
    taken, error = time.process_time() - start, np.abs(found / jax.hessian(exact)(at) - 1).max()
    return f"off by {error:.0e}, in {taken:.0f} CPU seconds with compiling", error < TARGET


def simulated_gradient():
    """In the start, of a held price's profit, where paths touch a square-root boundary."""
    market = jp.ReferencePriceMarket(jp.LinearDemand(10.0, 8.0, 5.0), 0.5, 1.5, 0.01)
    options = {"paths": 10_000, "key": jax.random.key(0), "scheme": jp.Euler()}
    profits = lambda start: jp.simulate(market, lambda _: 0.3, start, 4.0, 0.05, **options).reward
    found, exact = jp.mean_gradient(profits, 1.0), -1.5 * np.expm1(-4 * 0.51) / 0.51
    text = f"{found.estimate:.3f} ± {found.standard_error:.3f}, against {exact:.3f}"
    return text, abs(found.estimate - exact) < 4 * found.standard_error < exact / 10


OTHERS = {
    "Merton on a floor": merton_on_a_floor,
    "Hessian": hessian,
    "Simulated gradient": simulated_gradient,
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="only the problems whose names start so")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.quick)
    wanted = tuple(options.names) or ("Engine" if options.quick else "")
    rows, missed = [], []
    for name in (name for name in CASES if name.startswith(wanted)):
        errors = measure(CASES[name])
        rows.append([name, *("" if np.isnan(error) else f"{error:.0e}" for error in errors)])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        missed += [name] * bool(np.nanmax(errors) > TARGET or np.isnan(errors[-1]))
    print_table(["Problem", "Value", "`value_error`", "Control", "Gradient"], rows)
    for name in (name for name in OTHERS if name.startswith(wanted)):
        text, right = OTHERS[name]()
        print(f"{name}: {text}", flush=True)
        missed += [name] * (not right)
    sys.exit(f"Off by over {TARGET}: {', '.join(missed)}" if missed else 0)
