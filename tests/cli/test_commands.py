import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from jaxprice.advice._demo import SHOP, simulated_shop
from jaxprice.cli import _main
from jaxprice.report._spreadsheet import write_csv


@pytest.fixture
def jaxprice(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder that holds sales.csv: its exit code, output and messages."""
    monkeypatch.setattr(_main, "prepare_jax", lambda: None)
    monkeypatch.chdir(tmp_path)
    write_csv(simulated_shop(0), "sales.csv")
    return lambda command: (_main.run(command.split()), *capsys.readouterr())


def test_demo_says_that_it_is_simulated_and_shows_the_truth(jaxprice):
    code, output, _ = jaxprice("demo")
    assert code == 0
    assert output.startswith("These data are simulated")
    assert output.index("Following the plans") < output.index("Cola  ") < output.index("Honey")
    assert "Truly best" in output and "--max-move" in output


def test_recommend_prints_strict_json_and_says_what_it_read(jaxprice, tmp_path):
    code, output, messages = jaxprice("recommend sales.csv --json --output prices.csv")
    products = json.loads(output, parse_constant=pytest.fail)["products"]
    assert code == 0
    assert [product["product"] for product in products] == list(SHOP)
    assert (len(products[0]["plan"]), products[0]["plan"][0]) == (13, products[0]["price"])
    assert (products[-1]["status"], products[-1]["price"]) == ("no_advice", None)
    assert 'price = "price"' in messages
    assert len((tmp_path / "prices.csv").read_text().splitlines()) == 6


def test_forecast_answers_what_if(jaxprice):
    code, output, _ = jaxprice("forecast sales.csv --charge 3.5 --periods 2 --json")
    tea = [row for row in json.loads(output)["forecasts"] if row["product"] == "Green tea"]
    truth = SHOP["Green tea"]
    assert (code, [row["time"] for row in tea]) == (0, [105, 106])
    assert tea[0]["units"] == pytest.approx(np.exp(truth.intercept - 3.5 * truth.slope), rel=0.07)
    assert len(jaxprice("forecast sales.csv --charge 6 --only Honey")[1].split("Honey")) == 14


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("recommend missing.csv", "missing.csv"),
        ("recommend sales.csv --price tariff", "tariff"),
        ("recommend sales.csv --cost-column none --covariates none", "--margin"),
        ("recommend sales.csv --output ./sales.csv", "overwrite the input"),
        ("recommend sales.csv --output a --report a", "overwrite the --output file"),
        ("recommend sales.csv --report nowhere/report.html", "no folder"),
        ("recommend sales.csv --output prices.xlsx", ".csv"),
        ("recommend sales.csv --periods many", "--periods"),
        ("recommend sales.csv --max-chnage 0.1", "--max-chnage"),
        ("forecast sales.csv --charge 2,49", "2.49"),
        ("forecast sales.csv --charge 2 --only Hony", "Honey"),
    ],
)
def test_bad_input_gets_one_message(jaxprice, command, message):
    code, output, messages = jaxprice(command)
    assert (code, output, messages.count("Error: ")) == (2, "", 1)
    assert message in messages.split("Error: ")[1]


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxprice", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "recommend" in done.stdout
    assert "cyclopts" in imported
    assert not imported & {"jax", "numpy", "polars"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupt_leaves_no_file_and_no_traceback(tmp_path):
    write_csv(simulated_shop(0), tmp_path / "sales.csv")
    arguments = ["recommend", tmp_path / "sales.csv", "--output", tmp_path / "prices.csv"]
    # A test run in the background would pass on an ignored SIGINT.
    start = "import signal; signal.signal(2, signal.default_int_handler); import jaxprice.__main__"
    with subprocess.Popen(
        [sys.executable, "-c", start, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
    ) as process:
        assert process.stderr.readline().startswith("Read")
        process.send_signal(signal.SIGINT)
        messages = process.stderr.read()
    assert process.returncode == 130
    assert "Traceback" not in messages
    assert [path.name for path in tmp_path.iterdir()] == ["sales.csv"]
