"""Proximal policy optimisation (Schulman et al., 2017), with the whole training in one program.

It has what makes PPO work in continuous control: many environments at once, running
normalisation of observations and rewards, generalised advantage estimation, separate networks with
orthogonal weights, clipped gradients and an annealed learning rate.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree


class Sizes(NamedTuple):
    """The settings that shape the program. Changing one compiles it again."""

    environments: int = 32
    rollout: int = 16
    epochs: int = 4
    minibatches: int = 4
    hidden: tuple[int, ...] = (64, 64)


class Rates(NamedTuple):
    """The other settings. `spread` is the first noise, where the actions' bounds are ±1."""

    learning_rate: float = 3e-4
    gamma: float = 0.99
    gae_lambda: float = 0.95
    clip: float = 0.2
    spread: float = 1.0


# What `_tune_ppo.py` finds for the loss-averse line.
TUNED = Sizes(256, 16, 2, 8, (32,)), Rates(0.0022, 0.939, 0.974, 0.081, 0.31)


class Moments(NamedTuple):
    """A running mean and variance."""

    count: jax.Array
    mean: jax.Array
    variance: jax.Array

    @classmethod
    def of(cls, batch):
        return cls(jnp.asarray(len(batch), batch.dtype), batch.mean(0), batch.var(0))

    def including(self, batch):
        new = Moments.of(batch)
        share, gap = new.count / (self.count + new.count), new.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * new.variance
        return Moments(self.count + new.count, self.mean + share * gap, variance)

    def normalise(self, value):
        return jnp.clip((value - self.mean) * jax.lax.rsqrt(self.variance + 1e-8), -10, 10)


def _layers(sizes, last_gain, key):
    gains = [2**0.5] * (len(sizes) - 2) + [last_gain]
    shapes, keys = itertools.pairwise(sizes), jax.random.split(key, len(gains))
    return [
        (jax.nn.initializers.orthogonal(gain)(key, shape), jnp.zeros(shape[1]))
        for gain, shape, key in zip(gains, shapes, keys, strict=True)
    ]


def _apply(layers, hidden):
    for weight, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weight + bias)
    return hidden @ layers[-1][0] + layers[-1][1]


def _control(action, bounds):
    low, high = bounds
    return low + (high - low) * (jnp.clip(action, -1, 1).reshape(low.shape) + 1) / 2


class Actor(eqx.Module):
    """The trained policy's mean action."""

    layers: list
    seen: Moments
    bounds: tuple

    def __call__(self, state):
        return _control(_apply(self.layers, self.seen.normalise(state.ravel())), self.bounds)


def _log_density(weights, observations, actions):
    noise = (actions - _apply(weights["actor"], observations)) * jnp.exp(-weights["log_spread"])
    return -jnp.sum(noise**2 / 2 + weights["log_spread"], -1)


def _loss(weights, batch, clip):
    observations, actions, old_density, advantages, returns = batch
    ratio = jnp.exp(_log_density(weights, observations, actions) - old_density)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, jnp.clip(ratio, 1 - clip, 1 + clip) * advantages)
    misfit = _apply(weights["critic"], observations)[:, 0] - returns
    return jnp.mean(misfit**2 / 4 - gain)


def _advantages(rewards, values, rates):
    surprises = rewards + rates.gamma * values[1:] - values[:-1]
    earlier = lambda later, surprise: (surprise + rates.gamma * rates.gae_lambda * later,) * 2
    return jax.lax.scan(earlier, jnp.zeros_like(values[0]), surprises, reverse=True)[1]


def train(environment, bounds, updates, sizes, rates, key):
    """The policy after `updates` rollouts in an endless `Environment`, with actions in `bounds`."""
    arrays = jax.tree.map(jnp.asarray, (bounds, updates, rates))
    return _train(environment, *arrays, sizes, key)


@eqx.filter_jit
def _train(environment, bounds, updates, rates, sizes, key):
    count, samples = sizes.environments, sizes.environments * sizes.rollout
    inputs, outputs = environment.start.size, bounds[0].size
    keys = jax.random.split(key, 4)
    # Adam is faster on one flat vector than on a dozen small arrays.
    flat, unflatten = ravel_pytree(
        {
            "actor": _layers((inputs, *sizes.hidden, outputs), 0.01, keys[0]),
            "critic": _layers((inputs, *sizes.hidden, 1), 1.0, keys[1]),
            "log_spread": jnp.full(outputs, jnp.log(rates.spread)),
        }
    )
    adam = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(1.0, eps=1e-5))
    fresh = jax.vmap(environment.reset)(jax.random.split(keys[2], count))
    observe = lambda now: now.state.reshape(count, inputs)

    def collect(weights, seen, now, key):
        blur, shocks = jax.random.split(key)

        def step(now, draws):
            observed = seen.normalise(observe(now))
            action = _apply(weights["actor"], observed) + jnp.exp(weights["log_spread"]) * draws[0]
            controls = jax.vmap(_control, (0, None))(action, bounds)
            after = jax.vmap(environment.step)(now, controls, draws[1])
            return after, (observe(now), action, after.reward)

        shape = sizes.rollout, count
        draws = jax.random.normal(blur, (*shape, outputs)), jax.random.split(shocks, shape)
        return jax.lax.scan(step, now, draws)

    def update(index, carry):
        flat, memory, now, seen, paid = carry
        weights, (playing, shuffling) = unflatten(flat), jax.random.split(keys_for(index))
        now, (states, actions, rewards) = collect(weights, seen, now, playing)
        observations = seen.normalise(jnp.concatenate([states, observe(now)[None]]))
        values = _apply(weights["critic"], observations)[..., 0]
        # No episode ends by the agent's doing, so the rewards may be centred as well as scaled.
        paid = paid.including(rewards.ravel())
        rewards = paid.normalise(rewards) * jnp.sqrt(1 - rates.gamma**2)
        advantages = _advantages(rewards, values, rates)
        density = _log_density(weights, observations[:-1], actions)
        batch = observations[:-1], actions, density, advantages, advantages + values[:-1]
        batch = [jax.lax.collapse(part, 0, 2) for part in batch]

        def descend(carry, rows):
            loss = lambda flat: _loss(unflatten(flat), [part[rows] for part in batch], rates.clip)
            change, memory = adam.update(jax.grad(loss)(carry[0]), carry[1])
            return (carry[0] + rates.learning_rate * (1 - index / updates) * change, memory), None

        # The order is drawn once and turned at random: a sort in each epoch is too slow.
        turns = jax.random.randint(shuffling, (sizes.epochs, 1), 0, samples)
        rows = ((orders + turns) % samples).reshape(sizes.epochs * sizes.minibatches, -1)
        (flat, memory), _ = jax.lax.scan(descend, (flat, memory), rows)
        now = jax.lax.cond(now.truncated[0], lambda: fresh, lambda: now)
        # The actor's inputs must not shift after its last update.
        later = seen.including(states.reshape(samples, inputs))
        seen = jax.lax.cond(index + 1 < updates, lambda: later, lambda: seen)
        return flat, memory, now, seen, paid

    keys_for = lambda index: jax.random.fold_in(keys[3], index)
    shuffles = jax.random.split(keys_for(updates), sizes.epochs)
    orders = jax.vmap(lambda key: jax.random.permutation(key, samples))(shuffles)
    unscaled = Moments.of(jnp.stack([-jnp.ones(inputs), jnp.ones(inputs)]))
    now, (states, _, rewards) = collect(unflatten(flat), unscaled, fresh, keys_for(updates + 1))
    seen, paid = Moments.of(states.reshape(samples, inputs)), Moments.of(rewards.ravel())
    flat, _, _, seen, _ = jax.lax.fori_loop(
        0, updates, update, (flat, adam.init(flat), now, seen, paid)
    )
    return Actor(unflatten(flat)["actor"], seen, bounds)
