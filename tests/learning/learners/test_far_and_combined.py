import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxprice as jp
from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice.learning.learners._far import _metropolis
from jaxprice.learning.learners._local_linear import Curves, coefficients, cross_validate
from tests.learning.helpers import GAPS, sensitivities

DYNAMICS = ["random_walk", "ar2", "sine"]
SINE, RUNS = 2, 8
KALMAN = ln.Kalman(0.04, 4.0, 0.0, 10.0)
RIDGE = np.array([0.01, 0.01])


@pytest.fixture(scope="module")
def protocol():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    truth = np.stack([sensitivities(name, RUNS, rng) for name in DYNAMICS])
    changes = (truth * GAPS + 2 * rng.normal(size=truth.shape))[..., :30]
    gaps, known = np.broadcast_to(GAPS[:30], changes.shape).copy(), changes.copy()
    gaps[..., 12] = known[..., 7] = np.nan
    learners = [KALMAN, ln.FAR(key=key, chains=1, sweeps=500)]
    learner = ln.Combined(learners, origins=2)
    with warnings.catch_warnings(action="ignore", category=ln.ConvergenceWarning):
        return ln.learn(gaps, known, learner), truth, changes


def test_combined_weighs_learners_by_their_rolling_error(protocol):
    fit, truth, changes = protocol
    squares = []
    for start in (0, 5):
        window = np.where(np.isin(np.arange(30), [7, 12]), np.nan, changes)[..., start : start + 20]
        last = np.asarray(ln.learn(GAPS[start : start + 20], window, KALMAN).filtered_mean)[
            ..., -1:
        ]
        squares.append((changes[..., start + 20 :] - last * GAPS[start + 20 : 30]) ** 2)
    errors = np.asarray(fit.rolling_errors)
    assert_allclose(errors[..., 0], np.concatenate(squares, axis=-1).mean(axis=-1))
    assert_allclose(fit.weights, errors**-2 / np.sum(errors**-2, axis=-1, keepdims=True))

    means = jax.jit(lambda fit: [one.forecast(30).mean for one in (*fit.members, fit)])(fit)
    kalman, far, combined = np.mean((np.array(means) - truth[..., 30:]) ** 2, axis=(2, 3))
    assert far[SINE] < kalman[SINE] / 2 and combined[SINE] < kalman[SINE] / 2
    assert (combined < np.maximum(kalman, far)).all()


def test_far_imputes_and_explains_a_cycle(protocol):
    fit, _, changes = protocol
    walk, far = fit.members
    imputed = jax.device_get(far.imputed)
    # The sensitivity on a missing day is known to about 0.4, a fifth of its size.
    assert np.std(imputed["demand_changes"][SINE, :, 7] - changes[SINE, :, 7]) < 0.5 * abs(GAPS[7])
    assert imputed["price_gaps"][SINE, :, 12].mean() == pytest.approx(GAPS[12], rel=0.2)
    assert np.mean(far.log_likelihood[SINE] - walk.log_likelihood[SINE]) > 5


def test_far_intervals_cover_stationary_dynamics(protocol):
    fit, truth, _ = protocol
    forecast, future = fit.members[1].forecast(4), truth[..., 30:34]
    inside = (np.asarray(forecast.lower) < future) & (future < np.asarray(forecast.upper))
    assert 0.75 < inside[1:].mean() < 0.97


def weighted_least_squares(path, at, bandwidth, leave_out=None):
    last, earlier = path[1:-1], path[:-2]
    design = np.column_stack([last, earlier, last * (last - at), earlier * (last - at)])
    weights = np.exp(-((last - at) ** 2) / (2 * bandwidth**2))
    weights *= np.arange(len(last)) != leave_out
    gram = design.T * weights @ design + 0.01 * np.eye(4)
    return np.linalg.solve(gram, design.T * weights @ path[2:])[:2]


def test_local_linear_fit_and_bandwidth_match_least_squares():
    path = sensitivities("sawtooth", 1, np.random.default_rng(0))[0]
    points, multiples = np.linspace(-0.5, 1.5, 7), np.array([0.1, 0.25, 0.5, 1, 2, 4])
    expected = [weighted_least_squares(path, at, 0.3) for at in points]
    assert_allclose(jax.jit(coefficients)(path, points, 0.3, RIDGE).T, expected, atol=1e-10)

    def error(width):
        fits = [weighted_least_squares(path, path[t + 1], width, t) for t in range(58)]
        return sum((path[t + 2] - fit @ path[[t + 1, t]]) ** 2 for t, fit in enumerate(fits))

    best = min(multiples * path.std(), key=error)
    assert jax.jit(cross_validate)(path, multiples, RIDGE) == pytest.approx(best)


def test_metropolis_matches_one_day_at_a_time():
    rng = np.random.default_rng(0)
    path, proposal, budget = rng.normal(size=20), rng.normal(size=20), rng.exponential(size=20)
    nodes, values = np.linspace(-1, 1, 24), rng.normal(size=(2, 24))

    def energy(x):
        first, second = (np.interp(x[1:-1], nodes, row) for row in values)
        return np.sum((x[2:] - first * x[1:-1] - second * x[:-2]) ** 2)

    expected = path.copy()
    for day in sorted(range(20), key=lambda day: day % 3):
        moved = np.where(np.arange(20) == day, proposal, expected)
        expected = moved if energy(moved) - energy(expected) < budget[day] else expected
    assert 3 < (expected != path).sum() < 17
    assert_allclose(
        jax.jit(_metropolis)(path, proposal, Curves(-1.0, 1.0, values), budget), expected
    )


def test_short_histories_are_refused():
    key = jax.random.key(0)
    with pytest.raises(InputError, match="8 days"):
        ln.learn(GAPS[:6], GAPS[:6], ln.FAR(key=key))
    with pytest.raises(InputError, match="12 days"):
        ln.learn(GAPS[:10], GAPS[:10], ln.Combined(key=key))
    with pytest.raises(InputError, match="list of learners or a `key`"):
        ln.Combined()


def test_plot_of_a_fit(protocol):
    fit, truth, _ = protocol
    with pytest.raises(InputError, match="several series"):
        jp.plot_learned_sensitivity(fit)
    one = jax.tree.map(lambda leaf: leaf[SINE, 0], fit.members[0])
    ax = jp.plot_learned_sensitivity(
        one, days_ahead=5, truth=truth[SINE, 0], ax=Figure().subplots()
    )
    smoothed, forecast, _ = ax.lines
    assert_allclose(smoothed.get_ydata(), one.smoothed_mean)
    assert_allclose(forecast.get_xdata(), np.arange(31, 36))
