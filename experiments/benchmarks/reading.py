"""Time and memory of `read_sales`, and how they grow with the file.

Reads orange_juice.csv from --data, or else a simulated file of its shape. Each size is read in a
fresh process, so that the peak memory is its own.
"""

import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from _harness import Row, main

MEASURE = """
import resource, sys, time
from pathlib import Path
from jaxprice import InputError, read_sales

times = []
for _ in range(int(sys.argv[2])):
    start, processor_start = time.perf_counter(), time.process_time()
    try:
        series = len(read_sales(sys.argv[1]).series)
    except InputError:
        series = 0
    times.append((time.perf_counter() - start, time.process_time() - processor_start))
# On Linux, getrusage carries over the peak of the parent process.
status = Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(*map(min, zip(*times)), peak / 1e9, series)
"""


def measure(path, expected_series, repeats):
    command = [sys.executable, "-c", MEASURE, str(path), str(repeats)]
    seconds, processor, gigabytes, series = map(float, subprocess.check_output(command).split())
    if series != expected_series:
        raise RuntimeError(f"{path.name} gave {series:g} series, not {expected_series}")
    return seconds, processor, gigabytes


def simulated(stores):
    random = np.random.default_rng(0)
    store, product, week = np.indices((stores, 11, 117)).reshape(3, -1)
    price = random.uniform(1.5, 4, len(week)).round(2)
    return pl.DataFrame(
        {
            "store": store,
            "product": [f"Orange juice {number}" for number in product],
            "week": week,
            "price": price,
            "units": random.poisson(900 / price**2),
            "cost": random.uniform(1, 1.4, len(week)).round(4),
            "deal": random.integers(2, size=len(week)),
            "feature": random.integers(2, size=len(week)).astype(float),
        }
    )


def write_untidy(frame, path):
    """As a German spreadsheet would save it."""
    date = pl.date(1989, 9, 14) + pl.duration(weeks=pl.col("week"))
    price = pl.col("price").cast(pl.String).str.replace(".", ",", literal=True) + " €"
    frame = frame.with_columns(price, week=date.dt.strftime("%d.%m.%Y"))
    text = frame.write_csv(
        separator=";", decimal_comma=True, quote_style="always", line_terminator="\r\n"
    )
    path.write_bytes(text.encode("cp1252"))


def write_chain(path, stores, weeks):
    """A chain's weekly sales of 100 products, written a store at a time."""
    random = np.random.default_rng(0)
    product, week = np.indices((100, weeks)).reshape(2, -1)
    names = pl.Series([f"Product {number}" for number in range(100)]).gather(product)
    with path.open("wb") as file:
        for store in range(stores):
            price = random.uniform(1.5, 4, len(week)).round(2)
            columns = {"product": names, "week": week, "price": price}
            frame = pl.DataFrame(
                {"store": store, **columns, "units": random.poisson(90 / price**2)}
            )
            frame.write_csv(file, include_header=store == 0)


def at_scale(path, quick):
    """A large catalogue held whole, and a file past what is held, which is read in parts."""
    stores = 3 if quick else 30
    write_chain(path, stores, 104)
    _, tenth, _ = measure(path, 100 * stores, 1)
    write_chain(path, 10 * stores, 104)
    seconds, processor, memory = measure(path, 1_000 * stores, 1)
    name, growth = f"{1_000 * stores:,} series of 104 weeks", processor / tenth
    measured = f"{seconds:.1f} s; {growth:.1f}x the CPU time of a tenth"
    yield Row(f"{name}: time", measured, "at most 12x", growth <= 12)
    yield Row(f"{name}: memory", f"{memory:.2f} GB", "under 4 GB", memory < 4)
    if not quick:
        write_chain(path, 300, 400)
        seconds, _, memory = measure(path, 30_000, 1)
        yield Row("12 million rows, in parts", f"{seconds:.0f} s, {memory:.2f} GB")


def run(options):
    if options.data and not options.quick:
        name, frame = "orange_juice.csv", pl.read_csv(options.data / "orange_juice.csv")
    else:
        name, frame = "a simulated file", simulated(4 if options.quick else 83)
    series = frame.n_unique(["store", "product"])
    tenfold = pl.concat(frame.with_columns(pl.col("store") + 1000 * copy) for copy in range(10))
    repeats = 1 if options.quick else 3
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales"
        for form, write in (("clean", pl.DataFrame.write_csv), ("untidy", write_untidy)):
            write(frame, path)
            once, processor_once, memory = measure(path, series, repeats)
            yield Row(f"Read {name}, {form}", f"{once:.2f} s, {memory:.2f} GB")
            write(tenfold, path)
            seconds, processor, memory = measure(path, 10 * series, repeats)
            growth = seconds / once
            measured = f"{growth:.1f}x ({seconds:.2f} s; {processor / processor_once:.1f}x in CPU)"
            yield Row(f"Ten times the rows, {form}: time", measured, "at most 12x", growth <= 12)
            measured = f"{memory:.2f} GB"
            yield Row(f"Ten times the rows, {form}: memory", measured, "under 4 GB", memory < 4)
        yield from at_scale(path, options.quick)
        path.write_bytes(gzip.compress(b"1,2,3\n" * 2_000_000) * 1_000)
        seconds, _, memory = measure(path, 0, 1)
        yield Row("Refuse a gzip file of 12 GB", f"{seconds:.2f} s, {memory:.2f} GB")


if __name__ == "__main__":
    main(run, __doc__)
