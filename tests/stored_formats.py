"""The files that releases wrote for the demo, and what their fields mean.

Each meaning checks how the fields relate to each other. It returns the fields that restate the
input, which never change, and some estimates, which keep their units and their sign.
"""

import csv
import json
from pathlib import Path

from pytest import approx


def sample(name):
    (path,) = Path(__file__).with_name("files").glob(f"{name}_v1.*")
    return path.read_text()


def parse(text):
    def cell(value):
        try:
            return float(value)
        except ValueError:
            return value or None

    if text.startswith("{"):
        return json.loads(text)
    return [{key: cell(row[key]) for key in row} for row in csv.DictReader(text.splitlines())]


def types(value, path="", found=None):
    """The types at each path, null aside. Names that depend on the data count as one."""
    found = {} if found is None else found
    kind = float if type(value) is int else type(value)
    found.setdefault(path, set()).update({kind} - {type(None)})
    if isinstance(value, list):
        found.setdefault(f"{path}[]", set())
        for item in value:
            types(item, f"{path}[]", found)
    elif isinstance(value, dict):
        for key, item in value.items():
            by_name = path.endswith((".parameters", ".skipped", ".warnings"))
            types(item, f"{path}.{'*' if by_name else key}", found)
    return found


def _recommend(result):
    for row in result["products"]:
        assert (row["status"] == "no_advice") == (row["price"] is None)
        if row["price"] is not None:
            gain = row["profit_gain"]
            assert row["plan"][0] == row["price"] and len(row["plan"]) == 13
            assert gain["interval"][0] <= gain["interval"][1] and 0 <= gain["chance_of_loss"] <= 1
    products = {row["product"]: row for row in result["products"]}
    given = {name: (row["current_price"], row["cost"]) for name, row in products.items()}
    coffee = products["Coffee beans"]
    estimates = [coffee["price"], coffee["profit_gain"]["mean"], coffee["extra_profit"]]
    return (result["format_version"], result["period"], given), estimates


def _advice(rows):
    for row in rows:
        assert row["plan_1"] == row["price"]
        assert row["price"] is None or row["profit_gain_low"] <= row["profit_gain_high"]
    given = {r["product"]: (r["format_version"], r["current_price"], r["cost"]) for r in rows}
    (coffee,) = (row for row in rows if row["product"] == "Coffee beans")
    return given, [coffee[key] for key in ("price", "profit_gain", "extra_profit", "steady_price")]


def _forecast(result):
    rows = result["forecasts"]
    assert all(row["interval"][0] <= row["median"] <= row["interval"][1] for row in rows)
    given = [(row["product"], row["time"], row["price"]) for row in rows]
    honey = [row["units"] for row in rows if row["product"] == "Honey"]
    return (result["format_version"], given, list(result["skipped"])), honey


def _reprice(result):
    assert result["strategy"][result["prices"].index(result["rival_price"])] == result["price"]
    for gain in (result["gain_over_undercutting"], result["gain_over_log"]):
        assert gain["baseline"] + gain["amount"] == approx(result["profit"])
        assert gain["share"] == approx(gain["amount"] / gain["baseline"])
    given = ("format_version", "prices", "rival_reply", "rival_price", "period", "rival_seen")
    estimates = [result["price"], result["profit"], result["reaction_time"], result["value"][0]]
    return [result[key] for key in given], estimates


MEANINGS = {"recommend": _recommend, "advice": _advice, "forecast": _forecast, "reprice": _reprice}
