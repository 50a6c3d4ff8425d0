"""Learned feedback Nash equilibria, checked by best responses that are trained afresh."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import annuity
from .._results import RESULTS
from ..control._solution import Horizon, Scalar, Solution, as_pointwise
from ..control._solver import AbstractSolver
from ._greedy import greedy
from ._rounds import Record, repeat, split
from ._seat import Seat
from ._verdict import gains

_TOLERANCE = 1e-3
# A reply's error enters the gain that it finds only by its square.
_REPLY_STEPS, _REPLY_BATCH, _REPLY_TOLERANCE = 400, 128, 0.2


class LearnedNash(AbstractSolver):
    """All firms learn at once. Then each in turn trains a reply to the others' frozen policy.

    The reply gains E ∫ exp(−discount_rate · t) (H(reply) − H(policy)) dt along the policy's own
    paths, where H is the Hamiltonian of the reply's value.

    Attributes:
        learner: How the firms learn.
        replier: The class that trains a reply, with a new network and none of the learner's.
        tolerance: The largest gain that counts as success, as a share of the firm's value.
    """

    compiles_whole: ClassVar[bool] = False

    learner: Any
    replier: Any = eqx.field(static=True)
    tolerance: Any = None

    def solve(self, problem: Any, horizon: Horizon) -> Solution:
        solution, points, _ = self.learner.train(problem, horizon)
        policy, value = as_pointwise(solution.policy), as_pointwise(solution.value)
        options = {"steps": _REPLY_STEPS, "batch_size": _REPLY_BATCH, "tolerance": _REPLY_TOLERANCE}
        options["start"] = points[0] if horizon is None else self.learner.start

        def reply(_: None, inputs: tuple[Array, Array]) -> tuple[None, Record]:
            seat = Seat(problem, jnp.asarray(inputs[0]), policy)  # pyright: ignore[reportCallIssue]
            found = self.replier(key=inputs[1], progress=False, **options).train(seat, horizon)
            return None, _gain(found.solution, points)

        firms = problem.control_shape[0]
        keys = split(self.learner.key, firms + 1, 8)[1:, 0]
        replies = repeat(reply, None, (np.arange(firms), keys), lambda record: None)[1]
        tolerance = _TOLERANCE if self.tolerance is None else self.tolerance
        result, gain = _judge(solution.result, replies, value, points, tolerance)
        stats = solution.stats | {"deviation_gain": gain, "deviation_gains": replies["gain"]}
        return dataclasses.replace(solution, result=result, stats=stats)  # pyright: ignore


@eqx.filter_jit
def _gain(reply: Solution, points: tuple[Array, Array, Array]) -> Record:
    value: Any = as_pointwise(reply.value)
    rate, horizon = value.problem.open().discount_rate, value.frame.horizon
    lasting = 1 / rate if horizon is None else annuity(rate, horizon)
    gain = gains(greedy(value), points).mean() * lasting
    return {"gain": gain, "trained": reply.result == RESULTS.successful}


@eqx.filter_jit
def _judge(
    result: RESULTS, replies: Record, value: Any, points: tuple[Array, ...], tolerance: Any
) -> tuple[RESULTS, Scalar]:
    worth = jnp.abs(jax.vmap(lambda state: value(state, 0 * points[1][0]))(points[0])).mean(0)
    stable = jnp.all(replies["trained"] & (replies["gain"] <= tolerance * worth))
    unstable = (result == RESULTS.successful) & ~stable
    return RESULTS.where(unstable, RESULTS.not_converged, result), replies["gain"].max()
