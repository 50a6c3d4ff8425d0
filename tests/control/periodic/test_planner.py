import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.control.periodic._plan_limits import Limits
from jaxprice.control.periodic._planner import best_constant, best_sequence

PERIODS, VALUES = 6, np.arange(1.0, 5.0)


class Pasture(jp.AbstractPeriodicProblem):
    """Two herds graze one meadow. The first pays best in pulses, and the second steadily."""

    regrowth: jax.Array
    discount_rate = 0.05
    state_bounds = (0.0, 20.0)
    control_bounds = (np.ones(2), np.full(2, 4.0))
    control_shape = (2,)

    def reward(self, state, control):
        return state * (control[0] ** 2 / 8 + control[1]) - 0.9 * control[1] ** 2

    def transition(self, state, control, noise):
        return state + self.regrowth * (10 - state) - control[0] - 0.3 * control[1]


def mean_reward(regrowths, plans):
    """By hand, for plans [..., periods, 2]."""
    grass, total = np.full((*plans.shape[:-2], len(regrowths)), 6.0), 0
    for period in range(PERIODS):
        first, second = plans[..., period, :1], plans[..., period, 1:]
        total += np.exp(-0.05 * period) * (grass * (first**2 / 8 + second) - 0.9 * second**2)
        grass = grass + regrowths * (10 - grass) - first - 0.3 * second
    return total.mean(-1)


@pytest.mark.parametrize("most_free", [None, 1])
def test_the_plan_for_any_problems_is_the_best_that_enumeration_finds(most_free):
    regrowths, ones = np.array([0.3, 0.4, 0.6]), jnp.ones(2)
    problems, starts = jax.vmap(Pasture)(regrowths), jnp.full(3, 6.0)
    ratios = jnp.zeros((2, PERIODS)), jnp.full((2, PERIODS), 9.0)
    limits = Limits(ones, 4 * ones, ones, ones, *ratios, jnp.array([False, True]))

    constants = np.array(list(itertools.product(VALUES, VALUES)))
    best = constants[mean_reward(regrowths, np.repeat(constants[:, None], PERIODS, 1)).argmax()]
    assert np.round(best_constant(problems, starts, limits)).tolist() == best.tolist()

    sequences = np.array(list(itertools.product(VALUES, repeat=PERIODS)))
    plans = np.stack([sequences, np.full_like(sequences, best[1])], axis=-1)
    earned = mean_reward(regrowths, plans)
    plan = best_sequence(problems, starts, limits, jnp.tile(best, (PERIODS, 1)), 0, most_free)
    assert np.ptp(plans[earned.argmax(), :, 0]) > 0
    assert np.asarray(plan).tolist() == plans[earned.argmax()].tolist()
