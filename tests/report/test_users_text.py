import csv
import io

import pytest
from rich.console import Console

from jaxprice._files import atomic_writer
from jaxprice.report._advice_table import print_advice
from jaxprice.report._spreadsheet import write_advice
from tests.advice.shop import AWKWARD_NAMES, awkward_advice


def test_the_terminal_shows_names_as_they_are():
    screen = io.StringIO()
    print_advice(awkward_advice(), Console(file=screen))
    assert AWKWARD_NAMES["Honey"] in screen.getvalue()
    assert "Oil \\x1b[2J" in screen.getvalue()
    assert "\x1b" not in screen.getvalue()


def test_a_spreadsheet_gets_no_formula(tmp_path):
    advice = awkward_advice()
    write_advice(advice, tmp_path / "prices.csv")
    with open(tmp_path / "prices.csv", encoding="utf-8-sig", newline="") as file:
        rows = {row["product"]: row for row in csv.DictReader(file)}
    assert {"007", AWKWARD_NAMES["Honey"]} < set(rows)
    row = rows["'=1+1;'@SUM(A1)"]
    plan = [float(row[f"plan_{period}"]) for period in range(1, 14)]
    assert plan == pytest.approx(advice[AWKWARD_NAMES["Green tea"]].plan, rel=1e-11)


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    target = tmp_path / "prices.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_writer(target) as stream:
        stream.write(b"half of the n")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"
