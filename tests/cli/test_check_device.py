"""The tests have four CPU devices, and the second plays the accelerator."""

import json

import jax
import jax.numpy as jnp
import pytest

from jaxprice import _device_check
from jaxprice.cli import _main


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(_main, "prepare_jax", lambda: None)
    monkeypatch.setattr(_device_check, "_TIMING_SECONDS", 0)


def test_a_sound_device_agrees(capsys):
    assert _main.run(["check-device", "--device", "cpu:1", "--only", "learn", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    (job,) = result["jobs"]
    assert (result["format_version"], result["agrees"], job["name"]) == (1, True, "learn")
    assert job["difference"] == 0 and job["device"]["seconds"] > 0 < job["cpu"]["seconds"]


def out_of_memory(answer):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\nDetails")


@pytest.mark.parametrize(
    "fault, error",
    [
        (lambda answer: jax.lax.reduce_precision(answer, 8, 10), None),
        (lambda answer: answer.at[0].set(jnp.nan), "NaN"),
        (lambda answer: jax.device_put(answer, jax.devices()[0]), "It ran on"),
        (out_of_memory, "Out of memory"),
    ],
)
def test_a_faulty_device_fails_and_the_other_jobs_go_on(fault, error, monkeypatch, capsys):
    sound = lambda: jnp.linspace(0.1, 1.1, 7)
    faulty = lambda: fault(sound()) if jax.default_device.value.id else sound()
    jobs = [
        _device_check.JOBS[0]._replace(name=name, prepare=lambda call=call: call)
        for name, call in [("faulty", faulty), ("sound", sound)]
    ]
    monkeypatch.setattr(_device_check, "JOBS", jobs)
    for flags in (["--json"], []):
        with pytest.raises(SystemExit, match="1"):
            _main.run(["check-device", "--device", "cpu:1", *flags])
    document, table = capsys.readouterr().out.split("\n", 1)
    bad, good = json.loads(document)["jobs"]
    assert (bad["agrees"], good["agrees"]) == (False, True)
    assert error in bad["error"] if error else bad["difference"] > bad["tolerance"]
    assert "Do not trust this device with: faulty." in table


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--device", "cpu"], "Name another device"),
        (["--device", "cpu:9"], "The last is cpu:3"),
        (["--device", "cpu:x"], "no device cpu:x"),
        (["--device", "abacus"], "finds no 'abacus'"),
        (["--only", "all"], "Choose from simulate"),
        pytest.param(
            [],
            "finds no accelerator",
            marks=pytest.mark.skipif("jax.default_backend() != 'cpu'", reason="there is one"),
        ),
    ],
)
def test_bad_input_is_named(flags, message, capsys):
    assert _main.run(["check-device", *flags]) == 2
    assert message in capsys.readouterr().err
