"""No GPU is needed to show that a program compiles for one, stays on it, and keeps its digits.

Unless told otherwise, a GPU rounds the factors of a float32 matrix product to 10 bits. `vmap` turns
a product of vectors into such a product, so none may go without, whatever its shape.
"""

import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments._entry_points import entry_points

PRODUCTS = ("stablehlo.dot_general", "stablehlo.convolution")
NETWORKS = re.compile(r"jaxprice/neural/_network\.py|equinox/nn/")
# `python -m tests.test_cuda_lowering --vmap` batches these too, in three times as long.
SLOW_TO_BATCH = re.compile(
    "Riccati|Collocation|Penalty|Finite|steady|maximise|Neural|Policy|plan|recommend|closed_loop"
)


def operations(parent):
    for region in parent.regions:
        for block in region:
            for child in block:
                yield child.operation
                yield from operations(child)


def faults(function, batched):
    """What would call the host or lose digits on a GPU, each with the line that asks for it."""
    function, shape = (jax.vmap(function), 2) if batched else (function, ())
    traced = jax.jit(function).trace(np.full(shape, 0.1, np.float32))
    try:
        module, found = traced.lower(lowering_platforms=("cuda",)).compiler_ir(), set()
    except ValueError as error:
        # With no GPU at hand, a callback cannot even be lowered for one.
        return [f"a callback, or something else that does not lower: {error}"]
    for operation in operations(module.operation):
        name, attributes = operation.name, operation.attributes
        if name == "stablehlo.custom_call":
            name = str(attributes["call_target_name"])
            faulty = re.search("callback|lapack", name)
        elif faulty := name in PRODUCTS and "f32>" in str(operation.operands[0].type):
            exact = "precision_config" in attributes and "DEFAULT" not in str(
                attributes["precision_config"]
            )
            faulty = not exact and not NETWORKS.search(str(operation.location))
        if faulty:
            lines = re.findall(r'(jaxprice/[\w/]+\.py)":(\d+)', str(operation.location))
            found.add(f"{name} at {':'.join(lines[0]) if lines else 'no line of the library'}")
    return sorted(found)


def test_entry_points_lower_for_cuda_with_no_host_callback_and_exact_products():
    # Equinox reads this setting once, on import.
    environment = os.environ | {"EQX_ON_ERROR": "nan", "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-m", "tests.test_cuda_lowering"]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)


MATRIX = np.ones((3, 3), np.float32)


@pytest.mark.parametrize(
    "function, fault",
    [
        (lambda x: MATRIX @ jnp.full(3, x), "dot_general"),
        (lambda x: MATRIX[0] @ jnp.full(3, x), "dot_general"),
        (lambda x: jnp.convolve(jnp.full(3, x), MATRIX[0]), "convolution"),
        (lambda x: jax.pure_callback(abs, x, x, vmap_method="sequential"), "callback"),
        (lambda x: jnp.matmul(MATRIX, jnp.full(3, x), precision="highest"), None),
        (lambda x: eqx.nn.Linear(3, 3, dtype=x.dtype, key=jax.random.key(0))(jnp.full(3, x)), None),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_faults_are_found_and_networks_let_be(function, fault, batched):
    assert [fault in found for found in faults(function, batched)] == ([True] if fault else [])


if __name__ == "__main__":
    # The library then takes its branches for a GPU.
    jax.default_backend = lambda: "gpu"
    gc.disable()
    found = [
        f"{name}: {fault}"
        for name, function in entry_points().items()
        for fault in faults(function, "--vmap" in sys.argv or not SLOW_TO_BATCH.search(name))
    ]
    sys.exit("\n".join(found) or 0)
