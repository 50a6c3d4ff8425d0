"""The report: one HTML file that carries its data, style and script."""

import base64
import hashlib
import os
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from .._files import atomic_writer
from .._text import printable
from .._version import __version__
from ..advice._advice import CAVEAT, Advice, ProductAdvice, strict_json
from ..advice._what_if import BUMP, Response, responses
from ..sales._sales import Series
from ._numbers import caution_on_total, count, describe_rules, describe_test
from ._reading import describe_reading

REPORT_VERSION = 1


def write_report(advice: Advice, path: str | os.PathLike[str]) -> None:
    """Write the advice as one HTML file that works offline.

    It leads with the total and the categories, and lists the products from the largest gain down.
    Each has a page with its plan and risk, where its gain comes from, whose sales it takes, its
    history, fit and backtest, sensitivities and caveats.
    """
    sales, sensitivities = advice.fit.sales, responses(advice)
    places = {product.product: place for place, product in enumerate(advice)}
    products = [
        _product(product, series, sensitivities.get(product.product), sales.period)
        | {"takes_from": [[places[name], share] for name, share in product.takes_from.items()]}
        for product, series in zip(advice, sales.series, strict=True)
    ]
    # Series mostly share one calendar, so each label is stored once.
    times = {
        series.first_period + place: time
        for series in sales.series
        for place, time in enumerate(series.times)
    }
    span = count(advice._rules.periods, sales.period)
    data = {"format_version": REPORT_VERSION, "products": products, "times": times}
    data |= {"period": sales.period, "span": span, "bump": BUMP}
    data["total"] = strict_json(advice.total)
    data["categories"] = [
        strict_json(own._replace(category=printable(own.category)))
        | {"products": len(own.products)}
        for own in advice.categories
    ]

    page = resources.files(__package__ or "") / "page"
    script = "".join((page / name).read_text("utf-8") for name in ("charts.js", "report.js"))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    html = environment.from_string((page / "report.html").read_text("utf-8")).render(
        data=data,
        style=(page / "report.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        reading=describe_reading(sales),
        rules=advice._rules,
        cost_of_rules=advice.rules and describe_rules(advice.rules),
        span=span,
        caveat=CAVEAT + caution_on_total(advice.total),
        version=__version__,
    )
    with atomic_writer(path) as stream:
        stream.write(html.encode())


def _product(
    advice: ProductAdvice, series: Series, sensitivities: dict[str, Response] | None, period: str
) -> dict[str, Any]:
    fit, backtest = advice.fit, advice.fit.backtest
    return advice.to_dict() | {
        "product": printable(advice.product),
        "category": advice.category and printable(advice.category),
        "importance": advice._importance,
        "test": advice.price_test and describe_test(advice.price_test, period),
        "form_chance": sum(p for (form, _), p in fit.probabilities.items() if form == fit.form),
        "effect_chance": sum(p for (_, kind), p in fit.probabilities.items() if kind != "none"),
        "first_period": int(series.first_period),
        "prices": _rounded(series.price),
        "references": _rounded(fit.reference_history),
        "units": _rounded(series.units),
        "fitted": _rounded(np.where(np.isnan(series.price), np.nan, fit.fitted_units)),
        "outliers": fit.outliers,
        "held_out": backtest
        and {
            "periods": backtest.periods.tolist(),
            "model": _rounded(backtest.predicted),
            "baseline": _rounded(backtest.baseline),
        },
        "curve": _rounded(advice.profit_curve),
        "reference_bands": _rounded(advice.reference_bands),
        "profit_bands": _rounded(advice.profit_bands),
        "sensitivities": strict_json(sensitivities),
    }


def _rounded(values: np.ndarray | None) -> list | None:
    """Five digits are more than a chart can show, and keep the file small."""
    if values is None:
        return None
    if values.ndim > 1:
        return [_rounded(row) for row in values]
    return [float(f"{value:.5g}") if abs(value) < np.inf else None for value in values.tolist()]
