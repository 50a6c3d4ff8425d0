"""More textbook problems. Each has its answer by a formula, or by a method of its own in NumPy."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, optimize

import jaxprice as jp

INF = np.inf


class Noiseless(jp.AbstractControlProblem):
    def diffusion(self, state, control):
        return 0.0


class Bass(Noiseless):
    """The price of a new product that spreads by word of mouth. It declares no limits."""

    imitation: float = 0.4
    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 1.0)
    control_bounds: tuple = (0.0, 5.0)

    def drift(self, state, control):
        return (0.03 + self.imitation * state) * (1 - state) * jnp.exp(-control)

    def reward(self, state, control):
        return control * self.drift(state, control)

    def exact(self, state):
        """The price is 1 − V′ or 0, so the equation gives V′. Near 1 the value is a line."""
        rate, gap = self.discount_rate, 1e-7
        end = optimize.brentq(lambda c: rate * c - (0.03 + self.imitation) * np.exp(-1 - c), 0, 9)

        def slope(share, value):
            ratio = rate * value / ((0.03 + self.imitation * share) * (1 - share))
            return np.where(ratio < 1, 1 + np.log(ratio), ratio)

        run = integrate.solve_ivp(slope, (1 - gap, state), [end * gap], rtol=1e-10, atol=1e-16)
        return run.y[0, -1]


class Mine(Noiseless):
    """Hotelling's exhaustible resource."""

    discount_rate: float = 0.1
    state_bounds: tuple = (0.0, 10.0)
    control_bounds: tuple = (0.0, INF)

    def state_limits(self):
        return 0.0, INF

    def drift(self, state, control):
        return -control

    def reward(self, state, control):
        return jnp.sqrt(control)

    def exact(self, state):
        return np.sqrt(state / (2 * self.discount_rate))


class Fishery(Noiseless):
    """Clark's: fish at full rate, or not at all, until the stock is the best one to keep."""

    discount_rate: float = 0.1
    state_bounds: tuple = (0.05, 1.0)
    control_bounds: tuple = (0.0, 1.0)

    def state_limits(self):
        return 0.0, INF

    def drift(self, state, control):
        return state * (1 - state) - control

    def reward(self, state, control):
        return control

    def exact(self, state):
        rate, best = self.discount_rate, (1 - self.discount_rate) / 2
        catch = float(state > best)
        wait = integrate.quad(lambda stock: 1 / self.drift(stock, catch), state, best)[0]
        return (catch + np.exp(-rate * wait) * (best * (1 - best) - catch)) / rate


class Project(jp.AbstractControlProblem):
    """McDonald and Siegel: when to pay 1 for a project whose worth wanders."""

    volatility: float = 0.2
    discount_rate: float = 0.04
    state_bounds: tuple = (0.0, 3.0)
    control_bounds: tuple = (0.0, 0.0)

    def drift(self, state, control):
        return 0.01 * state

    def diffusion(self, state, control):
        return self.volatility * state

    def reward(self, state, control):
        return 0.0

    def stopping_reward(self, state):
        return state - 1

    def exact(self, state):
        half = self.volatility**2 / 2
        power = np.roots([half, 0.01 - half, -self.discount_rate]).max()
        trigger = power / (power - 1)
        return (trigger - 1) * (state / trigger) ** power


class Dealer(Noiseless):
    """Guéant, Lehalle and Fernandez-Tapia's market maker, who quotes a bid and an ask."""

    risk: float = 0.05
    discount_rate: float = 0.0
    state_bounds: tuple = (-5.0, 5.0)
    control_bounds: tuple = ((-3.0, -3.0), (8.0, 8.0))
    integer_axes = (0,)

    def state_limits(self):
        return -5.0, 5.0

    def drift(self, state, control):
        return 0.0

    def reward(self, state, control):
        return -self.risk * state**2

    def jumps(self, state, control):
        return jp.Jumps(4 * jnp.exp(-control), state + jnp.array([1.0, -1.0]), control)

    def exact(self, state, horizon):
        trades = 4 / np.e * (np.eye(11, k=1) + np.eye(11, k=-1))
        growth = linalg.expm(horizon * (trades - np.diag(self.risk * np.arange(-5, 6) ** 2)))
        return np.log(growth.sum(1))[int(state) + 5]


class Queue(Noiseless):
    """How fast to serve a queue that has no upper limit."""

    arrivals: float = 1.0
    discount_rate: float = 0.05
    state_bounds: tuple = (0.0, 10.0)
    control_bounds: tuple = (0.0, INF)
    integer_axes = (0,)

    def state_limits(self):
        return 0.0, INF

    def drift(self, state, control):
        return 0.0

    def reward(self, state, control):
        return -state - control**2

    def jumps(self, state, control):
        return jp.Jumps(jnp.array([self.arrivals, control]), state + jnp.array([1.0, -1.0]))

    def exact(self, state):
        lengths, speeds = np.arange(200), np.ones(199)
        for _ in range(30):
            rates = np.diag(np.full(199, self.arrivals), 1) + np.diag(speeds, -1)
            matrix = np.diag(self.discount_rate + rates.sum(1)) - rates
            values = np.linalg.solve(matrix, -lengths - np.append(0, speeds**2))
            speeds = -np.diff(values) / 2
        return values[int(state)]


class Crusoe(jp.AbstractPeriodicProblem):
    """Growth with one state, in the sum consumed. Nothing says that capital must stay above 0."""

    share: float = 0.36
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.05, 0.5)
    control_bounds: tuple = (1e-6, 1.0)

    def transition(self, state, control, noise):
        return state**self.share - control

    def reward(self, state, control):
        return jnp.log(control)

    def exact(self, state):
        saved = 0.95 * self.share
        level = np.log(1 - saved) + saved / (1 - saved) * np.log(saved)
        return level / 0.05 + self.share / (1 - saved) * np.log(state)


class Slices(jp.AbstractPeriodicProblem):
    """Cake eating in the amount eaten, down to the last crumb."""

    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.0, 2.0)
    control_bounds: tuple = (0.0, INF)

    def feasible_controls(self, state):
        return 0.0, state

    def transition(self, state, control, noise):
        return state - control

    def reward(self, state, control):
        return jnp.sqrt(control)

    def exact(self, state):
        return np.sqrt(state / (1 - 0.95**2))


class Lifetime(jp.AbstractPeriodicProblem):
    """Samuelson's portfolio, in the shares that are put at risk and that are consumed."""

    premium: float = 0.04
    discount_rate: float = 0.05
    state_bounds: tuple = (0.5, 5.0)
    control_bounds: tuple = ((0.0, 0.01), (1.0, 0.99))

    def growth(self, risky, noise):
        return 1.02 + risky * (jnp.exp(self.premium + 0.2 * noise) - 1.02)

    def transition(self, state, control, noise):
        return state * (1 - control[1]) * self.growth(control[0], noise)

    def reward(self, state, control):
        return -1 / (control[1] * state)

    def terminal_reward(self, state):
        return -1 / state

    def exact(self, state, horizon):
        noise, weights = np.polynomial.hermite_e.hermegauss(30)
        excess = np.exp(self.premium + 0.2 * noise) - 1.02
        loss = lambda risky: np.average(1 / (1.02 + risky * excess), weights=weights)
        least = optimize.minimize_scalar(loss, bounds=(0, 1)).fun * np.exp(-self.discount_rate)
        return -(np.sum(least ** (np.arange(horizon + 1) / 2)) ** 2) / state


class Engine(jp.AbstractPeriodicProblem):
    """Rust's bus engine, with no taste shocks. A control above a half replaces it."""

    price: float = 10.0
    discount_rate: float = -np.log(0.99)
    state_bounds: tuple = (0.0, 60.0)
    control_bounds: tuple = (0.0, 1.0)
    integer_axes = (0,)

    def shocks(self):
        return jnp.arange(3.0), jnp.array([0.35, 0.6, 0.05])

    def transition(self, state, control, noise):
        return jnp.where(control > 0.5, 0, state) + noise

    def reward(self, state, control):
        return jnp.where(control > 0.5, -self.price, -0.02 * state)

    def exact(self, state):
        values = np.zeros(102)
        for _ in range(3000):
            kept = 0.99 * np.correlate(values, [0.35, 0.6, 0.05]) - 0.02 * np.arange(100)
            values = np.maximum(np.append(kept, [-INF, -INF]), kept[0] - self.price)
        return values[int(state)]


class Adjuster(jp.AbstractPeriodicProblem):
    """Two investments in one stock. The first has a cost with a kink, and is best left at 0."""

    earnings: float = 0.2
    discount_rate: float = -np.log(0.95)
    state_bounds: tuple = (0.0, 5.0)
    control_bounds: tuple = ((-3.0, 0.0), (4.0, 5.0))

    def transition(self, state, control, noise):
        return 0.98 * state + control[0] + control[1]

    def reward(self, state, control):
        lumpy = jnp.where(control[0] > 0, 60, 1) * control[0]
        return self.earnings * state - lumpy - control[1] - control[1] ** 2 / 2

    def exact(self, state):
        worth = self.earnings / (1 - 0.95 * 0.98)
        return worth * state + (0.95 * worth - 1) ** 2 / 2 / 0.05
