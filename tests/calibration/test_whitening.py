"""A ragged panel's cross products, against dense matrices."""

import numpy as np
from numpy.testing import assert_allclose

from jaxprice.calibration.category import _whitening
from jaxprice.calibration.category._panel import Panel
from jaxprice.calibration.history._controls import Controls
from jaxprice.calibration.series._candidates import slow_persistence


def ragged_panel(stores=(1, 5, 3, 2, 9, 1, 4), periods=40):
    random = np.random.default_rng(0)
    product = random.permutation(np.repeat(np.arange(len(stores)), stores))
    weight = random.uniform(0.5, 1, (len(product), periods))
    weight *= random.random(weight.shape) > 0.2
    columns = random.normal(size=(*weight.shape, 3))
    layout = Controls(52.0, 0, False, 0, 0, False)
    return Panel(product, 0 * product, columns, weight, weight, layout), columns[..., 0]


def dense_gram(rows, weights, drift):
    """Σ Xᵀ V⁻¹ X over the series, over the variance that it finds in the first column."""
    lag = np.abs(np.subtract.outer(*[np.arange(rows.shape[1])] * 2))
    level, gram = drift[1] * drift[0] ** lag + drift[2] * slow_persistence(52.0) ** lag, 0
    for own, weight in zip(rows, weights, strict=True):
        seen = weight > 0
        covariance = level[seen][:, seen] + np.diag(1 / weight[seen])
        gram += own[seen].T @ np.linalg.solve(covariance, own[seen])
    return gram / (gram[0, 0] / (np.sum(weights > 0) - 6) + 1e-6)


def test_each_product_gets_its_own_stores_cross_products(monkeypatch):
    drift = (0.5, 0.6, 0.3)
    monkeypatch.setattr(_whitening, "_DRIFTS", np.array([drift]))
    monkeypatch.setattr(_whitening, "_SERIES_AT_ONCE", 9)
    panel, errors = ragged_panel()
    for product, found in enumerate(_whitening.whiten(panel, errors).grams.sum(axis=1)):
        rows, weight = (part[panel.product == product] for part in (panel.columns, panel.weight))
        rows = rows - weight[:, None] @ rows / weight.sum(axis=1)[:, None, None]
        mean = np.einsum("st,stc->tc", weight, rows) / (weight.sum(axis=0)[:, None] + 1e-300)
        stores, share = len(rows), weight.mean(axis=0, keepdims=True)
        expected = dense_gram(mean[None], share if stores == 1 else 2 * share / (1 + share), drift)
        if stores > 1:
            apart = weight * (np.sum(weight > 0, axis=0) > 1)
            expected += (stores - 1) / stores * dense_gram(rows - mean, apart, drift)
        assert_allclose(found, expected, rtol=1e-7)
