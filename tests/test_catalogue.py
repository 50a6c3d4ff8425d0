import threading

import jax
import numpy as np

from jaxprice import _catalogue
from jaxprice._catalogue import map_chunks
from jaxprice._numerics._loops import map_rows
from jaxprice.markets._reference_step import reference_path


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


def test_work_starts_before_the_caller_asks_and_stays_a_bounded_way_ahead(monkeypatch):
    monkeypatch.setattr(_catalogue, "_CHUNKS_AHEAD", 3)
    loaded, third = [], threading.Event()

    def load(chunk):
        loaded.append(chunk)
        if len(loaded) == 3:
            third.set()
        return None if chunk == 4 else np.full(1, float(chunk))

    results = map_chunks(jax.numpy.negative, load, range(7), None)
    assert third.wait(60) and sorted(loaded) == [0, 1, 2]
    assert [own if own is None else own.item() for own in results] == [0, -1, -2, -3, None, -5, -6]


def test_an_accelerator_gets_the_same_numbers_in_fewer_turns_of_a_loop(monkeypatch):
    def both(prices):
        return map_rows(lambda rate: reference_path(prices[0], prices, rate), rates)

    prices, rates = np.random.default_rng(0).uniform(1, 2, 37), np.array([0.3, 0.7])
    for platform, scans, unroll in (("cpu", 2, 1), ("gpu", 1, 16)):
        monkeypatch.setattr(jax, "default_backend", lambda platform=platform: platform)
        traced = jax.jit(lambda prices: both(prices)).trace(prices)
        text, paths = str(traced.jaxpr), traced.lower().compile()(prices)
        assert text.count(f"unroll={unroll}\n") == text.count("scan[") == scans
        np.testing.assert_allclose(paths.T, reference_path(prices[0], prices, rates), rtol=1e-14)
