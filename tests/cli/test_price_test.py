import json
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxprice as jp
from jaxprice.cli import _main
from tests.advice.price_tests.helpers import START, chain, where

SAMPLE = Path(__file__).parents[1] / "files" / "design_v1.csv"


@pytest.fixture
def jaxprice(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(_main, "prepare_jax", lambda: None)
    monkeypatch.chdir(tmp_path)
    columns = chain()
    pl.DataFrame(where(columns, columns["week"] < START)).write_csv("before.csv")
    return lambda command: (_main.run(["price-test", *shlex.split(command)]), *capsys.readouterr())


def run_the_test(design):
    pl.DataFrame(chain(pl.read_csv(design).sort("store")["change"].to_numpy())).write_csv(
        "after.csv"
    )


def test_from_design_to_result(jaxprice):
    code, output, _ = jaxprice(
        "design before.csv --changes -7%,0.07 --periods 8 --output d.csv --json"
    )
    design = json.loads(output, parse_constant=pytest.fail)
    assert (code, design["format_version"], len(design["assignment"])) == (0, 1, 24)
    run_the_test("d.csv")
    code, output, _ = jaxprice(f"result after.csv --design d.csv --start {START} --json")
    found = json.loads(output, parse_constant=pytest.fail)
    (up,) = (arm for arm in found["arms"] if arm["arm"] == "up")
    assert (code, found["format_version"]) == (0, 1)
    assert up["price"]["mean"] == pytest.approx(0.07)
    assert up["units"]["interval"][0] < up["units"]["mean"] < up["units"]["interval"][1] < 0
    assert found["elasticity"]["mean"] == pytest.approx(-2, abs=0.1)
    assert "fake tests" in jaxprice("design before.csv --changes=-0.07 --periods 8")[1]


def test_a_stored_design_of_format_1_opens_and_its_names_stay_text(jaxprice):
    run_the_test(SAMPLE)
    name = r"[red]$\bad{$"
    Path("d.csv").write_text(SAMPLE.read_text().replace("up", name))
    code, output, _ = jaxprice(f"result after.csv --design d.csv --start {START} --plot arms.svg")
    assert code == 0 and f"{name}: 8 stores, planned +7.0%" in output
    assert name in Path("arms.svg").read_text()
    assert np.isclose(float(output.split("happened: ")[1].split()[0]), -2, atol=0.1)


@pytest.mark.parametrize(
    "command, message",
    [
        ("design before.csv --changes big --periods 8", "not a list of shares"),
        ("design before.csv --changes 0.1 --periods 8 --output before.csv", "would overwrite"),
        ("result before.csv --design none.csv --start 30", "In the design: Cannot read none.csv"),
        ("result before.csv --design before.csv --start 30", "needs the columns"),
        ("result before.csv --design d.csv --plot arms.txt", ".png or .svg"),
    ],
)
def test_bad_input_exits_with_one_message(jaxprice, command, message):
    code, output, messages = jaxprice(command)
    assert (code, output) == (2, "") and message in messages


def test_the_fit_takes_a_design(jaxprice, capsys):
    run_the_test(SAMPLE)
    asked = ["forecast", "after.csv", "--charge", "2", "--start", str(START)]
    assert _main.run([*asked, "--design", str(SAMPLE)]) == 0
    assert _main.run(asked) == 2
    assert "--design" in capsys.readouterr().err
    assert (
        _main.run(["fit", *asked[1:2], *asked[4:], "--design", str(SAMPLE), "--output", "a.fit"])
        == 0
    )
    assert "The price test found" in jp.load_fit("a.fit").products[0].warnings[-1]
