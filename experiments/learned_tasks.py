"""The learned solvers on problems whose value is far from quadratic, and on games.

Both run at their default settings, told only where the task starts. Each figure is the worst over
the keys.
"""

import time

import jax
import numpy as np
from _common import parser, print_table

import jaxprice as jp
from jaxprice import tasks

jax.config.update("jax_enable_x64", True)

SOLVERS = {"NeuralHJB": jp.NeuralHJB, "PolicyGradient": jp.PolicyGradient}
ROWS = [
    "han-jentzen-e:100",
    "han-jentzen-e-10:100",
    "han-jentzen-e-50:100",
    "loss-averse-line:10",
    "loss-averse-line:50",
    "merton:20",
    "limited-stock:10",
    "oligopoly:3",
    "oligopoly:10",
    "loss-averse-duopoly:2",
]
# It takes as long as all the others together, so it runs only by name, and with one key.
LARGEST = "product-line:1000"
JUDGE = jax.random.key(99)


def loss_averse_duopoly():
    def firm(intercept, adaptation):
        demand = jp.LinearDemand(intercept, 8.0, jp.GainLoss(gain=2.0, loss=6.0))
        return jp.ReferencePriceMarket(demand, adaptation, 0.25, 0.1, price_bounds=(0.0, 2.0))

    return jp.Oligopoly([firm(10.0, 0.5), firm(8.0, 0.7)], [[0, 3.0], [2.0, 0]])


def steady_states(problem, policy, start, paths):
    return jp.simulate(problem, policy, start, 12.0, 0.1, paths=paths, key=JUDGE).final_state


def price_errors(found, best, states):
    """Relative errors: their root mean square, and the 99th percentile."""
    errors = np.abs(np.asarray(found.policy(states) / best.policy(states)) - 1)
    return np.sqrt(np.mean(errors**2)), np.quantile(errors, 0.99)


def measure(name, size):
    """A function that trains, and one that gives the result's errors by name."""
    if name == "loss-averse-duopoly":
        problem, start, horizon = loss_averse_duopoly(), np.ones(2), None
        best = jp.equilibrium(problem)
    else:
        task = tasks.make(name, size=size)
        problem, start, horizon, best = task.problem, task.start, task.horizon, task.solution
    game = isinstance(problem, jp.Oligopoly)
    by_prices = game or name == "product-line"
    states = steady_states(problem, best.policy, start, 4096 // size) if by_prices else None

    def train(solver, key):
        run = jp.equilibrium if game else jp.solve
        return run(problem, solver(key=key, start=start), horizon=horizon, throw=False)

    def errors(found):
        figures = {"value": np.abs(found.value(start) / best.value(start) - 1).max()}
        if by_prices:
            figures["prices"], figures["99% of prices"] = price_errors(found, best, states)
        else:
            figures["lost"] = task.grade(found, key=JUDGE, paths=32).share_lost
        if game:
            figures["lost"] = np.max(found.stats["deviation_gains"] / found.value(start))
        return figures

    return train, errors


def rows(label, solvers, keys):
    name, size = label.split(":")
    train, errors = measure(name, int(size))
    for solver in solvers:
        runs, successes = [], 0
        for seed in range(keys):
            began = time.process_time()
            found = jax.block_until_ready(train(SOLVERS[solver], jax.random.key(seed)))
            runs.append({"seconds": time.process_time() - began} | errors(found))
            successes += bool(found.result == jp.RESULTS.successful)
        worst = {column: np.max([run[column] for run in runs]) for column in runs[0]}
        columns = "value", "lost", "prices", "99% of prices"
        shares = [f"{100 * worst[column]:.2g}%" if column in worst else "" for column in columns]
        yield [
            f"`{name}`, {size}",
            solver,
            *shares,
            f"{successes}/{keys}",
            f"{worst['seconds']:.0f}",
        ]


def main():
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=[*ROWS, LARGEST], default=ROWS)
    options.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = options.parse_args()
    if options.quick:
        jax.config.update("jax_disable_most_optimizations", True)
        options.only, options.solvers = ["oligopoly:2"], ["NeuralHJB"]
    table = []
    for label in options.only:
        for row in rows(label, options.solvers, 1 if options.quick or label == LARGEST else 3):
            print("| " + " | ".join(row) + " |", flush=True)
            table.append(row)
    errors = ["Value error", "Value lost", "Price error", "99% of prices within"]
    print_table(["Task and size", "Solver", *errors, "Successful", "CPU seconds"], table)


if __name__ == "__main__":
    main()
