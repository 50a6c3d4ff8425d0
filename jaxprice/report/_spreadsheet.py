"""Tables as CSV files that a spreadsheet opens safely."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._files import atomic_writer
from .._text import printable

if TYPE_CHECKING:
    from ..advice._advice import Advice

CSV_VERSION = 1
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_advice(advice: "Advice", path: str | os.PathLike[str]) -> None:
    """One row per product, with the plan in the columns `plan_1`, `plan_2` and so on."""
    columns = advice._columns()
    plans = columns.pop("plan")
    columns["format_version"] = [CSV_VERSION] * len(advice)
    for period in range(advice._rules.periods):
        columns[f"plan_{period + 1}"] = [plan[period] if plan else None for plan in plans]
    write_csv(columns, path)


def write_csv(columns: Mapping[str, Sequence[Any]], path: str | os.PathLike[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows(zip(*(map(_cell, column) for column in columns.values()), strict=True))
    with atomic_writer(path) as stream:
        # Without a byte-order mark, Excel takes the text for a Windows code page.
        stream.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.12g}"
    if not isinstance(value, str):
        return value
    # Where lists are separated by semicolons, a spreadsheet starts a new cell after each one.
    parts = printable(value).split(";")
    return ";".join("'" * part.lstrip(' "').startswith(_FORMULA_STARTS) + part for part in parts)
