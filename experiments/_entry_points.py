"""One small call of each part of the library that computes in JAX, as a function of a number.

Each works at 0.1, under `jit` and `vmap`. Those with a gradient rule of their own take a gradient.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxprice as jp
from jaxprice import learning as ln
from jaxprice import repricing as rp

STEPS, DAYS = 100, 30
CROSS = np.array([[0.0, 3.0], [2.0, 0.0]])


def market(cost, effect=5.0, kind=jp.ReferencePriceMarket):
    return kind(jp.LinearDemand(10.0, 8.0, effect), 0.5, 0.2**0.5, 0.01, cost)


def averse(cost, kind=jp.ReferencePriceMarket):
    return market(cost, jp.GainLoss(2.0, 6.0), kind)


def rival(cost):
    return jp.RivalMarket(market(cost), 3.0, 0.4, 0.8, 0.2, correlation=0.5)


def line(cost):
    return jp.ProductLine([market(cost)] * 2, CROSS)


def solved(problem, solver=None, **options):
    """The value and the control at one state, added up."""
    solution, state = jp.solve(problem, solver, **options), jnp.ones(problem.state_shape)
    return solution.value(state) + solution.policy(state).sum()


def solvers():
    slope = jax.value_and_grad
    yield "ClosedForm, with a horizon", lambda x: solved(market(x), jp.ClosedForm(), horizon=2.0)
    yield "Riccati, and its gradient", slope(lambda x: solved(line(x), jp.Riccati()))
    yield "Riccati, with a horizon", lambda x: solved(line(x), jp.Riccati(), horizon=2.0)
    yield "Collocation, and its gradient", slope(lambda x: solved(market(x), jp.Collocation()))
    yield "Penalty", lambda x: solved(market(x), jp.Penalty())
    yield "FiniteDifference, two states", lambda x: solved(rival(x), jp.FiniteDifference())
    yield (
        "equilibrium",
        lambda x: jp.equilibrium(jp.Oligopoly([market(x)] * 2, CROSS)).value(CROSS[0]),
    )


def analysis():
    yield "steady_state, on a grid", lambda x: jp.steady_state(averse(x)).mean
    yield "steady_state, periodic", lambda x: jp.steady_state(averse(x, jp.PeriodicMarket)).mean
    yield "sensitivities", lambda x: jp.sensitivities(market(x)).derivative
    yield "value_of_information", lambda x: jp.value_of_information(market(x), 1.0)
    yield "price_dynamics", lambda x: jp.price_dynamics(market(x), lambda r: r / 2, 1.0).drift


def simulation():
    shared = {"paths": 400, "key": jax.random.key(0), "start": 1.0, "horizon": STEPS}

    def risk(x):
        options = {"dt": 1, "scheme": jp.Euler(), "save_at": [1], "track_extremes": True}
        run = jp.simulate(market(x), lambda state: 0.5, **shared, **options)
        crossing = jp.crossing_probability(run, "profit", below=0.0)
        return jp.quantile_fan(run, "price"), jp.tail_risk(run), crossing

    def products(x):
        # Users write their own products with `@`.
        policy, value = lambda state: CROSS @ state / 5, lambda state: state @ CROSS @ state
        return jp.evaluate(line(x), policy, **shared, dt=1, control_variate=value).estimate

    def periodic(x):
        policies = lambda state: 0.5, lambda state: state / 2
        return jp.compare(market(x, kind=jp.PeriodicMarket), *policies, **shared, antithetic=True)

    yield f"simulate and its risks, Euler, {STEPS} steps", risk
    yield f"evaluate and its gradient, {STEPS} steps", jax.value_and_grad(products)
    yield f"compare, {STEPS} periods", periodic


def estimation():
    def fitted(x):
        product = jp.PeriodicMarket(jp.ExponentialDemand(5.0, 2.0, 1.5), 0.4, 0.1, 0.01)
        shelf, random = jp.CategoryMarket([product] * 2, [1.0, 1.0]), np.random.default_rng(0)
        sales = random.uniform(0.8, 1.2, (DAYS, 2)), random.poisson(20, (DAYS, 2))
        options = {"noise": jp.CountNoise(x), "reference": shelf.usual_state}
        likelihood = lambda model: jp.log_likelihood(model, *sales, **options)
        return jp.maximise_likelihood(likelihood, shelf, ["substitution"]).parameters

    def observed(x):
        cases = (market(x), np.ones(DAYS)), (rival(x), np.ones((DAYS, 2)))
        return sum(jp.path_log_likelihood(problem, jnp.mean, path, 1.0) for problem, path in cases)

    yield f"maximise_likelihood, {DAYS} periods", fitted
    yield "path_log_likelihood, and its gradient", jax.value_and_grad(observed)


def learned():
    options = {"key": jax.random.key(0), "steps": 32}

    def played(x):
        environment = jp.Environment(rival(x), dt=0.1)
        return environment.step(environment.reset(options["key"]), x, options["key"])

    yield "NeuralHJB, 32 steps", lambda x: solved(line(x), jp.NeuralHJB(**options))
    yield "PolicyGradient, 32 steps", lambda x: solved(line(x), jp.PolicyGradient(**options))
    scored = jp.PolicyGradient(**options, estimator="score")
    yield "PolicyGradient, by scores", lambda x: solved(market(x, kind=jp.PeriodicMarket), scored)
    yield "Environment", played


def repricing():
    def duopoly(cost, **options):
        demand = rp.LogitDemand([-3.89, -0.56, -0.01, 0.07, -0.02])
        game = rp.Duopoly(np.arange(1.0, 101), demand, cost, **options)
        return game, rp.undercut(game, step=1, floor=3)

    def at_random(x):
        game, _ = duopoly(x, reaction_time=rp.RandomMoves(0.3, 0.3, 0.5))
        return rp.best_response(game, rp.Mixed(game.prices, np.full(100, 0.01)), horizon=3).value

    def war(x):
        game, undercut = duopoly(x)
        return rp.simulate(game, undercut, undercut, start=50, periods=STEPS, key=jax.random.key(0))

    yield "repricing.best_response", lambda x: rp.best_response(*duopoly(x)).value
    yield "repricing.best_response, random moves", at_random
    yield f"repricing.simulate, {STEPS} periods", war


def learning():
    key, (gaps, noise) = jax.random.key(0), np.random.default_rng(0).normal(size=(2, DAYS))
    learn = lambda learner: lambda x: ln.learn(gaps, gaps + x * noise, learner).forecast(5)

    def season(x):
        one = np.ones((2, 1))
        game = ln.NetworkGame(
            x * one, 10 * one, [50.0], (30 * one, 80 * one), [[1]], 99 * one, days=20
        )
        policy = ln.DynamicPricing(ln.Combined([ln.Kalman(0.01, 1.0, 0.0, 10.0)] * 2))
        return ln.closed_loop(game, policy, key=key, warm_up=14, replan_every=3).revenue

    yield f"learn, Kalman, {DAYS} days", learn(ln.Kalman())
    yield "learn, AR1, 2,000 sweeps", learn(ln.AR1(key=key))
    yield "learn, FAR, 2,000 sweeps", learn(ln.FAR(key=key))
    yield "plan", lambda x: ln.plan(ln.Monopoly(x + np.ones(DAYS), [57.5] * 5, 10, 210, (30, 85)))
    yield "closed_loop, two equilibria", season


class _Caught(Exception):
    """Carries a program and its input out of the call that was about to run it."""


def main_job():
    from jaxprice.advice import _outcomes, _plans
    from jaxprice.advice._demo import simulated_shop
    from jaxprice.advice._shelves import DRAWS, SETTLING, Shelf
    from jaxprice.calibration._shelf import DrawnShelf, Rivalry
    from jaxprice.calibration.series import _batches
    from jaxprice.calibration.series._scenarios import Scenarios
    from jaxprice.control.periodic._plan_limits import Limits

    def catch(function, load, chunks, *_):
        raise _Caught(function, load(chunks[0]))

    def calibration(x):
        try:
            with mock.patch.object(_batches, "map_chunks", catch), jax.ensure_compile_time_eval():
                jp.calibrate(simulated_shop(0))
        except _Caught as caught:
            weigh, chunk = caught.args
            return weigh(chunk._replace(price=chunk.price + x))
        raise AssertionError("`calibrate` ran no chunk.")

    def on_shelf(program):
        own = Scenarios(*np.ones((9, DRAWS, 2)), shift=np.zeros((DRAWS, 13, 2)))
        ones, plan = np.ones(2), np.ones((13 + SETTLING, 2))
        markets = DrawnShelf(own, Rivalry.none(DRAWS, 2), ones, ones, 0.01)
        limits = Limits(*[ones] * 4, plan.T, plan.T, ones < 0)
        drifts = np.zeros((2, *plan.shape), bool)
        shelf = Shelf(markets, limits, ones, plan, ones, plan[:SETTLING], drifts, seed=0)
        return lambda x: program(jax.tree.map(jnp.asarray, shelf._replace(plan=x + plan)))

    yield "calibrate, one chunk", calibration
    yield "recommend, constant prices", on_shelf(_plans._constant)
    yield "recommend, the search for a plan", on_shelf(_plans._searching(None))
    yield "recommend, a plan's outcomes", on_shelf(_outcomes.assess)


def entry_points():
    areas = solvers, analysis, simulation, estimation, learned, repricing, learning, main_job
    return {name: function for area in areas for name, function in area()}
