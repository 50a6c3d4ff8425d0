"""Maximum likelihood against SciPy on numba, and the cost of gradients and of long histories."""

import math
import time

import jax
import numpy as np
import scipy.optimize
from _harness import Row, main, seconds, speedup

# isort: split
from _known_references import promotions, references

import jaxprice as jp

try:
    from numba import njit
except ImportError:  # Only --quick may run without it.
    njit = None

jax.config.update("jax_enable_x64", True)

FREE = ["intercept", "slope", "reference_effect", "adaptation", "scale"]
TRUTH, START = (5.0, 2.0, 1.5, 0.4, 0.1), (4.0, 1.0, 0.5, 1.0, 0.3)


def model(values, volatility=0.0):
    demand = jp.ExponentialDemand(*values[:3])
    return jp.PeriodicMarket(demand, values[3], volatility, 0.01), jp.LogNormalNoise(values[4])


def likelihood(model, prices, units):
    return jp.log_likelihood(model[0], prices, units, noise=model[1], reference=1.0, throw=False)


def histories(count, periods):
    generator = np.random.default_rng(0)
    prices = np.array([promotions(generator, periods) for _ in range(count)])
    gaps = prices - references(generator, prices.T, TRUTH[3], 0, np.ones(count)).T
    noise = TRUTH[4] * generator.normal(size=prices.shape)
    return prices, np.exp(TRUTH[0] - TRUTH[1] * prices - TRUTH[2] * gaps + noise)


def cost(x, prices, log_units):
    """The negative log-likelihood but for a constant. Adaptation and scale are logarithms."""
    learned, reference, squares = -math.expm1(-math.exp(x[3])), 1.0, 0.0
    for period in range(len(prices)):
        gap = prices[period] - reference
        squares += (log_units[period] - x[0] + x[1] * prices[period] + x[2] * gap) ** 2
        reference += learned * gap
    return len(prices) * x[4] + squares * math.exp(-2 * x[4]) / 2


def cost_and_gradient(x, prices, log_units):
    learned, reference, tangent = -math.expm1(-math.exp(x[3])), 1.0, 0.0
    squares, gradient = 0.0, np.zeros(5)
    for period in range(len(prices)):
        gap = prices[period] - reference
        miss = log_units[period] - x[0] + x[1] * prices[period] + x[2] * gap
        squares += miss**2
        gradient[0] -= miss
        gradient[1] += miss * prices[period]
        gradient[2] += miss * gap
        gradient[3] -= miss * x[2] * tangent
        reference, tangent = reference + learned * gap, (1 - learned) * tangent + gap
    precision = math.exp(-2 * x[4])
    gradient *= precision
    gradient[3] *= (1 - learned) * math.exp(x[3])
    gradient[4] = len(prices) - squares * precision
    return len(prices) * x[4] + squares * precision / 2, gradient


if njit:
    cost, cost_and_gradient = njit(cost), njit(cost_and_gradient)


def scipy_fit(prices, units, by_hand):
    """The estimates and their standard errors, from a Hessian by central differences."""
    data, start = (prices, np.log(units)), [*START[:3], *np.log(START[3:])]
    bounds = [(None, None), (0, None), (0, None), (-8, 4), (-8, 4)]
    function = cost_and_gradient if by_hand else cost
    x = scipy.optimize.minimize(function, start, data, "L-BFGS-B", by_hand, bounds=bounds).x
    slope = lambda x: cost_and_gradient(x, *data)[1]
    hessian = [(slope(x + move) - slope(x - move)) / 2e-5 for move in 1e-5 * np.eye(5)]
    stretch = np.append(np.ones(3), np.exp(x[3:]))
    return np.append(x[:3], stretch[3:]), stretch * np.sqrt(np.diag(np.linalg.inv(hessian)))


def against_scipy(count, sample):
    prices, units = histories(count, 150)
    start = model(START)

    @jax.jit
    @jax.vmap
    def fit(prices, units):
        found = jp.maximise_likelihood(
            lambda m: likelihood(m, prices, units), start, FREE, throw=False
        )
        columns = [(found.parameters[n].estimate, found.parameters[n].standard_error) for n in FREE]
        return columns, found.result == jp.RESULTS.successful

    data = jax.device_put((prices, units))
    began = time.perf_counter()
    columns, passed = jax.block_until_ready(fit(*data))
    first_call = time.perf_counter() - began
    estimates, errors = np.transpose(columns, (1, 2, 0))[:, :sample]
    ours = seconds(lambda: fit(*data), warm_up=False)
    for by_hand in (False, True):
        series = list(zip(prices[:sample], units[:sample], strict=True))
        loop = lambda series=series, by_hand=by_hand: [scipy_fit(*one, by_hand) for one in series]
        theirs, their_errors = np.transpose(loop(), (1, 0, 2))
        gaps = np.abs(np.stack([estimates - theirs, errors - their_errors]) / errors).max(
            axis=(0, 2)
        )
        if not (passed.all() and np.mean(gaps < 0.05) > 0.95):
            raise RuntimeError(f"The two methods disagree, by {gaps.max():.1e} standard errors.")
        baseline = seconds(loop, warm_up=False) * count / sample
        name = f"{count:,} fits of 150 periods against L-BFGS-B on numba"
        if by_hand:
            yield Row(f"{name}, with a gradient derived by hand", f"{baseline / ours:.1f}x")
        else:
            yield speedup(f"{name} (median gap {np.median(gaps):.0e} errors)", ours, baseline, 50)
    yield Row("The first call of those fits, with compilation", f"{first_call:.1f} s")


def gradient_cost(count, periods, volatility):
    data = jax.device_put(histories(count, periods))
    models = jax.tree.map(lambda leaf: np.full(count, leaf), model(TRUTH, volatility))
    wrap = jax.vmap
    if count == 1:
        data, models, wrap = [x[0] for x in data], model(TRUTH, volatility), lambda one: one
    if not volatility:
        # A volatility that is mapped over could be anything, so the filter would run.
        known = model(TRUTH)[0].volatility
        function = lambda m, *data: likelihood((with_volatility(m[0], known), m[1]), *data)
    else:
        function = likelihood
    value, gradient = (jax.jit(wrap(one)) for one in (function, jax.value_and_grad(function)))
    times = [seconds(lambda one=one: one(models, *data), repeats=7) for one in (value, gradient)]
    ratio = times[1] / times[0]
    name = f"Gradient against likelihood, {count:,} × {periods:,} periods, volatility {volatility}"
    measured = f"{ratio:.1f}x ({1e3 * times[1]:.3g} ms against {1e3 * times[0]:.3g} ms)"
    return Row(name, measured, "at most 4x", ratio <= 4)


def with_volatility(market, volatility):
    return jp.PeriodicMarket(market.demand, market.adaptation, volatility, market.discount_rate)


def growth(lengths, volatility):
    gradient, times = jax.jit(jax.value_and_grad(likelihood)), []
    for periods in lengths:
        arguments = model(TRUTH, volatility), *jax.device_put([x[0] for x in histories(1, periods)])
        times.append(seconds(lambda arguments=arguments: gradient(*arguments)) / periods)
    name = f"Time a period of a gradient, {lengths[0]:,} and {lengths[1]:,} periods"
    measured = f"{1e6 * times[0]:.3g} µs and {1e6 * times[1]:.3g} µs"
    return Row(f"{name}, volatility {volatility}", measured, "linear", times[1] < 1.5 * times[0])


def run(options):
    if not (njit or options.quick):
        raise SystemExit('The baseline needs numba: pip install ".[benchmark]"')
    yield from against_scipy(*((5, 5) if options.quick else (1_000, 200)))
    sizes = (
        [(1, 20, 0.1)]
        if options.quick
        else [(1_000, 150, 0), (1, 10_000, 0), (100, 150, 0.1), (1, 10_000, 0.1)]
    )
    yield from (gradient_cost(*size) for size in sizes)
    if not options.quick:
        yield from (growth((10_000, 100_000), volatility) for volatility in (0.0, 0.1))


if __name__ == "__main__":
    main(run, __doc__)
