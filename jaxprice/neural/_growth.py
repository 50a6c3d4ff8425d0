"""Whether to learn a value in logs.

Far out a network is linear. Where the value grows exponentially, that misleads the policy, which
then leads the state further out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_box, is_traced
from ..control._problem import AbstractProblem
from ..control._search import ControlSearch
from ..control._solution import Scalar
from ..simulation._dynamics import clip
from ._equation import reward_rate
from ._greedy import best_control
from ._network import pack

# Along the diagonal of `state_bounds`, in their widths: three places within, and two far outside.
_PLACES = np.array([0, 0.5, 1, -4, 5])
# How many times larger the reward must be outside. A cube's is 729 times.
_EXPLOSIVE = 1000.0


def sign_for_logs(problem: AbstractProblem) -> int:
    """The value's sign, if the reward explodes and its best keeps that sign. Otherwise 0."""
    rewards = _rewards(problem, best=False)
    if is_traced(rewards):
        return 0
    sizes = np.abs(np.asarray(rewards))
    if not sizes[3:].max() > _EXPLOSIVE * sizes[:3].max():
        return 0
    signs = np.sign(np.asarray(_rewards(problem, best=True)))
    return int(signs[0]) if np.all(signs == signs[0]) else 0


@eqx.filter_jit
def _rewards(problem: AbstractProblem, best: bool) -> Float[Array, " places"]:
    """Under the myopic control, or under one fixed control, which is much cheaper."""
    low, high = as_box(problem.state_bounds)
    search, time = ControlSearch(problem), jnp.zeros((), low.dtype)
    reward = lambda control, args: reward_rate(args[0].open(), args[1], args[2], control)

    def at(place: Scalar) -> Scalar:
        state = clip(low + place * (high - low), problem.state_limits())
        args, control = (pack(problem), state, time), sum(search.window((low + high) / 2)) / 2
        if best:
            control = best_control(reward, args, search.corners(state), smooth=False)
        return reward(control, args)

    return jax.vmap(at)(jnp.asarray(_PLACES, low.dtype))
