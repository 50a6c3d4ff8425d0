"""Pricing and ordering together: `DynamicProgramming` against quantecon's sparse `DiscreteDP`.

Each side climbs a ladder of grids until its value is within the target of a much finer solution.
mdpax, if it is installed, iterates values on quantecon's grid.
"""

import functools
import importlib.util
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from _harness import Row, main, seconds, speedup
from quantecon.markov import DiscreteDP
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

import jaxprice as jp

FACTOR, STOCKS, REFERENCES, PRICES = 0.9, (-3.0, 8.0), (4.0, 8.0), (4.0, 8.0)
STATES = np.array(list(itertools.product([-2.0, 0.9, 4.0, 7.0], [4.5, 5.8, 7.5])))
SHOCKS, CHANCES = np.polynomial.hermite_e.hermegauss(5)
CHANCES /= CHANCES.sum()
TARGETS = 1e-4, 1e-5
OUR_SIZES = (12, 8), (16, 8), (20, 10), (28, 14), (40, 20)
THEIR_SIZES = (23, 9, 21), (34, 9, 31), (45, 13, 41), (56, 13, 41), (67, 17, 61), (89, 21, 81)


def sales(reference, price):
    return 10 - price - 0.5 * (price - reference)


def profit(stock, reference, order, price, xp=np, cdf=ndtr):
    left = stock + order - sales(reference, price)
    held = left * cdf(left) + xp.exp(-(left**2) / 2) / np.sqrt(2 * np.pi)
    return price * sales(reference, price) - 2 * order - 0.2 * held - 2 * (held - left)


class PriceAndStock(jp.AbstractPeriodicProblem):
    discount_rate: float = -np.log(FACTOR)
    state_bounds: tuple = tuple(zip(STOCKS, REFERENCES, strict=True))
    control_bounds: tuple = ((0.0, PRICES[0]), (15.0, PRICES[1]))

    def transition(self, state, control, noise):
        stock = state[0] + control[0] - sales(state[1], control[1]) - noise[0]
        return jnp.array([stock, 0.6 * state[1] + 0.4 * control[1]])

    def reward(self, state, control):
        return profit(*state, *control, jnp, jax.scipy.special.ndtr)


def lottery(nodes, points, xp=np):
    """The two nodes around each point, and the chances that keep its mean."""
    place = xp.clip((points - nodes[0]) / (nodes[1] - nodes[0]), 0, nodes.size - 1)
    cell = xp.minimum(place.astype(int), nodes.size - 2)
    return xp.stack([cell, cell + 1], -1), xp.stack([cell + 1 - place, place - cell], -1)


def even_grids(sizes):
    ranges = STOCKS, REFERENCES, PRICES
    return [np.linspace(*ends, size) for ends, size in zip(ranges, sizes, strict=True)]


def discrete_model(stock_nodes, reference_nodes, price_nodes):
    """An action is a price and a level to order up to, which is a node at or above the stock."""
    stocks, references, prices = even_grids((stock_nodes, reference_nodes, price_nodes))
    # The next state depends on the level and not on the stock, so each row is built once.
    level, reference, price = (
        x.ravel() for x in np.meshgrid(stocks, references, prices, indexing="ij")
    )
    down, down_chance = lottery(stocks, (level - sales(reference, price))[:, None] - SHOCKS)
    across, across_chance = lottery(references, 0.6 * reference + 0.4 * price)
    columns = down[..., None] * reference_nodes + across[:, None, None]
    weights = CHANCES[:, None, None] * down_chance[..., None] * across_chance[:, None, None]
    rows = np.repeat(np.arange(level.size), columns[0].size)
    moves = sparse.csr_array(
        (weights.ravel(), (rows, columns.ravel())), (level.size, stock_nodes * reference_nodes)
    )
    x, r, y, p = np.nonzero(
        np.broadcast_to(
            np.tri(stock_nodes).T[:, None, :, None],
            (stock_nodes, reference_nodes, stock_nodes, price_nodes),
        )
    )
    rewards = profit(stocks[x], references[r], stocks[y] - stocks[x], prices[p])
    chosen = sparse.csr_matrix(moves[(y * reference_nodes + r) * price_nodes + p])
    model = DiscreteDP(rewards, chosen, FACTOR, x * reference_nodes + r, y * price_nodes + p)
    return model, (stocks, references)


def mdpax_solve(sizes, accuracy):
    """A function that solves the model of `discrete_model` afresh, and returns its values."""
    from mdpax.core.problem import Problem
    from mdpax.solvers import ValueIteration

    stocks, references, prices = map(jnp.asarray, even_grids(sizes))
    tuples = lambda *counts: jnp.array(list(np.ndindex(*counts)))

    def outcome(state, action, event):
        """An event is a shock and a corner of the cell in which the state lands."""
        stock, level = stocks[state[0]], stocks[jnp.maximum(action[0], state[0])]
        reference, price = references[state[1]], prices[action[1]]
        left = level - sales(reference, price) - jnp.asarray(SHOCKS)[event[0]]
        down, down_chance = lottery(stocks, left, jnp)
        across, across_chance = lottery(references, 0.6 * reference + 0.4 * price, jnp)
        chance = jnp.asarray(CHANCES)[event[0]] * down_chance[event[1]] * across_chance[event[2]]
        reward = profit(stock, reference, level - stock, price, jnp, jax.scipy.special.ndtr)
        return chance, (jnp.array([down[event[1]], across[event[2]]]), reward)

    class Model(Problem):
        name = "price_and_stock"
        _construct_state_space = lambda _: tuples(*sizes[:2])
        _construct_action_space = lambda _: tuples(sizes[0], sizes[2])
        _construct_random_event_space = lambda _: tuples(SHOCKS.size, 2, 2)
        state_to_index = lambda _, state: state[0] * sizes[1] + state[1]
        random_event_probability = lambda _, *at: outcome(*at)[0]
        transition = lambda _, *at: outcome(*at)[1]

    options = {"epsilon": accuracy, "convergence_test": "span", "max_batch_size": 64}
    solver = ValueIteration(Model(), gamma=FACTOR, verbose=0, **options)

    def solve():
        solver.values = jnp.zeros_like(solver.values)
        values = solver.solve().values
        # The span test settles the value's shape, and one more step gives its level.
        change = solver.solve(max_iterations=1).values - values
        return np.asarray(values + change.mean() / (1 - FACTOR)).reshape(sizes[:2])

    return solve


def run(options):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.quick)
    problem = PriceAndStock()
    sized = lambda nodes: jp.DynamicProgramming(
        nodes=nodes, candidates=8, quadrature=5, tolerance=0.05
    )
    finest = sized(OUR_SIZES[0]) if options.quick else jp.DynamicProgramming(nodes=(64, 32))
    truth = np.asarray(jp.solve(problem, finest).value(STATES))
    error = lambda values: float(np.abs(values / truth - 1).max())

    @functools.cache
    def ours(nodes):
        solution = jp.solve(problem, sized(nodes), throw=False)
        return error(solution.value(STATES)) if solution.result == jp.RESULTS.successful else 1

    @functools.cache
    def theirs(sizes):
        model, axes = discrete_model(*sizes)
        values = model.solve("policy_iteration").v.reshape(sizes[:2])
        return error(RegularGridInterpolator(axes, values)(STATES))

    for target in (1e-3,) if options.quick else TARGETS:
        # If no size is enough, the largest stands in, and the first row says so.
        nodes = next((nodes for nodes in OUR_SIZES if ours(nodes) <= target), OUR_SIZES[-1])
        sizes = next((sizes for sizes in THEIR_SIZES if theirs(sizes) <= target), THEIR_SIZES[-1])
        solve = functools.partial(jp.solve, problem, sized(nodes))
        our_time = seconds(solve, repeats=1 if options.quick else 15)
        start, (model, axes) = time.perf_counter(), discrete_model(*sizes)
        building, methods = time.perf_counter() - start, ("", "modified_")
        solving = min(
            seconds(lambda way=way, model=model: model.solve(f"{way}policy_iteration").v)
            for way in methods
        )
        name = f"Price and stock to {target:.0e}"
        errors = f"{ours(nodes):.0e} on {nodes} nodes, against {theirs(sizes):.0e} on {sizes}"
        yield Row(f"{name}: error in the value", errors)
        yield speedup(f"{name} against `DiscreteDP`, solving alone", our_time, solving, 10)
        yield speedup("The same, with the building of its matrix", our_time, solving + building, 10)
        if importlib.util.find_spec("mdpax") and target == TARGETS[0]:
            solve = mdpax_solve(sizes, target * truth.min())
            missed = error(RegularGridInterpolator(axes, solve())(STATES))
            taken = seconds(solve, repeats=1, warm_up=False)
            measured = f"{taken / our_time:,.0f}x ({taken:.3g} s), at an error of {missed:.0e}"
            yield Row("Against mdpax's value iteration", measured)


if __name__ == "__main__":
    main(run, __doc__)
