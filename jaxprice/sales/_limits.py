"""The largest inputs that the reader takes. docs/sales-files.md lists the same figures."""

from .._errors import InputError

BYTES = 500_000_000  # of a file, and again of what it decompresses to
ROWS = 10_000_000
COLUMNS = 20_000  # a wide table has one for each period
CELLS = 60_000_000  # of the file, and again of the series with their absent periods filled in
SERIES = 100_000
PERIODS = 20_000  # in one series
CALENDAR = 100_000  # periods from the file's first time to its last
COVARIATES = 50
TITLE_ROWS = 100


def require_at_most(count: int, limit: int, what: str, remedy: str = "Split the file.") -> None:
    if count > limit:
        raise InputError(f"The file has more than the limit of {limit:,} {what}. {remedy}")


def require_shape(rows: int, columns: int) -> None:
    require_at_most(rows, ROWS, "rows")
    require_at_most(columns, COLUMNS, "columns", "Keep only the columns that are needed.")
    require_at_most(rows * columns, CELLS, "cells", "Split it, or keep fewer columns.")
