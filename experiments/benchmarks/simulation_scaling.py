"""How simulation scales: with steps, with paths, and under differentiation. Float32."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from _harness import Row, main, seconds
from _simulation_workload import PATHS, STEPS, Numbers, sizes, workload

import jaxprice as jp


def long_evaluation(paths, steps):
    """Seconds, and the peak memory of the whole process in GB. It runs in a process of its own."""
    market, solution, _ = workload()
    start = time.perf_counter()
    float(jp.evaluate(market, solution.policy, **sizes(paths, steps), scheme=jp.Euler()).estimate)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def gradient_row(name, profit, parameters):
    """Reverse mode against the forward run, both under `jit` as in an optimiser's loop."""
    forward, gradient = eqx.filter_jit(profit), eqx.filter_jit(eqx.filter_value_and_grad(profit))
    ratio = seconds(lambda: gradient(parameters), 3) / seconds(lambda: forward(parameters), 5)
    return Row(f"gradient in {name}", f"{ratio:.1f}x the forward run", "at most 5x", ratio <= 5)


def gradients(paths, steps, quick):
    numbers = Numbers(*jnp.array(workload()[2]))
    options = {"scheme": jp.Euler(), "throw": False}

    def profit(changes):
        w = numbers._replace(**changes)
        policy = lambda state: w.base_price + w.pass_through * state
        return jp.evaluate(w.market(), policy, **sizes(paths, steps), **options).estimate

    def network_profit(network):
        return jp.evaluate(
            numbers.market(), network, **sizes(paths // 32, steps), **options
        ).estimate

    chosen = lambda names: {name: getattr(numbers, name) for name in names}
    yield gradient_row("the policy's 2 coefficients", profit, chosen(Numbers._fields[7:9]))
    if quick:
        return
    yield gradient_row("all 9 numbers of market and policy", profit, chosen(Numbers._fields[:9]))
    layers = {"activation": jnp.tanh, "final_activation": jax.nn.softplus}
    network = eqx.nn.MLP("scalar", "scalar", 32, 2, **layers, key=jax.random.key(1))
    yield gradient_row("a network's 1,153 weights", network_profit, network)


def run(options):
    paths, steps = (4096, 50) if options.quick else (PATHS, STEPS)
    long_paths = 10**5 if options.quick else 10**10 // STEPS
    # First, because on Linux a child's peak memory starts from its parent's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        taken, peak = pool.submit(long_evaluation, long_paths, steps).result()
    name = f"`evaluate`, {long_paths * steps:.0e} path-steps"
    yield Row(name, f"{peak:.2f} GB, {taken:.1f} s", "under 1 GB", peak < 1)

    market, solution, _ = workload()
    costs = {}
    for count in (25, 250) if options.quick else (250, 2500, 25_000):
        shared = {"problem": market, "policy": solution.policy, **sizes(paths, count)}
        profits = lambda shared=shared: jp.simulate(**shared, scheme=jp.Euler()).reward
        taken = seconds(profits, max(1, min(10, 10_000 // count)))
        costs[count] = taken / paths / count * 1e9
    measured = ", ".join(f"{cost:.2f} ns at {count:,}" for count, cost in costs.items())
    flat = max(costs.values()) / min(costs.values()) < 1.25
    yield Row("cost of a path-step, by steps", measured, "flat, within 25%", flat)

    yield from gradients(paths, steps, options.quick)

    start = time.perf_counter()
    try:
        jp.simulate(market, solution.policy, **sizes(10**9, STEPS), save_at=np.linspace(0, 10, 501))
    except jp.InputError:
        taken = time.perf_counter() - start
        yield Row("refusing 6,000 GB of saved paths", f"{taken * 1e3:.0f} ms", "at once", taken < 1)


if __name__ == "__main__":
    main(run, __doc__)
