"""`recommend` on a large chain: time and memory by size, and how long the device is idle."""

import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import polars as pl
from _harness import Row, main
from _processes import process

import jaxprice as jp
from jaxprice._catalogue import _Program

WEEKS, BRANDS, STORES = 104, 10, 50


def chain(series):
    """Categories of ten brands in up to fifty stores. Shoppers choose by logit, and remember."""
    random, frames, shelves = np.random.default_rng(0), [], max(series // BRANDS, 1)
    for first in range(0, shelves, STORES):
        shape = (WEEKS, min(STORES, shelves - first), BRANDS)
        usual, shared = random.uniform(1.5, 4, BRANDS), (WEEKS, 1, BRANDS)
        cuts = (random.random(shared) < 0.2) * random.uniform(0.1, 0.35, shared)
        level = np.repeat(random.normal(0, 0.06, shape), 8, axis=0)[:WEEKS]
        price = np.round(usual * np.exp(level) * (1 - cuts), 2)
        relative, display = np.log(price / usual), random.random(shape) < 0.1
        appeal = np.exp(-3.5 * relative + np.roll(relative, 1, axis=0) + 0.3 * display)
        demand = 2000 * appeal / (BRANDS + appeal.sum(axis=-1, keepdims=True))
        week, store, brand = np.indices(shape)
        columns = {
            "week": week + 1,
            "store": store + 1,
            "product": first // STORES * BRANDS + brand,
            "category": np.full(shape, first // STORES),
            "price": price,
            "units": random.poisson(demand * random.lognormal(0, 0.15, shape)),
            "cost": np.broadcast_to(0.65 * usual, shape).round(2),
            "display": 1 * display,
        }
        frames.append(pl.DataFrame({name: own.ravel() for name, own in columns.items()}))
    return pl.concat(frames)


def idle_share(sales):
    """The share of a warm `recommend` in which no program runs."""
    spans, call = [], _Program.__call__

    def timed(program, inputs):
        start, result = time.perf_counter(), jax.block_until_ready(call(program, inputs))
        spans.append((start, time.perf_counter()))
        return result

    jp.recommend(chain(20 * BRANDS))
    with mock.patch.object(_Program, "__call__", timed):
        began = time.perf_counter()
        jp.recommend(sales)
        whole = time.perf_counter() - began
    starts, stops = np.transpose(sorted(spans))
    stops = np.maximum.accumulate(stops)
    return 1 - np.sum(stops - np.maximum(starts, np.append(began, stops[:-1]))) / whole


def run(options):
    sizes, runs = [BRANDS] if options.quick else sorted(options.series), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chain.csv")
        arguments = ["-m", "jaxprice", "recommend", path, "--json"]
        if options.quick:
            # The planner takes long to compile, and main_job.py runs it.
            arguments[2:] = ["fit", path, "--output", path.with_suffix(".fit")]
        # The first run fills the cache.
        for size in [20 * BRANDS] * (not options.quick) + sizes:
            chain(size).write_csv(path)
            runs.append(process(arguments, folder))
    for size, own in zip(sizes, runs[-len(sizes) :], strict=True):
        name = f"`recommend`, {size:,} series of {WEEKS} weeks"
        measured = f"{own.seconds:.0f} s, {own.cpu_seconds:.0f} CPU s, {own.gigabytes:.2f} GB"
        yield Row(name, measured, "under 4 GB", own.gigabytes < 4)
    if len(sizes) > 1:
        growth = (runs[-1].cpu_seconds / sizes[-1]) / (runs[1].cpu_seconds / sizes[0])
        name = f"CPU time a series, {sizes[-1]:,} against {sizes[0]:,}"
        yield Row(name, f"{growth:.2f}x", "linear", growth < 1.2)
    if not (options.quick or options.no_idle):
        jax.config.update("jax_enable_x64", True)
        idle = idle_share(jp.read_sales(chain(sizes[0])))
        name = f"Share of `recommend` with the device idle, {sizes[0]:,} series"
        yield Row(name, f"{idle:.0%}", "under 10%", idle < 0.1)


def add_options(parser):
    parser.add_argument("--series", type=int, nargs="+", default=[1000, 3000], help="the sizes")
    parser.add_argument("--no-idle", action="store_true", help="only time and memory")


if __name__ == "__main__":
    main(run, __doc__, add_options)
