"""Runs the library's main jobs on a device and on the CPU, and compares answers and times."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp

from ._errors import InputError

# Quick jobs are repeated for about this many seconds, and their best time counts.
_TIMING_SECONDS = 0.5


class Job(NamedTuple):
    """`prepare()` gives the call to time, which returns one array."""

    name: str
    description: str
    prepare: Callable[[], Callable[[], Any]]
    float64: bool
    tolerance: float


class Timing(NamedTuple):
    """The first call compiles, and the best of the later ones does not."""

    first_seconds: float
    seconds: float


class Finding(NamedTuple):
    """`difference` is the largest between the answers, as a share of the CPU's largest entry."""

    job: Job
    difference: float | None = None
    device: Timing | None = None
    cpu: Timing | None = None
    error: str | None = None

    @property
    def agrees(self) -> bool:
        return self.difference is not None and self.difference <= self.job.tolerance


def _market(effect: Any = 5.0, kind: Any = None, cost: Any = 0.0) -> Any:
    kind = kind or jp.ReferencePriceMarket
    return kind(jp.LinearDemand(10.0, 8.0, effect), 0.5, 0.2**0.5, 0.01, cost)


def _affine(state: Any) -> Any:
    return 0.4 + 0.3 * state


def _paths() -> Callable[[], Any]:
    options = {"paths": 2**17, "key": jax.random.key(0), "scheme": jp.Euler()}
    market = _market()
    # Rounding grows along the few paths that touch 0, so paths are compared in groups.
    run = lambda: jp.simulate(market, _affine, 1.0, 10.0, 0.02, **options)
    return lambda: run().reward.reshape(8, -1).mean(1)


def _periods() -> Callable[[], Any]:
    market, key = _market(kind=jp.PeriodicMarket), jax.random.key(0)
    return lambda: jp.simulate(market, _affine, 1.0, 52, paths=2**15, key=key).reward


def _products() -> Callable[[], Any]:
    task = jp.tasks.make("product-line", size=50)
    # A float32 solver's own rounding would hide that of the products which this job is about.
    with jax.enable_x64(True):
        solution = jp.tasks.make("product-line", size=50).solution
    single = lambda leaf: np.float32(leaf) if eqx.is_inexact_array(leaf) else leaf
    policy = jax.tree.map(single, solution.policy)
    options = {"paths": 2**12, "key": jax.random.key(0), "scheme": jp.Euler()}
    # In profit the rounding of single prices would average out.
    run = lambda: jp.simulate(task.problem, policy, task.start, 1.0, 0.02, save_at=1.0, **options)
    return lambda: run().controls


def _gradient() -> Callable[[], Any]:
    network = eqx.nn.MLP(
        "scalar", "scalar", 32, 2, jnp.tanh, jax.nn.softplus, key=jax.random.key(1)
    )
    options = {"paths": 2**12, "key": jax.random.key(0), "scheme": jp.Euler(), "throw": False}
    profit = lambda network: jp.evaluate(_market(), network, 1.0, 1.0, 0.01, **options).estimate
    gradient = eqx.filter_jit(eqx.filter_grad(profit))
    return lambda: gradient(network).layers[1].weight


def _markets() -> Callable[[], Any]:
    averse = lambda cost: _market(jp.GainLoss(2.0, 6.0), cost=cost)
    value = lambda cost: jp.solve(averse(cost), jp.FiniteDifference(), throw=False).value(1.0)
    values, costs = jax.jit(jax.vmap(value)), jnp.linspace(0, 0.2, 256)
    return lambda: values(costs)


def _repricing() -> Callable[[], Any]:
    demand = jp.repricing.LogitDemand([-3.89, -0.56, -0.01, 0.07, -0.02])
    game = jp.repricing.Duopoly(np.arange(1, 2001) / 20, demand, cost=3)
    rival = jp.repricing.undercut(game)
    return lambda: jp.repricing.best_response(game, rival).value


def _learning() -> Callable[[], Any]:
    gaps, noise = jnp.asarray(np.random.default_rng(0).normal(size=(2, 10_000, 60)))
    learner = jp.learning.Kalman(0.04, 4.0, 0.0, 10.0)
    return lambda: jp.learning.learn(gaps, gaps + noise, learner).smoothed_mean


def _advice() -> Callable[[], Any]:
    from .advice._demo import simulated_shop

    sales = jp.read_sales(simulated_shop(0))
    prices = lambda advice: [product.price or 0.0 for product in advice.products]
    return lambda: prices(jp.recommend(sales))


JOBS = (
    Job("simulate", "131,072 paths of 500 Euler steps", _paths, False, 2e-5),
    Job("periodic", "32,768 paths of 52 exact periods", _periods, True, 1e-6),
    Job("products", "4,096 paths of 50 products, 50 steps", _products, False, 2e-5),
    Job("gradient", "of 4,096 paths in a network, 100 steps", _gradient, False, 1e-3),
    Job("solve", "256 loss-averse markets on a grid", _markets, True, 1e-6),
    Job("reprice", "a best response among 2,000 prices", _repricing, True, 1e-9),
    Job("learn", "10,000 Kalman smoothers of 60 days", _learning, True, 1e-9),
    Job("recommend", "the prices of the demo's shop", _advice, True, 5e-3),
)


def find_device(name: str | None) -> Any:
    """The device called `platform` or `platform:number`; by default JAX's first accelerator."""
    try:
        reference = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("JAX_PLATFORMS hides the CPU. Unset it, or add `cpu` to it.") from None
    platform, _, number = (name or jax.default_backend()).partition(":")
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        devices = []
    if devices and not ((number or "0").isdecimal() and int(number or 0) < len(devices)):
        raise InputError(f"There is no device {name}. The last is {platform}:{len(devices) - 1}.")
    if not devices or (name is None and platform == "cpu"):
        raise InputError(
            f"JAX finds no {'accelerator' if name is None else repr(platform)}. For an NVIDIA GPU "
            "on Linux, install jaxprice[cuda] with a driver from 580, or jaxprice[cuda12] with "
            "one from 525. `nvidia-smi` shows the driver."
        )
    if (device := devices[int(number or 0)]) == reference:
        raise InputError(f"{name} gives the answers to check against. Name another device.")
    return device


def choose_jobs(names: Sequence[str]) -> list[Job]:
    known = [job.name for job in JOBS]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no job {unknown[0]!r}. Choose from {', '.join(known)}.")
    return [job for job in JOBS if not names or job.name in names]


def _run(job: Job, device: Any) -> tuple[np.ndarray, Timing]:
    with jax.default_device(device), jax.enable_x64(job.float64):
        call, times, answer = job.prepare(), [], None
        while len(times) < 2 or sum(times[1:]) < _TIMING_SECONDS:
            start = time.perf_counter()
            answer = jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
    if isinstance(answer, jax.Array) and answer.devices() != {device}:
        raise RuntimeError(f"It ran on {answer.devices()}, not on {device}.")
    return np.asarray(answer, float), Timing(times[0], min(times[1:]))


def check(job: Job, device: Any) -> Finding:
    expected, cpu = _run(job, jax.local_devices(backend="cpu")[0])
    try:
        found, timing = _run(job, device)
    except (RuntimeError, ValueError) as error:
        # A device can lack memory, an operation or float64, and the other jobs may still work.
        return Finding(job, cpu=cpu, error=str(error).strip().partition("\n")[0] or repr(error))
    difference = float(np.abs(found - expected).max() / np.abs(expected).max())
    if not np.isfinite(difference):
        return Finding(job, None, timing, cpu, "The answer holds NaN or infinity.")
    return Finding(job, difference, timing, cpu)
