"""Carries a chunk of paths through time, and makes their noise on the way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from .._arrays import tree_where
from .._errors import InputError
from .._numerics._loops import steps_in_a_turn
from ..control._features import require_shapes
from ..control._model import gives, watches_limits
from ..control._solution import Control, Scalar, State
from ..control._time import at_time
from ._events import Faults, at_limits, jump
from ._martingale import martingale_increment
from ._noise import Noise, to_normals
from ._plan import Plan, Step
from ._products import SHORT_VECTOR, over_paths
from ._scheme import drawn_shock

Value = Callable[[State, Scalar], Float[Array, " *players"]]

# A chunk's paths lie in rows of this length. XLA shares a loop's first axis among the cores, and
# if that axis is the only one and does not divide evenly, the loop is ten times slower.
LANES = 128
_LEDGERED = ("jumps", "shocks", "stopping_reward")
# A reverse pass keeps every step's states up to this many numbers. Beyond, it replays blocks.
_MOST_STORED_STATES = 2**23


class Snapshot(NamedTuple):
    """A path at one time. The reward is what it has earned so far, discounted to time 0."""

    state: State
    control: Control
    reward: Float[Array, " *players"]


class Ledger(NamedTuple):
    """What a path with limits, jumps, shocks or stopping must carry besides.

    Attributes:
        running: 1 until the path stops, and then 0.
        weight: 1, with the derivative of the path's likelihood. Chances that move with the
            parameters reach a mean reward's gradient through it.
    """

    running: Scalar
    weight: Scalar
    faults: Faults


class Tally(NamedTuple):
    """What a path carries from step to step. `earned` counts the nodes before the current one."""

    state: State
    earned: Float[Array, " *players"]
    extremes: tuple[Snapshot, Snapshot] | None
    ledger: Ledger | None


class Kernel(eqx.Module):
    """A plan, and what to keep track of along its paths."""

    plan: Plan
    control_variate: Value | None = None
    terminal_value: Value | None = None
    order: int = eqx.field(static=True, default=2)
    track_extremes: bool = eqx.field(static=True, default=False)

    def run(
        self,
        start: Float[Array, "paths *state"],
        noise: Noise,
        *,
        mirrored: Any = None,
        save_steps: Integer[Array, " saves"] | None = None,
    ) -> tuple[Tally, Tally | None]:
        """Each path's tally at the horizon, and at `save_steps` along a new leading axis.

        Where `mirrored` is true, the paths take the negatives of their driving normals.
        """
        plan = self.plan
        require_shapes(plan.dynamics.problem)
        shape, size = plan.dynamics.noise_shape(plan.one_state), len(start)
        grid = (size // LANES, LANES) if size % LANES == 0 else (1, size)
        start, numbers = start.reshape(grid + start.shape[1:]), noise.path_low.reshape(grid)
        for_path = lambda path, step: Noise(noise.seed, path, noise.path_high, step)
        blocks, pairs = _blocks(plan.steps)
        padded = 2 * blocks * pairs > plan.steps
        ordered = None if save_steps is None else jnp.sort(save_steps)
        row_of = lambda step: jnp.searchsorted(ordered, step, method="compare_all")  # pyright: ignore

        def one_step(carry: Any, step: Step, normal: Array) -> Any:
            tally, saved = _unpacked(carry[0]), carry[1]
            # Steps past the horizon repeat the last one's time, and are thrown away.
            within = jnp.minimum(step, plan.steps - 1) if padded else step
            advance = lambda tally, normal, path: self._advance(
                tally, within, normal, for_path(path, within)
            )
            moved = over_paths(advance, tally, normal, numbers)
            if padded:
                moved = tree_where(step < plan.steps, moved, tally)
            if saved is not None:
                # Each step overwrites the row of the next saved time, so none needs a branch.
                write = lambda rows, row: jax.lax.dynamic_update_index_in_dim(
                    rows, row, row_of(step + 1), 0
                )
                saved = jax.tree.map(write, saved, _packed(moved))
            return _packed(moved), saved

        def two_steps(carry: Any, pair: Step) -> tuple[Any, None]:
            # One cipher block serves two steps. As one complex array, picked apart by a turn
            # that changes with the step, XLA computes it once rather than once per normal.
            words = for_path(numbers, pair).words(shape, 0)
            normals = jax.lax.complex(*to_normals(*words, plan.dtype))
            if mirrored is not None:
                normals = jnp.where(mirrored, -normals, normals)

            def half(carry: Any, second: Step) -> tuple[Any, None]:
                normal = (normals * jnp.where(second == 1, -1j, 1).astype(normals.dtype)).real
                return one_step(
                    carry, 2 * pair + second, jnp.moveaxis(normal, (-2, -1), (0, 1))
                ), None

            replayed = jax.checkpoint(half, prevent_cse=False)
            return jax.lax.scan(replayed, carry, jnp.arange(2), unroll=steps_in_a_turn(2))[0], None

        def block(carry: Any, index: Step) -> tuple[Any, None]:
            numbered = index * pairs + jnp.arange(pairs)
            return jax.lax.scan(two_steps, carry, numbered, unroll=steps_in_a_turn(4))[0], None

        tally, saved = _packed(jax.vmap(jax.vmap(self._begin))(start)), None
        if ordered is not None:
            rows = ordered.size + 1
            saved = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape)), tally)
        fits = plan.steps * start.size <= _MOST_STORED_STATES
        body = block if fits else jax.checkpoint(block, prevent_cse=False)
        tally, saved = jax.lax.scan(body, (tally, saved), jnp.arange(blocks))[0]
        if saved is not None:
            saved = _unpacked(jax.tree.map(lambda rows: rows[row_of(save_steps)], saved))
            saved = jax.tree.map(lambda rows: jax.lax.collapse(rows, 1, 3), saved)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), _unpacked(tally)), saved

    def look(self, tally: Tally, step: Step) -> tuple[Snapshot, tuple[Snapshot, Snapshot] | None]:
        """Where one path stands at `step`, and the lowest and highest that it has been."""
        plan, time = self.plan, self.plan.time(step)
        state = plan.dynamics.observe(tally.state)
        earned = tally.earned
        if not plan.scheme.holds_reward:
            earned += plan.lead(step) * plan.discount(step) * plan.dynamics.reward(state, time)
        snapshot = Snapshot(state, plan.dynamics.control(state, time), earned)
        if tally.extremes is None:
            return snapshot, None
        lowest, highest = tally.extremes
        return snapshot, (
            jax.tree.map(jnp.minimum, lowest, snapshot),
            jax.tree.map(jnp.maximum, highest, snapshot),
        )

    def total(self, tally: Tally) -> Float[Array, " *players"]:
        """One path's discounted reward, with the worth of the state in which it ends."""
        plan, last = self.plan, jnp.asarray(self.plan.steps)
        snapshot, _ = self.look(tally, last)
        if self.terminal_value is None:
            tail = jnp.asarray(plan.dynamics.problem.terminal_reward(snapshot.state), plan.dtype)
            if gives(plan.dynamics.problem, "stopping_reward"):
                tail = jnp.maximum(tail, self._stopping_reward(snapshot.state, last))
        else:
            tail = self._call("terminal_value", self.terminal_value, snapshot.state, last)
        if tally.ledger is not None:
            tail = jnp.where(tally.ledger.running > 0, tally.ledger.weight * tail, 0)
        return snapshot.reward + plan.discount(last) * tail

    def _begin(self, start: State) -> Tally:
        problem, zero, ledger = self.plan.dynamics.problem, jnp.zeros((), self.plan.dtype), None
        if watches_limits(problem) or any(gives(problem, name) for name in _LEDGERED):
            ledger = Ledger(zero + 1, zero + 1, Faults(zero, zero, zero, zero))
        tally = Tally(start, jnp.zeros(self.plan.reward_shape, self.plan.dtype), None, ledger)
        if not self.track_extremes:
            return tally
        snapshot, _ = self.look(tally, jnp.asarray(0))
        return tally._replace(extremes=(snapshot, snapshot))

    def _advance(self, tally: Tally, step: Step, normal: Array, noise: Noise) -> Tally:
        plan, time = self.plan, self.plan.time(step)
        dynamics, seen = plan.dynamics, plan.dynamics.observe(tally.state)
        if plan.scheme.holds_reward:
            # XLA merges repeated calls of the policy, but not their reverse passes.
            dynamics = dynamics.holding(seen, time)
        gain = plan.weight(step) * plan.discount(step) * dynamics.reward(seen, time)
        move = plan.scheme.step(dynamics, tally.state, time, plan.dt, normal, noise)
        worth = None
        if self.control_variate is not None:
            worth = lambda state: self._worth(plan.dynamics.observe(state), step + 1)
            if gives(dynamics.problem, "shocks"):
                points, chances = map(jnp.asarray, dynamics.problem.shocks())  # pyright: ignore
                outcomes = jax.vmap(lambda shock: worth(move.landing(shock)))(points)
                luck = worth(move.state) - chances @ outcomes
            else:
                luck = martingale_increment(worth, move, self.order, noise)
            gain -= plan.discount(step + 1) * luck.astype(plan.dtype)
        extremes = self.look(tally, step)[1]
        if tally.ledger is None:
            return Tally(move.state, tally.earned + gain, extremes, None)

        problem, state, (running, weight, faults) = dynamics.problem, move.state, tally.ledger
        pushed = travelled = missed = count = log_chance = jnp.zeros_like(weight)
        if watches_limits(problem):
            state, pushed, travelled = at_limits(dynamics, seen, state, time, plan.dt)
        if gives(problem, "shocks"):
            log_chance = jnp.log(drawn_shock(problem, normal)[1])
        if gives(problem, "jumps"):
            before = dynamics.observe(state)
            after, paid, log_chance, count, missed = jump(
                dynamics, before, time, plan.dt, noise, worth
            )
            state = jnp.where(after == before, state, after)
            gain += jnp.sqrt(plan.discount(step) * plan.discount(step + 1)) * paid
        moved = weight * jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))
        gain *= moved
        if self.control_variate is not None:
            # The weight's change has mean 0, so this calms gradients and adds no bias.
            gain -= (moved - weight) * plan.discount(step) * self._worth(seen, step)
        if gives(problem, "stopping_reward"):
            stops = jnp.asarray(plan.dynamics.policy.stops(seen, time), bool)  # pyright: ignore
            taken = weight * plan.discount(step) * self._stopping_reward(seen, step)
            gain = jnp.where(running > 0, jnp.where(stops, taken, gain), 0)
            running = jnp.where(stops, 0, running)
            state = jnp.where(running > 0, state, tally.state)
        counted = running * jnp.min(plan.discount(step))
        added = jax.lax.stop_gradient(
            Faults(*(counted * x for x in (pushed, travelled, missed, count)))
        )
        ledger = Ledger(running, moved, jax.tree.map(jnp.add, faults, added))
        return Tally(state, tally.earned + gain, extremes, ledger)

    def _stopping_reward(self, state: State, step: Step) -> Scalar:
        method = at_time(self.plan.dynamics.problem.stopping_reward, self.plan.time(step))
        return jnp.asarray(method(state), self.plan.dtype)

    def _worth(self, state: State, step: Step) -> Float[Array, " *players"]:
        """All that the sum still gains from being at `state`: its value, and its node's lead."""
        assert self.control_variate is not None
        plan = self.plan
        worth = self._call("control_variate", self.control_variate, state, step)
        if plan.scheme.holds_reward:
            return worth
        return worth + plan.lead(step) * plan.dynamics.reward(state, plan.time(step))

    def _call(self, name: str, value: Value, state: State, step: Step) -> Array:
        result = jnp.asarray(value(state, self.plan.time(step)), self.plan.dtype)
        if result.shape not in ((), self.plan.reward_shape):
            raise InputError(
                f"`{name}` returned shape {result.shape} for one state, but the reward has shape "
                f"{self.plan.reward_shape}. Pass a value function, such as `solution.value`."
            )
        return result


def _packed(tally: Tally) -> Any:
    """A chunk's tallies in the form that XLA updates fastest.

    On a CPU a fused loop has one output and is vectorised along its last axis. So a short vector
    becomes one array for each coordinate, a long one has its paths last, and a state and its
    reward become one complex number.
    """
    state, earned, *rest = tally
    paired = state.shape == earned.shape
    main = jax.lax.complex(state, earned) if paired else state
    if main.ndim == 3:
        short = main.shape[2] <= SHORT_VECTOR
        main = jnp.unstack(main, axis=2) if short else [jnp.moveaxis(main, 2, 0)]
    return main, None if paired else earned, rest


def _unpacked(packed: Any) -> Tally:
    main, earned, rest = packed
    if isinstance(main, tuple):
        main = jnp.stack(main, axis=-1)
    elif isinstance(main, list):
        main = jnp.moveaxis(main[0], -3, -1)
    return Tally(main.real, main.imag, *rest) if earned is None else Tally(main, earned, *rest)


def _blocks(steps: int) -> tuple[int, int]:
    """Split the pairs of steps into about √n blocks of √n, so a gradient stores 2√n tallies."""
    pairs = -(-steps // 2)
    root = math.isqrt(pairs)
    sizes = range(root, min(2 * root, root + 1000) + 1)
    size = min(sizes, key=lambda size: -pairs % size)
    return -(-pairs // size), size
