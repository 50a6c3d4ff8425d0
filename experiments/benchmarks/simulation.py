"""Simulation against other tools: 131,072 paths of 500 steps in float32.

JAX's default device runs it, so a GPU is used where there is one.
"""

import jax
from _harness import Row, main, seconds, speedup
from _simulation_baselines import (
    numba_loop,
    plain_scan,
    require_agreement,
    vectorised_c,
    vmapped_diffrax,
)
from _simulation_workload import PATHS, STEPS, sizes, workload

import jaxprice as jp


def run(options):
    paths, steps = (4096, 50) if options.quick else (PATHS, STEPS)
    market, solution, numbers = workload()
    shared = {"problem": market, "policy": solution.policy, **sizes(paths, steps)}
    euler = lambda: jp.simulate(**shared, scheme=jp.Euler()).reward
    ours, device = seconds(euler, 10), jax.devices()[0].device_kind
    yield Row(f"`simulate`, Euler, on {device}", f"{paths * steps / ours / 1e6:,.0f}M path-steps/s")

    for name, baseline, repeats, target in [
        ("`lax.scan` with `jax.random.normal`", plain_scan, 3, 6.7),
        ("numba `prange`", numba_loop, 3, 6),
        ("vmapped diffrax, `UnsafeBrownianPath`", vmapped_diffrax, 2, 20),
        ("vectorised C with OpenMP", vectorised_c, 10, 0.35),
    ]:
        profits = baseline(numbers, paths, steps)
        if profits is None:
            yield Row(f"against {name}", "not run: it is not installed")
            continue
        require_agreement(name, euler(), profits())
        theirs = seconds(profits, repeats, warm_up=False)
        if target > 1:
            yield speedup(f"against {name}", ours, theirs, target)
        else:
            share = f"{theirs / ours:.0%} of its speed ({ours:.3g} s against {theirs:.3g} s)"
            yield Row(f"against {name}", share, f"at least {target:.0%}", theirs / ours >= target)

    for scheme in (jp.QuadraticExponential(), jp.ExactTransition())[: 1 if options.quick else 2]:
        fifth = shared | sizes(paths, steps // 5) | {"scheme": scheme}
        taken = 5 * seconds(lambda fifth=fifth: jp.simulate(**fifth).reward, 2)
        yield Row(f"cost of `{type(scheme).__name__}`", f"{taken / ours:.1f}x Euler's")

    yield from variance_reduction("exact", shared, solution.value)
    if options.quick:
        return
    averse = numbers._replace(reference_effect=jp.GainLoss(gain=2.0, loss=6.0)).market()
    grid = jp.solve(averse)
    yield from variance_reduction(
        "numerical", shared | {"problem": averse, "policy": grid.policy}, grid.value
    )


def variance_reduction(kind, shared, value):
    """Give plain Monte Carlo the error that the control variate reaches, and compare the times."""
    shared = shared | {"terminal_value": value}
    plain = lambda: jp.evaluate(**shared, scheme=jp.Euler())
    plain_seconds, plain_error = seconds(plain, 2), float(plain().standard_error)
    few = shared | {"paths": 256, "control_variate": value}
    guided = lambda: jp.evaluate(**few)
    guided_seconds, guided_error = seconds(guided), float(guided().standard_error)
    variance_ratio = plain_error**2 * shared["paths"] / (guided_error**2 * few["paths"])
    yield Row(f"control variate, {kind} value, cut in variance", f"{variance_ratio:,.0f}x")
    # Plain Monte Carlo's error falls as 1 / √time. It would take too long to run in full.
    needed = plain_seconds * (plain_error / guided_error) ** 2
    name = f"against plain Monte Carlo, to a standard error of {guided_error:.1g}"
    yield speedup(name, guided_seconds, needed, 1000)


if __name__ == "__main__":
    main(run, __doc__)
