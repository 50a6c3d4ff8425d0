"""The HJB solvers on a batch of markets, against a loop of SciPy banded policy iteration.

Every method gets the smallest size on its ladder that brings the worst error in value, over a
sample of the markets, within the accuracy named. The loss-averse markets have no closed form; the
symmetric ones are solved as if they had none.

The baseline maximises by formula and is handed a good domain; ours finds its own, and also
checks its answer between the nodes.
"""

import functools
import time

import jax
import numpy as np
from _harness import Row, main, seconds, speedup
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import jaxprice as jp

jax.config.update("jax_enable_x64", True)
STATES = np.array([0.5, 0.65, 1.0])
INTERCEPT, ADAPTATION, DISCOUNT_RATE = 10.0, 0.5, 0.05


def draw(count):
    """Rows of slope, gain, loss, volatility and cost."""
    low, high = [7, 1, 4, 0.15, 0.05], [9, 3, 8, 0.3, 0.15]
    return np.random.default_rng(0).uniform(low, high, (count, 5))


def scipy_values(parameters, nodes, top=2.0):
    slope, gain, loss, volatility, cost = parameters
    state, gap = np.linspace(0, top, nodes, retstep=True)
    noise = volatility**2 * state / (2 * gap**2)
    noise[-1] = 0
    value, bands = np.zeros(nodes), np.zeros((3, nodes))
    for _ in range(50):
        shadow = ADAPTATION * np.gradient(value, gap)
        below, above = (
            (INTERCEPT + effect * state + shadow) / (2 * (slope + effect)) + cost / 2
            for effect in (gain, loss)
        )
        price = np.where(below < state, below, np.maximum(above, state))
        effect = np.where(price < state, gain, loss)
        profit = (price - cost) * (INTERCEPT - slope * price - effect * (price - state))
        drift = ADAPTATION * (price - state) / (2 * gap)
        spread = np.maximum(noise, np.abs(drift))
        up, down = spread + drift, spread - drift
        up[-1] = down[0] = 0
        bands[0, 1:], bands[1], bands[2, :-1] = -up[:-1], DISCOUNT_RATE + up + down, -down[1:]
        value, last = solve_banded((1, 1), bands, profit, check_finite=False), value
        if np.abs(value - last).max() < 1e-8 * value[0]:
            break
    return state, value


def our_values(parameters, solver, symmetric=False):
    slope, gain, loss, volatility, cost = parameters
    demand = jp.LinearDemand(INTERCEPT, slope, gain if symmetric else jp.GainLoss(gain, loss))
    market = jp.ReferencePriceMarket(demand, ADAPTATION, volatility, DISCOUNT_RATE, cost)
    solution = jp.solve(market, solver, throw=False)
    return solution.value(STATES), solution.result == jp.RESULTS.successful


@functools.partial(jax.jit, static_argnums=2)
def batch(markets, solver, symmetric=False):
    # In chunks whose working arrays stay in the processor's cache.
    return jax.lax.map(lambda row: our_values(row, solver, symmetric), markets, batch_size=125)


def scipy_size(sample, exact, accuracy, top):
    nodes = 32
    while nodes < 100_000:
        values = [CubicSpline(*scipy_values(row, nodes, top))(STATES) for row in sample]
        if np.abs(values / exact - 1).max() <= accuracy:
            return nodes
        nodes = int(nodes * 1.25)
    raise RuntimeError(f"The baseline cannot reach {accuracy:.0e} on a domain that ends at {top}.")


def compare(name, ladder, accuracy, target, markets, exact):
    sample, symmetric = markets[: len(exact)], bool((markets[:, 1] == markets[:, 2]).all())
    for solver in ladder:
        values, successful = batch(markets, solver, symmetric)
        error = np.abs(values[: len(exact)] / exact - 1).max()
        if error <= accuracy and successful.all():
            break
    # The closed form has no upper end, so the baseline needs a longer domain to match it.
    top = 4.0 if symmetric else 2.0
    nodes = scipy_size(sample, exact, max(accuracy, error), top)
    loop = seconds(lambda: [scipy_values(row, nodes, top) for row in sample]) / len(sample)
    size = getattr(solver, "nodes", None) or f"{solver.pieces} × {solver.degree}"
    label = f"{name}, {len(markets):,} markets to {max(accuracy, error):.0e}"
    label += f" ({size} nodes against {nodes:,})"
    ours = seconds(lambda: batch(markets, solver, symmetric))
    row = speedup(label, ours, loop * len(markets), target)
    return row._replace(met=row.met and bool(successful.all() and error <= accuracy))


def gradient_cost(name, solver, row):
    total = lambda row: our_values(row, solver)[0].sum()
    plain, both = jax.jit(total), jax.jit(jax.value_and_grad(total))
    solve, gradient = seconds(lambda: plain(row), 9), seconds(lambda: both(row), 9)
    measured = f"{gradient / solve:.2f}x ({gradient * 1e3:.1f} ms against {solve * 1e3:.1f} ms)"
    return Row(f"{name}: gradient against solve", measured, "at most 3x", gradient <= 3 * solve)


def large_grid(nodes):
    market = jp.ReferencePriceMarket(jp.LinearDemand(10, 8, jp.GainLoss(2, 6)), 0.5, 0.2, 0.05, 0.1)
    rival = jp.RivalMarket(market, 3.0, 0.4, 0.8, 0.05**0.5, correlation=0.5)
    solve = lambda: jp.solve(rival, jp.FiniteDifference(nodes=nodes))
    start = time.perf_counter()
    residual = float(solve().residual)
    first, again = time.perf_counter() - start, seconds(solve, 1, warm_up=False)
    measured = f"{again:.1f} s, after {first - again:.0f} s to compile; residual {residual:.0e}"
    return Row(f"Finite differences on {nodes} × {nodes}, correlated noise", measured)


def run(options):
    markets = draw(50 if options.quick else 1000)
    sample = markets[: 4 if options.quick else 20]
    # Richardson's extrapolation of the baseline, so that neither of our solvers marks itself.
    fine = lambda nodes: np.array([CubicSpline(*scipy_values(r, nodes))(STATES) for r in sample])
    exact = (4 * fine(16001) - fine(8001)) / 3
    differences = [jp.FiniteDifference(nodes=nodes) for nodes in (144, 160, 256)]
    yield compare("Finite differences, loss averse", differences, 1e-5, 8, markets, exact)
    if options.quick:
        return
    even = markets[:, [0, 2, 2, 3, 4]]
    closed_form = batch(even[: len(sample)], jp.ClosedForm(), True)[0]
    single = [jp.Collocation(degree=4, pieces=1)]
    yield compare("Collocation, symmetric", single, 1e-8, 10, even, np.asarray(closed_form))
    pieces = [jp.Collocation(degree=degree, pieces=6, tolerance=1e-3) for degree in (10, 14)]
    yield compare("Collocation, loss averse", pieces, 1e-8, 10, markets, exact)
    yield gradient_cost("Finite differences", jp.FiniteDifference(), markets[0])
    yield gradient_cost("Collocation", jp.Collocation(), markets[0])
    yield large_grid(400)


if __name__ == "__main__":
    main(run, __doc__)
