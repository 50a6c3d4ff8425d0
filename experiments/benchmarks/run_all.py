"""Run every benchmark, one at a time, and print one table."""

import subprocess
import sys
from pathlib import Path

import jax
from _harness import HEADER, parser, print_table

if __name__ == "__main__":
    parser(__doc__).parse_args()
    rows, failed = [], []
    for script in sorted(Path(__file__).parent.glob("[!_]*.py")):
        if script.name == "run_all.py":
            continue
        print(f"Running {script.name}", file=sys.stderr, flush=True)
        command = [sys.executable, script, *sys.argv[1:]]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        if done.returncode:
            failed.append(script.name)
            continue
        # The harness prints its table last.
        lines = done.stdout.rpartition("|---|\n")[2].strip().splitlines()
        rows += [(script.stem, *line[2:-2].split(" | ")) for line in lines]
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print_table(["Script", *HEADER], rows)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
