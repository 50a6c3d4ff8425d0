import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxprice as jp
from tests.markets.helpers import linear_market
from tests.neural.helpers import CENTRAL, Landing, exact, learned, market, worst

FILES = Path(__file__).parent / "files"
SAVED = FILES / "neural_hjb_v1.npz"


@pytest.mark.parametrize("solver", [jp.NeuralHJB, jp.PolicyGradient])
def test_round_trip_changes_nothing(solver, tmp_path):
    jp.save_solution(tmp_path / "policy", learned(solver))
    assert eqx.tree_equal(jp.load_solution(tmp_path / "policy", market()), learned(solver))


@pytest.mark.parametrize("name, error", [("neural_hjb", 1e-4), ("policy_gradient", 1e-2)])
def test_version_1_files_still_open(name, error):
    # Never make these files again: they stand for the ones that users have.
    solution = jp.load_solution(FILES / f"{name}_v1.npz", market())
    assert solution.result == jp.RESULTS.successful
    assert worst(solution.policy(CENTRAL), exact().policy(CENTRAL)) < error
    assert worst(solution.value(CENTRAL), exact().value(CENTRAL)) < error
    assert set(solution.stats["history"]) >= {"step", "reward", "misfit", "polishing"}


@pytest.mark.parametrize("version", [1, 2])
def test_files_with_a_horizon_still_open(version):
    # Nor these. Loading compares what the networks give with what they gave when saved.
    solution = jp.load_solution(FILES / f"horizon_v{version}.npz", Landing())
    states, times = np.linspace(-1, 1, 9), np.linspace(0, 1.8, 9)
    # With V = −a(t) x² − c(t), a′ = a² − 1 from a(2) = 2, and the control is −a x.
    gain = 1 / np.tanh(2 - times + np.arctanh(0.5))
    np.testing.assert_allclose(solution.policy(states, times), -gain * states, atol=5e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"gain": 4.0},
        {"loss": 6.0},
        {"cost": 0.01},
        {"adaptation": 0.6},
        {"volatility": 0.4},
        {"discount_rate": 0.011},
        {"price_bounds": (0.0, 50.0)},
    ],
)
def test_another_problem_is_refused(changes):
    with pytest.raises(jp.InputError, match="another problem"):
        jp.load_solution(SAVED, market(**changes))


def test_a_periodic_twin_is_another_problem():
    with pytest.raises(jp.InputError, match="another problem"):
        jp.load_solution(SAVED, linear_market(jp.PeriodicMarket))


def _rewritten(path, change):
    entries = dict(np.load(SAVED))
    change(entries)
    np.savez(path, **entries)
    return path


def test_bad_files_get_plain_errors(tmp_path):
    newer = json.loads(str(np.load(SAVED)["header"])) | {"version": 3}
    (tmp_path / "cut").write_bytes(SAVED.read_bytes()[:2000])
    (tmp_path / "empty").touch()
    pickled = np.array([{}], object)
    for path, message in (
        (tmp_path / "missing", "Cannot read"),
        (tmp_path / "cut", "damaged"),
        (tmp_path / "empty", "damaged"),
        (_rewritten(tmp_path / "a.npz", lambda e: e.update(header=json.dumps(newer))), "Upgrade"),
        (_rewritten(tmp_path / "b.npz", lambda e: e.pop("value/scale")), "damaged"),
        (_rewritten(tmp_path / "c.npz", lambda e: e.update(residual=pickled)), "damaged"),
    ):
        with pytest.raises(jp.InputError, match=message):
            jp.load_solution(path, market())


def test_only_learned_solutions_are_saved(tmp_path):
    with pytest.raises(jp.InputError, match="Only a solution of"):
        jp.save_solution(tmp_path / "exact", exact())
    assert not list(tmp_path.iterdir())
