"""Problems with known solutions, written as a user would: with none of the optional hooks."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxprice as jp


class Merton(jp.AbstractControlProblem):
    """Wealth, with the shares of it that are put at risk and that are consumed."""

    power: float = 0.5
    discount_rate: float = 0.1
    interest: float = 0.03
    premium: float = 0.05
    volatility: float = 0.2
    state_bounds: tuple = (0.5, 4.0)
    control_bounds: tuple = ((0.0, 1e-3), (5.0, 1.0))

    def drift(self, state, control):
        return state * (self.interest + self.premium * control[0] - control[1])

    def diffusion(self, state, control):
        return state * self.volatility * control[0]

    def reward(self, state, control):
        return (control[1] * state) ** self.power / self.power

    def exact(self, wealth):
        """The value and the two shares."""
        aversion = 1 - self.power
        risky = self.premium / (aversion * self.volatility**2)
        sure = self.interest + risky * self.premium / 2
        consumed = (self.discount_rate - self.power * sure) / aversion
        return consumed**-aversion * wealth**self.power / self.power, np.array([risky, consumed])


class Regulator(jp.AbstractControlProblem):
    """dx = (motion x + push u) dt + noise dW, at a cost of |x|² + u².

    With a `bump`, the state costs nothing and earns exp(−|x|² / 2 bump²).
    """

    motion: np.ndarray
    push: np.ndarray
    noise: np.ndarray
    state_bounds: tuple
    discount_rate: float = 0.2
    control_bounds: tuple = (-np.inf, np.inf)
    bump: float = 0.0

    def drift(self, state, control):
        return self.motion @ state + self.push * control

    def diffusion(self, state, control):
        return self.noise

    def reward(self, state, control):
        earned = jnp.exp(-(state @ state) / (2 * self.bump**2 + 1e-9))
        return jnp.where(self.bump > 0, earned, -(state @ state)) - control**2

    def exact(self, states):
        """The values and the controls, from SciPy's Riccati solver."""
        same = np.eye(len(self.push))
        shifted = self.motion - self.discount_rate / 2 * same
        cost = scipy.linalg.solve_continuous_are(shifted, self.push[:, None], same, np.eye(1))
        constant = np.trace(cost @ self.noise @ self.noise.T) / self.discount_rate
        return -np.sum(states @ cost * states, 1) - constant, -states @ cost @ self.push


def regulator(axes, correlation):
    covariance = 0.09 * (correlation + (1 - correlation) * np.eye(axes))
    if axes == 2:
        noise = 0.3 * np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]])
    else:
        noise = np.linalg.cholesky(covariance)
    motion = -0.8 * np.eye(axes) + 0.3 * np.eye(axes, k=1)
    return Regulator(motion, np.linspace(1, 0.5, axes), noise, (-np.ones(axes), np.ones(axes)))


class Retailer(jp.AbstractControlProblem):
    """The linear reference-price market, with its kink and its floor at 0 left undeclared."""

    gain: float
    loss: float
    volatility: float = 0.2
    slope: float = 8.0
    discount_rate: float = 0.05
    state_bounds: tuple = (0.2, 1.5)
    control_bounds: tuple = (0.0, np.inf)

    def drift(self, state, control):
        return 0.5 * (control - state)

    def diffusion(self, state, control):
        return self.volatility * jnp.sqrt(state)

    def reward(self, state, control):
        effect = jnp.where(control < state, self.gain, self.loss)
        return (control - 0.1) * (10 - self.slope * control - effect * (control - state))
