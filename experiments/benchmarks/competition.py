"""Equilibria against SciPy, and how time grows with the firms and with the 2-D grid."""

import time

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from _harness import Row, main, seconds, speedup

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

# The least and the most of: intercept, slope, reference effect, adaptation, volatility, discount
# rate and cost.
RANGES = np.array([[9, 6, 2, 0.3, 0.1, 0.03, 0.1], [11, 9, 5, 0.6, 0.4, 0.08, 0.2]])
TOLERANCE = 1e-11


def random_games(count, firms):
    generator = np.random.default_rng(0)
    parameters = generator.uniform(*RANGES[:, :, None], size=(count, 7, firms))
    cross = generator.uniform(1, 3, (count, firms, firms)) * (1 - np.eye(firms)) / (firms - 1)
    return parameters, cross


def oligopoly(parameters, cross):
    demand = jp.LinearDemand(*parameters[:3])
    return jp.Oligopoly(jp.ReferencePriceMarket(demand, *parameters[3:]), cross)


def scipy_equilibrium(parameters, cross):
    """Policy iteration on [1, r]: a Lyapunov equation for each firm, then all first-order rules."""
    intercept, slope, effect, adaptation, volatility, discount, cost = parameters
    size = len(cross)
    identity = np.eye(size + 1)
    one, own = identity[0], identity[1:]
    response = np.diag(slope + effect) - cross
    base = np.outer(intercept, one) + effect[:, None] * own
    conditions = scipy.linalg.lu_factor(response + np.diag(slope + effect))
    myopic = base + np.outer((slope + effect) * cost, one)
    policy, values = scipy.linalg.lu_solve(conditions, myopic), np.zeros((size, size + 1, size + 1))
    for _ in range(500):
        drift = np.vstack([0 * one, adaptation[:, None] * (policy - own)])
        margins, demands = policy - np.outer(cost, one), base - response @ policy
        last = values.copy()
        for firm in range(size):
            # The noise term uses the last round's curvature, which settles first.
            noise = np.append(0, volatility**2 * np.diag(last[firm])[1:])
            flow = np.outer(margins[firm], demands[firm]) + np.outer(one, noise)
            rates = drift.T - discount[firm] / 2 * identity
            values[firm] = scipy.linalg.solve_continuous_lyapunov(rates, -(flow + flow.T) / 2)
        shadow = 2 * adaptation[:, None] * values[np.arange(size), np.arange(1, size + 1)]
        policy = scipy.linalg.lu_solve(conditions, myopic + shadow)
        if np.abs(values - last).max() <= TOLERANCE * np.abs(values).max():
            return policy.sum(1), values.sum((1, 2))
    raise RuntimeError("The baseline did not converge.")


def at_ones(parameters, cross):
    """Prices and values where every reference price is 1, and whether the checks passed."""
    nash = jp.equilibrium(oligopoly(parameters, cross), throw=False)
    state = np.ones(len(cross))
    return nash.policy(state), nash.value(state), nash.result == jp.RESULTS.successful


def against_scipy(count, sample):
    games = random_games(count, 2)
    batched = jax.jit(jax.vmap(at_ones))
    prices, values, passed = batched(*games)
    loop = lambda: [
        scipy_equilibrium(*game) for game in zip(*(x[:sample] for x in games), strict=True)
    ]
    ours = np.stack([prices[:sample], values[:sample]], 1)
    gap = np.abs(ours / np.array(loop()) - 1).max()
    if not (passed.all() and gap < 1e-9):
        raise RuntimeError(f"The two methods disagree, by {gap:.1e}.")
    baseline = seconds(loop, warm_up=False) * count / sample
    name = f"{count:,} duopolies against SciPy policy iteration (they agree to {gap:.0e})"
    return speedup(name, seconds(lambda: batched(*games)), baseline, 10)


def with_firms(firms):
    game = [x[0] for x in random_games(1, firms)]
    compiled = jax.jit(at_ones)
    if not compiled(*game)[2]:
        raise RuntimeError(f"No equilibrium was found for {firms} firms.")
    ours, baseline = seconds(lambda: compiled(*game)), seconds(lambda: scipy_equilibrium(*game))
    measured = f"{1e3 * ours:.3g} ms (SciPy, with no check of deviations: {1e3 * baseline:.3g} ms)"
    return Row(f"One equilibrium of {firms} firms", measured)


def on_grid(nodes):
    firm = jp.ReferencePriceMarket(jp.LinearDemand(10, 8, 5), 0.5, 0.2**0.5, 0.05, cost=0.1)
    market, state = jp.RivalMarket(firm, 3.0, 0.4, 0.8, 0.05**0.5), np.array([0.8, 0.8])

    @eqx.filter_jit
    def value(market):
        return jp.solve(market, jp.FiniteDifference(nodes=nodes), throw=False).value(state)

    compiled = value.lower(market).compile()
    began = time.perf_counter()
    found = float(compiled(market))
    elapsed = time.perf_counter() - began
    error = abs(found / jp.solve(market).value(state) - 1)
    memory = compiled.compiled.memory_analysis().temp_size_in_bytes
    dense = 8 * nodes**4
    return Row(
        f"A rival market by finite differences on {nodes}² nodes",
        f"{elapsed:.3g} s, {memory / 1e6:,.0f} MB, value error {error:.0e}",
        f"less memory than one dense matrix, {dense / 1e6:,.0f} MB",
        memory < dense,
    )


def run(options):
    yield against_scipy(*((20, 20) if options.quick else (1_000, 200)))
    for firms in (3,) if options.quick else (2, 10, 50):
        yield with_firms(firms)
    for nodes in (24,) if options.quick else (50, 100, 200, 400):
        yield on_grid(nodes)


if __name__ == "__main__":
    main(run, __doc__)
