import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from jaxprice.advice.shop_rules._search import QUICK, THOROUGH
from tests.advice.shop_rules.checker import broken_rules
from tests.advice.shop_rules.toy import Toy

LADDER = {"ladder": [{"low": "A", "high": "B", "min_gap": 0.1}]}
BELOW_D = {"low": "[AB]", "high": "D"}
JOINT = [
    {},
    {"max_changes": 1},
    {"max_average_change": 0.0},
    {"max_average_change": 0.02, "max_changes": 2, "min_change": 0.05},
    LADDER,
    {"same_price": [{"match": "[AB]"}]},
    {"min_margin": 0.35, "max_changes": 2} | LADDER,
]


def enumerated(toy, rules, periods):
    """The most that any plan within the support earns while it keeps the rules."""
    sequences = []
    for now, low, high in zip(toy.current[0], toy.low[0], toy.high[0], strict=True):
        ends = [round(whole + end, 2) for whole in range(7) for end in rules["endings"]]
        levels = {now, *(price for price in ends if low <= price <= high)}
        own = np.array(list(itertools.product(levels, repeat=periods)))
        steps = np.diff(own, prepend=now)
        sequences.append(own[(toy.memory > 0) | (steps >= 0).all(1) | (steps <= 0).all(1)])
    picks = np.indices([len(own) for own in sequences]).reshape(len(sequences), -1)
    plans = np.stack([own[pick] for own, pick in zip(sequences, picks, strict=True)], 1)
    profits = toy.profit(0, plans)
    for place in np.argsort(-profits):
        if not next(broken_rules(rules, toy.rows(plans[place].tolist())), None):
            return profits[place]
    return None


def check_against_enumeration(toy, rules, constant):
    plans, _, conflicts = toy.solve(rules, constant)
    assert not list(broken_rules(rules, toy.rows(plans)))
    best = enumerated(toy, rules, 1 if constant else toy.periods + 1)
    if best is not None:
        assert not conflicts
        assert toy.profit(0, np.array(plans)) >= 0.999 * best


@pytest.mark.parametrize("substitution", [0, 0.7])
@pytest.mark.parametrize("case", range(len(JOINT)))
def test_constant_prices_match_enumeration(case, substitution):
    toy = Toy(case, size=4, substitution=substitution)
    check_against_enumeration(toy, {"endings": [0.29, 0.49, 0.99]} | JOINT[case], True)


@pytest.mark.parametrize(("substitution", "memory"), [(0, 0), (0.7, 0), (0.4, 1.5)])
@pytest.mark.parametrize("case", range(len(JOINT)))
def test_sequences_match_enumeration(case, substitution, memory):
    toy = Toy(10 + case, size=2 if memory else 3, substitution=substitution, memory=memory)
    check_against_enumeration(toy, {"endings": [0.49, 0.99]} | JOINT[case], False)


@pytest.mark.parametrize("seed", range(3))
def test_unrounded_prices_match_a_smooth_optimiser(seed):
    toy = Toy(seed, size=5, substitution=0.6)
    now, units = toy.current[0], toy.units[0]
    rules = {"max_average_change": 0.0} | LADDER
    limits = lambda prices: [units @ (now - prices), 0.9 * prices[1] - prices[0]]
    best = minimize(
        lambda prices: -toy.profit(0, prices[:, None]) / 1000,
        now,
        bounds=np.stack([toy.low[0], toy.high[0]], 1),
        constraints={"type": "ineq", "fun": limits},
    )
    plans, *_ = toy.solve(rules, constant=True)
    assert not list(broken_rules(rules, toy.rows(plans)))
    assert toy.profit(0, np.array(plans)) == pytest.approx(-1000 * best.fun, rel=1e-3)


def random_case(seed):
    random = np.random.default_rng(seed)
    some = lambda options: {key: value for key, value in options.items() if random.random() < 0.5}
    name = lambda: str(random.choice(["A", "B", "C", "D", "[AB]", "[CD]"]))
    own = lambda key: {
        "min_price": random.uniform(2, 3.5),
        "max_price": random.uniform(3.3, 5),
        "max_move": random.uniform(0, 0.2),
        "min_margin": random.uniform(0, 0.5),
        "endings": [0.0, 0.25],
        "fixed": True,
    }[key]
    keys = random.choice(
        ["min_price", "max_price", "max_move", "min_margin", "endings", "fixed"], 3
    )
    rules = some(
        {
            "endings": [0.49, 0.95, 0.99],
            "min_margin": random.uniform(0, 0.35),
            "min_change": random.uniform(0, 0.08),
            "max_changes": int(random.integers(4)),
            "max_average_change": random.uniform(-0.03, 0.05),
            "product": [{"match": name(), str(key): own(key)} for key in keys],
            "same_price": [{"match": "[BC]"}],
            "ladder": [{"low": "A", "high": "[CD]", "min_gap": 0.05}, BELOW_D],
        }
    )
    toy = Toy(seed, 4, 2, 3, 0.5, random.choice([0, 1.5]), random.choice([None, None, "north"]))
    return toy, rules, some({"max_change": random.uniform(0.05, 0.4)})


def test_no_plan_breaks_a_rule():
    advised = 0
    for seed in range(40):
        toy, rules, options = random_case(seed)
        effort = QUICK if seed % 8 else THOROUGH
        plans, rulings, conflicts = toy.solve(rules, effort=effort, **options)
        constants = [(rulings[at].constant or p[0],) if p else () for at, p in enumerate(plans)]
        for prices in (plans, constants):
            assert not list(broken_rules(rules, toy.rows(prices), **options)), seed
        assert set(conflicts) == {at for at, plan in enumerate(plans) if not plan}
        advised += len(rulings)
    # Random rules often contradict each other, and no advice at all would break none.
    assert advised > 40 * 8 / 2


def test_random_rules_match_enumeration_and_show_no_false_contradiction():
    for seed in range(40, 60):
        rules = random_case(seed)[1] | {"endings": [0.49, 0.99]}
        rules["product"] = [entry for entry in rules.get("product", []) if "endings" not in entry]
        check_against_enumeration(Toy(seed, size=4, substitution=0.6), rules, True)


def test_the_checker_sees_every_kind_of_breach():
    toy = Toy(0, stores=2, zone="north")
    entry = {"match": "*", "min_price": 9, "max_price": 1, "max_move": 0, "fixed": True}
    shop = {"endings": [0.99], "min_margin": 0.9, "min_change": 0.5, "max_changes": 1}
    rules = shop | {"max_average_change": 0, "product": [entry], "same_price": [{"match": "*"}]}
    rules["ladder"] = [{"low": "A", "high": "B", "min_gap": 0.9}]
    found = set(broken_rules(rules, toy.rows(1.1 * toy.current.reshape(-1, 1)), 0.01))
    assert found == {*rules, *entry, "zone", "max_change"} - {"match", "product"}


def test_few_labels_a_period_make_the_changes_take_turns():
    toy = Toy(1, size=4, periods=4)
    plans, rulings, _ = toy.solve({"max_changes": 1})
    assert np.array(plans)[:, -1] == pytest.approx(toy.best_free(0), rel=0.01)
    assert [ruling.rule for ruling in rulings.values()].count("max_changes") == 3


def test_a_zone_holds_its_price_level_as_a_whole():
    toy = Toy(3, stores=2, zone="north")
    toy.current[1] *= 1.2
    toy.slope /= 3
    plans, *_ = toy.solve({"max_average_change": 0.0}, constant=True)
    spent = toy.units * (np.array(plans)[:, 0].reshape(2, -1) - toy.current)
    assert spent[0].sum() > 0 > spent[1].sum()
    assert -1e-3 < spent.sum() / np.sum(toy.units * toy.current) < 1e-8


def test_rules_that_do_not_bind_leave_the_plan_alone():
    rules = {"max_changes": 3, "max_average_change": 0.5, "min_margin": 0.01}
    _, rulings, _ = Toy(0).solve(rules)
    assert all(own.plan is None and own.reason is None for own in rulings.values())


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ({"product": [{"match": "A", "fixed": True}]}, 'by fixed in [[product]] 1 ("A")'),
        ({"product": [{"match": "A", "max_price": 3}]}, "Held down by max_price in [[product]] 1"),
        ({"product": [{"match": "A", "min_price": 6}]}, "Held up by min_price in [[product]] 1"),
        ({"product": [{"match": "A", "max_move": 0.001}]}, "by max_move in [[product]] 1"),
        ({"min_margin": 0.6, "endings": [0.99]}, "Held up by min_margin."),
        ({"endings": [0.99]}, "by endings."),
        ({"min_change": 0.9}, "by min_change."),
        ({"max_changes": 0, "endings": [0.09, 0.29, 0.49, 0.69, 0.89]}, "by max_changes."),
        ({"max_average_change": -0.15}, "Held down by max_average_change."),
        ({"same_price": [{"match": "*"}]}, 'by [[same_price]] 1 ("*").'),
        (
            {"ladder": [{"low": "A", "high": "B", "min_gap": 0.2}]},
            'Held down by [[ladder]] 1 ("A" below "B").',
        ),
    ],
)
def test_a_product_names_the_rule_that_holds_it_back(rules, reason):
    _, rulings, conflicts = Toy(0).solve(rules, constant=True)
    assert not conflicts
    assert reason in rulings[0].reason


@pytest.mark.parametrize(
    ("rules", "lost", "named"),
    [
        (
            {"product": [{"match": "A", "min_price": 4}, {"match": "[AB]", "max_price": 3.9}]},
            {0},
            ["min_price in [[product]] 1", "max_price in [[product]] 2"],
        ),
        (
            {"endings": [0.99], "product": [{"match": "B", "min_price": 4.1, "max_price": 4.9}]},
            {1},
            ["endings", "min_price", "max_price"],
        ),
        (
            {"same_price": [{"match": "[AB]"}], "product": [{"match": "[AB]", "fixed": True}]},
            {0, 1},
            ["[[same_price]] 1", "fixed in [[product]] 1"],
        ),
        (
            {"ladder": [{"low": a, "high": b, "min_gap": 0.1} for a, b in ("AB", "BA")]},
            {0, 1},
            ["[[ladder]]"],
        ),
        (
            {"max_changes": 0, "product": [{"match": "C", "min_price": 4.5}]},
            {2},
            ["max_changes", "min_price"],
        ),
        (
            {"max_changes": 0, "max_average_change": -0.1},
            {0, 1, 2},
            ["max_changes", "max_average_change"],
        ),
    ],
)
def test_a_contradiction_costs_only_its_products(rules, lost, named):
    toy = Toy(0)
    plans, _, conflicts = toy.solve(rules, constant=True)
    assert set(conflicts) == lost
    assert all(name in reason for name in named for reason in conflicts.values()), conflicts
    assert not list(broken_rules(rules, toy.rows(plans)))


def test_a_chain_of_ladders_leaves_the_history_only_as_far_as_it_must():
    toy = Toy(0)
    ladders = [{"low": low, "high": high, "min_gap": 0.4} for low, high in ("AB", "BC")]
    plans, _, conflicts = toy.solve({"ladder": ladders, "product": [{"match": "A", "fixed": True}]})
    assert not conflicts
    assert [plan[0] for plan in plans] == pytest.approx(toy.current[0, 0] / 0.6 ** np.arange(3))
