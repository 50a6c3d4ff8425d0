"""Time to 99.5% of the best value on the loss-averse line of 10 products, against compiled PPO.

Each learner trains from scratch with ever larger budgets, from three keys. Its time is the median
at the first budget whose median run reaches the mark. Grading is never timed.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import _ppo
import jax
import matplotlib.pyplot as plt
import numpy as np
from _harness import Row, main, speedup
from jax.experimental.compilation_cache import compilation_cache

import jaxprice as jp
from jaxprice import tasks

# Importing the harness puts the experiments on the path.
from _common import save  # isort: skip

GOAL = 0.005
# A learner is stopped after the first budget whose runs take this many seconds each.
CAP = 15
STEPS = [16, 32, 64, 96, 128, 192, 256, 384, 544, 800, 1152, 1600, 2304, 3200]
UPDATES = [round(25 * 2 ** (rung / 4)) for rung in range(33)]


class Learner(NamedTuple):
    """`train(budget, key)` gives a policy or a solution."""

    name: str
    train: Callable
    budgets: list[int]
    unit: str


class Point(NamedTuple):
    """The median run at one budget. `lost` has two of its standard errors added."""

    budget: int
    seconds: float
    processor_seconds: float
    lost: float


def learners(task, bounds):
    def ours(name, solver, **options):
        def train(steps, key):
            learner = solver(key=key, steps=steps, max_steps=steps, **options)
            return jp.solve(task.problem, learner, throw=False)

        return Learner(name, train, STEPS, "steps")

    environment = task.environment()
    ppo = lambda updates, key: _ppo.train(environment, bounds, updates, *_ppo.TUNED, key)
    return [
        Learner("PPO", ppo, UPDATES, "updates"),
        ours("NeuralHJB", jp.NeuralHJB),
        ours("PolicyGradient", jp.PolicyGradient),
        ours("NeuralHJB with batch_size=16", jp.NeuralHJB, batch_size=16),
    ]


def timed(learner, budget, seed):
    """The result, and its wall and CPU seconds."""
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(learner.train(budget, jax.random.key(seed)))
    return result, time.perf_counter() - wall, time.process_time() - processor


def share_lost(task, policy):
    try:
        grade = task.grade(policy, key=jax.random.key(100), paths=64)
    except jp.InputError:
        # Training diverged, and left a policy that is not finite.
        return np.inf
    return float(grade.share_lost + 2 * grade.share_standard_error)


def learning_curve(task, learner):
    timed(learner, learner.budgets[0], 0)
    curve = []
    for budget in learner.budgets:
        runs = [timed(learner, budget, seed) for seed in range(3)]
        figures = [(*times, share_lost(task, policy)) for policy, *times in runs]
        curve.append(Point(budget, *np.median(figures, 0)))
        if curve[-1].lost <= GOAL or curve[-1].seconds > CAP:
            break
    return curve


def with_compilation(learner, budget):
    """Wall and CPU seconds with nothing compiled, in memory or on disk."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    jax.clear_caches()
    return timed(learner, budget, 0)[1:]


def draw(curves, folder):
    figure, ax = plt.subplots(figsize=(6.4, 4))
    for name, curve in curves.items():
        ax.loglog([p.seconds for p in curve], [p.lost for p in curve], marker="o", label=name)
    ax.axhline(GOAL, color="0.5", linestyle=":", label="99.5% of the best value")
    ax.set(xlabel="training time, compilation apart (s)", ylabel="share of the best value lost")
    ax.legend(frameon=False)
    save(figure, folder, "learning-curves")


def against_ppo(label, name, seconds, reached, target=None):
    row = speedup(label, seconds[name], seconds["PPO"], target or 1)
    if not reached[name]:
        row = row._replace(measured="it was stopped short of the mark", met=False)
    elif not reached["PPO"]:
        row = row._replace(measured=f"over {row.measured}")
    return row if target else Row(*row[:2])


def run(options):
    if options.quick:
        # At small sizes nearly all the time goes into compiling.
        jax.config.update("jax_disable_most_optimizations", True)
        task = tasks.make("linear-market")
        field = [learners(task, (0.0, 2.0))[0]._replace(budgets=UPDATES[:1])]
    else:
        task = tasks.make("loss-averse-line", size=10)
        field = learners(task, task.problem.control_bounds)
    curves = {learner.name: learning_curve(task, learner) for learner in field}
    draw(curves, options.output)
    ends = {name: curve[-1] for name, curve in curves.items()}
    reached = {name: end.lost <= GOAL for name, end in ends.items()}
    cold = {}
    for learner in field:
        end = ends[learner.name]
        measured = f"{end.seconds:.3g} s ({end.processor_seconds:.3g} CPU s)"
        if not options.quick:
            cold[learner.name], processor = with_compilation(learner, end.budget)
            measured += f"; with compilation {cold[learner.name]:.1f} s ({processor:.1f} CPU s)"
        verb = "reaches" if reached[learner.name] else "is stopped at"
        budget = f"{end.budget:,} {learner.unit}"
        yield Row(f"{learner.name} {verb} {1 - end.lost:.2%} after {budget}", measured)
    warm = {name: end.seconds for name, end in ends.items()}
    for name in list(ends)[1:]:
        yield against_ppo(f"{name} to 99.5%, against PPO", name, warm, reached, 10)
        if cold:
            yield against_ppo("The same, with compilation", name, cold, reached)


if __name__ == "__main__":
    main(run, __doc__)
