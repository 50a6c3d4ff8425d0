import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """Most of these tests compile for far longer than they run. The paper's run as users' do."""
    jax.config.update("jax_disable_most_optimizations", "test_paper" not in request.node.name)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
