"""The Kalman steps, against conditioning one dense normal law."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxprice._numerics._kalman import Belief, log_density, predict, update


def test_filtering_with_gaps_conditions_the_joint_law():
    random = np.random.default_rng(0)
    transition, noise = np.array([[0.7, 0.4], [-0.2, 0.9]]), np.array([[0.5, 0.1], [0.1, 0.3]])
    loadings, values = random.normal(size=(8, 2)), random.normal(size=8)
    seen = np.array([1, 1, 0, 1, 0, 0, 1, 1], bool)

    def step(belief, period):
        loading, value, weight = period
        belief = predict(belief, lambda state: transition @ state, noise)
        surprise = value - loading @ belief.mean
        belief, variance = update(belief, loading, surprise, 0.2, weight)
        return belief, weight * log_density(surprise, variance)

    last, terms = jax.lax.scan(
        step, Belief(np.zeros(2), np.zeros((2, 2))), (loadings, values, seen)
    )
    from_shocks = np.linalg.inv(np.eye(16) - np.kron(np.eye(8, k=-1), transition))
    states = from_shocks @ np.kron(np.eye(8), noise) @ from_shocks.T
    observe = linalg.block_diag(*loadings)[seen]
    joint = observe @ states @ observe.T + 0.2 * np.eye(seen.sum())
    gain = states[-2:] @ observe.T @ np.linalg.inv(joint)
    assert_allclose(terms.sum(), stats.multivariate_normal.logpdf(values[seen], cov=joint))
    assert_allclose(last.mean, gain @ values[seen])
    assert_allclose(last.covariance, states[-2:, -2:] - gain @ observe @ states[:, -2:])


def test_a_scalar_state_under_a_vast_prior_and_a_missing_value():
    belief = predict(Belief(np.array(1.0), np.array(1e200)), lambda state: state / 2, 3.0)
    seen, _ = update(belief, 2.0, 5.0, 0.4)
    assert_allclose(seen, (0.5 + 5 / 2, 0.4 / 2**2))
    assert_allclose(update(belief, 2.0, 5.0, 0.4, 0)[0], (0.5, 0.25e200))
