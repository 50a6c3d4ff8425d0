import pytest
from jax._src import compiler

from tests.quick import UNOPTIMISED


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These programs are large and their inputs small, so optimising them does not pay.

    JAX takes such options only for the whole process or for one `jit`, hence the patch.
    """
    original = compiler.get_compile_options

    def quick(*args, env_options_overrides=None, **kwargs):
        overrides = UNOPTIMISED | (env_options_overrides or {})
        return original(*args, env_options_overrides=overrides, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", quick)
        yield
