import json

import numpy as np
import polars as pl
import pytest

from jaxprice.cli._main import run
from tests.repricing.helpers import PRICES, UNDERCUT, change_log, period_log

GRID = ["--min-price", "1", "--max-price", "100"]


@pytest.fixture(autouse=True)
def no_compile_cache(monkeypatch):
    monkeypatch.setattr("jaxprice.cli._main.prepare_jax", lambda: None)


def reprice(capsys, *arguments):
    code = run(["reprice", *map(str, arguments)])
    return code, *capsys.readouterr()


def test_the_demo_log_gives_back_its_rival(tmp_path, capsys):
    assert run(["demo", "--log", str(tmp_path / "log.csv")]) == 0
    code, output, _ = reprice(capsys, tmp_path / "log.csv", "--cost", 3, *GRID)
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert code == 0
    for start in (
        "1 to 10 10 ",
        "11 to 100 your price - 1 ",
        "Always undercutting",
        "As in the log",
    ):
        assert any(line.startswith(start) for line in lines), output
    assert any(line.endswith("its price - 1") for line in lines)


def test_json_from_named_columns_and_timestamps(tmp_path, capsys):
    log = change_log(0, 1000, delay=0.25)
    seconds = np.rint(log["time"] * 3600).astype("timedelta64[s]")
    columns = {"at": (np.datetime64("2025-03-01T00:00:00") + seconds).astype(str)}
    columns |= {"a": log["price"], "b": log["rival_price"], "n": log["units"]}
    pl.DataFrame(columns).write_csv(tmp_path / "log.csv", separator=";")
    names = ["--time", "at", "--price", "a", "--rival-price", "b", "--units", "n"]
    code, output, _ = reprice(capsys, tmp_path / "log.csv", "--cost", 3, "--json", *names, *GRID)
    result = json.loads(output, parse_constant=pytest.fail)
    assert (code, result["format_version"], result["time_unit"]) == (0, 1, "day")
    assert (result["period"], result["reaction_time"]) == pytest.approx((1 / 24, 0.25))
    assert result["prices"] == PRICES.tolist()
    assert result["rival_reply"][1:] == (PRICES[1:] - 1).tolist()
    assert result["inferred"] == (PRICES < 10).tolist()
    assert result["strategy"][49] == 49
    assert len(result["value"]) == 100


def test_limits_bind_us_but_not_the_rival(tmp_path, capsys):
    pl.DataFrame(period_log(0)).write_csv(tmp_path / "log.csv")
    limits = ["--min-price", 30, "--max-price", 50]
    _, output, errors = reprice(capsys, tmp_path / "log.csv", "--cost", 3, "--json", *limits)
    result = json.loads(output)
    assert result["prices"] == PRICES[29:50].tolist()
    assert result["rival_reply"] == UNDERCUT[29:50].tolist()
    assert min(result["strategy"]) >= 30 and max(result["strategy"]) == 50
    assert (result["ranges"][0]["low"], result["ranges"][-1]["high"]) == (3, 99)
    assert "Warning: The best response goes to your highest price, 50." in errors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--cost"),
        (["--cost", 100], "no price makes a profit"),
        (["--cost", "nan"], "finite number"),
        (["--cost", 3, "--discount-factor", 1], "below 1"),
        (["--cost", 3, "--rival-price", "theirs"], "theirs"),
    ],
)
def test_bad_input_exits_with_one_message(tmp_path, capsys, options, message):
    pl.DataFrame(period_log(0, 1000)).write_csv(tmp_path / "log.csv")
    code, output, errors = reprice(capsys, tmp_path / "log.csv", *options)
    assert (code, output) == (2, "")
    assert message in errors.splitlines()[-1]
