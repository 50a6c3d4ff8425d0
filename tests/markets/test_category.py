import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprice as jp
from jaxprice.control.periodic._plan_parts import mean_reward, split, totals
from jaxprice.markets._outlook import Outlook

USUAL, COST = np.array([2.0, 3.0, 2.5]), np.array([1.2, 1.9, 1.0])
PRICES = np.array([1.7, 3.2, 2.5])


def products(demands):
    pairs = zip(demands, COST, strict=True)
    return [jp.PeriodicMarket(demand, 0.4, 0.1, 0.01, cost, (1.0, 4.0)) for demand, cost in pairs]


MIXED = products(
    [
        jp.LinearDemand(300, 70, 40),
        jp.ExponentialDemand(8, 1.1, jp.GainLoss(0.2, 0.7)),
        jp.ConstantElasticityDemand(7, 2.5, 1.0),
    ]
)


def test_it_is_a_nested_logit():
    """Shoppers pick the category by its inclusive value, and a product within it by a logit."""
    taste, sensitivity, nesting = np.array([0.3, 1.5, 0.1]), 1.2, 0.35

    def logit(prices):
        weight = np.exp(taste - sensitivity * prices)
        return weight * weight.sum() ** (nesting - 1)

    intercepts = np.log(logit(USUAL)) + sensitivity * USUAL
    alone = products([jp.ExponentialDemand(value, sensitivity) for value in intercepts])
    market = jp.CategoryMarket(alone, USUAL, substitution=1 - nesting)
    assert_allclose(market.units(market.usual_state, PRICES), logit(PRICES))


def test_unrelated_products_are_their_own_markets():
    market, noise = jp.CategoryMarket(MIXED, USUAL), np.array([0.3, -1.0, 2.0, 0.0])
    own = list(zip(MIXED, USUAL, PRICES, noise[:3], strict=True))
    profit = sum(product.reward(reference, price) for product, reference, price, _ in own)
    assert market.reward(market.usual_state, PRICES) == pytest.approx(profit)
    following = [product.transition(*map(jnp.asarray, rest)) for product, *rest in own]
    assert_allclose(market.transition(market.usual_state, PRICES, noise)[:3], following)


@pytest.mark.parametrize(("substitution", "concentration"), [(0.4, 1.0), ([0.1, 0.6, 0.3], 0.3)])
def test_a_small_cut_takes_the_stated_shares(substitution, concentration):
    forgetful = products([jp.ExponentialDemand(value, 1.0) for value in (7, 8, 6)])
    market = jp.CategoryMarket(forgetful, USUAL, substitution, 0.25, 0.5, concentration)

    def sales(cut):
        plan = jnp.tile(USUAL, (40, 1)).at[0, 1].add(-cut)
        step = lambda x, p: (market.transition(x, p, jnp.zeros(4)), market.units(x, p).sum())
        return jax.lax.scan(step, market.usual_state, plan)[1]

    extra = jax.jacfwd(sales)(0.0) / forgetful[1].demand(3.0, 3.0)
    assert extra[0] == pytest.approx(1 - np.broadcast_to(substitution, 3)[1])
    if np.ndim(substitution) == 0:
        assert extra[1:].sum() == pytest.approx(-0.25)


def test_it_simulates_and_differentiates():
    def profit(substitution):
        market = jp.CategoryMarket(MIXED, USUAL, substitution, 0.1)
        options = {"paths": 8, "key": jax.random.key(0)}
        return jp.simulate(market, lambda _: PRICES, market.usual_state, 5, **options).reward.mean()

    both = eqx.filter_jit(jax.value_and_grad(profit))
    (above, _), (below, _) = both(jnp.asarray(0.4001)), both(jnp.asarray(0.3999))
    assert both(jnp.asarray(0.4))[1] == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(("substitution", "error"), [(0.5, 1e-12), ([0.1, 0.6, 0.3], 1e-4)])
def test_one_product_at_a_time_agrees_with_the_whole(substitution, error):
    random = np.random.default_rng(0)
    market = jp.CategoryMarket(MIXED, USUAL, substitution, 0.2, 0.6, 0.5)
    outlook = Outlook(market, jnp.asarray(random.normal(0, 0.1, (6, 3))), jnp.asarray(USUAL))
    batch = jax.tree.map(lambda leaf: leaf[None], (outlook, market.usual_state + 0.1))
    plan, other = jnp.asarray(USUAL * random.uniform(0.85, 1.1, (2, 6, 3)))

    @jax.jit
    def gains():
        alone = jax.vmap(totals)(split(*batch, plan), jnp.stack([plan.T, other.T], 1))[..., 0]
        whole = jax.vmap(lambda own: mean_reward(*batch, jnp.where(own, other, plan)))
        before = mean_reward(*batch, plan)
        return (alone[:, 1] - alone[:, 0]) / before, whole(np.eye(3, dtype=bool)) / before - 1

    assert_allclose(*gains(), atol=error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"substitution": 0.8, "stockpiling": 0.4}, "sum of at most 1"),
        ({"retention": 1.0}, "retention"),
        ({"substitution": -0.1}, "substitution"),
    ],
)
def test_impossible_shares_are_named(options, message):
    checks = jp.CategoryMarket(MIXED, USUAL, **options).parameter_checks()
    assert [message in check.message for check in checks if check.failed] == [True]


def test_wrong_parts_are_named():
    with pytest.raises(jp.InputError, match="3 prices"):
        jp.CategoryMarket(MIXED, [1.0, 2.0])
    with pytest.raises(jp.InputError, match="PeriodicMarket"):
        jp.CategoryMarket([MIXED[0].within_period()], [1.0])
