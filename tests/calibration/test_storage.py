import json
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.cli._main import run
from tests.calibration.helpers import frame
from tests.calibration.test_any_history import any_history


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    random, folder = np.random.default_rng(1), tmp_path_factory.mktemp("fits")
    products = {f"<ü> {number}": any_history(random, 2.5) for number in range(8)}
    frame(products).drop("gap").write_csv(folder / "sales.csv")
    assert run(["fit", str(folder / "sales.csv"), "--output", str(folder / "shop.fit")]) == 0
    return folder / "sales.csv", folder / "shop.fit"


@pytest.mark.parametrize(
    "command", [["recommend"], ["forecast"], ["forecast", "--charge", "2.9", "--periods", "3"]]
)
def test_a_saved_fit_answers_as_the_sales_do(saved, capsys, command):
    answers = []
    for path in saved:
        assert run([*command, str(path), "--json"]) == 0
        answers.append(capsys.readouterr().out)
    assert answers[0] == answers[1] and len(answers[0]) > 1000


def test_a_fit_comes_back_whole(saved, tmp_path):
    fit = jp.load_fit(saved[1])
    jp.save_fit(tmp_path / "again", fit)
    assert (tmp_path / "again").read_bytes() == saved[1].read_bytes()
    assert fit.to_polars().equals(jp.calibrate(saved[0]).to_polars())
    assert jp.forecast(tmp_path / "again").rows == jp.forecast(fit).rows


def test_a_stored_fit_of_format_1_opens_whole(tmp_path):
    def records(node):
        """The type and the field of every stored value."""
        if isinstance(node, list) and node[:1] == ["record"]:
            yield from ((node[1], field) for field in node[2])
        for part in node.values() if isinstance(node, dict) else node:
            yield from records(part) if isinstance(part, list | dict) else ()

    def stored(path):
        with zipfile.ZipFile(path) as archive:
            return Counter(records(json.loads(archive.read("jaxprice-fit.json"))))

    sample = Path(__file__).parents[1] / "files" / "shop_v1.fit"
    fit = jp.load_fit(sample)
    jp.save_fit(tmp_path / "again.fit", fit)
    assert stored(sample) <= stored(tmp_path / "again.fit") and len(stored(sample)) > 150
    assert fit.priced_with("Tea") == ("Café", "Tea")
    assert fit.sales.series[1].units[:3].tolist() == [406, 839, 423]
    assert fit["Tea"].parameters["slope"] == pytest.approx((2.0429736, 0.0542416), rel=1e-6)
    coming = [row.units for row in jp.forecast(fit, periods=1)]
    assert coming == pytest.approx([19.16, 366.0], rel=0.02)
    assert all(own.backtest.error < 0.5 for own in fit)


def test_a_cost_can_be_given_later_but_not_a_column(saved, capsys):
    assert run(["recommend", str(saved[1]), "--cost", "1.25", "--json"]) == 0
    assert {own["cost"] for own in json.loads(capsys.readouterr().out)["products"]} == {1.25}
    assert run(["forecast", str(saved[1]), "--price", "cost", "--no-pooling"]) == 2
    assert "--price, --no-pooling cannot change" in capsys.readouterr().err


def test_damage_gets_a_clear_error(saved, tmp_path, capsys):
    whole, path = saved[1].read_bytes(), tmp_path / "damaged.fit"
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (200, len(whole) // 2)
    ]
    for content in (b"", b"week,price", whole[:100], whole[:-30], *flipped):
        path.write_bytes(content)
        assert run(["recommend", str(path)]) == 2
        assert "damaged, or is not a saved fit" in capsys.readouterr().err
    with pytest.raises(jp.InputError, match="Cannot read"):
        jp.load_fit(tmp_path / "missing.fit")


@pytest.mark.parametrize(
    ("version", "fit", "words"),
    [
        (2, None, "format version 2"),
        (1, ["record", "Path", {}], "damaged"),
        (1, ["array", "O", [1], 0], "damaged"),
    ],
)
def test_only_known_versions_and_types_are_read(tmp_path, version, fit, words):
    with zipfile.ZipFile(tmp_path / "other.fit", "w") as archive:
        archive.writestr("jaxprice-fit.json", json.dumps({"format_version": version, "fit": fit}))
        archive.writestr("arrays.bin", bytes(8))
    with pytest.raises(jp.InputError, match=words):
        jp.load_fit(tmp_path / "other.fit")
