"""The simulation workload as users of other tools would write it.

Each function returns a call that gives every path's profit, or `None` if its tool is missing.
"""

import ctypes
import importlib.util
import platform
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def require_agreement(name, ours, theirs, bias=0.0):
    """A baseline must simulate the same thing: its profits have the same mean and spread."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    error = ours.std() * (1 / ours.size + 1 / theirs.size) ** 0.5
    means, spreads = ours.mean() - theirs.mean(), ours.std() - theirs.std()
    if max(abs(means) - 5 * error, abs(spreads) - 10 * error) > bias * abs(ours.mean()):
        raise SystemExit(f"{name} disagrees: mean profit {theirs.mean()} against {ours.mean()}.")


def rates(w, state, policy=None):
    """The drift, the diffusion and the profit per unit of time, with full truncation."""
    seen = jnp.maximum(state, 0)
    price = jnp.maximum(policy(seen) if policy else w.base_price + w.pass_through * seen, 0)
    units = w.intercept - w.slope * price - w.reference_effect * (price - seen)
    return w.adaptation * (price - seen), w.volatility * jnp.sqrt(seen), (price - w.cost) * units


def plain_scan(numbers, paths, steps):
    return scanned(rates, numbers, (paths,), steps)


def scanned(rates, numbers, shape, steps):
    @jax.jit
    def profits(w, key):
        def step(carry, inputs):
            (state, profit), (key, time) = carry, inputs
            drift, diffusion, rate = rates(w, state)
            shock = jnp.sqrt(w.dt) * jax.random.normal(key, shape)
            profit += jnp.exp(-w.discount_rate * time) * w.dt * rate
            return (state + drift * w.dt + diffusion * shock, profit), None

        inputs = jax.random.split(key, steps), jnp.arange(steps) * w.dt
        return jax.lax.scan(step, (jnp.full(shape, w.start), jnp.zeros(shape[0])), inputs)[0][1]

    return lambda: profits(numbers, jax.random.key(0))


def vmapped_diffrax(numbers, paths, steps):
    import diffrax

    def profit(w, key):
        def drift(time, y, _):
            change, _, rate = rates(w, y[0])
            return change, jnp.exp(-w.discount_rate * time) * rate

        # The profit has no noise of its own. A pair of scalars is faster than a vector of two.
        shapes = jax.ShapeDtypeStruct((), jnp.float32), jax.ShapeDtypeStruct((0,), jnp.float32)
        diffusion = lambda time, y, _: (rates(w, y[0])[1], jnp.zeros(0))
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(shapes, key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1, "throw": False}
        span = (0.0, steps * w.dt, w.dt)
        solution = diffrax.diffeqsolve(terms, diffrax.Euler(), *span, (w.start, 0.0), **options)
        return solution.ys[1][0]

    profits = jax.jit(jax.vmap(profit, in_axes=(None, 0)))
    keys = jax.random.split(jax.random.key(0), paths)
    return lambda: profits(numbers, keys)


def numba_loop(numbers, paths, steps):
    if importlib.util.find_spec("numba") is None:
        return None
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def profits(w, paths, steps):
        result, zero = np.empty(paths, np.float32), np.float32(0)
        decay, shake = np.exp(-w.discount_rate * w.dt), w.volatility * np.sqrt(w.dt)
        for path in numba.prange(paths):
            state, profit, weight = w.start, zero, w.dt
            for _ in range(steps):
                seen = max(state, zero)
                price = max(w.base_price + w.pass_through * seen, zero)
                units = w.intercept - w.slope * price - w.reference_effect * (price - seen)
                profit += weight * (price - w.cost) * units
                shock = shake * np.sqrt(seen) * np.float32(np.random.standard_normal())
                state += w.adaptation * w.dt * (price - seen) + shock
                weight *= decay
            result[path] = profit
        return result

    single = type(numbers)(*np.float32(numbers))
    return lambda: profits(single, paths, steps)


def vectorised_c(numbers, paths, steps):
    source = Path(__file__).with_name("simulation_baseline.c")
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        compiled, linked = Path(folder, "baseline.o"), Path(folder, "baseline.so")
        try:
            subprocess.run(["cc", *flags, "-c", source, "-o", compiled], check=True)
            # Linked apart from -ffast-math, which would change the rounding mode of all Python.
            subprocess.run(["cc", "-shared", "-fopenmp", compiled, "-lm", "-o", linked], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        library = ctypes.CDLL(str(linked))

    def profits():
        given, result = np.float32(numbers), np.empty(paths, np.float32)
        pointer = lambda array: array.ctypes.data_as(ctypes.c_void_p)
        library.simulate(pointer(given), paths, steps, 1234567, 7654321, pointer(result))
        return result

    return profits
