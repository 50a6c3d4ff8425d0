import os
from pathlib import Path

import jax
import pytest
from jax._src import compiler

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
def quick_compilation(request):
    """Compiling is most of what the tests cost. The experiments compile as users' programs do.

    JAX takes such options only for the whole process or for one `jit`, hence the patch.
    """
    from tests.quick import QUICK, UNOPTIMISED

    has_small_inputs = request.path.parent.name in ("learning", "repricing")
    options = UNOPTIMISED if has_small_inputs else QUICK
    original = compiler.get_compile_options

    def quick(*args, env_options_overrides=None, **kwargs):
        overrides = options | (env_options_overrides or {})
        return original(*args, env_options_overrides=overrides, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", quick)
        yield
