"""Chen, Hu and Zhang (2019), "Dynamic Pricing with Stochastic Reference Price Effect".

Regenerates the paper's four tables and four figures. Then answers what it leaves open: loss
aversion, gain seeking, price bounds, periodic review and costly stock, with each solver's error and
run time.
"""

import itertools
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import parser, print_table, save

import jaxprice as jp

# The paper's percentages, by discount rate. Rows are slopes. Columns are reference effects and,
# within each, adaptations.
RATES, SLOPES, EFFECTS, ADAPTATIONS = (0.01, 0.05), (2, 5, 8), (2, 5, 8), (0.1, 0.3, 0.5)
PUBLISHED = np.array(
    [
        [15, 5, 3, 63, 24, 15, 125, 48, 29],
        [7, 3, 2, 36, 14, 8, 79, 29, 18],
        [5, 2, 1, 26, 10, 6, 58, 22, 13],
        [8, 4, 3, 35, 19, 13, 67, 37, 25],
        [4, 2, 1, 21, 11, 7, 45, 24, 16],
        [3, 1, 1, 15, 8, 5, 34, 18, 12],
        [6, 2, 1, 27, 10, 6, 55, 20, 12],
        [3, 1, 1, 16, 6, 3, 35, 12, 7],
        [2, 1, 0, 12, 4, 2, 26, 9, 5],
        [4, 2, 1, 16, 8, 5, 30, 15, 10],
        [2, 1, 1, 12, 5, 3, 23, 10, 7],
        [2, 1, 0, 10, 4, 2, 20, 8, 5],
    ]
).reshape(4, 3, 9)
VARIANCE = 0.2

# Gain, loss and price bounds.
VARIANTS = {
    "symmetric": (4.0, 4.0, (0.0, np.inf)),
    "loss averse": (2.0, 6.0, (0.0, np.inf)),
    "gain seeking": (6.0, 2.0, (0.0, np.inf)),
    "price in [0.62, 0.70]": (4.0, 4.0, (0.62, 0.70)),
}


def market(rate=0.01, slope=8.0, effect=5.0, adaptation=0.5, variance=VARIANCE):
    demand = jp.LinearDemand(10.0, slope, effect)
    return jp.ReferencePriceMarket(demand, adaptation, variance**0.5, rate)


def variant(name, volatility=0.2):
    gain, loss, bounds = VARIANTS[name]
    demand = jp.LinearDemand(10.0, 8.0, jp.GainLoss(gain, loss))
    return jp.ReferencePriceMarket(demand, 0.5, volatility, 0.05, 0.1, bounds)


@jax.jit
@jax.vmap
def effects_of_noise(cell):
    """The long-run price with and without noise, and the value of information at r = 1."""
    noisy, still = market(*cell), market(*cell, variance=0.0)
    means = [jp.steady_state(one).mean for one in (noisy, still)]
    return *means, jp.value_of_information(noisy, 1.0)


def tables():
    """The four tables, in per cent."""
    cells = np.array(list(itertools.product(RATES, SLOPES, EFFECTS, ADAPTATIONS)))
    noisy, still, information = map(np.asarray, effects_of_noise(cells))
    return 100 * np.stack([(noisy / still - 1) / VARIANCE, information]).reshape(4, 3, 9)


def print_tables():
    ours = tables()
    titles = itertools.product(["Relative price change", "Relative value change"], RATES)
    header = ["slope", *(f"η {e}, α {a}" for e, a in itertools.product(EFFECTS, ADAPTATIONS))]
    for number, (title, rate) in enumerate(titles):
        print(f"Table {number + 1}. {title}, %, at discount rate {rate}: ours (the paper's)")
        cells = np.vectorize("{:.1f} ({})".format)(ours[number], PUBLISHED[number])
        print_table(header, np.column_stack([SLOPES, cells]))
    print(f"{np.sum(ours.round() == PUBLISHED)} of {PUBLISHED.size} cells match.\n")


def paper_figures(output):
    figure, (paths, laws, means, values) = plt.subplots(1, 4, figsize=(19, 4))
    times = np.linspace(0, 20, 401)
    for colour, price in enumerate((0.92, 0.29)):
        held = jax.tree_util.Partial(_held, price)
        options = {"paths": 1, "key": jax.random.key(colour), "save_at": times}
        run = jp.simulate(market(variance=0.04), held, 0.605, 20.0, 0.05, **options)
        paths.plot(times, run.states[0], f"C{colour}", lw=0.8, label=f"price {price}")
        paths.plot(times, price + (0.605 - price) * np.exp(-0.5 * times), f"C{colour}--")
    paths.set(title="1. A path and its mean", xlabel="time", ylabel="reference price")

    states = np.linspace(0.01, 2, 300)
    for adaptation in (0.3, 0.5, 1.0, 2.0):
        law = jp.steady_state(market(adaptation=adaptation))
        laws.plot(states, law.pdf(states), label=f"adaptation {adaptation}")
    laws.set(title="2. The steady state", xlabel="reference price", ylabel="density")

    speeds = np.linspace(0.1, 1, 18)
    cells = np.array(list(itertools.product([0.01], [8], EFFECTS, speeds)))
    noisy, still, _ = np.reshape(effects_of_noise(cells), (3, len(EFFECTS), -1))
    for colour, effect in enumerate(EFFECTS):
        means.plot(speeds, noisy[colour], f"C{colour}", label=f"reference effect {effect}")
        means.plot(speeds, still[colour], f"C{colour}--")
    means.set(title="3. Long-run price (dashed: no noise)", xlabel="adaptation", ylabel="price")

    for label, variance in (("feedback", VARIANCE), ("open loop", 0.0)):
        values.plot(states, jp.solve(market(variance=variance)).value(states), label=label)
    values.set(title="4. The worth of watching", xlabel="reference price", ylabel="value")
    for axes in figure.axes:
        axes.legend(frameon=False)
    save(figure, output, "chen_hu_zhang_figures")


def _held(price, state):
    return price + 0 * state


def open_questions(output):
    figure, (policies, laws) = plt.subplots(1, 2, figsize=(11, 4))
    states, rows = np.linspace(0.2, 1.2, 500), []
    for name in VARIANTS:
        solution, calm = jp.solve(variant(name)), variant(name, volatility=0.0)
        law = jp.steady_state(variant(name), solution)
        rest = jp.steady_state(calm, jp.solve(calm), throw=False)
        policies.plot(states, solution.policy(states), label=name)
        laws.plot(states, law.pdf(states))
        moments = (solution.value(0.65), law.price, law.price_variance**0.5)
        band = " to ".join(dict.fromkeys(f"{end:.3f}" for end in rest.band))
        rows.append([name, *(f"{x:.3f}" for x in (*moments, law.variance**0.5)), band])
    header = ["Market", "Value at 0.65", "Mean price", "Its s.d.", "S.d. of r", "r with no noise"]
    print_table(header, rows)
    policies.plot([0.5, 0.85], [0.5, 0.85], "k:", lw=0.8, label="price = reference price")
    policies.set(title="The best price", xlabel="reference price", ylabel="price")
    policies.legend(frameon=False)
    laws.set(title="The steady state", xlabel="reference price", ylabel="density")
    save(figure, output, "chen_hu_zhang_asymmetry")


def periodic_review():
    continuous, rows = jp.solve(market()).value(1.0), []
    for interval in (0.01, 0.25, 1.0, 4.0, 12.0):
        reviewed = market().reviewed_every(interval)
        solution = jp.solve(reviewed)
        cells = (
            100 * (1 - solution.value(1.0) / continuous),
            solution.policy(2.0) - solution.policy(1.0),
            jp.steady_state(reviewed).price,
        )
        rows.append([interval, *(f"{cell:.3f}" for cell in cells)])
    print_table(["Review interval", "Value lost, %", "Pass-through", "Mean price"], rows)


def costly_stock():
    """Does noise in the reference price still raise the price, once stock must be held?"""
    demand, start, rows = jp.LinearDemand(10.0, 8.0, 5.0), np.array([0.0, 0.7]), []
    paths, periods = 200, 100
    solver = jp.DynamicProgramming(nodes=(20, 16), candidates=12, quadrature=4, tolerance=0.05)
    review = lambda variance: jp.PeriodicMarket(demand, 0.5, variance**0.5, 0.05, 0.1)
    free = [float(jp.steady_state(review(variance)).price) for variance in (0.0, VARIANCE)]
    rows.append(
        ["no stock", *(f"{price:.4f}" for price in free), f"{100 * (free[1] / free[0] - 1):.1f}"]
    )
    for holding, noise in [(0.05, 1.0), (0.05, 4.0), (0.3, 1.0)]:
        prices = []
        for variance in (0.0, VARIANCE):
            shop = jp.InventoryMarket(review(variance), holding, 4 * holding, noise)
            options = {"paths": paths, "key": jax.random.key(0), "save_at": np.arange(15, periods)}
            run = jp.simulate(shop, jp.solve(shop, solver).policy, start, periods, **options)
            prices.append(np.asarray(run.controls[..., 1]).mean(1))
        rise = 100 * (prices[1] - prices[0]) / prices[0].mean()
        figures = (
            *(f"{price.mean():.4f}" for price in prices),
            f"{rise.mean():.1f} ± {rise.std() / paths**0.5:.1f}",
        )
        rows.append([f"holding cost {holding}, demand noise {noise:g}", *figures])
    print_table(["Stock", "Mean price, no noise in r", "With noise", "Rise, %"], rows)


def error_against_time(output):
    states, names = np.array([0.5, 0.65, 1.0]), list(VARIANTS)[1:]
    truth = [jp.solve(variant(name), jp.Collocation()).value(states) for name in names]
    loose = {"tolerance": 1.0}
    ladders = {
        "FiniteDifference": [jp.FiniteDifference(nodes=n, **loose) for n in (128, 1024, 8192)],
        "Penalty": [jp.Penalty(nodes=1024, penalty=rho, **loose) for rho in (1e3, 1e5, 1e8)],
        "Collocation": [jp.Collocation(degree=d, pieces=8, **loose) for d in (5, 8, 14)],
    }
    figure, axes = plt.subplots(figsize=(5.5, 4))
    rows = []
    for kind, ladder in ladders.items():
        points = []
        for solver in ladder:
            values = [jp.solve(variant(name), solver).value(states) for name in names]
            start = time.perf_counter()
            jax.block_until_ready([jp.solve(variant(name), solver) for name in names * 3])
            milliseconds = 1e3 * (time.perf_counter() - start) / (3 * len(names))
            points.append((milliseconds, np.abs(np.divide(values, truth) - 1).max()))
            size = {name: getattr(solver, name, None) for name in ("nodes", "penalty", "degree")}
            label = ", ".join(f"{name} {x:g}" for name, x in size.items() if x is not None)
            rows.append([kind, label, f"{points[-1][1]:.0e}", f"{milliseconds:.1f}"])
        axes.loglog(*zip(*points, strict=True), "o-", label=kind)
    print_table(["Solver", "Size", "Worst error in value", "Milliseconds"], rows)
    axes.set(xlabel="milliseconds for one call of solve", ylabel="worst relative error in value")
    axes.legend(frameon=False)
    save(figure, output, "chen_hu_zhang_solvers")


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print_tables()
    paper_figures(options.output)
    open_questions(options.output)
    periodic_review()
    if not options.quick:
        costly_stock()
        error_against_time(options.output)
