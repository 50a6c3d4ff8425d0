"""Simulation where people use it, each case beside a plain `lax.scan` of Euler steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from _harness import main, seconds, speedup
from _simulation_baselines import plain_scan, rates, require_agreement, scanned
from _simulation_workload import PATHS, STEPS, sizes, workload

import jaxprice as jp


def one_market(paths, steps, **options):
    market, solution, numbers = workload()
    ours = lambda: jp.simulate(market, solution.policy, **sizes(paths, steps), **options).reward
    return ours, plain_scan(numbers, paths, steps)


def product_line(size, paths, steps):
    """Copies of the market that are substitutes, under a policy in which all states count."""
    market, _, w = workload()
    cross = (1 - np.eye(size, dtype=np.float32)) / size
    line, gain = jp.ProductLine([market] * size, cross), w.pass_through * np.eye(size) + cross / 10
    gain = jnp.asarray(gain)
    policy = lambda state: w.base_price + gain @ state

    def line_rates(w, state):
        seen = jnp.maximum(state, 0)
        price = w.base_price + seen @ gain.T
        units = (
            w.intercept - w.slope * price - w.reference_effect * (price - seen) + price @ cross.T
        )
        profit = jnp.sum((price - w.cost) * units, -1)
        return w.adaptation * (price - seen), w.volatility * jnp.sqrt(seen), profit

    ours = lambda: jp.simulate(line, policy, **sizes(paths, steps), scheme=jp.Euler()).reward
    return ours, scanned(line_rates, w, (paths, size), steps)


def network_policy(paths, steps):
    market, _, numbers = workload()
    network = eqx.nn.MLP(
        "scalar", "scalar", 32, 2, jnp.tanh, jax.nn.softplus, key=jax.random.key(1)
    )
    ours = lambda: jp.simulate(market, network, **sizes(paths, steps), scheme=jp.Euler()).reward
    network_rates = lambda w, state: rates(w, state, jax.vmap(network))
    return ours, scanned(network_rates, numbers, (paths,), steps)


def row(name, case, bias=0.0):
    ours, theirs = case
    require_agreement(name, ours(), theirs(), bias)
    times = seconds(ours, 3, warm_up=False), seconds(theirs, 2, warm_up=False)
    return speedup(f"{name}, against a plain scan", *times, 2)


def run(options):
    paths, steps = (1024, 10) if options.quick else (PATHS, STEPS)
    with jax.enable_x64(True):
        yield row("Float64", one_market(paths, steps, scheme=jp.Euler()))
    yield row("2 states", product_line(2, paths, steps // 5))
    yield row("50 states", product_line(50, paths // 16, steps // 5))
    yield row("A network policy", network_policy(paths // 2, steps // 5))
    # The plain scan has Euler's bias, and the default scheme does not.
    yield row("The default scheme", one_market(paths, steps), bias=0.01)


if __name__ == "__main__":
    main(run, __doc__)
