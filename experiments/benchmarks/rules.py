"""`recommend` with every rule on, against the same run with none."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from _harness import Row, main
from _processes import process

RULES = """
endings = [0.49, 0.99]
min_margin = 0.1
min_change = 0.02
max_changes = 5
max_average_change = 0.0

[[product]]
match = "{capped}"
max_price = {cap}
max_move = 0.3
cost = 2.1

[[product]]
match = "{fixed}"
fixed = true

[[same_price]]
match = {line}

[[ladder]]
low = "{low}"
high = "{high}"
min_gap = 0.15
"""
JUICE = {"capped": "Tropicana Premium 64", "cap": 3.99, "fixed": "Florida Gold 64"}
JUICE |= {
    "line": ["Minute Maid 64", "Citrus Hill 64"],
    "low": "Dominicks 64",
    "high": "Tropicana 64",
}
SMALL = {"capped": "A", "cap": 3.99, "fixed": "B", "line": ["C"], "low": "C", "high": "A"}


def write_small_shop(path):
    random = np.random.default_rng(0)
    price = random.uniform(2.5, 4, 120).round(2)
    units = random.poisson(9000 / price**3)
    columns = {"product": np.repeat(list("ABC"), 40), "week": np.tile(np.arange(40), 3)}
    pl.DataFrame({**columns, "price": price, "units": units, "cost": 2.0}).write_csv(path)


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        # Without the real file, the simulated shop only shows that the benchmark runs.
        is_real = options.data and not options.quick
        sales = options.data / "orange_juice.csv" if is_real else f"{folder}/sales.csv"
        if not is_real:
            write_small_shop(sales)
        rules = Path(folder, "rules.toml")
        rules.write_text(RULES.format(**JUICE if is_real else SMALL))
        command = ["-m", "jaxprice", "recommend", sales, *["--constant"] * (not is_real)]
        caches = [f"{folder}/{name if is_real else 'cache'}" for name in ("plain", "ruled")]
        plain = process(command, caches[0])[0]
        ruled = process([*command, "--rules", rules], caches[1])[0]
    measured = f"{ruled / plain:.2f}x ({ruled:.1f} s against {plain:.1f} s)"
    yield Row(
        "`recommend` with every rule, against none", measured, "at most 2x", ruled <= 2 * plain
    )


if __name__ == "__main__":
    main(run, __doc__)
