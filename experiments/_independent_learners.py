"""Two kinds of model-free learner, and the duopoly in which a pair of them trains.

Prices are indices here: 0 is the Nash price and 1 the joint-profit price. A learner's methods are
written for one firm and mapped over the two, so neither can read the other's parameters or reward.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprice as jp

SPACING = 0.1
GRID = SPACING * np.arange(-2, 13)
BATCH = 250

# Each view picks two signals from: own and rival's reference price, own and rival's last price.
_ONE, _NONE = np.eye(4), np.zeros(4)
VIEWS = {
    "nothing": np.stack([_NONE, _NONE]),
    "own reference price": np.stack([_ONE[0], _NONE]),
    "both reference prices": _ONE[:2],
    "both last prices": _ONE[2:],
}


class Position(NamedTuple):
    episode: jp.TimeStep
    last_prices: jax.Array


class Arena(eqx.Module):
    """The environment as the learners meet it. In a control, firm 2 plays `exact_policy`."""

    environment: jp.Environment
    exact_policy: eqx.Module
    nash: jax.Array
    joint: jax.Array
    view: jax.Array
    is_control: jax.Array

    def index(self, price):
        return (price - self.nash) / (self.joint - self.nash)

    def start(self, key):
        episode = self.environment.reset(key)
        return Position(episode, self.index(episode.state))

    def signals(self, position):
        """What each firm sees, shape (firms, 2)."""
        references, prices = self.index(position.episode.state), position.last_prices
        known = references, references[::-1], prices, prices[::-1]
        return sum(x[:, None] * weight for x, weight in zip(known, self.view.T, strict=True))

    def with_control(self, position, prices):
        exact = self.index(self.exact_policy(position.episode.state))
        return jnp.where(self.is_control & np.array([False, True]), exact, prices)

    def step(self, position, prices):
        action = self.nash + (self.joint - self.nash) * prices
        # The market has no noise, so one key serves every step.
        return Position(self.environment.step(position.episode, action, jax.random.key(0)), prices)


class QLearning(eqx.Module):
    """A table over signals and prices, both rounded to `GRID`. After each step

        Q(s, p) += rate · (reward + discount · max Q(s′, ·) − Q(s, p))

    A price is random with a chance that falls exponentially from 1 to exp(−decay).
    """

    batches: jax.Array = eqx.field(converter=jnp.asarray, default=5000)
    rate: float = 0.15
    decay: float = 12.0

    def initial(self, arena, key):
        """Each price's mean reward while both firms price at random, as if earned for ever."""

        def advance(position, choices):
            position = arena.step(position, jnp.asarray(GRID)[choices])
            return position, position.episode.reward

        choices = jax.random.randint(key, (20 * BATCH, 2), 0, GRID.size)
        rewards = jax.lax.scan(advance, arena.start(key), choices)[1]
        chosen = jax.nn.one_hot(choices, GRID.size)
        mean = (chosen * rewards[..., None]).sum(0) / chosen.sum(0)
        values = mean / (1 - arena.environment.discount[:, None])
        return jnp.repeat(values[:, None], GRID.size**2, 1)

    def price(self, table, signals):
        return jnp.asarray(GRID)[self._best(table, signals)]

    def learn(self, arena, tables, position, batch, key):
        def advance(carry, draws):
            tables, position = carry
            seen = arena.signals(position)
            # Given that a draw is below `chance`, its ratio to `chance` is uniform too.
            random = jnp.minimum(draws / chance * GRID.size, GRID.size - 1).astype(int)
            choices = jnp.where(draws < chance, random, jax.vmap(self._best)(tables, seen))
            position = arena.step(
                position, arena.with_control(position, jnp.asarray(GRID)[choices])
            )
            outcome = position.episode.reward, arena.signals(position), arena.environment.discount
            return (jax.vmap(self._update)(tables, seen, choices, *outcome), position), None

        chance = jnp.exp(-self.decay * batch / self.batches)
        return jax.lax.scan(advance, (tables, position), jax.random.uniform(key, (BATCH, 2)))[0]

    def _row(self, signals):
        own, rival = jnp.clip(jnp.round((signals - GRID[0]) / SPACING), 0, GRID.size - 1)
        return (own * GRID.size + rival).astype(int)

    def _best(self, table, signals):
        return jnp.argmax(table[self._row(signals)])

    def _update(self, table, seen, choice, reward, seen_next, discount):
        cell = self._row(seen), choice
        target = reward + discount * table[self._row(seen_next)].max()
        return table.at[cell].add(self.rate * (target - table[cell]))


class Reinforce(eqx.Module):
    """A normal price whose mean is a small network of the signals. After each batch Adam follows

        Σ ∇ log density(price[t]) · Σ discountᵏ (reward[t + k] − the last batch's mean reward)

    at a rate that falls linearly to 0.
    """

    batches: jax.Array = eqx.field(converter=jnp.asarray, default=1000)
    rate: float = 0.03
    spread: float = 0.15
    width: int = 8

    def initial(self, arena, key):
        def one_firm(key):
            hidden, level = jax.random.split(key)
            weights = {
                "hidden": jax.random.normal(hidden, (3, self.width)),
                "output": jnp.zeros(self.width),
                "level": jax.random.uniform(level, minval=GRID[0], maxval=GRID[-1]),
            }
            return weights, self._optimiser().init(weights), jnp.zeros(())

        return jax.vmap(one_firm)(jax.random.split(key))

    def price(self, firm, signals):
        return self._mean(firm[0], signals)

    def learn(self, arena, firms, position, batch, key):
        def advance(position, noise):
            seen = arena.signals(position)
            prices = jax.vmap(self.price)(firms, seen) + self.spread * noise
            position = arena.step(position, arena.with_control(position, prices))
            return position, (seen, noise, position.episode.reward)

        position, history = jax.lax.scan(advance, position, jax.random.normal(key, (BATCH, 2)))
        update = jax.vmap(self._update, (0, 1, 0, None))
        return update(firms, history, arena.environment.discount, batch), position

    def _optimiser(self):
        return optax.adam(lambda batch: self.rate * (1 - batch / self.batches))

    def _mean(self, weights, signals):
        first, second, bias = weights["hidden"]
        hidden = jnp.tanh(2 * (signals[..., :1] * first + signals[..., 1:] * second) + bias)
        return weights["level"] + (hidden * weights["output"]).mean(-1)

    def _update(self, firm, history, discount, batch):
        (weights, moments, baseline), (seen, noise, rewards) = firm, history
        # The first batch has no earlier one to take its baseline from.
        surplus = rewards - jnp.where(batch == 0, rewards.mean(), baseline)
        accrue = lambda later, now: (now + discount * later,) * 2
        returns = jax.lax.scan(accrue, jnp.zeros(()), surplus, reverse=True)[1]
        loss = lambda weights: -jnp.mean(self._mean(weights, seen) * noise * returns) / self.spread
        change, moments = self._optimiser().update(jax.grad(loss)(weights), moments)
        return optax.apply_updates(weights, change), moments, rewards.mean()
