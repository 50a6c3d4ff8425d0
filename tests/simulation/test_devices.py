import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxprice as jp
from tests.hosts import on_two_hosts
from tests.markets.helpers import linear_market
from tests.simulation.helpers import KEY, PATHS, STEPS, Affine, run_market

ROOT = Path(__file__).parents[2]


def test_same_paths_on_one_and_four_devices_and_in_any_chunks():
    market, policy, times = linear_market(), Affine(0.5, 0.2), [0.0, 0.3, 1.0]
    alone = run_market(market, policy, 1.0, 1.0, save_at=times)
    mesh = jax.make_mesh((4,), ("any name",), axis_types=(AxisType.Explicit,))
    options = {"key": KEY, "save_at": times, "mesh": mesh, "chunk_size": 100}
    with jax.set_mesh(mesh):
        spread = jp.simulate(market, policy, 1.0, 1.0, 1 / STEPS, paths=1001, **options)
    for name in ("reward", "final_state", "states", "controls", "rewards"):
        np.testing.assert_allclose(getattr(spread, name), getattr(alone, name)[:1001], rtol=1e-12)


def test_mean_and_gradient_on_four_devices():
    mesh = jax.make_mesh((4,), ("paths",), axis_types=(AxisType.Auto,))
    options = {"paths": PATHS, "key": KEY, "scheme": jp.Euler(), "mesh": mesh}

    def spread(price):
        policy = lambda state: price
        return jp.evaluate(linear_market(), policy, 1.0, 1.0, 1 / STEPS, **options).estimate

    def alone(price):
        run = run_market(linear_market(), Affine(price), 1.0, 1.0, jp.Euler())
        return float(run.reward.mean())

    mean, slope = jax.value_and_grad(spread)(0.5)
    assert mean == pytest.approx(alone(0.5), rel=1e-12)
    assert slope == pytest.approx((alone(0.5 + 1e-6) - alone(0.5 - 1e-6)) / 2e-6, rel=1e-5)


def test_same_paths_across_two_processes(tmp_path):
    alone = run_market(linear_market(), Affine(0.5, 0.2), 1.0, 1.0, jp.Euler()).reward[:101]
    for saved in on_two_hosts("tests.simulation.host", tmp_path):
        np.testing.assert_allclose(saved["rewards"], alone, rtol=1e-12)
        assert saved["mean"] == pytest.approx(float(alone.mean()), rel=1e-12)


def test_simulating_does_not_import_diffrax():
    program = "import sys, jaxprice; jaxprice.simulate; sys.exit('diffrax' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def cuda_text(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "scheme", [jp.Euler(), None, jp.ExactTransition(), jp.Diffrax(diffrax.Heun())], ids=repr
)
def test_lowers_for_cuda_with_no_host_callback(scheme):
    def everything(price):
        arguments = (linear_market(), Affine(price), 1.0, 1.0, 0.1)
        options = {"paths": 400, "key": KEY, "scheme": scheme, "throw": False}
        return jp.evaluate(*arguments, control_variate=lambda x: x**2, **options).estimate

    text = cuda_text(everything if scheme == jp.ExactTransition() else jax.grad(everything), 0.5)
    assert "stablehlo.while" in text and "callback" not in text
