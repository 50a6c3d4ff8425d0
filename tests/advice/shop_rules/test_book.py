from types import SimpleNamespace

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.advice.shop_rules._book import read_rules
from jaxprice.advice.shop_rules._shop import Shop
from jaxprice.advice.shop_rules._terms import Item, Lattice, Support, Terms

TEXT = 'endings = [0.99]  # labels\n\n[[product]]\nmatch = "Thé*"\nfixed = true\n'
NAMES = [("Thé vert", "1"), ("Oil [1 l]", "1"), ("Honey", "2")]


def shop(rules):
    series = [SimpleNamespace(product=name, store=store, zone=None) for name, store in NAMES]
    return Shop(read_rules(rules), SimpleNamespace(series=series, price_alone=False))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_as_editors_save_it(tmp_path, encoding, line_end):
    path = tmp_path / "rules.toml"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    same = {"endings": [0.99], "product": [{"match": "Thé*", "fixed": True}]}
    assert read_rules(path) == read_rules(str(path)) == read_rules(same)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_margn = 0.1", 'unknown key "min_margn". Did you mean min_margin?'),
        ("[[products]]", "Did you mean product?"),
        ("max_price = 3", "belongs in a [[product]]"),
        ('[[product]]\nmatch = "*"\nmax_changes = 3', '[[product]] 1 ("*"): unknown key'),
        ("[[product]]\nfixed = true", "[[product]] 1: match is missing"),
        ('[[product]]\nmatch = "*"\nfixed = "yes"', "fixed must be true or false"),
        ("[[same_price]]\nmatch = 7", "[[same_price]] 1: match must be a name"),
        ('[[same_price]]\nmatch = "honey"', 'nearest names are "Honey"'),
        ('[[ladder]]\nlow = "Honey"\nhigh = "Tea"', 'high = "Tea" matches no product'),
        ('[[ladder]]\nlow = "Honey"\nhigh = "Oil*"', "no store sells both"),
        ('ladder = "Honey"', "under a line [[ladder]]"),
        ("min_margin = 10", "min_margin must be a share"),
        ("min_change = nan", "min_change must be a share"),
        ("max_changes = 2.5", "whole number"),
        ("max_changes = true", "whole number"),
        ('endings = [".99"]', "endings must be a list of numbers"),
        ("min_margin = 0,1", "line 1"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    path = tmp_path / "rules.toml"
    path.write_text(text)
    with pytest.raises(jp.InputError) as error:
        shop(path)
    assert message in str(error.value)


def test_a_missing_file_and_a_wrong_type_are_refused(tmp_path):
    with pytest.raises(jp.InputError, match="Cannot read the rules"):
        read_rules(tmp_path / "none.toml")
    with pytest.raises(jp.InputError, match="not list"):
        read_rules([])


def test_names_with_brackets_match_themselves_and_the_last_cost_counts():
    entries = [{"match": ["Th*", "Oil [1 l]"], "cost": 1}, {"match": "Oil [1 l]", "cost": 2}]
    assert shop({"product": entries}).costs == {0: 1, 1: 2}


@pytest.mark.parametrize(
    ("endings", "step", "price", "around"),
    [
        ((0.49, 0.99), None, 3.2, [2.99, 3.49]),
        ((0.49, 0.99), None, 2.99, [2.99, 2.99]),
        ((0.0,), None, 3.0, [3, 3]),
        ((4.99, 9.99), None, 122, [119.99, 124.99]),
        ((480, 980), None, 2000, [1980, 2480]),
        ((0.5, 0.95, 0.99), 0.05, 3.97, [3.95, 4.5]),
        ((0.0, 0.99), 2.0, 3.1, [2, 4]),
    ],
)
def test_endings_and_steps_leave_these_prices(endings, step, price, around):
    terms = Terms(1, endings=(Lattice.of_endings(endings), ""), step=step and Lattice(step, (0,)))
    item = Item([0], [terms], [Support(1, 2)])
    assert [item.snap(np.array(price), side) for side in (-1, 1)] == around


def test_names_match_however_their_accents_and_spaces_are_stored():
    patterns = ["Cafe\u0301 *", "Green\xa0tea [1]"]
    (entry,) = read_rules({"same_price": [{"match": patterns}]}).same_price
    assert entry.matches(["Café noir", "Green tea [1]", "Cafe au lait"]) == {
        "Café noir",
        "Green tea [1]",
    }
