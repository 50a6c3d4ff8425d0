import importlib
from pathlib import Path

import numpy as np


def test_all_108_published_cells(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    experiment = importlib.import_module("chen_hu_zhang")
    assert experiment.PUBLISHED.size == 108
    np.testing.assert_array_equal(experiment.tables().round(), experiment.PUBLISHED)
