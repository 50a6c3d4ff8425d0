"""The main job as whole processes: `recommend` against LightGBM and statsmodels, and `demo`."""

import importlib.util
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from _harness import Row, main, speedup
from _processes import process
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxprice as jp

ADAPTATION_RATES = np.geomspace(0.05, 3, 8)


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
        path, repeats = f"{cache}/sales.csv", range(1 if options.quick else 3)
        best = lambda *arguments: min(process(arguments, cache) for _ in repeats)
        first = process(["-m", "jaxprice", "demo", "--sales", path], cache).seconds
        again, bare = best("-m", "jaxprice", "demo").seconds, best("-c", "import jax").seconds
        measured = f"{again / bare:.1f}x ({again:.2f} s against {bare:.2f} s; first {first:.1f} s)"
        yield Row("Second `demo`, against `import jax`", measured, "at most 5x", again <= 5 * bare)

        # Without the real file, the simulated shop only shows that the benchmark runs.
        if options.data and not options.quick:
            path, cache = options.data / "orange_juice.csv", f"{cache}/empty"
        ours, _, memory = process(["-m", "jaxprice", "recommend", path], cache)
        if not options.quick or importlib.util.find_spec("lightgbm"):
            script = Path(__file__).with_name("_boosted_prices.py")
            warm, trees = best("-m", "jaxprice", "recommend", path), best(script, path)
            times = warm.seconds / trees.seconds
            measured = (
                f"{times:.1f}x its time ({warm.seconds:.1f} s against {trees.seconds:.1f} s; "
                f"CPU time {warm.cpu_seconds:.1f} s against {trees.cpu_seconds:.1f} s)"
            )
            yield Row(
                "A second `recommend`, against LightGBM", measured, "at most 1.5x", times <= 1.5
            )
        series = jp.read_sales(path).series
    sample = series[:1] if options.quick else series[:: max(len(series) // 15, 1)]
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        for one in sample:
            fit_with_statsmodels(one)
        baseline = (time.perf_counter() - start) / len(sample) * len(series)
    yield speedup(
        f"A first `recommend`, {len(series)} series, against statsmodels", ours, baseline, 30
    )
    yield Row("Its peak memory", f"{memory:.2f} GB", "under 2 GB", memory < 2)


if __name__ == "__main__":
    main(run, __doc__)
