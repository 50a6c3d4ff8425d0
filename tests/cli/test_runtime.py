import os
import subprocess
import sys

import pytest

from jaxprice.cli._runtime import _usable_cache


@pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")
@pytest.mark.parametrize(
    "outer, inner, used",
    [(0o755, 0o755, True), (0o1777, 0o700, True), (0o777, 0o700, False)]
    + [(0o700, mode, False) for mode in (0o770, 0o707, 0o1777)],
)
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, capsys, outer, inner, used):
    folder = tmp_path / "outer" / "cache"
    folder.mkdir(parents=True)
    folder.chmod(inner)
    folder.parent.chmod(outer)
    assert (_usable_cache(folder) is not None) == used
    assert ("other users can write" in capsys.readouterr().err) != used


PROGRAM = """
import os, pathlib, jax
from jaxprice.cli._runtime import prepare_jax

def run():
    prepare_jax()
    jax.clear_caches()
    assert jax.jit(lambda x: 2 * x)(1.5) == 3
    (entry,) = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*lambda*")
    return entry

whole = run().stat().st_size
for size in (whole // 2, 0):
    os.truncate(run(), size)
    assert run().stat().st_size > 0.9 * whole
"""


def test_a_truncated_entry_is_replaced_without_a_word(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    ended = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True)
    assert ended.returncode == 0 and b"Error reading" not in ended.stderr, ended.stderr
