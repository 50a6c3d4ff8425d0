"""Textbook problems with known answers, written as a researcher would first write them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp

INF = np.inf


class Still(jp.AbstractControlProblem):
    def drift(self, state, control):
        return 0.0

    def diffusion(self, state, control):
        return 0.0

    def reward(self, state, control):
        return 0.0


class Shelf(Still):
    """Gallego and van Ryzin (1994)."""

    traffic: float = 40.0
    discount_rate: float = 0.0
    state_bounds: tuple = (0.0, 20.0)
    control_bounds: tuple = (0.0, 8.0)
    integer_axes = (0,)

    def state_limits(self):
        return 0.0, 20.0

    def jumps(self, stock, price):
        rate = jnp.where(stock > 0, self.traffic * jnp.exp(-price), 0.0)
        return jp.Jumps(rates=rate[None], states=(stock - 1)[None], rewards=price[None])


class Huggett(Still):
    """Assets, and whether income is high."""

    floor: float = -0.15
    switching: float = 1.2
    discount_rate: float = 0.05
    state_bounds: tuple = ((-0.15, 0.0), (2.0, 1.0))
    control_bounds: tuple = (1e-3, 2.0)
    integer_axes = (1,)

    def state_limits(self):
        return jnp.array([self.floor, 0.0]), jnp.array([INF, 1.0])

    def drift(self, state, control):
        return jnp.array([0.1 + 0.1 * state[1] + 0.03 * state[0] - control, 0.0])

    def reward(self, state, control):
        return -1 / control

    def jumps(self, state, control):
        return jp.Jumps(jnp.array([self.switching]), jnp.array([[state[0], 1 - state[1]]]))


class Put(Still):
    volatility: float = 0.2
    discount_rate: float = 0.05
    state_bounds: tuple = (50.0, 200.0)
    control_bounds: tuple = (0.0, 0.0)

    def drift(self, state, control):
        return 0.05 * state

    def diffusion(self, state, control):
        return self.volatility * state

    def stopping_reward(self, state):
        return jnp.maximum(100 - state, 0)


class Butterfly(Still):
    """The least that the spread can be worth, under an uncertain volatility, with a minus."""

    discount_rate: float = 0.1
    state_bounds: tuple = (70.0, 130.0)
    control_bounds: tuple = (0.15, 0.25)

    def drift(self, state, control):
        return 0.1 * state

    def diffusion(self, state, control):
        return control * state

    def terminal_reward(self, state):
        return -jnp.maximum(10 - jnp.abs(state - 100), 0)


class Seasons(jp.AbstractControlProblem):
    swing: float = 3.0
    discount_rate: float = 0.1
    state_bounds: tuple = (0.1, 1.5)
    control_bounds: tuple = (0.0, 3.0)

    def drift(self, state, control):
        return 0.5 * (control - state)

    def diffusion(self, state, control):
        return 0.2 * jnp.sqrt(state)

    def reward(self, state, control, time):
        season = self.swing * jnp.sin(jnp.pi * time / 2)
        return control * (10 + season - 8 * control - 5 * (control - state))


class Liquidation(Still):
    """Almgren and Chriss."""

    impact: float = 2.5e-6
    risk: float = 0.9025e-6
    penalty: float = 0.1
    discount_rate: float = 0.0
    state_bounds: tuple = (0.0, 1e6)
    control_bounds: tuple = (-INF, INF)

    def drift(self, state, control):
        return -control

    def reward(self, state, control):
        return -self.impact * control**2 - self.risk * state**2

    def terminal_reward(self, state):
        return -self.penalty * state**2


class Spender(Still):
    """Saves or spends an income, and cannot borrow. Utility is logarithmic at an aversion of 1."""

    income: float = 1.0
    floor: float = 0.0
    aversion: int = 1
    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 2.0)
    control_bounds: tuple = (0.1, 5.0)

    def state_limits(self):
        return self.floor, INF

    def drift(self, state, control):
        return self.income - control

    def reward(self, state, control):
        return jnp.log(control) if self.aversion == 1 else -1 / control


class Floored(Still):
    floor: float = 0.0
    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 2.0)
    control_bounds: tuple = (-INF, INF)

    def state_limits(self):
        return self.floor, INF

    def drift(self, state, control):
        return control

    def reward(self, state, control):
        return -((state + 1) ** 2) - control**2


class Merton(jp.AbstractControlProblem):
    """Wealth, with the shares of it that are put at risk and that are consumed."""

    aversion: float
    premium: float
    volatility: float
    discount_rate: float
    state_bounds: tuple
    control_bounds: tuple = ((0.0, 1e-3), (5.0, 1.0))

    def drift(self, state, control):
        return state * (0.03 + self.premium * control[0] - control[1])

    def diffusion(self, state, control):
        return state * self.volatility * control[0]

    def reward(self, state, control):
        return (control[1] * state) ** (1 - self.aversion) / (1 - self.aversion)

    def terminal_reward(self, state):
        return self.reward(state, (0.0, 1.0))

    def exact(self, state, horizon=INF):
        sure = 0.03 + (self.premium / self.volatility) ** 2 / (2 * self.aversion)
        consumed = (self.discount_rate - (1 - self.aversion) * sure) / self.aversion
        years = 1 / consumed + (1 - 1 / consumed) * np.exp(-consumed * horizon)
        return years**self.aversion * self.terminal_reward(state)


class Investor(jp.AbstractControlProblem):
    """Merton's problem at a risk aversion of 2, in the sums put at risk and consumed."""

    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 4.0)
    control_bounds: tuple = ((0.0, 1e-3), (20.0, 5.0))

    def state_limits(self):
        return 0.0, INF

    def drift(self, state, control):
        return 0.03 * state + 0.05 * control[0] - control[1]

    def diffusion(self, state, control):
        return 0.2 * control[0]

    def reward(self, state, control):
        return -1 / control[1]


class Ramsey(Still):
    discount_rate: float = 0.05
    state_bounds: tuple = (1.0, 10.0)
    control_bounds: tuple = (0.01, 5.0)

    def drift(self, state, control):
        return state**0.3 - 0.05 * state - control

    def reward(self, state, control):
        return -1 / control


class Sethi(Still):
    discount_rate: float = 0.1
    state_bounds: tuple = (0.05, 0.95)
    control_bounds: tuple = (0.0, INF)

    def drift(self, state, control):
        return control * jnp.sqrt(1 - state) - 0.2 * state

    def reward(self, state, control):
        return state - control**2


class Lake(Still):
    discount_rate: float = 0.03
    state_bounds: tuple = (0.1, 2.5)
    control_bounds: tuple = (1e-3, 1.0)

    def drift(self, state, control):
        return control - 0.65 * state + state**2 / (1 + state**2)

    def reward(self, state, control):
        return jnp.log(control) - 0.5 * state**2


class Investment(jp.AbstractPeriodicProblem):
    earnings: float = 0.2
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.0, 5.0)
    control_bounds: tuple = (0.0, 5.0)

    def transition(self, state, control, noise):
        return 0.98 * state + control

    def reward(self, state, control):
        return self.earnings * state - control - control**2 / 2


class Cake(jp.AbstractPeriodicProblem):
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.5, 2.0)
    control_bounds: tuple = (1e-4, 0.999)

    def state_limits(self):
        return 1e-8, INF

    def transition(self, state, control, noise):
        return (1 - control) * state

    def reward(self, state, control):
        return jnp.log(control * state)


class Saver(jp.AbstractPeriodicProblem):
    """Cash in hand, with an income that is high when a normal draw is above `threshold`."""

    threshold: float = 0.0
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.5, 6.0)
    control_bounds: tuple = (1e-3, INF)

    def state_limits(self):
        return 0.5, INF

    def feasible_controls(self, state):
        return 0.0, state

    def transition(self, state, control, noise):
        return 1.03 * (state - control) + jnp.where(noise > self.threshold, 1.5, 0.5)

    def reward(self, state, control):
        return -1 / control


class CoinSaver(Saver):
    luck: float = 0.5

    def shocks(self):
        return jnp.array([-1.0, 1.0]), jnp.array([1 - self.luck, self.luck])


class Growth(jp.AbstractPeriodicProblem):
    """Brock and Mirman."""

    share: float = 0.36
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = ((0.1, -0.25), (0.35, 0.25))
    control_bounds: tuple = (0.01, 0.99)

    def transition(self, state, control, noise):
        output = jnp.exp(state[1]) * state[0] ** self.share
        return jnp.array([control * output, 0.9 * state[1] + 0.05 * noise[1]])

    def reward(self, state, control):
        return jnp.log((1 - control) * jnp.exp(state[1]) * state[0] ** self.share)


class PriceAndOrder(jp.AbstractPeriodicProblem):
    discount_rate: float = -np.log(0.9)
    state_bounds: tuple = ((-3.0, 4.0), (8.0, 8.0))
    control_bounds: tuple = ((0.0, 3.0), (15.0, 9.0))

    def sales(self, state, control):
        return 10 - control[1] - 0.5 * (control[1] - state[1])

    def transition(self, state, control, noise):
        stock = state[0] + control[0] - self.sales(state, control) - noise[0]
        return jnp.array([stock, 0.6 * state[1] + 0.4 * control[1]])

    def reward(self, state, control):
        left, normal = state[0] + control[0] - self.sales(state, control), jax.scipy.stats.norm
        held = left * normal.cdf(left) + normal.pdf(left)
        costs = 2 * control[0] + 0.2 * held + 2 * (held - left)
        return control[1] * self.sales(state, control) - costs
