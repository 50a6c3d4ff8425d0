"""How near learned policies come to exact answers, beside the myopic and open-loop policies.

Every solver runs at its default settings. Each figure is the worst over the keys.
"""

import dataclasses
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from _common import parser, print_table

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

# The most that each may be: value error, policy error, share of the best value lost.
TARGETS = {
    "linear": {"NeuralHJB": (1e-4, 1e-4, None), "PolicyGradient": (None, 1e-2, 1e-4)},
    "loss-averse": {"NeuralHJB": (1e-3, 1e-2, None), "PolicyGradient": (None, None, 1e-3)},
    "10": {"NeuralHJB": (None, 1e-3, None), "PolicyGradient": (None, None, 1e-3)},
    "50": {"NeuralHJB": (None, 1e-3, None), "PolicyGradient": (None, None, 1e-3)},
    "200": {"NeuralHJB": (None, 5e-3, None), "PolicyGradient": (None, None, 5e-3)},
}


def market(effect, calm=False):
    volatility = 0.0 if calm else 0.2**0.5
    return jp.ReferencePriceMarket(jp.LinearDemand(10, 8, effect), 0.5, volatility, 0.01)


def product_line(size, calm=False):
    """Unlike products. Each has three close substitutes, and is a weak one for all the rest."""
    random = np.random.default_rng(size)
    between = lambda low, high: random.uniform(low, high, size)
    demand = jp.LinearDemand(between(8, 12), between(6, 10), between(2, 6))
    volatility = between(0.2, 0.45) * (not calm)
    products = jp.ReferencePriceMarket(
        demand, between(0.3, 0.7), volatility, np.full(size, 0.05), between(0, 0.2)
    )
    cross = random.uniform(0, 2 / size, (size, size))
    for row in range(size):
        cross[row, random.choice(size, 3, replace=False)] += random.uniform(0.3, 0.9, 3)
    np.fill_diagonal(cross, 0)
    return jp.ProductLine(products, cross)


def build(name, calm=False):
    if name.isdigit():
        return product_line(int(name), calm)
    return market(5.0 if name == "linear" else jp.GainLoss(gain=2, loss=6), calm)


def myopic(problem):
    """The best policy of a firm so impatient that only the present counts."""
    single = isinstance(problem, jp.ReferencePriceMarket)
    rate = lambda problem: (problem if single else problem.stacked).discount_rate
    return jp.solve(eqx.tree_at(rate, problem, replace_fn=lambda rate: 0 * rate + 1e5)).policy


class Schedule(eqx.Module):
    prices: jax.Array
    dt: float

    def __call__(self, state, time):
        return self.prices[jnp.minimum(time / self.dt, len(self.prices) - 1).astype(int)]


def open_loop(name, start, dt=0.1, length=40.0):
    """The prices that would be best with no noise, charged whatever the reference price does."""
    calm = build(name, calm=True)
    times, key = np.arange(0, length, dt), jax.random.key(0)
    run = jp.simulate(
        calm, jp.solve(calm).policy, start, length, dt, paths=1, key=key, save_at=times
    )
    return jp.TimeDependent(Schedule(run.controls[0], dt))


@dataclasses.dataclass
class Judge:
    problem: jp.AbstractControlProblem

    def __post_init__(self):
        self.best, self.single = jp.solve(self.problem), self.problem.state_shape == ()
        if self.single:
            steady = jp.steady_state(self.problem)
            self.central = np.linspace(*steady.quantile(np.array([0.01, 0.99])), 500)

    def errors(self, policy, value=None):
        """Value error, policy error, share of the value lost, and that share's standard error."""
        paths = 128 if self.single else max(8, 320 // self.problem.state_shape[0])
        grade = jp.grade(self.problem, policy, best=self.best, key=jax.random.key(99), paths=paths)
        self.mean_state = np.mean(grade.states, 0)
        states = self.central if self.single else grade.states
        gap = lambda own, best: np.asarray(own) / np.asarray(best(states)) - 1
        size = lambda gaps: np.abs(gaps).max() if self.single else np.sqrt(np.mean(gaps**2))
        prices = policy(states, 1e9) if isinstance(policy, jp.TimeDependent) else policy(states)
        return (
            np.nan if value is None else size(gap(value(states), self.best.value)),
            size(gap(prices, self.best.policy)),
            float(grade.share_lost),
            float(grade.share_standard_error),
        )


def row(name, method, runs, seconds=None):
    runs = np.array(runs)
    worst, (lost, error) = runs.max(0), runs[runs[:, 2].argmax(), 2:]
    target = TARGETS[name].get(method)
    pairs = zip(worst, target or (), strict=False)
    met = target and all(limit is None or figure <= limit for figure, limit in pairs)
    return [
        f"{name} products" if name.isdigit() else name,
        method,
        "" if np.isnan(worst[0]) else f"{worst[0]:.1e}",
        f"{worst[1]:.1e}",
        f"{lost:.1e} ± {error:.0e}",
        {True: "yes", False: "no", None: ""}[met],
        "" if seconds is None else "{:.1f} ({:.1f})".format(*seconds[0]),
        "{:.1f} ({:.1f})".format(*np.median(seconds[1:], 0)) if seconds and seconds[1:] else "",
    ]


def rows(name, keys, solvers, baselines):
    judge = Judge(build(name))
    for solver in solvers:
        runs, seconds = [], []
        for seed in range(1 if name == "200" else keys):
            wall, processor = time.perf_counter(), time.process_time()
            solution = jp.solve(judge.problem, solver(key=jax.random.key(seed)))
            seconds.append((time.perf_counter() - wall, time.process_time() - processor))
            runs.append(judge.errors(solution.policy, solution.value))
        yield row(name, solver.__name__, runs, seconds)
    if baselines:
        yield row(name, "myopic", [judge.errors(myopic(judge.problem))])
        yield row(name, "open loop", [judge.errors(open_loop(name, judge.mean_state))])


def main():
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    options.add_argument("--keys", type=int, default=5, help="keys for each solver; 200 gets one")
    options = options.parse_args()
    solvers = [jp.NeuralHJB, jp.PolicyGradient]
    if options.quick:
        options.problems, options.keys, solvers = ["linear"], 1, solvers[:1]
    table = []
    for name in options.problems:
        for line in rows(name, options.keys, solvers, baselines=True):
            print(*line, sep="  ", flush=True)
            table.append(line)
    header = ["Problem", "Method", "Value error", "Policy error", "Share of value lost", "Met"]
    print_table([*header, "First run, s (CPU s)", "Later runs, s (CPU s)"], table)


if __name__ == "__main__":
    main()
