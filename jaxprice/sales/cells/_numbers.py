"""Columns of text to numbers."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ..._errors import InputError
from .._headers import CURRENCIES, MEASURES, meaning_any
from .._questions import Question, either
from .._table import Table, holds
from .._wording import counted, option

_NO_VALUE = r"^(?:n/?a|n\.a\.|nan|nat|null|none|nil|missing|<na>|\\n|[-–—.?]+|#[a-z/0_]+[!?]?)$"
_TRUE = ["true", "t", "yes", "y", "x", "on", "ja", "wahr", "oui", "vrai", "si", "sí", "sim", "1"]
_FALSE = ["false", "f", "no", "n", "off", "nein", "falsch", "non", "faux", "não", "nee", "0"]
_FLAGS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_PARTS = (
    r"^(?<open>\()?(?<sign>[-+])? ?(?<before>[^\d\s.,()+-]*|rs\.|fr\.|kr\.) ?(?<inner>[-+(])? ?"
    r"(?<digits>[.,]?\d(?:[\d.,' ]*\d)?(?:e[-+]?\d+)?)(?:[.,]-?)?"
    r" ?(?<after>[^\d\s.,()+-]*)\.?(?<close>[-)])?$"
)
# Beside a number these change nothing, whether or not the other cells have them.
_HARMLESS = re.compile(
    rf"[a-z]{{0,2}}[$€£¥₹₩₽₺₪₫฿₴₦₱]|{CURRENCIES}|kr\.?|rs\.?|fr\.?|zł|kč|ft|lei|руб|円|元"
    "|x|pcs?|pieces?|units?|ea|each|stk|items?|"
)
_COUNT_WORDS = re.compile("x|pcs?|pieces?|units?|ea|each|stk|items?|")
_MAGNITUDES = ("k", "m", "mn", "mm", "mio", "b", "bn", "tsd", "万", "千")
_VALID = {
    mark: rf"^(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    rf"(?:{decimal}\d+)?(?:e[-+]?\d+)?$"
    for mark, decimal, group in (("point", r"\.", ","), ("comma", ",", r"\."))
}
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
_LARGEST = 1e15


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where a cell is empty or `unreadable`.

    Attributes:
        placeholders: The cells that say there is no value, such as "n/a".
        units: The currency or unit beside each number, as a code that is 0 for none.
    """

    values: Float[np.ndarray, " rows"]
    unreadable: Bool[np.ndarray, " rows"]
    placeholders: Bool[np.ndarray, " rows"]
    units: Int[np.ndarray, " rows"] | None = None


@dataclass(frozen=True)
class _Readings:
    """A column read with each decimal mark."""

    point: Float[np.ndarray, " rows"]
    comma: Float[np.ndarray, " rows"]
    placeholders: Bool[np.ndarray, " rows"]
    units: Int[np.ndarray, " rows"] | None = None

    def proven_marks(self) -> set[str]:
        """The marks without which some cell could not be read."""
        as_point, as_comma = np.isfinite(self.point), np.isfinite(self.comma)
        proofs = {"point": as_point & ~as_comma, "comma": as_comma & ~as_point}
        return {mark for mark, proof in proofs.items() if proof.any()}


class NumberReader:
    """Reads a table's columns, settling a value such as 1,234 by the other cells."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        marks = {None: None, "point": "point", ".": "point", "comma": "comma", ",": "comma"}
        if decimal not in marks:
            raise InputError(f'{option("decimal")} must be "point" or "comma", not {decimal!r}.')
        self._table = table
        self._mark = marks[decimal]
        self._numbers: dict[str, Numbers] = {}

    def read(self, header: str) -> Numbers:
        if header not in self._numbers:
            self._numbers[header] = self._read(header)
        return self._numbers[header]

    def values_if_plain(self, header: str) -> Float[np.ndarray, " rows"] | None:
        """A column's values, or `None` if it holds no numbers or would need a question."""
        if not looks_numeric(self._table.column(header)):
            return None
        try:
            return self.read(header).values
        except Question:
            return None

    def read_required(self, header: str, role: str) -> Numbers:
        """Read a column that must hold numbers, and note its placeholders."""
        table, numbers = self._table, self.read(header)
        if numbers.unreadable.sum() > np.isfinite(numbers.values).sum():
            example = table.cell(header, int(numbers.unreadable.argmax()))
            decimal = f"check {option('decimal')}, " if self._mark else ""
            raise InputError(
                f"Expected numbers, but found {example}. Correct the column, {decimal}or name "
                f"another with {option(role)}."
            )
        if count := int(numbers.placeholders.sum()):
            example = table.cell(header, int(numbers.placeholders.argmax()))
            table.notes.append(f"Took {counted(count, 'cell')} such as {example} as empty.")
        return numbers

    def _read(self, header: str) -> Numbers:
        column = self._table.column(header)
        if column.dtype == pl.String:
            readings = _read_both_ways(column)
            values = self._choose(header, readings)
            placeholders, units = readings.placeholders, readings.units
        else:
            values = column.cast(pl.Float64).to_numpy()
            placeholders, units = np.zeros(len(column), bool), None
        values = np.where(np.abs(values) <= _LARGEST, values, np.nan)
        unreadable = np.isnan(values) & holds(column.is_not_null()) & ~placeholders
        return Numbers(values, unreadable, placeholders, units)

    def _choose(self, header: str, readings: _Readings) -> Float[np.ndarray, " rows"]:
        mark = self._mark
        if mark is None:
            values = np.where(np.isnan(readings.point), readings.comma, readings.point)
            unclear = np.isfinite(readings.comma) & (readings.comma != values)
            if not unclear.any() or self._infer_mark(header, readings, unclear) == "point":
                return values
            return np.where(unclear, readings.comma, values)
        return readings.point if mark == "point" else readings.comma

    def _infer_mark(self, header: str, readings: _Readings, unclear: np.ndarray) -> str:
        table = self._table
        marks = readings.proven_marks()
        if len(marks) == 1:
            return marks.pop()
        natural = set()
        if table.favours_point:
            # Beside whole hundreds, 1.234 could be a thousand; alone, 1,234 could be a fraction.
            has_hundreds = (np.abs(readings.point[~unclear]) >= 100).any()
            uses_comma = (np.abs(readings.point) > np.abs(readings.comma))[unclear]
            if uses_comma.all() if has_hundreds else not uses_comma.any():
                natural = {"point"}
        # A column of sizes or remarks may follow other habits than the figures do.
        marks = (
            marks
            or self._proven_by(meaning_any(table.headers, *MEASURES, "rival price"))
            or self._proven_by(table.headers) | natural
        )
        position = int(unclear.argmax())
        if len(marks) == 1:
            mark = marks.pop()
            table.notes.append(
                f"Read {table.cell(header, position)} as {getattr(readings, mark)[position]:g}. "
                f"If that is wrong, give {option('decimal')}."
            )
            return mark
        raise Question(
            f"{table.cell(header, position)} is {readings.point[position]:g} with a decimal point "
            f"and {readings.comma[position]:g} with a decimal comma, and the other cells do not "
            f"settle which. Give --decimal point or {option('decimal', 'comma')}.",
            either("decimal", ("point", "comma")),
        )

    def _proven_by(self, headers: list[str]) -> set[str]:
        samples = [self._table.column(header).head(5_000) for header in headers]
        written = [one for one in samples if one.dtype == pl.String and looks_numeric(one)]
        return {mark for one in written for mark in _read_both_ways(one).proven_marks()}


def read_flags(
    column: pl.Series, meanings: dict[str, float] = _FLAGS
) -> Float[np.ndarray, " rows"] | None:
    """A column of true/false or yes/no as ones and zeros, or `None` if it is anything else."""
    if column.dtype != pl.String:
        return None
    if column.head(200).n_unique() > 20:
        return None
    distinct = column.drop_nulls().unique()
    if not 0 < len(distinct) <= 20:
        return None
    cells = {cell: meanings.get(re.sub("[-_]", " ", cell.lower()), np.nan) for cell in distinct}
    if any(np.isnan(flag) and not re.match(_NO_VALUE, c.lower()) for c, flag in cells.items()):
        return None
    return column.replace_strict(cells, default=None, return_dtype=pl.Float64).to_numpy()


def looks_numeric(column: pl.Series) -> bool:
    """Whether most of a column's first values are numbers."""
    sample = (column.drop_nulls() if column.head(200).has_nulls() else column).head(200)
    if sample.dtype != pl.String or not len(sample):
        return len(sample) > 0
    if 2 * sample.cast(pl.Float64, strict=False).is_finite().sum() > len(sample):
        return True
    if not sample.str.contains(r"\d").any():
        return False
    readings = _read_both_ways(sample)
    readable = np.isfinite(readings.point) | np.isfinite(readings.comma)
    return bool(2 * readable.sum() > (~readings.placeholders).sum())


def _read_both_ways(column: pl.Series) -> _Readings:
    plain = column.cast(pl.Float64, strict=False)
    if plain.null_count() == column.null_count() and plain.is_finite().all():
        point = plain.to_numpy()
        pointed = holds(column.str.contains(".", literal=True))
        comma = np.where(pointed, np.nan, point)
        if pointed.any():
            grouped = holds(column.str.contains(_EITHER_WAY))
            comma[grouped] = np.round(1000 * point[grouped])
        return _Readings(point, comma, np.zeros(len(column), bool))

    distinct, places = distinct_cells(column)
    text = distinct.str.normalize("NFKC").str.to_lowercase()
    text = text.str.replace_many(["−", "’", "\u200e", "\u200f"], ["-", "'", "", ""])
    text = text.str.strip_prefix("'").str.replace(r'^="(.*)"$', "$1").str.replace_all(r"\s+", " ")
    placeholders = holds(text.str.replace(r"^\p{Sc} ?| ?\p{Sc}$", "").str.contains(_NO_VALUE))
    parts = text.str.extract_groups(_PARTS).struct.unnest()
    bracketed = holds(parts["open"].is_not_null()) | holds(parts["inner"] == "(")
    minus = sum(holds(parts[name] == "-").astype(int) for name in ("sign", "inner", "close"))
    scale = np.where(bracketed | (minus > 0), -1.0, 1.0)
    scale[(bracketed != holds(parts["close"] == ")")) | (minus + bracketed > 1)] = np.nan

    beside, units = distinct_cells((parts["before"] + parts["after"]).fill_null(""))
    is_number = holds(parts["digits"].is_not_null())
    is_everywhere = len(np.unique(units[is_number])) == 1
    # An unknown word is a unit if every number has it, but "1.2k" is never 1.2.
    suffixed = not holds(parts["before"] != "").any()
    factors, codes = [], []
    for code, word in enumerate(beside):
        is_unit = is_everywhere and suffixed and word.isalpha() and word not in _MAGNITUDES
        factors.append(
            0.01 if word == "%" else 1 if is_unit or _HARMLESS.fullmatch(word) else np.nan
        )
        codes.append(0 if _COUNT_WORDS.fullmatch(word) else code + 1)
    scale *= np.array(factors)[units]

    values = {}
    for mark, grouping in (("point", "[,' ]"), ("comma", "[.' ]")):
        digits = parts["digits"].str.replace_all(grouping, "").str.replace(",", ".", literal=True)
        number = digits.cast(pl.Float64, strict=False).to_numpy()
        valid = holds(parts["digits"].str.contains(_VALID[mark]))
        values[mark] = np.where(valid, scale * number, np.nan)[places]
    return _Readings(
        values["point"], values["comma"], placeholders[places], np.array(codes)[units][places]
    )


def distinct_cells(column: pl.Series) -> tuple[pl.Series, Int[np.ndarray, " rows"]]:
    """A column's distinct cells, and the place of each row's cell among them."""
    distinct = column.unique(maintain_order=True)
    places = column.to_frame("cell").join(
        distinct.to_frame("cell").with_row_index("place"),
        on="cell",
        how="left",
        nulls_equal=True,
        maintain_order="left",
    )
    return distinct, places["place"].to_numpy().astype(np.int64)
