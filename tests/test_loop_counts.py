import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    return importlib.import_module("loop_counts")


def test_nested_unrolled_and_batched_loops_are_counted(experiment):
    three = lambda x: jax.lax.fori_loop(0, 12, lambda _, x: x + 1, x, unroll=4)
    until = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 50, three, x))
    program = jax.make_jaxpr(jax.vmap(until))(jnp.array([0.0, 30.0]))
    (ends,), turns = experiment.counted(program, jnp.zeros(2, int), jnp.array([0.0, 30.0]))
    assert ends.tolist() == [60, 54] and turns.tolist() == [5 * (1 + 3), 5]


def test_no_loop_of_a_gpus_periodic_simulation_depends_on_the_data(experiment, monkeypatch):
    periodic = experiment.entry_points()["compare, 100 periods"]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "while[" not in str(jax.make_jaxpr(periodic)(0.1))
