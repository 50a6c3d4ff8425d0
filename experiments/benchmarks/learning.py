"""The learners and the monopoly plan, against statsmodels, NumPy and SciPy."""

import math
import time
import warnings

import jax
import numpy as np
from _harness import Row, main, ratio, seconds, speedup
from scipy.optimize import minimize
from statsmodels.tsa.statespace import kalman_smoother

from jaxprice import learning as ln

PRICES = 30 + 55 * (np.arange(-4, 61) * (np.sqrt(5) - 1) / 2 % 1)
GAPS = np.convolve(PRICES[:-1], np.full(5, 0.2), "valid") - PRICES[5:]


def demand_changes(series, days, persistence, rng):
    path = [np.ones(series)]
    for _ in range(days):
        path.append(rng.normal(persistence * path[-1], 0.2))
    return rng.normal(np.transpose(path[1:]) * GAPS[:days], 2)


def kalman(quick):
    series, sample = (200, 20) if quick else (10_000, 2000)
    rng = np.random.default_rng(0)
    changes = demand_changes(series, 60, 1.0, rng)
    gaps = GAPS + rng.normal(size=changes.shape)
    ours = lambda: ln.learn(gaps, changes, ln.Kalman(0.04, 4.0, 0.0, 10.0))

    def smooth(index):
        # The low-level smoother, asked for states only, is statsmodels at its fastest.
        model = kalman_smoother.KalmanSmoother(
            1, 1, transition=[[1]], selection=[[1]], state_cov=[[0.04]], obs_cov=[[4]]
        )
        model.bind(changes[index])
        model["design"] = gaps[index][None, None]
        model.initialize_known(np.zeros(1), np.array([[10.04]]))
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        return model.smooth(wanted).smoothed_state[0]

    np.testing.assert_allclose(ours().smoothed_mean[0], smooth(0), atol=1e-9)
    loop = seconds(lambda: [smooth(index) for index in range(sample)], 2, warm_up=False)
    name = f"Filter and smooth {series:,} series of 60 days, against a loop of statsmodels"
    yield speedup(name, seconds(ours, 5), loop * series / sample, 50)


def gibbs(changes, sweeps, rng):
    """A plain Gibbs sampler in NumPy: [draw, parameter, ...] from changes [day, ...].

    One chain runs on Python floats, which are quicker than NumPy's scalars; many run as arrays.
    """
    days, *lanes = changes.shape
    rows, sqrt = (list, np.sqrt) if lanes else (np.ndarray.tolist, math.sqrt)
    data = list(zip(GAPS[:days].tolist(), rows(changes), strict=True))
    gaps, size = GAPS[:days].reshape(-1, *[1] * len(lanes)), lanes or None
    persistence, state, noise = rows(np.multiply.outer([0.5, 0.04, 4.0], np.ones(lanes)))
    draws = []
    for _ in range(sweeps):
        mean, variance, steps, squared = 0.0, 10.0, [], persistence * persistence
        for gap, change in data:
            ahead, expected = squared * variance + state, persistence * mean
            steps.append((mean, expected, variance / ahead))
            ratio = ahead / (gap * gap * ahead + noise)
            mean, variance = expected + ratio * gap * (change - gap * expected), ratio * noise
        normals = rows(rng.standard_normal((days + 1, *lanes)))
        path = [mean + sqrt(variance) * normals.pop()]
        for (mean, expected, ratio), normal in zip(reversed(steps), normals, strict=True):
            pull = persistence * ratio * (path[-1] - expected)
            path.append(mean + pull + sqrt(ratio * state) * normal)
        path = np.array(path[::-1])
        before, after = path[:-1], path[1:]
        precision = 1 + (before * before).sum(0) / state
        persistence = (before * after).sum(0) / state / precision
        persistence += rng.standard_normal(size) / sqrt(precision)
        state = 0.04 + ((after - persistence * before) ** 2).sum(0) / 2
        noise = 4 + ((changes - after * gaps) ** 2).sum(0) / 2
        state, noise = (x / rng.standard_gamma(2 + days / 2, size) for x in (state, noise))
        draws.append(np.array([persistence, state, noise]))
        persistence, state, noise = rows(draws[-1])
    return np.array(draws[sweeps // 4 :])


def effective_samples(draws):
    """The mean over series for the slowest parameter, from [draw, parameter, series, chain]."""
    draws = np.concatenate([draws[:, :1], np.log(draws[:, 1:])], axis=1)
    length, chains = len(draws), draws.shape[-1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=(0, 3), keepdims=True), 2 * length, axis=0)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=-1), axis=0)[: length // 2 * 2]
    pairs = np.minimum.accumulate((covariance[0::2] + covariance[1::2]) / covariance[0])
    return (length * chains / (2 * pairs.clip(0).sum(axis=0) - 1)).min(axis=0).mean()


def sampler(quick):
    series, sample, sweeps, chains = (4, 1, 200, 4) if quick else (100, 8, 2000, 4)
    rng = np.random.default_rng(1)
    changes = demand_changes(series, 30, 0.8, rng)
    learner = ln.AR1(
        key=jax.random.key(0),
        sweeps=sweeps,
        chains=chains,
        prior_variance=10.0,
        state_variance_prior=(2, 0.04),
        observation_variance_prior=(2, 4),
    )
    with warnings.catch_warnings(action="ignore", category=ln.ConvergenceWarning):
        fit = ln.learn(GAPS[:30], changes, learner)
        ours = seconds(lambda: ln.learn(GAPS[:30], changes, learner), 2)
    names = "persistence", "state_variance", "observation_variance"
    draws = np.moveaxis([fit.draws[name] for name in names], -1, 0)

    start = time.perf_counter()
    theirs = gibbs(np.repeat(changes.T[..., None], chains, axis=-1), sweeps, rng)
    together = time.perf_counter() - start
    np.testing.assert_allclose(np.median(draws, (0, 2, 3)), np.median(theirs, (0, 2, 3)), rtol=0.2)
    one_by_one = seconds(lambda: [gibbs(y, sweeps, rng) for y in changes[:sample]], 1, False)
    one_by_one *= chains * series / sample

    # Seconds for 1,000 effective samples of every series. Both baselines are the same chain.
    cost, their_samples = 1000 * ours / effective_samples(draws), effective_samples(theirs)
    name = f"AR(1) sampler, effective samples a second over {series} series, against"
    yield speedup(f"{name} a NumPy Gibbs loop", cost, 1000 * one_by_one / their_samples, 10)
    vectorised = 1000 * together / their_samples
    yield speedup(f"{name} NumPy vectorised over all series and chains", cost, vectorised, 3)
    yield Row("The same, in sweeps a second", ratio(ours, together))


def slsqp(sensitivity, goal, seed):
    """The seconds and the starts that SLSQP needs to earn `goal`, or at most 200 starts.

    It has exact gradients and scaled variables, and is told when to stop. Its first start is the
    middle price, and the others are random.
    """
    age = np.arange(30)[:, None] - np.arange(30)
    slopes = np.cumsum(sensitivity[:, None] * (((age > 0) & (age <= 5)) / 5 - np.eye(30)), axis=0)
    slopes, weights = 27.5 * slopes, np.exp(-0.01 * np.arange(30)) / 100
    rows, room = np.vstack([slopes, -slopes]) / 100, np.repeat([0.1, 2.0], 30)
    limits = {"type": "ineq", "fun": lambda x: rows @ x + room, "jac": lambda x: rows}

    def loss(x):
        worth, demand = weights * (57.5 + 27.5 * x), 10 + slopes @ x
        return -worth @ demand, -(27.5 * weights * demand + worth @ slopes)

    options = {"jac": True, "method": "SLSQP", "bounds": [(-1, 1)] * 30, "constraints": limits}
    best, starts, rng, begun = 0.0, 0, np.random.default_rng(seed), time.perf_counter()
    while best < goal and starts < 200:
        found = minimize(loss, rng.uniform(-1, 1, 30) * (starts > 0), **options)
        is_feasible = (rows @ found.x + room).min() > -1e-6
        best, starts = max(best, -100 * found.fun * is_feasible), starts + 1
    return time.perf_counter() - begun, starts, best


def plans(quick):
    for name, swing in [("Concave", 0.25), ("Non-concave", 1.0)]:
        sensitivity = 2 + swing * np.sin(np.arange(31, 61))
        market = ln.Monopoly(sensitivity, np.full(5, 57.5), 10, 210, (30, 85), 0.01)
        revenue = float(ln.plan(market).revenue)
        ours, goal = seconds(lambda market=market: ln.plan(market), 10), revenue * (1 - 1e-6)
        seeds = range(1 if quick else 5)
        runs = [min(slsqp(sensitivity, goal, seed) for _ in range(3)) for seed in seeds]
        theirs, starts, earned = np.median(runs, axis=0)
        name, measured = f"{name} plan, against SLSQP to the same revenue", ratio(ours, theirs)
        if earned < goal:
            yield Row(name, f"over {measured}; SLSQP was stopped {1 - earned / revenue:.2%} short")
        else:
            yield Row(name, f"{measured}; SLSQP took {starts:.0f} start(s)")


def run(options):
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        # At small sizes nearly all the time goes into compiling.
        jax.config.update("jax_disable_most_optimizations", True)
    for benchmark in (kalman, sampler, plans):
        yield from benchmark(options.quick)


if __name__ == "__main__":
    main(run, __doc__)
