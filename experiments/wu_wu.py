"""Wu and Wu: a year of prices from $10, alone and with a rival, and what moves the equilibrium.

The paper prints no parameter values, so its four figures are matched in kind. Time is in years. An
informed firm is one whose volatility is lower.
"""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import parser, print_table, save

import jaxprice as jp

jax.config.update("jax_enable_x64", True)

FIRST_PRICE, UNINFORMED, INFORMED = 10.0, 0.45, 0.15
MONTHS = np.linspace(0, 12, 121)
COLOURS = ("tab:blue", "tab:orange")


def timing_firm(volatility, intercept=20.0):
    return jp.PriceTimingMarket(
        intercept=intercept,
        slope=1.5,
        state_effect=-0.5,
        cost=4.0,
        cost_learning=0.02,
        volatility=volatility,
        ceiling=40.0,
        discount_rate=0.1,
    )


def timing_duopoly(first_volatility, second_volatility):
    # With the rival at $10, each firm's demand is the monopolist's.
    firms = [timing_firm(v, intercept=15.0) for v in (first_volatility, second_volatility)]
    return jp.Oligopoly(firms, [[0, 0.5], [0.5, 0]])


def year_of_prices(problem, solution, paths):
    """Simulated prices, shape (paths, times, firms), from the state at which all charge $10."""
    origin = np.zeros(problem.state_shape)
    steps = np.eye(origin.size).reshape(-1, *origin.shape)
    base = np.atleast_1d(solution.policy(origin))
    slopes = np.reshape(solution.policy(steps), (origin.size, -1)) - base
    start = np.linalg.solve(slopes.T, FIRST_PRICE - base).reshape(origin.shape)
    run = jp.simulate(
        problem,
        solution.policy,
        start=start,
        horizon=1.0,
        dt=1 / 120,
        paths=paths,
        key=jax.random.key(0),
        save_at=MONTHS / 12,
    )
    prices = np.reshape(run.controls, (paths, MONTHS.size, -1))
    return prices, jp.price_dynamics(problem, solution.policy, start)


def draw_year(ax, title, lines):
    for (label, prices), colour in zip(lines.items(), COLOURS, strict=False):
        low, high = np.quantile(prices, [0.05, 0.95], axis=0)
        ax.fill_between(MONTHS, low, high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(MONTHS, prices.mean(0), color=colour, linestyle="--", linewidth=1)
        ax.plot(MONTHS, prices[0], color=colour, label=label)
    ax.set(title=title, xlim=(0, 12))
    ax.legend(loc="lower left", frameon=False)


def price_paths(options):
    paths = 1_000 if options.quick else 20_000
    markets = {
        "monopoly": timing_firm(UNINFORMED),
        "informed monopoly": timing_firm(INFORMED),
        "duopoly": timing_duopoly(UNINFORMED, UNINFORMED),
        "duopoly, first firm informed": timing_duopoly(INFORMED, UNINFORMED),
    }
    prices, rows = [], []
    for name, market in markets.items():
        solution = (jp.equilibrium if isinstance(market, jp.Oligopoly) else jp.solve)(market)
        simulated, motion = year_of_prices(market, solution, paths)
        prices.append(np.moveaxis(simulated, -1, 0))
        first, last = simulated[:, 1, 0], simulated[:, -1, 0]
        drift, variance = np.ravel(motion.drift)[0], np.ravel(motion.variance)[0]
        figures = drift, variance, first.var() * 120, last.mean(), *np.quantile(last, [0.05, 0.95])
        rows.append([name, *(f"{figure:.3f}" for figure in figures)])
    header = ["First firm in", "Drift at $10", "Variance at $10", "Simulated variance"]
    print_table([*header, "Mean after a year", "5%", "95%"], rows)

    (alone,), (informed,), rivals, unequal = prices
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, sharey=True, layout="tight")
    draw_year(axes[0, 0], "1. Monopoly", {"uninformed": alone})
    draw_year(axes[0, 1], "2. Duopoly", {"firm 1": rivals[0], "firm 2": rivals[1]})
    draw_year(axes[1, 0], "3. Monopoly", {"uninformed": alone, "informed": informed})
    draw_year(axes[1, 1], "4. Duopoly", {"uninformed": unequal[1], "informed": unequal[0]})
    figure.supxlabel("Month. Solid: one path. Dashed: the mean. Band: 90% of paths.", fontsize=10)
    figure.supylabel("Price ($)", fontsize=10)
    save(figure, options.output, "wu_wu_price_paths")


def uncertainty_effects():
    market = timing_firm(0.2**0.5)
    found = jp.price_dynamics(market, jp.solve(market), 5.0)
    effects = found.drift, found.direct_uncertainty_effect, found.total_uncertainty_effect
    terms = [getattr(found.timing_terms, name) for name in "KTUJ"]
    header = ["Drift at r = 5", "Direct effect of noise", "Total effect of noise", *"KTUJ"]
    print_table(header, [[f"{float(x):.4f}" for x in (*effects, *terms)]])


@eqx.filter_jit
@jax.vmap
def long_run_prices(volatility, cross_effect):
    """Two equal firms with reference prices: the long-run price's mean and standard deviation."""
    firm = jp.ReferencePriceMarket(jp.LinearDemand(10, 8, 5), 0.5, volatility, 0.05, cost=0.1)
    state = jp.steady_state(jp.Oligopoly([firm, firm], cross_effect * (1 - np.eye(2))))
    return state.price[0], state.price_variance[0] ** 0.5


def comparative_statics(options):
    volatilities, crosses = np.linspace(0, 0.8, 17), np.linspace(0, 6, 13)
    grid = np.meshgrid(volatilities, crosses, indexing="ij")
    mean, spread = (np.reshape(x, grid[0].shape) for x in long_run_prices(*map(np.ravel, grid)))
    print_table(
        ["Long-run price ± its standard deviation", *(f"cross effect {k:g}" for k in crosses[::6])],
        [
            [f"volatility {volatilities[i]:g}"]
            + [f"{m:.4f} ± {s:.3f}" for m, s in zip(mean[i, ::6], spread[i, ::6], strict=True)]
            for i in (0, 8, 16)
        ],
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="tight")
    for cross, column in zip(crosses[::6], mean.T[::6], strict=True):
        left.plot(volatilities, 100 * (column / column[0] - 1), label=f"cross effect {cross:g}")
    left.set(xlabel="Volatility", ylabel="Long-run price above that with no noise (%)")
    for index in (16, 8, 0):
        (line,) = right.plot(crosses, mean[index], label=f"volatility {volatilities[index]:g}")
        band = mean[index] - spread[index], mean[index] + spread[index]
        right.fill_between(crosses, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    right.set(xlabel="Cross effect", ylabel="Long-run price ± its standard deviation")
    for ax in (left, right):
        ax.legend(frameon=False)
    save(figure, options.output, "wu_wu_equilibrium")


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    price_paths(options)
    uncertainty_effects()
    comparative_statics(options)
