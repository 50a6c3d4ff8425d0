"""How well the likelihoods work: the filter against brute force, and the intervals' coverage."""

import jax
import numpy as np
from _common import parser, print_table
from _known_references import grid_filter, promotions, references
from scipy import stats

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

ADAPTATION = 0.5
# Each demand, its noise, and both again in SciPy: the law of the units at a price and a reference.
MARKETS = {
    "linear, normal": (
        jp.LinearDemand(100, 40, 30),
        jp.NormalNoise(3, signed=True),
        lambda p, r: stats.norm(100 - 40 * p - 30 * (p - r), 3),
    ),
    "loss averse, normal": (
        jp.LinearDemand(100, 40, jp.GainLoss(10, 40)),
        jp.NormalNoise(3, signed=True),
        lambda p, r: stats.norm(100 - 40 * p - np.where(p < r, 10, 40) * (p - r), 3),
    ),
    "constant elasticity, log-normal": (
        jp.ConstantElasticityDemand(4, 2, 1),
        jp.LogNormalNoise(0.1),
        lambda p, r: stats.lognorm(0.1, scale=np.exp(4) * r / p**3),
    ),
    "exponential, counts": (
        jp.ExponentialDemand(5, 2, 1),
        jp.CountNoise(0.02),
        lambda p, r: stats.nbinom(50, 1 / (1 + 0.02 * np.exp(5 - 2 * p - (p - r)))),
    ),
}
FAR = {
    jp.NormalNoise: (jp.LinearDemand(20, 2, 1), jp.NormalNoise(30, signed=True)),
    jp.LogNormalNoise: (jp.ConstantElasticityDemand(1, 0.3, 0.1), jp.LogNormalNoise(1)),
    jp.CountNoise: (jp.ExponentialDemand(1, 0.3, 0.1), jp.CountNoise(1)),
}


def history(generator, law, periods, volatility):
    prices = promotions(generator, periods).round(1)
    seen = references(generator, prices, ADAPTATION, volatility)
    return prices, law(prices, seen).rvs(random_state=generator).astype(float)


def filter_error(generator, name, periods, volatility):
    demand, noise, law = MARKETS[name]
    prices, units = history(generator, law, periods, volatility)

    def density(period, reference):
        at = law(prices[period], reference)
        return (at.pmf if isinstance(noise, jp.CountNoise) else at.pdf)(units[period])

    exact, _ = grid_filter(prices, density, ADAPTATION, volatility, cells=400)
    market = jp.PeriodicMarket(demand, ADAPTATION, volatility, 0.01)
    return jp.log_likelihood(market, prices, units, noise=noise, reference=1.0) - exact


def summary(name, fits, truth):
    covered = {}
    for parameter, value in truth.items():
        low, high = fits.parameters[parameter].interval
        covered[parameter] = np.mean((low <= value) & (value <= high))
    shares = ", ".join(f"{parameter} {share:.1%}" for parameter, share in covered.items())
    return name, f"{np.mean(fits.result == jp.RESULTS.successful):.1%}", shares


def sales_coverage(generator, name, count, periods, volatility):
    demand, noise, law = MARKETS[name]
    data = np.array([history(generator, law, periods, volatility) for _ in range(count)])
    far_demand, far_noise = FAR[type(noise)]
    start = jp.PeriodicMarket(far_demand, 2.0, volatility / 4, 0.01), far_noise
    spread = "dispersion" if isinstance(noise, jp.CountNoise) else "scale"
    truth = {field: getattr(demand, field) for field in ("intercept", "slope", "reference_effect")}
    truth |= {"adaptation": ADAPTATION, spread: getattr(noise, spread)}
    truth |= {"volatility": volatility} if volatility else {}

    def fit(sales):
        likelihood = lambda parts: jp.log_likelihood(
            parts[0], *sales, noise=parts[1], reference=1.0
        )
        return jp.maximise_likelihood(likelihood, start, list(truth), throw=False)

    return summary(f"{name}, volatility {volatility}", jax.jit(jax.vmap(fit))(data), truth)


def behaviour_coverage(name, effect, solver, count):
    """A firm's cost and its customers' volatility, from the reference prices that it causes."""

    def firm(cost, volatility):
        return jp.ReferencePriceMarket(jp.LinearDemand(10, 8, effect), 0.5, volatility, 0.05, cost)

    truth, times = {"cost": 0.4, "volatility": 0.2}, np.arange(1001) / 5
    policy, key = jp.solve(firm(**truth), solver).policy, jax.random.key(1)
    run = jp.simulate(firm(**truth), policy, 0.8, 200.0, 0.02, paths=count, key=key, save_at=times)

    def fit(states):
        likelihood = lambda m: jp.path_log_likelihood(m, jp.solve(m, solver).policy, states, 0.2)
        return jp.maximise_likelihood(likelihood, firm(0.05, 0.5), list(truth), throw=False)

    return summary(name, jax.jit(jax.vmap(fit))(run.states), truth)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--data-sets", type=int, default=200, help="for each coverage")
    options, generator = arguments.parse_args(), np.random.default_rng(2025)
    quick, full = options.quick, (1200, options.data_sets, [0.1, 0.3, 0.5, 0.7, 1])
    periods, count, volatilities = (30, 4, [0.2]) if quick else full
    names = list(MARKETS)[: 1 if quick else None]
    print(f"The log-likelihood less that of a filter on a grid, over {periods:,} periods")
    print_table(
        ["Volatility", *map(str, volatilities)],
        [
            [name, *(f"{filter_error(generator, name, periods, v):+.2f}" for v in volatilities)]
            for name in names
        ],
    )
    smooth = [name for name in names if not name.startswith("loss")]
    rows = [sales_coverage(generator, name, count, 150, 0.0) for name in smooth]
    if not quick:
        rows.append(sales_coverage(generator, smooth[0], count, 300, 0.15))
        rows.append(behaviour_coverage("through the closed form", 5.0, jp.ClosedForm(), count))
        averse, grid = jp.GainLoss(2, 8), jp.FiniteDifference(nodes=201)
        rows.append(behaviour_coverage("through finite differences", averse, grid, count))
    print(f"90% intervals from far-off starts, over {count} data sets")
    print_table(["Case", "Successful", "Covered"], rows)
