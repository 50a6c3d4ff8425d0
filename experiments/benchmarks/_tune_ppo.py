"""Tune the benchmark's PPO, on another draw of the task and with other keys than it is timed on.

For each of several sizes, a random search in rounds finds the rates that lose least in a fixed
CPU time. Each round draws around the best so far. The finalists then get half the time, which is
about what reaching the mark takes.
"""

import time

import jax
import numpy as np
from _ppo import Rates, Sizes, train

from jaxprice import tasks

ROUNDS, TRIALS = 3, 5
SIZES = [
    Sizes(64, 16, 2, 4, (32,)),
    Sizes(64, 16, 4, 4, (64, 64)),
    Sizes(128, 16, 1, 4, (64,)),
    Sizes(128, 16, 4, 4, (32,)),
    Sizes(32, 16, 2, 2, (16,)),
]
FINALISTS = [
    Sizes(128, 16, 1, 4, (64,)),
    Sizes(128, 16, 2, 8, (32,)),
    Sizes(128, 16, 1, 8, (32,)),
    Sizes(256, 16, 2, 8, (32,)),
]


def near(rates, reach, random):
    """Rates within a random factor of these. The two discounts move by their distance from 1."""
    rate, gamma, gae_lambda, clip, spread = np.exp(reach * random.normal(size=5)).tolist()
    return Rates(
        rates.learning_rate * rate,
        max(1 - (1 - rates.gamma) * gamma, 0.0),
        max(1 - (1 - rates.gae_lambda) * gae_lambda, 0.0),
        rates.clip * clip,
        rates.spread * spread,
    )


def tune(task, sizes, best, seconds, random):
    """The best rates found, their loss on fresh keys, and the updates that fit in the time."""
    environment, bounds = task.environment(), task.problem.control_bounds
    key = lambda: jax.random.key(random.integers(1000, 2**31))
    fit = lambda updates, rates: train(environment, bounds, updates, sizes, rates, key())
    jax.block_until_ready(fit(1, best))
    start = time.process_time()
    jax.block_until_ready(fit(50, best))
    updates = round(50 * seconds / (time.process_time() - start))
    lost = lambda rates: float(task.grade(fit(updates, rates), key=key(), paths=16).share_lost)
    for reach in np.geomspace(0.7, 0.3, ROUNDS):
        best = min([best, *(near(best, reach, random) for _ in range(TRIALS))], key=lost)
    return best, np.median([lost(best) for _ in range(3)]), updates


def search(task, candidates, rates, seconds, random):
    """The best rates of all the sizes. Each size starts from the rates of the one before."""
    found = []
    for sizes in candidates:
        rates, lost, updates = tune(task, sizes, rates, seconds, random)
        print(f"{lost:.3%} lost after {updates} updates: {sizes}, {rates}", flush=True)
        found.append((lost, rates))
    return min(found)[1]


if __name__ == "__main__":
    task, random = tasks.make("loss-averse-line", size=10, seed=1), np.random.default_rng(0)
    best = search(task, SIZES, Rates(2e-3, 0.98, 0.5, 0.2, 0.1), 2.0, random)
    search(task, FINALISTS, best, 1.0, random)
