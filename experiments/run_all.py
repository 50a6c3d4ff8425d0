"""Run every experiment, then every benchmark, each in a process of its own."""

import subprocess
import sys
import time
from pathlib import Path

from _common import parser

if __name__ == "__main__":
    parser(__doc__).parse_args()
    here = Path(__file__).parent
    scripts = [path for path in sorted(here.glob("[!_]*.py")) if path.name != "run_all.py"]
    failed = []
    for script in [*scripts, here / "benchmarks" / "run_all.py"]:
        name, start = script.relative_to(here), time.perf_counter()
        print(f"\n# {name}\n", flush=True)
        if subprocess.run([sys.executable, script, *sys.argv[1:]]).returncode:
            failed.append(str(name))
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
