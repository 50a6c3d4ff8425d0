import abc
import html
import math
from typing import Any

import numpy as np

from ._extras import require

_ROWS_SHOWN = 30


class Tabular:
    """A result that converts to a data frame and shows as a table in a notebook."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, list[Any]]:
        """The table, by column. `None` is a missing cell."""

    def to_pandas(self) -> Any:
        """The result as a pandas `DataFrame`."""
        return require("pandas", "pip install pandas").DataFrame(self._columns())

    def to_polars(self) -> Any:
        """The result as a polars `DataFrame`."""
        import polars

        return polars.DataFrame(self._columns(), strict=False, nan_to_null=True)

    def _repr_html_(self) -> str:
        columns = self._columns()
        rows = list(zip(*columns.values(), strict=True))
        head = "".join(f"<th>{html.escape(name)}</th>" for name in columns)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(_cell(cell))}</td>" for cell in row) + "</tr>"
            for row in rows[:_ROWS_SHOWN]
        )
        more = f"<p>{_ROWS_SHOWN} of {len(rows)} rows</p>" if len(rows) > _ROWS_SHOWN else ""
        # The classes stop notebooks from typesetting a name with dollar signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}"
        )


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return str(value)


def strict_json(value: Any) -> Any:
    """Nested results as dicts, lists and plain numbers, with `None` for NaN and infinity."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
