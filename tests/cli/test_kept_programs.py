"""A second run of a command finds its programs, and never another's."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxprice import _kept_programs
from jaxprice._catalogue import map_chunks
from jaxprice.advice._plans import _sequence
from jaxprice.calibration.series import _level_filter
from jaxprice.calibration.series._level_filter import noise_size

PRICES = np.array([0.5, 1.0, 2.0])


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Checks a program's answer as a new process would compute it. Gives whether it was traced."""
    traces = []
    monkeypatch.setattr(_kept_programs, "_folder", tmp_path)
    monkeypatch.setattr(_level_filter, "namespace", lambda *_: traces.append(1) or jax.numpy)

    def run(tilt=2.0, prices=PRICES):
        traces.clear()
        _kept_programs._surroundings.cache_clear()
        (result,) = map_chunks(partial(noise_size, tilt=tilt), lambda _: prices, [0], None)
        np.testing.assert_allclose(result, prices**tilt, rtol=1e-6)
        return bool(traces)

    yield run
    _kept_programs._surroundings.cache_clear()


def test_a_program_is_traced_again_only_if_it_could_differ(new_run, monkeypatch):
    assert [new_run(), new_run()] == [True, False]
    assert new_run(tilt=3.0) and new_run(prices=PRICES[:2]) and new_run(prices=np.float32(PRICES))
    with jax.enable_x64(False):
        assert new_run()
    assert not new_run()
    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    assert new_run()
    monkeypatch.setattr(_kept_programs, "version", lambda name: "0")
    assert new_run()


def test_an_edit_to_any_source_file_counts(new_run, monkeypatch, tmp_path):
    source = tmp_path / "package" / "deep" / "module.py"
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(_kept_programs, "__file__", str(source.parents[1] / "own.py"))
    for text, is_new in (("a = 1", True), ("a = 1", False), ("a = 2", True)):
        source.write_text(text)
        assert new_run() == is_new


def test_a_damaged_entry_is_replaced(new_run, tmp_path):
    new_run()
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]):
        entry.write_bytes(damaged)
        assert [new_run(), new_run()] == [True, False]


def test_a_program_that_cannot_be_kept_still_runs(new_run, monkeypatch, tmp_path):
    def calls_back(*_):
        jax.debug.callback(lambda: None)
        return jax.numpy

    monkeypatch.setattr(_level_filter, "namespace", calls_back)
    new_run()
    assert not list(tmp_path.iterdir())


def test_only_the_librarys_own_functions_with_plain_arguments_have_a_name():
    assert _kept_programs._name(partial(_sequence, most_free=4))
    unnamed = lambda x: x, jax.vmap(noise_size), np.negative, partial(noise_size, tilt=PRICES)
    assert [_kept_programs._name(function) for function in unnamed] == [None] * 4
