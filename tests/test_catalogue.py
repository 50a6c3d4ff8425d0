import jax
import numpy as np

from jaxprice._catalogue import map_chunks


def test_every_chunk_runs_under_the_caller_s_settings():
    seen = []

    def load(chunk):
        seen.append((jax.numpy.zeros(1).device, jax.default_matmul_precision.value))
        return np.full(1, float(chunk))

    device = jax.devices()[1]
    with jax.default_device(device), jax.default_matmul_precision("highest"), jax.enable_x64(False):
        results = list(map_chunks(jax.numpy.negative, load, range(4), None))
    assert seen == [(device, "highest")] * 4
    assert [(own.dtype, own.item()) for own in results] == [(np.float32, -n) for n in range(4)]
