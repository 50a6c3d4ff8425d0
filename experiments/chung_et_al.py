"""Chung, Li, Yao, Kwon and Friesz: demand learning and dynamic pricing under competition.

Prints our versions of Tables 1, 2 and 5 beside the published ones, plots revenue against noise,
and tests the paper's claims. The paper omits most of its settings, so its figures are for
comparison and not targets; docs/models/learning.md gives our protocol.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _common import parser, print_table, save
from matplotlib.figure import Figure

import jaxprice as jp
from jaxprice import learning as ln

LEARNERS = ["Kalman", "AR(1)", "FAR", "Combined"]
DAY = np.arange(1, 61)
PRICES = 30 + 55 * (np.arange(-4, 61) * (np.sqrt(5) - 1) / 2 % 1)
NOISE, DEMAND_NOISE = 0.2, 2.0
HARMONIC = np.arange(1, 51)[:, None]
LAGS = {
    "Random walk": (1.0, 0.0),
    "AR(1)": (0.8, 0.0),
    "AR(2), printed": (0.8, 0.4),
    "AR(2), repaired": (0.8, -0.4),
}
CYCLES = {
    "Sine": 2 + np.sin(DAY),
    "Composite": np.sin(DAY) + np.sin(2 * DAY) + np.sin(4 * DAY),
    "Sawtooth": 0.5 - 2 / np.pi * (np.sin(np.pi * HARMONIC * DAY / 3) / HARMONIC).sum(axis=0),
}
PUBLISHED_ERRORS = {
    "Random walk": "0.0367, 0.0352, 0.0361",
    "AR(1)": "0.1277, 0.0945, 0.0831",
    "AR(2), printed": "0.1659, 0.1209, 0.0985",
    "AR(2), repaired": "",
    "Sine": "1.5451, 0.6069, 0.1466",
    "Composite": "2.8575, 1.9332, 0.9036",
    "Sawtooth": "0.4602, 0.4421, 0.2953",
}
PUBLISHED_REVENUE = {
    0.0: (3523780, 5758807, 21514740),
    0.1: (3288385, 5845678, 18496175),
    0.2: (3069296, 5727536, 14687021),
    0.3: (3301496, 5667405, 10395353),
    0.4: (3180353, 5521956, 8845662),
    0.5: (3062381, 5566315, 6971845),
    1.0: (3014238, 4260647, 4915539),
}
GAME_NOISES = (0.0, 0.1, 0.2, 0.3)
PUBLISHED_GAME = {
    "random/random": [
        (1798357, 1241279),
        (1768015, 1142184),
        (1694559, 1228460),
        (1643022, 1299857),
    ],
    "dynamic/random": [(6022001, 18246), (6114322, 8637), (6120186, 9218), (6137713, 14515)],
    "random/dynamic": [(122380, 5338070), (89291, 5283634), (100092, 5449133), (101644, 5570901)],
    "static/static": [(1513300, 851200), (1317772, 787619), (1436475, 763137), (1442174, 776509)],
    "dynamic/static": [(6074300, 10433), (5946449, 4555), (6112101, 6476), (6189109, 8631)],
    "static/dynamic": [(108350, 5336600), (75112, 5412261), (82501, 5536100), (83322, 5556947)],
    "dynamic/dynamic": [(811130, 259560), (748021, 239033), (867265, 382695), (914466, 421076)],
}
LOW = np.array([[30, 40, 60, 130], [45, 50, 65, 115]])
HIGH = np.array([[85, 135, 180, 205], [75, 108, 185, 210]])
MEAN_SENSITIVITY = np.array([[0.10, 0.08, 0.12, 0.09], [0.11, 0.10, 0.10, 0.08]])


def sensitivities(name, shocks):
    if name in CYCLES:
        return CYCLES[name] + shocks
    path = np.pad(shocks, ((0, 0), (2, 0)), constant_values=1.0)
    for day in range(2, 62):
        path[:, day] += LAGS[name][0] * path[:, day - 1] + LAGS[name][1] * path[:, day - 2]
    return path[:, 2:]


def error_floor(name, gaps):
    """The expected error of a forecaster who knows the true model and its initial state."""
    if name in CYCLES:
        return NOISE**2
    transition, covariance, variances = np.array([LAGS[name], (1, 0)]), np.zeros((2, 2)), []
    for gap in np.pad(gaps, (0, 30)):
        covariance = transition @ covariance @ transition.T + np.diag([NOISE**2, 0])
        variances.append(covariance[0, 0])
        seen = gap * covariance[0]
        covariance -= np.outer(seen, seen) / (gap * seen[0] + DEMAND_NOISE**2)
    return np.mean(variances[30:])


def forecaster(gaps, effort):
    """From 30 days of demand changes to every learner's forecast, [learner, run, day]."""

    @jax.jit
    def forecast(changes, noise, key):
        shared = {
            "chains": 1,
            "prior_variance": 10.0,
            "state_variance_prior": (2, 0.04),
            "observation_variance_prior": (2, 4),
        }
        keys = jax.random.split(key)
        learners = [
            ln.Kalman(noise**2, DEMAND_NOISE**2, 0.0, 10.0),
            ln.AR1(key=keys[0], sweeps=20 * effort, burn_in=5 * effort, **shared),
            ln.FAR(key=keys[1], sweeps=10 * effort, burn_in=3 * effort, ridge=0.01, **shared),
        ]
        fit = ln.learn(gaps, changes, ln.Combined(learners), throw=False)
        means = jnp.stack([one.forecast(30).mean for one in (*fit.members, fit)])
        return means, jnp.stack([one.converged for one in fit.members[1:]])

    return forecast


def monopoly(sensitivity):
    return ln.Monopoly(sensitivity, np.full(5, 57.5), 10, 210, (30, 85), 0.01)


def game(sensitivity):
    return ln.NetworkGame(
        sensitivity,
        initial_demand=[[10, 17.5, 22.5, 30], [9.5, 16.5, 20, 31]],
        initial_reference=[58.75, 83.25, 122.5, 165],
        price_bounds=(LOW, HIGH),
        usage=[[1, 0, 0, 1], [1, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]],
        capacity=[[300, 210, 150, 60, 255], [180, 150, 120, 75, 210]],
        days=30,
        discount_rate=0.01,
    )


def summary(samples):
    """The mean and its standard error."""
    mean, error = np.mean(samples), np.std(samples, ddof=1) / np.sqrt(len(samples))
    return f"{float(f'{mean:.3g}'):,.10g} ± {round(float(f'{error:.2g}'), 4):,.10g}"


def exceeds(first, second):
    """Whether one paired sample is above another by two standard errors."""
    difference = np.asarray(first) - np.asarray(second)
    return difference.mean() > 2 * difference.std(ddof=1) / np.sqrt(len(difference))


def thousands(values):
    return ", ".join(f"{value / 1000:,.0f}" for value in values)


def table_1(trials, gaps):
    errors = {name: np.mean((guess - true) ** 2, axis=-1) for name, (true, guess) in trials.items()}
    means = np.array(
        [error.mean(axis=1) for name, error in errors.items() if "printed" not in name]
    )
    worst = (means / means.min(axis=1, keepdims=True)).max(axis=0)
    rows = [
        [name, f"{error_floor(name, gaps):.4g}", *map(summary, error), PUBLISHED_ERRORS[name]]
        for name, error in errors.items()
    ]
    rows.append(
        ["Worst ratio to the best, printed AR(2) apart", "", *(f"{x:.2f}" for x in worst), ""]
    )
    print("Table 1. Mean squared error of 30-day forecasts of sensitivity")
    print_table(["Dynamics", "Floor", *LEARNERS, "Published: Kalman, AR(1), FAR"], rows)
    return errors, worst


def table_2(trials):
    """Revenue in thousands, by noise: [learner or perfect foresight, run]."""
    revenue, rows, failed = {}, [], 0
    for noise, (true, guesses) in trials.items():
        earned = np.zeros((len(guesses) + 1, len(true)))
        for learner, run in np.ndindex(earned.shape):
            guess = guesses[learner, run] if learner < len(guesses) else true[run]
            plan = ln.plan(monopoly(guess), starts=4, throw=False)
            failed += bool(plan.result != jp.RESULTS.successful)
            earned[learner, run] = ln.sell(monopoly(true[run]), plan.prices).revenue
        revenue[noise] = earned / 1000
        rows.append([noise, *map(summary, revenue[noise]), thousands(PUBLISHED_REVENUE[noise])])
    print(
        f"Table 2. A monopoly's revenue under sine dynamics, in thousands ({failed} plans failed)"
    )
    print_table(["σ", *LEARNERS, "Perfect foresight", "Published: Kalman, AR(1), FAR"], rows)
    return revenue


def one_market(true, guess, rng):
    """Both firms' revenue under each pair of policies, and whether every plan was solved."""
    market, believed = game(true), game(guess)
    static = np.repeat((LOW + HIGH)[..., None] / 2, 30, axis=-1)
    random = rng.uniform(LOW[..., None], HIGH[..., None], static.shape)
    # A random rival averages the static prices, and revenue is linear in a rival's prices.
    replies = [ln.best_response(believed, static, firm, starts=2, throw=False) for firm in (0, 1)]
    nash = ln.equilibrium(believed, ln.BestResponses(max_sweeps=30), starts=2, throw=False)
    paths = {"static": static, "random": random, "dynamic": [one.prices for one in replies]}
    revenue = {}
    for pair in PUBLISHED_GAME:
        prices = [paths[policy][firm] for firm, policy in enumerate(pair.split("/"))]
        prices = nash.prices if pair == "dynamic/dynamic" else np.stack(prices)
        revenue[pair] = np.asarray(ln.sell(market, prices).revenue) / 1000
    return revenue, all(one.result == jp.RESULTS.successful for one in (*replies, nash))


def table_5(trials, markets, rng):
    """Revenue in thousands, by noise and pair of policies: [firm, market]."""
    revenue, rows, failed = {}, [], 0
    for column, noise in enumerate(GAME_NOISES):
        true, guesses = trials[noise]
        played = []
        for _ in range(markets):
            # Each firm's service takes one sine series and its FAR forecast, scaled to its mean.
            series = rng.choice(len(true), (2, 4), replace=len(true) < 8)
            scale = MEAN_SENSITIVITY[..., None] / 2
            earned, solved = one_market(scale * true[series], scale * guesses[2][series], rng)
            played.append(earned)
            failed += not solved
        revenue[noise] = {pair: np.transpose([one[pair] for one in played]) for pair in played[0]}
        rows += [
            [noise, pair, *map(summary, earned), thousands(PUBLISHED_GAME[pair][column])]
            for pair, earned in revenue[noise].items()
        ]
    print(f"Table 5. Revenue in the duopoly, in thousands ({failed} markets had a failed plan)")
    print_table(["σ", "Firm 1/Firm 2", "Firm 1", "Firm 2", "Published"], rows)
    return revenue


def plot(alone, together):
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)

    def line(ax, noises, samples, label):
        errors = 2 * np.std(samples, axis=1, ddof=1) / np.sqrt(len(samples[0]))
        ax.errorbar(noises, np.mean(samples, axis=1), errors, marker="o", ms=4, label=label)

    for index, name in enumerate([*LEARNERS, "Perfect foresight"]):
        line(left, list(alone), [earned[index] for earned in alone.values()], name)
    for pair in (
        "dynamic/static",
        "dynamic/dynamic",
        "static/static",
        "random/random",
        "static/dynamic",
    ):
        line(right, list(together), [earned[pair][0] for earned in together.values()], pair)
    for ax, title in [(left, "Monopoly, by learner"), (right, "Firm 1, by its policy/its rival's")]:
        ax.set(title=title, xlabel="Noise in sensitivity, σ", ylabel="Revenue, thousands", ylim=0)
        ax.legend(frameon=False, ncols=2, loc="lower center", fontsize="small")
    return figure


def claims(errors, worst, alone, together):
    wins = [name for name, e in errors.items() if exceeds(e[0], e[2]) and exceeds(e[1], e[2])]
    kalman, ar1, far = alone[NOISE][:3]
    revenue = together[NOISE]
    dynamic_pays = all(
        exceeds(revenue[better][firm], revenue[worse][firm])
        for firm, better, worse in [
            (0, "dynamic/static", "static/static"),
            (0, "dynamic/random", "random/random"),
            (0, "dynamic/dynamic", "static/dynamic"),
            (0, "dynamic/dynamic", "random/dynamic"),
            (1, "static/dynamic", "static/static"),
            (1, "random/dynamic", "random/random"),
            (1, "dynamic/dynamic", "dynamic/static"),
            (1, "dynamic/dynamic", "dynamic/random"),
        ]
    )
    both_poorer = all(map(exceeds, revenue["static/static"], revenue["dynamic/dynamic"]))
    noise_costs = all(map(exceeds, alone[0.0][:3], alone[1.0][:3]))
    verdicts = {
        "FAR forecasts best under sine dynamics": "Sine" in wins,
        f"FAR forecasts best under all dynamics (it does under: {', '.join(wins)})": len(wins)
        == len(errors),
        "FAR earns most under sine dynamics": exceeds(far, kalman) and exceeds(far, ar1),
        "AR(1) earns more than Kalman under sine dynamics": exceeds(ar1, kalman),
        "Noise lowers FAR's revenue": exceeds(alone[0.0][2], alone[1.0][2]),
        "Noise lowers every learner's revenue": noise_costs,
        "Dynamic pricing pays, whatever the rival does": dynamic_pays,
        "Two dynamic firms both earn less than two static ones": both_poorer,
        "Ours: Combined has a lower worst ratio than any single learner": worst[3]
        < worst[:3].min(),
    }
    print("The paper's claims; a difference counts if it is two standard errors")
    print_table(
        ["Claim", "Holds"], [(c, "yes" if holds else "no") for c, holds in verdicts.items()]
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--markets", type=int, default=30, help="duopolies for each noise")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        # At small sizes nearly all the time goes into compiling.
        jax.config.update("jax_disable_most_optimizations", True)
    runs, effort, markets = (3, 5, 2) if options.quick else (100, 100, options.markets)

    history = ln.gaps_and_changes(PRICES[5:35], np.zeros(30), past_prices=PRICES[:5])
    gaps, rng = np.asarray(history.price_gaps), np.random.default_rng(0)
    forecast, agreement = forecaster(gaps, effort), []

    def trial(name, noise):
        true = sensitivities(name, noise * rng.normal(size=(runs, 60)))
        changes = true[:, :30] * gaps + DEMAND_NOISE * rng.normal(size=(runs, 30))
        guesses, converged = forecast(changes, noise, jax.random.key(len(agreement)))
        agreement.append(np.mean(converged, axis=1))
        return true[:, 30:], np.asarray(guesses)

    by_dynamics = {name: trial(name, NOISE) for name in PUBLISHED_ERRORS}
    errors, worst = table_1(by_dynamics, gaps)
    print(
        "R-hat is 1.1 or less in {:.0%} of AR(1) fits and {:.0%} of FAR fits.\n".format(
            *np.mean(agreement, axis=0)
        )
    )
    by_noise = {
        noise: by_dynamics["Sine"] if noise == NOISE else trial("Sine", noise)
        for noise in PUBLISHED_REVENUE
    }
    alone, together = table_2(by_noise), table_5(by_noise, markets, rng)
    claims(errors, worst, alone, together)
    save(plot(alone, together), options.output, "chung_revenue_against_noise")


if __name__ == "__main__":
    main()
