"""Which other columns may explain demand.

A column that is made from the units, such as revenue, explains them all too well and hides the
effect of the price. So a column is taken unasked only if neither its header nor its numbers
suggest that.
"""

import functools
import re

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from .. import _limits
from .._headers import PRICES, meaning_any, means, squashed, words
from .._wording import listed, option, quoted
from ..cells._numbers import NumberReader, looks_numeric, read_flags
from ..columns._columns import Columns
from ._rows import Faults, Rows

_DRIVERS = re.compile(
    "promo|display|feature|holiday|feiertag|advert|adspend|campaign|marketing|coupon|flyer|leaflet"
    "|temperatur|weather|rainfall|precipitation|sunshine|humidity|unemployment|fuelprice|aktion"
    "|werbung|christmas|easter|weekend|school|circular|mailer"
)
_DRIVER_WORDS = {"deal", "ad", "ads", "tv", "temp", "rain", "snow", "event", "cpi", "feat", "disp"}
_OUTCOMES = re.compile(
    "revenue|sales|sold|turnover|umsatz|profit|margin|total|amount|units|qty|quantity|volume"
    "|income|takings|cogs|returns|refund|orders|transactions|customers|stock|inventory|demand"
    "|forecast|redemption|redeemed|commission"
)
_OUTCOME_WORDS = {"tax", "vat", "value", "net", "gross", "rev", "gmv", "sum", "count", "share"}
_PRICE_TERMS = re.compile("price|preis|discount|rabatt|markdown|cost|msrp|rrp")
_NOT_A_DRIVER = ("date", "day", "week", "month", "quarter", "year", "period", "index", "invoice")
_NOT_A_DRIVER += ("customer", "store", "place", "product code", "product name", "description")
_NOT_A_DRIVER += ("cost", "units", "sales", "periodic sales", *PRICES, "order detail", "undone")
_MOST_LEVELS = 12
_ENOUGH_ROWS = 120_000

_Column = Float[np.ndarray, " rows"]


def choose_covariates(
    columns: Columns, reader: NumberReader, rows: Rows, faults: Faults, lines: bool
) -> dict[str, _Column]:
    """Each covariate's name, and its values in `rows`."""
    table, chosen = columns.table, {}
    given = columns.given("covariates")
    headers = given if given is not None else _unasked(columns, reader, rows, lines)
    for header in headers:
        column = table.column(header)
        if (values := read_flags(column)) is None and not looks_numeric(column):
            chosen |= _indicators(columns, header, rows)
            continue
        if values is None:
            numbers = reader.read_required(header, "covariates")
            values = numbers.values
            faults.slips(
                rows,
                numbers.unreadable[rows.position],
                lambda row, header=header: (
                    f"{table.cell(header, rows.position[row])} is not a number. Correct it, or "
                    f"leave the column out with {option('covariates')}."
                ),
                done="Took a covariate as empty in {}",
            )
        if _is_ticked(values):
            table.notes.append(f"Took the empty cells under {quoted(header)} to mean no.")
            values = np.nan_to_num(values)
        chosen[header] = values[rows.position]
    remedy = f"Choose among them with {option('covariates')}."
    _limits.require_at_most(len(chosen), _limits.COVARIATES, "covariates", remedy)
    return chosen


def _is_ticked(values: _Column) -> bool:
    """Whether a flag is filled in only where it is true."""
    empty = np.isnan(values)
    return bool(empty.any() and not empty.all() and (values[~empty] == 1).all())


def _indicators(columns: Columns, header: str, rows: Rows) -> dict[str, _Column]:
    """A column of categories as one flag for each but the commonest."""
    text = columns.table.text(header).gather(rows.position).fill_null("(blank)")
    counts = text.value_counts().sort(["count", "cell"], descending=[True, False])
    if not 1 < len(counts) <= _MOST_LEVELS:
        raise InputError(
            f"The column {quoted(header)} holds neither numbers, yes and no, nor 2 to "
            f"{_MOST_LEVELS} categories. Leave it out of {option('covariates')}."
        )
    levels = sorted(counts["cell"][1:])
    return {f"{header}={level}": (text == level).to_numpy().astype(float) for level in levels}


def _unasked(columns: Columns, reader: NumberReader, rows: Rows, lines: bool) -> list[str]:
    table = columns.table
    candidates: dict[str, _Column] = {}
    reasons: dict[str, list[str]] = {}
    for header in columns.unused:
        if meaning_any([header], *_NOT_A_DRIVER):
            continue
        values = read_flags(table.column(header))
        if values is None and looks_numeric(table.column(header)):
            try:
                numbers = reader.read(header)
            except InputError:
                if _names_a_driver(header):
                    raise
                numbers = None
            if numbers is None or (numbers.unreadable.any() and not _names_a_driver(header)):
                reasons.setdefault("not every cell is plainly a number", []).append(header)
                continue
            values = numbers.values
        if values is not None:
            values = np.nan_to_num(values) if _is_ticked(values) else values
            candidates[header] = values[rows.position]

    evidence, chosen = _Evidence(rows), []
    for header, values in candidates.items():
        others = [other for name, other in candidates.items() if name != header]
        if reason := _objection(header, values, evidence, others[: _limits.COVARIATES], lines):
            reasons.setdefault(reason, []).append(header)
        else:
            chosen.append(header)
    if reasons:
        causes = "; ".join(f"{listed(headers)} ({reason})" for reason, headers in reasons.items())
        table.notes.append(
            f"Not taken as covariates: {causes}. To choose your own, give {option('covariates')}."
        )
    return columns.claim("covariates", chosen)


def _names_a_driver(header: str) -> bool:
    named = _DRIVERS.search(squashed(header)) or _DRIVER_WORDS.intersection(words(header))
    return bool(named) or means(header, "rival price")


def _objection(
    header: str, values: _Column, evidence: "_Evidence", others: list[_Column], lines: bool
) -> str | None:
    units, made_from_units = evidence.rows.units, "may be made from the units"
    known = np.isfinite(values) & np.isfinite(units)
    if known.sum() < 0.8 * np.isfinite(units).sum() or not known.any():
        return "often empty"
    if not _standardised(values, evidence.rows.series).any():
        return "constant within each series"
    seen, sold = values[known], units[known]
    is_flag, is_driver = np.isin(seen, (0, 1)).all(), _names_a_driver(header)
    name = squashed(header)
    is_outcome = _OUTCOMES.search(name) or _OUTCOME_WORDS.intersection(words(header))
    within_units = ((seen >= 0) & (seen <= sold)).mean() > 0.98
    if is_flag:
        # Among small counts, a part of the units can look like a flag.
        is_part = within_units and ((sold == 0).sum() >= 5 or (seen == sold).mean() > 0.9)
        return made_from_units if is_part and (is_outcome or not is_driver) else None
    if is_outcome:
        return made_from_units
    if _PRICE_TERMS.search(name) and not (means(header, "rival price") or "fuel" in name):
        return "restates the price or the cost"
    if lines and not is_driver:
        return "describes single sales"
    if any(np.isclose(seen + other[known], sold).mean() > 0.9 for other in others):
        return made_from_units
    if is_driver:
        is_part = within_units and ((seen == sold) & (seen > 1)).mean() > 0.05
        return made_from_units if is_part or evidence.tie(values, "outcomes") > 0.98 else None
    if (within_units and seen.max() > 1) or evidence.tie(values, "outcomes") > 0.6:
        return made_from_units
    if evidence.tie(values, "inputs") > 0.9:
        return "follows the price, the cost or the time"
    return "numbers the rows" if _is_serial(seen) else None


def _is_serial(values: _Column) -> bool:
    distinct = np.unique(values)
    return len(distinct) == len(values) and bool(np.median(np.diff(distinct)) == 1)


def _standardised(values: _Column, series: np.ndarray) -> _Column:
    """Values in standard deviations from their series' mean, and zero where unknown."""
    known = np.isfinite(values)
    counts = np.maximum(np.bincount(series, known), 1)
    mean = lambda column: (np.bincount(series, np.where(known, column, 0)) / counts)[series]
    centre = mean(values)
    spread = np.sqrt(mean((values - centre) ** 2))
    varies = known & (spread > 1e-9 * np.abs(centre))
    return np.divide(values - centre, spread, out=np.zeros(len(values)), where=varies)


class _Evidence:
    """Correlations within series, which differences between products cannot fake."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        # Every few series tell as much as all of them.
        self._sampled = rows.series % (1 + len(rows) // _ENOUGH_ROWS) == 0
        self._sample = rows.take(self._sampled)

    @functools.cached_property
    def _targets(self) -> dict[str, list[_Column]]:
        sample = self._sample
        price, units, cost = sample.price, sample.units, sample.cost
        logged = np.log1p(np.abs(units))
        groups = {
            "outcomes": (units, logged, units * price, units * cost, units * (price - cost)),
            "inputs": (price, cost, price - cost, sample.time),
        }
        return {
            name: [_standardised(column, sample.series) for column in group]
            for name, group in groups.items()
        }

    def tie(self, values: _Column, group: str) -> float:
        """The strongest correlation between a column and the "outcomes" or the "inputs"."""
        ours = _standardised(values[self._sampled], self._sample.series)
        return max(
            abs(ours @ theirs) / max(np.linalg.norm(ours) * np.linalg.norm(theirs), 1e-300)
            for theirs in self._targets[group]
        ).item()
