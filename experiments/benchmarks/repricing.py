"""Best responses against quantecon, memory on a large grid, and responses learned from logs."""

import multiprocessing
import resource
import sys
import time

import jax
import numpy as np
from _harness import Row, main, seconds, speedup

from jaxprice import repricing as rp

jax.config.update("jax_enable_x64", True)

COEFFICIENTS = (-3.89, -0.56, -0.01, 0.07, -0.02)


def price_war(size, market_size=1):
    """The paper's game, with `size` prices up to 100 and a rival who undercuts by one of them."""
    prices = np.arange(1, size + 1) * 100 / size
    demand = rp.LogitDemand(COEFFICIENTS, market_size=market_size)
    game = rp.Duopoly(prices, demand, cost=3, discount_factor=0.99)
    return game, rp.undercut(game)


def as_quantecon(game, rival):
    """The same problem in state-action form, with a sparse transition matrix."""
    from quantecon.markov import DiscreteDP
    from scipy import sparse, special

    prices = np.asarray(game.prices)
    size, reply = len(prices), np.searchsorted(prices, np.asarray(rival))
    own, other = prices, prices[:, None]
    features = (1, 1.5 + np.sign(own - other) / 2, own - other, 1, (own + other) / 2)
    utility = sum(weight * feature for weight, feature in zip(COEFFICIENTS, features, strict=True))
    profit = (own - 3) * special.expit(utility)
    reward = (profit + profit[reply, np.arange(size)]) / 2
    states, actions = np.divmod(np.arange(size**2), size)
    rows = np.arange(size**2 + 1)
    transitions = sparse.csr_matrix((np.ones(size**2), reply[actions], rows), (size**2, size))
    return DiscreteDP(reward.ravel(), transitions, 0.99, states, actions)


def compare(size, repeats):
    game, rival = price_war(size)
    start = time.perf_counter()
    reply = jax.block_until_ready(rp.best_response(game, rival))
    first_call = time.perf_counter() - start
    problem = as_quantecon(game, rival)
    np.testing.assert_allclose(reply.value, problem.solve("policy_iteration").v, atol=1e-9)
    # Our time includes the profits, the checks and the rival's value; theirs is the solve alone.
    ours = seconds(lambda: rp.best_response(game, rival), repeats)
    theirs = seconds(lambda: problem.solve("policy_iteration").v, repeats)
    yield speedup(f"Best response, {size:,} prices, against quantecon", ours, theirs, 10)
    afresh = seconds(lambda: as_quantecon(game, rival).solve("policy_iteration").v, repeats)
    measured = f"{afresh / ours:.1f}x ({ours:.3g} s against {afresh:.3g} s)"
    yield Row("The same, when quantecon too starts from the prices and coefficients", measured)
    yield Row(f"Its first call, which compiles, {size:,} prices", f"{first_call:.2g} s")


def solve_alone(size):
    game, rival = price_war(size)
    elapsed = seconds(lambda: rp.best_response(game, rival), repeats=1)
    if sys.platform == "linux":
        # ru_maxrss would start from the peak of the process that spawned this one.
        with open("/proc/self/status") as status:
            return elapsed, 1024 * int(status.read().split("VmHWM:")[1].split()[0])
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def learn_from_logs(market_size, logs, periods):
    """What responses learned from logs of random prices earn, as a share of the true best."""
    game, rival = price_war(100, market_size)
    at_random = rp.Mixed(game.prices, np.full(100, 0.01))
    key = jax.random.key(0)
    paths = rp.simulate(game, at_random, rival, start=50, periods=periods, paths=logs, key=key)
    units = np.asarray(paths.units).reshape(logs, periods, 2).sum(2)
    prices, rival_prices = np.asarray(paths.price)[:, ::2], np.asarray(paths.rival_price)[:, ::2]
    best, shares = rp.best_response(game, rival).value[49], []
    for columns in zip(prices, rival_prices, units, strict=True):
        log = dict(zip(("price", "rival_price", "units"), columns, strict=True))
        fit = rp.fit_log({"time": np.arange(periods), **log})
        learned = rp.best_response(fit.game(cost=3), fit.rival).strategy
        shares.append(float(rp.evaluate(game, learned, rival).value[49] / best))
    reached = sum(share >= 0.97 for share in shares)
    return Row(
        f"Response learned from {periods:,} periods with {units.sum() / logs:,.0f} sales",
        f"median {np.median(shares):.1%} of the best, worst {min(shares):.1%}; "
        f"{reached} of {logs} logs reach 97%",
        "at least 97%",
        reached == logs,
    )


def run(options):
    yield from compare(100, 5 if options.quick else 500)
    if not options.quick:
        yield from compare(1000, 7)
    size = 1000 if options.quick else 10_000
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        elapsed, peak = pool.apply(solve_alone, (size,))
    measured = f"{peak / 1e9:.2f} GB for the whole process, {elapsed:.2g} s"
    yield Row(f"Best response, {size:,} prices", measured, "under 4 GB", peak < 4e9)
    for market_size in (100,) if options.quick else (1, 10, 100):
        yield learn_from_logs(market_size, *((2, 2000) if options.quick else (20, 20_000)))


if __name__ == "__main__":
    main(run, __doc__)
