"""Regenerate the tables and figures of Schlosser and Boissier, and mark each erratum.

R. Schlosser, M. Boissier, "Optimal Repricing Strategies in a Stochastic Infinite Horizon Duopoly".
Figures 1 and 2 of the paper are sketches, with nothing to compute.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import parser, print_table, save
from scipy.optimize import brentq

import jaxprice as jp
from jaxprice import repricing as rp

jax.config.update("jax_enable_x64", True)

PRICES = np.arange(1.0, 101)
UNDERCUT, CONSTANT_20 = np.maximum(PRICES - 1, 3), np.full(100, 20.0)
AT_50 = 49
CHANCES = (0.05, 0.1, 0.2)

# As printed. Table 1 has a row for each of the rival's chances to move, and both firms' profits.
TABLE_1 = [
    [(16.53, 17.07), (16.80, 16.81), (17.01, 16.62)],
    [(16.26, 17.36), (16.48, 17.09), (16.75, 16.84)],
    [(16.03, 17.59), (16.22, 17.37), (16.48, 17.12)],
]
TABLE_2 = [
    [2.56, 17.14, 15.41, 12.38, 17.24, 15.04],
    [16.19, 16.78, 12.07, 16.06, 16.16, 12.07],
    [14.74, 20.98, 14.74, 12.05, 17.71, 14.54],
    [11.23, 16.84, 16.59, 12.00, 16.84, 16.59],
    [16.19, 17.45, 15.00, 16.11, 17.24, 12.41],
    [14.31, 20.55, 15.26, 11.81, 20.55, 14.81],
]
TABLE_3 = [
    [10.74, 8.14, 8.14, 8.14, 8.14, 8.14],
    [13.62, 15.28, 16.13, 16.13, 16.13, 16.13],
    [12.42, 16.19, 16.23, 16.19, 16.19, 16.19],
    [12.42, 16.19, 16.23, 16.25, 16.31, 16.23],
    [12.42, 16.19, 16.23, 16.27, 16.31, 16.27],
    [12.42, 16.17, 16.23, 16.27, 16.31, 16.31],
]


def example(**changes):
    demand = rp.LogitDemand([-3.89, -0.56, -0.01, 0.07, -0.02])
    return rp.Duopoly(PRICES, demand, cost=3, **changes)


def profits(reaction_time):
    """Both firms' values at a price of 50, when we answer the undercutter as well as we can."""
    reply = rp.best_response(example(reaction_time=reaction_time), UNDERCUT)
    state = (AT_50,) * reply.value.ndim
    return np.asarray(reply.value)[state], np.asarray(reply.rival_value)[state]


def pair(values):
    return "({:.2f}, {:.2f})".format(*values)


def in_words(game, strategy):
    return "; ".join(
        f"{line.low:g}–{line.high:g}: "
        + (f"{line.price:g}" if line.price else f"p{line.offset:+g}")
        for line in rp.price_ranges(game, strategy)
    )


def draw_price_war(game, strategy, ax):
    paths = rp.simulate(game, strategy, UNDERCUT, start=50, periods=50, key=jax.random.key(0))
    jp.plot_price_war(paths, game=game, ax=ax)


def panels(columns):
    return plt.subplots(1, columns, figsize=(5.2 * columns, 3.8), layout="constrained")


def responses(options):
    cases = [(3, 0.1, ()), (4, 0.9, ()), (7, 0.5, (15,)), (8, 0.5, (25,)), (9, 0.5, (20,))]
    rows = []
    for number, delay, passive in cases[: 1 if options.quick else None]:
        game = example(reaction_time=delay, passive=passive)
        strategy = rp.best_response(game, UNDERCUT).strategy
        cycle = rp.price_cycle(game, strategy, UNDERCUT, start=50)
        title = f"reaction time {delay}" + "".join(f", passive seller at {z}" for z in passive)
        span = f"{cycle.prices.min():g} to {cycle.prices.max():g}"
        rows.append([number, title, in_words(game, strategy), f"{cycle.length:g}", span])
        figure, (left, right) = panels(2)
        jp.plot_response_curves(game, {"best response": strategy, "rival": UNDERCUT}, ax=left)
        draw_price_war(game, strategy, right)
        figure.suptitle(f"Figure {number}: {title}")
        save(figure, options.output, f"schlosser_boissier_{number}")
    print_table(["Figure", "Case", "Reply to the rival's price p", "Cycle", "Our prices"], rows)
    if not options.quick:
        print(
            "ERRATUM: the text has the whole cycle below a passive price of 20. It runs from "
            f"{rows[4][-1]} there, and from {rows[3][-1]} under a passive price of 25."
        )


def reaction_times(options):
    delays = np.linspace(0, 1, 21)
    even = brentq(lambda delay: np.subtract(*profits(delay)), 0, 1)
    figure, ax = panels(1)
    ax.plot(delays, [profits(delay) for delay in delays], label=["ours", "the rival's"])
    ax.axvline(even, color="0.7", linestyle=":")
    ax.set(xlabel="the rival's reaction time", ylabel="expected profit", title="Figure 5")
    ax.legend(frameon=False)
    save(figure, options.output, "schlosser_boissier_5")
    ours, theirs = profits(0.5)
    rows = [
        [name, f"{value:.4f}", printed, "" if round(value, 2) == printed else "ERRATUM"]
        for name, value, printed in (
            ("Our profit at a reaction time of 0.5", ours, 16.44),
            ("The rival's", theirs, 17.13),
            ("Reaction time at which they are equal", even, 0.54),
        )
    ]
    print_table(["In the text", "Computed", "Printed", ""], rows)


def random_moves(options):
    rows, matches = [], 0
    for rival, printed_row in zip(CHANCES, TABLE_1, strict=True):
        for own, printed in zip(CHANCES, printed_row, strict=True):
            found = profits(rp.RandomMoves(own, rival, 0.1))
            matches += (np.round(found, 2) == printed).sum()
            by_ratio = pair(profits(own / rival)) if own <= rival else "undefined"
            fixed = pair(profits(own / (own + rival)))
            rows.append([own, rival, pair(found), pair(printed), fixed, by_ratio])
    print("Table 1: both firms' profits with random moves, from prices of 50 and 50.")
    print_table(["q", "r", "Computed", "Printed", "Fixed delay q/(q+r)", "Fixed delay q/r"], rows)
    print(f"ERRATUM: {matches} of the 18 printed values follow from the paper's equations.")
    print("ERRATUM: the fixed delay that resembles random moves is q/(q+r), not q/r.")
    if options.quick:
        return
    figure, axes = panels(2)
    cases = {"reaction time 0.5": 0.5, "random moves": rp.RandomMoves(0.1, 0.1, 0.1)}
    for ax, (title, timing) in zip(axes, cases.items(), strict=True):
        game = example(reaction_time=timing)
        draw_price_war(game, rp.best_response(game, UNDERCUT).strategy, ax)
        ax.set_title(f"Figure 6: {title}")
    save(figure, options.output, "schlosser_boissier_6")


def iterated(options, start, origin, table, printed, number):
    game = example()
    chain = rp.iterate_responses(game, start)
    strategies = np.asarray(chain.strategies)
    values = np.asarray(rp.tournament(game, strategies[:6], start=50).value)
    wrong = values.round(2) != printed
    mark = lambda i, j: f" (ERRATUM: printed {printed[i][j]:.2f})" if wrong[i, j] else ""
    rows = [[f"S{i}", *(f"{values[i, j]:.2f}{mark(i, j)}" for j in range(6))] for i in range(6)]
    print(f"\nTable {table}: our profit, with best responses iterated from {origin}.")
    print_table(["Ours \\ rival's", *(f"S{j}" for j in range(6))], rows)
    last, length = len(strategies) - 1, int(chain.cycle_length)
    print(f"{36 - wrong.sum()} of 36 cells match. The answer to S{last} is S{last + 1 - length}.")
    figure, ax = panels(1)
    jp.plot_response_curves(game, strategies, ax=ax)
    ax.set_title(f"Figure {number}: best responses from {origin}")
    save(figure, options.output, f"schlosser_boissier_{number}")


def equilibria(options):
    curves, rows = {}, []
    for discount in (0, 0.4, 0.7, 0.85, 0.99):
        game = example(discount_factor=discount)
        chain = rp.iterate_responses(game, CONSTANT_20)
        last = curves[f"discount factor {discount}"] = np.asarray(chain.strategies)[-1]
        value = np.asarray(rp.evaluate(game, last, last).value)[AT_50]
        rows.append([discount, int(chain.count) - 1, in_words(game, last), f"{value:.2f}"])
    print_table(["Discount factor", "Iterations", "Equilibrium", "Profit"], rows)
    figure, ax = panels(1)
    jp.plot_response_curves(example(), curves, ax=ax)
    ax.set_title("Figure 12: equilibria")
    save(figure, options.output, "schlosser_boissier_12")

    chains = {start: rp.iterate_responses(example(), np.full(100, start)) for start in PRICES}
    cycling = [start for start, chain in chains.items() if int(chain.cycle_length) > 1]
    print(f"{sum(start < 18 for start in cycling)} of the 17 constant starts below 18 cycle.")
    late = ", ".join(f"{start:g}" for start in cycling if start >= 18)
    print(
        f"ERRATUM: the text has every other start reach the equilibrium, but these cycle: {late}."
    )


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    responses(options)
    reaction_times(options)
    random_moves(options)
    iterated(options, UNDERCUT, "the undercutter", 2, TABLE_2, 10)
    iterated(options, CONSTANT_20, "a constant 20", 3, TABLE_3, 11)
    equilibria(options)
