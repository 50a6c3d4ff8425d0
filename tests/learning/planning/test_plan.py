import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from jaxprice import learning as ln
from jaxprice._errors import InputError
from jaxprice._results import RESULTS
from tests.learning.helpers import DAY, REFERENCE, monopoly

WAVE = np.sin(DAY[30:])


def demand_by_recursion(market, prices):
    past, demand = list(np.asarray(market.past_prices)), [float(market.initial_demand)]
    for sensitivity, price in zip(np.asarray(market.sensitivity), prices, strict=True):
        demand.append(demand[-1] + sensitivity * (sum(past[-5:]) / 5 - price))
        past.append(price)
    return np.array(demand[1:])


def slsqp(market, start):
    base = demand_by_recursion(market, np.zeros(30))
    slopes = np.transpose([demand_by_recursion(market, unit) - base for unit in np.eye(30)])
    weights = np.exp(-float(market.discount_rate) * np.arange(30)) / 1000
    solution = minimize(
        lambda p: -(weights * p) @ (base + slopes @ p),
        start,
        jac=lambda p: -weights * (base + slopes @ p) - (weights * p) @ slopes,
        bounds=[tuple(map(float, market.price_bounds))] * 30,
        constraints=LinearConstraint(slopes, -base, float(market.capacity) - base),
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 500},
    )
    return -1000 * solution.fun


@pytest.mark.parametrize(("name", "swing"), [("concave", 0.25), ("nonconcave", 1.0)])
def test_reference_plans(name, swing):
    market = monopoly(2 + swing * WAVE)
    plan = ln.plan(market)
    assert plan.revenue == pytest.approx(REFERENCE[name]["revenue"], rel=1e-10)
    assert_allclose(plan.prices, REFERENCE[name]["prices"], atol=1e-5)
    assert_allclose(plan.demand, demand_by_recursion(market, np.asarray(plan.prices)), atol=1e-9)
    assert plan.is_global == (name == "concave")
    assert ln.sell(market, plan.prices).revenue == pytest.approx(plan.revenue)


@pytest.mark.parametrize("variation", [0.05, 1.0])
def test_a_second_solver_agrees_on_random_plans(variation):
    rng = np.random.default_rng(0)
    for _ in range(10):
        market = monopoly(
            rng.uniform(0.2, 3) * (1 + variation * rng.normal(size=30)),
            past_prices=rng.uniform(50, 65, 5),
            initial_demand=rng.uniform(10, 80),
            capacity=rng.uniform(90, 300),
            price_bounds=(rng.uniform(10, 40), rng.uniform(70, 120)),
            discount_rate=rng.uniform(0, 0.03),
        )
        plan, other = ln.plan(market), slsqp(market, np.full(30, 57.5))
        assert plan.is_global == (variation < 0.1)
        assert plan.revenue > other * (1 - 1e-7)
        assert not plan.is_global or plan.revenue < other * (1 + 1e-7)
        demand = demand_by_recursion(market, np.asarray(plan.prices))
        assert demand.min() > -1e-5 and demand.max() < float(market.capacity) + 1e-5


def test_degenerate_markets():
    discounts = np.exp(-0.01 * np.arange(30)).sum()
    assert ln.plan(monopoly(np.zeros(30))).revenue == pytest.approx(85 * 10 * discounts)
    fixed = ln.plan(monopoly(2 + WAVE, price_bounds=(57.5, 57.5)))
    assert fixed.revenue == pytest.approx(57.5 * 10 * discounts)
    assert ln.plan(monopoly(2 + 0 * WAVE, capacity=0)).revenue == pytest.approx(0, abs=1e-6)
    unlimited = monopoly(2 + 0 * WAVE, capacity=None)
    assert ln.plan(unlimited).revenue == pytest.approx(slsqp(unlimited, np.full(30, 57.5)))


def test_units_do_not_matter():
    market = monopoly(
        (2 + WAVE / 4) * 1e9,
        past_prices=np.full(5, 0.0575),
        initial_demand=1e7,
        capacity=2.1e8,
        price_bounds=(0.03, 0.085),
    )
    assert ln.plan(market).revenue == pytest.approx(1000 * REFERENCE["concave"]["revenue"])


def test_infeasibility_is_found_to_the_unit():
    # The highest price sheds 2 × 27.5 units on day 1, so 265 is the most that fits into 210.
    assert ln.plan(monopoly(2 + 0 * WAVE, initial_demand=265)).prices[0] == pytest.approx(85)
    crowded = monopoly(2 + 0 * WAVE, initial_demand=265.01)
    with pytest.raises(eqx.EquinoxRuntimeError, match="within capacity on day 1 "):
        ln.plan(crowded)
    plan = ln.plan(crowded, throw=False)
    assert plan.result == RESULTS.infeasible and not plan.is_global


def test_gradients_under_vmap_match_finite_differences():
    def summary(shift):
        market = monopoly(
            2 + (0.25 + shift[0]) * WAVE,
            capacity=210 + shift[1],
            price_bounds=(30 + shift[2], 85),
            discount_rate=0.01 + shift[3],
        )
        plan = ln.plan(market, throw=False)
        return plan.revenue / 1e4 + plan.prices[0] + plan.prices[-1], plan.result

    shifts = np.array([[0, 0, 0, 0], [0, -300, 0, 0.0]])
    gradients, results = jax.jit(jax.vmap(jax.grad(summary, has_aux=True)))(shifts)
    assert (results == RESULTS.successful).tolist() == [True, False]
    differences = [(summary(h)[0] - summary(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(gradients[0], differences, rtol=1e-5)


def test_float32():
    with jax.enable_x64(False):
        for name, swing in [("concave", 0.25), ("nonconcave", 1.0)]:
            revenue = ln.plan(monopoly(2 + swing * WAVE)).revenue
            assert revenue.dtype == np.float32
            assert float(revenue) == pytest.approx(REFERENCE[name]["revenue"], rel=1e-5)


def test_bad_input_is_named():
    for changes, message in [
        ({"price_bounds": (85, 30)}, "crossed"),
        ({"price_bounds": (30, np.inf)}, "price_bounds"),
        ({"capacity": -1}, "capacity"),
        ({"past_prices": np.full(5, np.nan)}, "past_prices"),
    ]:
        with pytest.raises(eqx.EquinoxRuntimeError, match=message):
            ln.plan(monopoly(2 + WAVE, **changes))
    with pytest.raises(InputError, match="one value a day"):
        ln.plan(monopoly(2.0))
    with pytest.raises(InputError, match="day=30"):
        ln.plan(monopoly(2 + WAVE, capacity=np.ones(7)))
