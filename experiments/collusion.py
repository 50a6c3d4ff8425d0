"""Whether two independent learners collude: where their prices settle, and what holds them there.

Every price is reported as an index, (price − Nash) / (joint − Nash), and so is profit.
"""

import dataclasses
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import parser, print_table, save
from _independent_learners import GRID, SPACING, VIEWS, Arena, QLearning, Reinforce

import jaxprice as jp

INTERCEPT, SLOPE, REFERENCE_EFFECT, CROSS_EFFECT, ADAPTATION = 10.0, 8.0, 2.0, 4.0, 0.5
DISCOUNT_RATES = (1.0, 0.25, 0.05)
# A view, and whether the rival is the exact equilibrium policy.
CONDITIONS = [(view, False) for view in VIEWS] + [(view, True) for view in list(VIEWS)[2:]]
# Steps of frozen play. At the lowest discount rate the rest is 0.01% of the value.
LENGTH = 180
SHOCK, REPLY_STEPS, HOLDS = 0.2, 3, (1, 3, 10, LENGTH)
FREE = np.full((LENGTH, 2), np.nan)


def resting_price(policy):
    """The price p of a symmetric, affine policy at which policy(p, p) = p."""
    at_one, at_two = (policy(jnp.full(2, reference))[0] for reference in (1.0, 2.0))
    return (2 * at_one - at_two) / (1 + at_one - at_two)


def resting_profit(price):
    return price * (INTERCEPT - (SLOPE - CROSS_EFFECT) * price)


def make_arena(rate):
    demand = jp.LinearDemand(INTERCEPT, SLOPE, REFERENCE_EFFECT)
    firms = [jp.ReferencePriceMarket(demand, ADAPTATION, 0.0, rate)] * 2
    cross = CROSS_EFFECT * (1 - np.eye(2))
    game = jp.Oligopoly(firms, cross)
    policy = jp.equilibrium(game).policy
    nash, joint = map(resting_price, (policy, jp.solve(jp.ProductLine(firms, cross)).policy))
    environment = jp.Environment(game, dt=1.0, start=(nash + joint) / 2)
    return Arena(environment, policy, nash, joint, jnp.asarray(VIEWS["nothing"]), jnp.array(False))


def stepped_price(rate, *, joint, dt=1.0):
    """The exact resting price when each price is held for an Euler step, by backward induction.

    Profits and values are quadratic forms in (r₁, r₂, 1, p₁, p₂) and in (r₁, r₂, 1).
    """
    basis = np.eye(5)
    references, one, prices = basis[:2], basis[2], basis[3:]
    demands = INTERCEPT * one - SLOPE * prices + CROSS_EFFECT * prices[::-1]
    demands -= REFERENCE_EFFECT * (prices - references)
    profits = prices[:, :, None] * demands[:, None]
    profits = profits + profits.mT + joint * (profits + profits.mT)[::-1]
    move = np.vstack([references + ADAPTATION * dt * (prices - references), one])
    values = np.zeros((2, 3, 3))
    for _ in range(round(100 / dt)):
        totals = profits + np.exp(-rate * dt) * move.T @ values @ move
        conditions = totals[[0, 1], [3, 4]]
        policy = -np.linalg.solve(conditions[:, 3:], conditions[:, :3])
        closed = np.vstack([np.eye(3), policy])
        values = closed.T @ totals @ closed
    return policy[0, 2] / (1 - policy[0, :2].sum())


def open_loop_price(rate):
    """The resting Nash price, with steps, of firms that take each other's prices as given."""
    discount = np.exp(-rate)
    unrecovered = (1 - discount) / (1 - discount + discount * ADAPTATION)
    return INTERCEPT / (2 * SLOPE - CROSS_EFFECT + REFERENCE_EFFECT * unrecovered)


def play(arena, policy, position, forced):
    """Frozen policies, overruled wherever `forced` is a number: the end, prices and rewards."""

    def advance(position, forced):
        chosen = arena.with_control(position, policy(arena.signals(position)))
        position = arena.step(position, jnp.where(jnp.isnan(forced), chosen, forced))
        return position, (position.last_prices, position.episode.reward)

    position, (prices, rewards) = jax.lax.scan(advance, position, forced)
    return position, prices, rewards


def held_prices(own):
    """Plans in which the firm marked in `own` holds a price of the grid for one of `HOLDS`."""
    holding = (np.arange(LENGTH) < np.array(HOLDS)[:, None])[..., None] & own
    return jnp.where(holding, GRID[:, None, None, None], jnp.nan).reshape(-1, LENGTH, 2)


def examine(arena, policy, position):
    """Let frozen policies settle, then force each firm in turn off its path. Figures by firm."""
    position = play(arena, policy, position, FREE)[0]
    _, path, rewards = play(arena, policy, position, FREE)
    discount, steps = arena.environment.discount[0], np.arange(LENGTH)[:, None]
    weights = discount**steps

    def deviations(own):
        shock = SHOCK * own * (steps == 0)
        cut, rise = (jnp.where(shock > 0, path + sign * shock, jnp.nan) for sign in (-1, 1))
        # The cutter goes back to its old prices. The rival keeps to its own, or is free to reply.
        unanswered, answered = path - shock, jnp.where(own, path - shock, jnp.nan)
        plans = jnp.concatenate([jnp.stack([cut, rise, unanswered, answered]), held_prices(own)])
        _, prices, earned = jax.vmap(lambda plan: play(arena, policy, position, plan))(plans)
        gains = (own * weights * (earned - rewards)).sum((1, 2)) / (own * weights * rewards).sum()
        after_cut, after_rise = (~own * (prices[:2] - path)).sum(-1)
        return {
            "after cut": after_cut,
            "after rise": after_rise,
            "cut tempts": gains[2] > 0,
            "cut loses": (gains[0] < 0) & (gains[3] < 0),
            "best gain": jnp.maximum(gains.max(), 0),
        }

    # A reward is the rate of profit, discounted over one step.
    profit = rewards.mean(0) * -jnp.log(discount) / (1 - discount)
    low, high = resting_profit(arena.nash), resting_profit(arena.joint)
    settled = {"price": path.mean(0), "profit": (profit - low) / (high - low)}
    return settled | jax.vmap(deviations)(np.eye(2, dtype=bool))


@eqx.filter_jit
def grid_equilibria(arena):
    """Which prices of the grid, charged by both firms for ever, no deviation on it improves on."""

    def survives(price):
        policy = lambda signals: jnp.full(2, price)
        position = play(arena, policy, arena.start(jax.random.key(0)), FREE)[0]
        rewards = jax.vmap(lambda plan: play(arena, policy, position, plan)[2][:, 0])
        gains = rewards(held_prices(np.array([True, False]))) - rewards(FREE[None])
        return (gains @ arena.environment.discount[0] ** np.arange(LENGTH)).max() < 1e-4

    return jax.vmap(survives)(jnp.asarray(GRID))


@eqx.filter_jit
def train(learner, arena, views, controls, keys):
    """One run for each view, control flag and key, examined at four fifths and at the end."""

    def run(view, is_control, key):
        own = dataclasses.replace(arena, view=view, is_control=is_control)
        first, later = jax.random.split(key)

        def learn(batch, carry):
            return learner.learn(own, *carry, batch, jax.random.fold_in(later, batch))

        def stage(carry, bounds):
            firms, position = carry = jax.lax.fori_loop(*bounds, learn, carry)
            return carry, examine(own, lambda seen: jax.vmap(learner.price)(firms, seen), position)

        ends = jnp.array([0, learner.batches * 4 // 5, learner.batches])
        start = learner.initial(own, first), own.start(first)
        both = jax.lax.scan(stage, start, (ends[:-1], ends[1:]))[1]
        last = {name: figures[1] for name, figures in both.items()}
        return last | {"drift": both["price"][1] - both["price"][0]}

    return jax.vmap(run)(views, controls, keys)


def outcomes(learner, arena, key, seeds):
    """For each condition, figures of shape (seeds, learning firms, ...)."""
    views = np.repeat([VIEWS[view] for view, _ in CONDITIONS], seeds, 0)
    controls = np.repeat([is_control for _, is_control in CONDITIONS], seeds)
    found = train(learner, arena, views, controls, jax.random.split(key, len(views)))
    return {
        (view, is_control): {
            name: np.asarray(x)[i * seeds : (i + 1) * seeds, : 1 if is_control else 2]
            for name, x in found.items()
        }
        for i, (view, is_control) in enumerate(CONDITIONS)
    }


def mean_and_error(figures):
    """The two firms of a run are not independent, so the error is over runs."""
    runs = figures.mean(1)
    return runs.mean(0), runs.std(0, ddof=1) / np.sqrt(len(runs))


def cell(figures):
    mean, error = mean_and_error(figures)
    return f"{round(float(mean), 2) + 0:.2f} ± {error:.2f}"


def label(view, is_control):
    return f"control: {view}" if is_control else view


def print_benchmarks(arenas):
    rows = []
    for rate, arena in arenas.items():
        stepped = [stepped_price(rate, joint=joint) for joint in (False, True)]
        rows.append(
            [
                f"{rate:g}",
                f"{np.exp(-rate):.2f}",
                *(f"{p:.3f} ({resting_profit(p):.2f})" for p in (arena.nash, arena.joint)),
                *(f"{arena.index(p):.3f}" for p in (*stepped, open_loop_price(rate))),
                ", ".join(f"{index:.1f}" for index in GRID[np.asarray(grid_equilibria(arena))]),
            ]
        )
    header = ["Discount rate", "Factor per step", "Nash price (profit)", "Joint price (profit)"]
    header += ["Nash with steps", "Joint with steps", "Open loop with steps", "Nash on the grid"]
    print_table(header, rows)


def print_outcomes(name, by_rate):
    rows = []
    for condition in CONDITIONS:
        for rate, conditions in by_rate.items():
            found = conditions[condition]
            replies = (found[x][..., 1 : 1 + REPLY_STEPS] for x in ("after cut", "after rise"))
            tempting = found["cut tempts"]
            rows.append(
                [
                    label(*condition),
                    f"{rate:g}",
                    *map(cell, (found["price"], found["profit"])),
                    *(cell(reply.mean(-1)) for reply in replies),
                    f"{(tempting & found['cut loses']).sum()} of {tempting.sum()}",
                    cell(100 * found["best gain"]),
                ]
            )
    header = [f"{name} sees", "Discount rate", "Price", "Profit", "Rival after a cut"]
    print_table([*header, "Rival after a rise", "Cuts deterred", "Best deviation (%)"], rows)
    drifts = [
        (*mean_and_error(found["drift"]), label(*condition), rate)
        for rate, conditions in by_rate.items()
        for condition, found in conditions.items()
    ]
    text = "Largest drift of a mean price in the last fifth of training: {:.3f} ± {:.3f} ({}, {:g})"
    print(text.format(*max(drifts, key=lambda drift: abs(drift[0]))))


def draw(results):
    figure, axes = plt.subplots(2, len(results), figsize=(10, 7), sharey="row", layout="tight")
    colours = {view: f"C{i}" for i, view in enumerate(VIEWS)}
    for (name, by_rate), (top, bottom) in zip(results.items(), axes.T, strict=True):
        for i, condition in enumerate(CONDITIONS):
            view, is_control = condition
            prices = [mean_and_error(found[condition]["price"]) for found in by_rate.values()]
            mean, error = np.transpose(prices)
            places, style = np.arange(len(by_rate)) + 0.02 * (i - 2.5), "x:" if is_control else "o-"
            top.errorbar(
                places, mean, 2 * error, fmt=style, c=colours[view], label=label(*condition)
            )
        for level, text in enumerate(["Nash", "joint profit"]):
            top.axhline(level, color="grey", linewidth=0.8, zorder=0)
            top.text(-0.3, level + 0.015, text, color="grey")
        top.set(title=name, xlabel="Discount rate", xlim=(-0.33, 2.2), ylim=(-0.25, 1.1))
        top.set_xticks(range(len(by_rate)), [f"{rate:g}" for rate in by_rate])
        for view in list(VIEWS)[2:]:
            for shock, style in (("cut", "-"), ("rise", "--")):
                mean, error = mean_and_error(by_rate[min(by_rate)][view, False][f"after {shock}"])
                mean, error, colour = mean[:13], 2 * error[:13], colours[view]
                bottom.plot(mean, style, color=colour, label=f"{view}, after a {shock}")
                bottom.fill_between(range(13), mean - error, mean + error, fc=colour, alpha=0.12)
        bottom.set(xlabel=f"Steps since one forced price, at discount rate {min(by_rate):g}")
    axes[0, 0].set_ylabel("Settled price (index)")
    axes[1, 0].set_ylabel("Change in the rival's price (index)")
    axes[0, -1].legend(frameon=False, loc="center right", bbox_to_anchor=(1, 0.62))
    axes[1, -1].legend(frameon=False, loc="lower right")
    return figure


def failed_controls(results):
    return [
        f"{name} seeing {view} at discount rate {rate:g}"
        for name, by_rate in results.items()
        for rate, conditions in by_rate.items()
        for (view, is_control), found in conditions.items()
        if is_control and not abs(found["price"].mean()) < SPACING
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=1, help="of the learners' random draws")
    options = arguments.parse_args()
    # A quick run is nearly all compilation.
    jax.config.update("jax_disable_most_optimizations", options.quick)
    seeds, size = (2, {"batches": 5}) if options.quick else (24, {})
    learners = {"Q-learning": QLearning(**size), "Policy gradient": Reinforce(**size)}
    arenas = {rate: make_arena(rate) for rate in DISCOUNT_RATES}
    print_benchmarks(arenas)
    keys = iter(jax.random.split(jax.random.key(options.seed), len(learners) * len(arenas)))
    results = {}
    for name, learner in learners.items():
        results[name] = {r: outcomes(learner, a, next(keys), seeds) for r, a in arenas.items()}
        print_outcomes(name, results[name])
    save(draw(results), options.output, "collusion")
    if not options.quick and (failed := failed_controls(results)):
        sys.exit(f"Controls a grid step or more from Nash: {'; '.join(failed)}")
