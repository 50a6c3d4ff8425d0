import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# Compiling is most of what the tests cost, and on a CPU these flags halve it.
_QUICK_COMPILATION = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_enable_concurrency_optimized_scheduler=false"
    " --xla_cpu_parallel_codegen_split_count=1"
)
_SMALL_INPUTS = {"estimation", "learning", "repricing"}
_SMALL_INPUTS |= {"analysis", "control", "markets", "simulation"}


def _compile_quickly():
    """XLA ends a process that is given a flag it lacks, so another process tries them first."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _QUICK_COMPILATION not in flags:
        wanted = {"XLA_FLAGS": f"{flags} {_QUICK_COMPILATION}".strip()}
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        if not subprocess.run(trial, env=os.environ | wanted, capture_output=True).returncode:
            os.environ.update(wanted)


_compile_quickly()
# Tracing makes millions of objects, and few of them are garbage.
gc.set_threshold(200_000)
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real sales files, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXPRICE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real sales files: set JAXPRICE_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def unoptimised_where_inputs_are_small(request):
    small = not _SMALL_INPUTS.isdisjoint(request.path.parts[-3:-1])
    jax.config.update("jax_disable_most_optimizations", small)


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each program holds memory maps. Linux allows 65,530, and beyond that XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
