"""Random control problems with known answers: is `successful` ever wrong, and how many are solved?

Four families are drawn at scales from 1e-3 to 1e6, with `state_bounds` placed well and badly. Each
gets its default solver. The script fails if a successful answer is over ten tolerances off.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from _classics import Merton
from _common import parser, print_table

import jaxprice as jp

# What the default solvers allow the value in one dimension.
TOLERANCE = 1e-3


class Regulator(jp.AbstractControlProblem):
    """dx = (motion · x + u) dt + noise dW, at a cost of (x − target)² + effort · u²."""

    motion: float
    effort: float
    noise: float
    target: float
    discount_rate: float
    state_bounds: tuple
    control_bounds: tuple = (-np.inf, np.inf)

    def drift(self, state, control):
        return self.motion * (state - self.target) + control

    def diffusion(self, state, control):
        return self.noise

    def reward(self, state, control):
        return -((state - self.target) ** 2) - self.effort * control**2

    def exact(self, state):
        slack = self.motion - self.discount_rate / 2
        cost = self.effort * (slack + np.sqrt(slack**2 + 1 / self.effort))
        return -cost * ((state - self.target) ** 2 + self.noise**2 / self.discount_rate)


class Growth(jp.AbstractPeriodicProblem):
    """Capital k yields unit · (k / unit)^share, a part of which is saved with a random return."""

    share: float
    noise: float
    unit: float
    discount_rate: float
    state_bounds: tuple
    control_bounds: tuple = (0.01, 0.99)

    def transition(self, state, control, noise):
        return control * self.unit * (state / self.unit) ** self.share * jnp.exp(self.noise * noise)

    def reward(self, state, control):
        return jnp.log((1 - control) * (state / self.unit) ** self.share)

    def exact(self, state):
        factor = np.exp(-self.discount_rate)
        saved = self.share * factor
        level = (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - factor)
        return level + self.share / (1 - saved) * np.log(state / self.unit)


class Liquidation(jp.AbstractControlProblem):
    """dq = −v dt until time 1, at a cost of v² + (urgency · q)², and of penalty · q² at the end."""

    urgency: float
    penalty: float
    state_bounds: tuple
    discount_rate: float = 0.0
    control_bounds: tuple = (-np.inf, np.inf)

    def drift(self, state, control):
        return -control

    def diffusion(self, state, control):
        return 0.0

    def reward(self, state, control):
        return -(control**2) - (self.urgency * state) ** 2

    def terminal_reward(self, state):
        return -self.penalty * state**2

    def exact(self, state):
        rate, slope = self.urgency, np.tanh(self.urgency)
        return -rate * (self.penalty + rate * slope) / (rate + self.penalty * slope) * state**2


def draw(family, random, well_placed):
    """A problem and its horizon. Bad bounds are far from where the state goes, or very narrow."""
    between = lambda low, high: float(np.exp(random.uniform(np.log(low), np.log(high))))
    unit = between(1e-3, 1e6)
    far, narrow = between(3, 100) ** random.choice([-1, 1]), between(0.01, 1)
    low, high = (0.2, 2.0) if well_placed else (far, far * (1 + narrow))
    bounds = (float(low * unit), float(high * unit))
    if family is Regulator:
        noise = unit * between(0.01, 1) * float(random.random() < 0.7)
        parameters = random.uniform(-1, 0.3), between(0.1, 10), noise, unit
        return Regulator(*parameters, between(0.02, 0.5), bounds), None
    if family is Merton:
        aversion = between(1.3, 5) if random.random() < 0.7 else between(0.6, 0.85)
        parameters = aversion, between(0.02, 0.06), between(0.18, 0.35)
        return Merton(*parameters, between(0.08, 0.2), bounds), None
    if family is Growth:
        parameters = random.uniform(0.2, 0.8), between(0.01, 0.3), unit
        return Growth(*parameters, between(0.01, 0.2), bounds), None
    bounds = (0.0, bounds[1]) if well_placed else bounds
    return Liquidation(between(0.3, 5), between(1, 1e5), bounds), 1.0


def trial(problem, horizon):
    """The solver's verdict, and its largest error at five states as a share of the value there.

    The value may pass through 0, so no share is taken of less than a tenth of the largest.
    """
    solution = jp.solve(problem, horizon=horizon, throw=False)
    if solution.result != jp.RESULTS.successful:
        return jp.RESULTS[solution.result].partition(".")[0], np.nan
    states = np.linspace(*problem.state_bounds, 5)
    exact = problem.exact(states)
    sizes = np.maximum(np.abs(exact), np.abs(exact).max() / 10)
    return "", float(np.max(np.abs(solution.value(states) - exact) / sizes))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--share", type=float, default=1.0, help="of the 500 problems to draw")
    options = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    # A draw of the last two takes ten to fifty times as long.
    counts = {Regulator: 220, Growth: 200, Merton: 50, Liquidation: 30}
    if options.quick:
        jax.config.update("jax_disable_most_optimizations", True)
        counts = {Regulator: 6, Growth: 4}
    rows, wrong = [], 0
    for number, (family, count) in enumerate(counts.items()):
        random, start = np.random.default_rng([options.seed, number]), time.process_time()
        count = max(round(count * options.share), 2)
        errors = []
        for index in range(count):
            problem, horizon = draw(family, random, index % 2 == 0)
            refusal, error = trial(problem, horizon)
            errors.append(error)
            if refusal or error > TOLERANCE:
                print(f"{refusal or f'Off by {error:.1e}'}: {vars(problem)}", flush=True)
        off = int(np.sum(np.array(errors) > 10 * TOLERANCE))
        worst, seconds = np.nanmax([0, *errors]), time.process_time() - start
        rows.append(
            [
                family.__name__,
                count,
                np.isfinite(errors).sum(),
                off,
                f"{worst:.0e}",
                f"{seconds:.0f}",
            ]
        )
        print(*rows[-1], file=sys.stderr, flush=True)
        wrong += off
    print_table(
        ["Family", "Drawn", "Solved", "Over ten tolerances off", "Worst error", "CPU seconds"], rows
    )
    sys.exit("A wrong answer was reported as successful." if wrong else 0)
