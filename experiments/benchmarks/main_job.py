"""The main job as whole processes: `recommend` against statsmodels, and a second `demo`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from _harness import Row, main, speedup
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxprice as jp

ADAPTATION_RATES = np.geomspace(0.05, 3, 8)


def process(arguments, cache):
    """Seconds and peak gigabytes of a Python process with its own compilation cache."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **quiet
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def fit_with_statsmodels(series):
    """The best of 3 demand forms and 8 adaptation rates, each a regression with AR(1) noise."""
    known = np.isfinite(series.price)
    price = series.price[np.maximum.accumulate(np.where(known, np.arange(known.size), 0))]
    units, criteria = series.units / np.nanmean(series.units), []
    for rate in ADAPTATION_RATES:
        reference = np.full(price.size, price[0])
        for period in range(1, price.size):
            last = price[period - 1]
            reference[period] = last + np.exp(-rate) * (reference[period - 1] - last)
        for response, p, r in (
            (units, price, reference),
            (np.log(units), price, reference),
            (np.log(units), np.log(price), np.log(reference)),
        ):
            columns = np.column_stack([np.ones_like(p), p, p - r, np.nan_to_num(series.covariates)])
            model = SARIMAX(response, columns, order=(1, 0, 0), concentrate_scale=True)
            criteria.append(model.fit(disp=False, cov_type="none", low_memory=True).bic)
    return min(criteria)


def run(options):
    with tempfile.TemporaryDirectory() as cache:
        path = f"{cache}/sales.csv"
        first, _ = process(["-m", "jaxprice", "demo", "--sales", path], cache)
        repeats = range(1 if options.quick else 5)
        again = min(process(["-m", "jaxprice", "demo"], cache)[0] for _ in repeats)
        bare = min(process(["-c", "import jax"], cache)[0] for _ in repeats)
        measured = f"{again / bare:.1f}x ({again:.2f} s against {bare:.2f} s; first {first:.1f} s)"
        yield Row("Second `demo`, against `import jax`", measured, "at most 5x", again <= 5 * bare)

        # Without the real file, the simulated shop only shows that the benchmark runs.
        if options.data and not options.quick:
            path, cache = options.data / "orange_juice.csv", f"{cache}/empty"
        ours, memory = process(["-m", "jaxprice", "recommend", path], cache)
        series = jp.read_sales(path).series
    sample = series[:1] if options.quick else series[:: max(len(series) // 15, 1)]
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        for one in sample:
            fit_with_statsmodels(one)
        baseline = (time.perf_counter() - start) / len(sample) * len(series)
    yield speedup(f"`recommend`, {len(series)} series, against statsmodels", ours, baseline, 30)
    yield Row("Its peak memory", f"{memory:.2f} GB", "under 2 GB", memory < 2)


if __name__ == "__main__":
    main(run, __doc__)
