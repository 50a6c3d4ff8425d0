"""How a file was read, in plain lines."""

from collections.abc import Iterable

from .._text import printable
from ..sales._log import PriceLog
from ..sales._sales import Sales


def describe_reading(table: Sales | PriceLog) -> list[str]:
    """Which column was taken for what, which were left out, and what was done to the rows."""
    taken = {role.replace("_", " "): _quoted([header]) for role, header in table.columns.items()}
    lines = []
    if isinstance(table, Sales):
        taken["product"] = _quoted(table.product_columns)
        taken["covariates"] = _quoted(table.covariate_names)
        taken["instruments"] = _quoted(table.instrument_names)
        longest = max(len(series.times) for series in table.series)
        lines.append(
            f"Read {len(table.series):,} series of {'up to ' * (len(table.series) > 1)}"
            f"{longest:,} period{'s' * (longest != 1)}. A period is "
            f"{'' if table.period[0].isdigit() else 'one '}{table.period}."
        )
    else:
        lines.append(f"Read a log of {len(table.time):,} rows.")
    roles = "; ".join(f"{role} = {headers}" for role, headers in taken.items() if headers)
    lines.append(f"Columns: {roles}.")
    lines.append(f"Left out: {_quoted(table.unused_columns) or 'no column'}.")
    return [printable(line) for line in (*lines, *table.notes)]


def _quoted(headers: Iterable[str]) -> str:
    return ", ".join(f'"{header}"' for header in headers)
