"""Timing and reporting for the benchmarks."""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax

sys.path.append(str(Path(__file__).parents[1]))
from _common import parser, print_table  # noqa: E402

HEADER = ("Benchmark", "Measured", "Target", "Met")


class Row(NamedTuple):
    """One line of the benchmark table. `met` is None where there is no target."""

    name: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(function, repeats=3, warm_up=True):
    """The best wall time of `function()`, after one untimed call that compiles it."""
    if warm_up:
        jax.block_until_ready(function())
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(ours, baseline):
    return f"{baseline / ours:,.1f}x ({ours:.3g} s against {baseline:.3g} s)"


def speedup(name, ours, baseline, target):
    return Row(name, ratio(ours, baseline), f"at least {target:,g}x", baseline / ours >= target)


def main(run, description, add_options=lambda parser: None):
    """Print the rows that `run(options)` yields."""
    arguments = parser(description)
    add_options(arguments)
    options = arguments.parse_args()
    verdict = {True: "yes", False: "no", None: ""}
    rows = [(*row[:3], verdict[None if options.quick else row.met]) for row in run(options)]
    print_table(HEADER, rows)
