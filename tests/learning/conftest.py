import jax
import pytest
from jax._src import compiler

OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These programs are large and their inputs small, so optimising them does not pay.

    JAX takes such options only for the whole process or for one `jit`, hence the patch.
    """
    original = compiler.get_compile_options

    def quick(*args, env_options_overrides=None, **kwargs):
        overrides = OPTIONS | (env_options_overrides or {})
        return original(*args, env_options_overrides=overrides, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        try:
            jax.jit(lambda: 0, compiler_options=OPTIONS).lower().compile()
            patch.setattr(compiler, "get_compile_options", quick)
        except jax.errors.JaxRuntimeError:
            pass  # An XLA without these options only makes the tests slower.
        yield
