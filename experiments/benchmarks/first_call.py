"""How long a new process with no cache takes to its first answer, imports and compiling included.

The yardstick is a new process that takes the gradient of a small adaptive diffrax solve under
`jit`. It runs before and after the others, and its mean time is used.
"""

import os
import resource
import subprocess
import sys
import time

from _harness import Row, main

PRELUDE = 'import jax\njax.config.update("jax_enable_x64", True)\n'
YARDSTICK = """
import diffrax

def end(rate):
    term = diffrax.ODETerm(lambda time, state, rate: -rate * state)
    steps = diffrax.PIDController(rtol=1e-6, atol=1e-6)
    span = term, diffrax.Tsit5(), 0.0, 1.0, 0.1, jax.numpy.ones(2), rate
    return diffrax.diffeqsolve(*span, stepsize_controller=steps).ys.sum()

float(jax.jit(jax.grad(end))(1.0))
"""
MARKETS = """
import jaxprice as jp

parameters = jp.LinearDemand(10.0, 8.0, jp.GainLoss(2.0, 6.0)), 0.5, 0.2, 0.05, 0.1
market, periodic = jp.ReferencePriceMarket(*parameters), jp.PeriodicMarket(*parameters)
symmetric = jp.ReferencePriceMarket(jp.LinearDemand(10.0, 8.0, 5.0), *parameters[1:])
"""
CALLS = {
    "solve by finite differences": ("jp.solve(market)", 1.5),
    "solve by collocation": ("jp.solve(market, jp.Collocation())", 1.5),
    "solve with a horizon": ("jp.solve(market, horizon=5.0)", 1.5),
    "periodic solve": ("jp.solve(periodic)", 1.5),
    "`sensitivities`": ("jp.sensitivities(market)", 2.5),
    "`PolicyGradient`": ("jp.solve(market, jp.PolicyGradient(key=jax.random.key(0)))", 3),
}
QUICK_CALLS = {"exact solve": ("jp.solve(symmetric)", 1.5)}


def process_seconds(program):
    """The wall time and the processor time of a new process."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))
    }
    used = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    start, before = time.perf_counter(), used()
    subprocess.run([sys.executable, "-c", PRELUDE + program], env=environment, check=True)
    return time.perf_counter() - start, used() - before


def run(options):
    calls = QUICK_CALLS if options.quick else CALLS
    yardsticks = [process_seconds(YARDSTICK)]
    times = [
        process_seconds(f"{MARKETS}jax.block_until_ready({call})") for call, _ in calls.values()
    ]
    yardsticks += [] if options.quick else [process_seconds(YARDSTICK)]
    unit, processor_unit = (sum(kind) / len(kind) for kind in zip(*yardsticks, strict=True))
    for (name, (_, target)), (wall, processor) in zip(calls.items(), times, strict=True):
        measured = f"{wall / unit:.1f}x ({wall:.1f} s against {unit:.1f} s)"
        measured += f"; {processor / processor_unit:.1f}x in CPU time"
        yield Row(f"First {name}", measured, f"at most {target:g}x", wall <= target * unit)


if __name__ == "__main__":
    main(run, __doc__)
