"""The largest inputs that the reader takes. docs/sales-files.md lists the same figures."""

from .._errors import InputError

BYTES = 20_000_000_000  # of a file, and again of what it decompresses to
ROWS = 100_000_000
COLUMNS = 20_000  # a wide table has one for each period
CELLS = 1_000_000_000  # of the series, with their absent periods filled in
SERIES = 100_000
PERIODS = 20_000  # in one series
CALENDAR = 100_000  # periods from the file's first time to its last
COVARIATES = 50
TITLE_ROWS = 100
# Past any of these a table is not held whole, and sales are read in parts.
HELD_BYTES = 500_000_000
HELD_ROWS = 10_000_000
HELD_CELLS = 60_000_000


class TooLargeToHold(InputError):
    """Within the limits only for a long table of sales, which can be read in parts."""


def require_at_most(count: int, limit: int, what: str, remedy: str = "Split the file.") -> None:
    if count > limit:
        raise InputError(f"The file has more than the limit of {limit:,} {what}. {remedy}")


def require_held(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise TooLargeToHold(
            f"The file has more than the limit of {limit:,} {what} for its kind. Split it. Only a "
            "long table of sales, in text or Parquet, may be larger."
        )


def require_size(size: int, what: str = "bytes") -> None:
    require_at_most(size, BYTES, what)
    require_held(size, HELD_BYTES, what)


def require_shape(rows: int, columns: int) -> None:
    require_at_most(rows, ROWS, "rows")
    require_at_most(columns, COLUMNS, "columns", "Keep only the columns that are needed.")
    require_held(rows, HELD_ROWS, "rows")
    require_held(rows * columns, HELD_CELLS, "cells")
