"""Find the header among a file's first rows."""

import collections
import itertools
from collections.abc import Sequence

import polars as pl

from .. import _limits
from .._headers import header_score
from .._table import Table, make_table
from .._wording import counted
from ..cells._periods import period_columns

# A role is told from this many cells of a row. Only a wide table has more, and they are periods.
_SCORED_CELLS = 1_000


def find_header(rows: Sequence[Sequence[str]], named: Sequence[str]) -> tuple[int, int]:
    """The place of the header among a file's first rows, and how many roles it fills."""
    best, best_score = 0, 0
    filled = [sum(map(bool, row)) for row in rows]
    for place, row in enumerate(rows[: _limits.TITLE_ROWS + 1]):
        worded = [cell for cell in row[:_SCORED_CELLS] if cell and not cell[0].isdigit()]
        if len(worded) > best_score:
            score = header_score(worded, named)
            if score > best_score:
                best, best_score = place, score
    if best_score < 2 and rows:
        # No row speaks for itself, so take the first that is about as wide as the data.
        usual = sorted(filled)[len(filled) * 3 // 4]
        best = next(place for place, count in enumerate(filled) if count >= 0.7 * usual)
    if best + 1 < len(rows) and filled[best + 1] >= 8 and not period_columns(rows[best]):
        # Measures above their periods, in a header two rows deep.
        periods = [one for _, one in period_columns(rows[best + 1]).values() if not one.isdigit()]
        best += len(periods) >= max(8, 0.7 * filled[best + 1])
    return best, best_score


def table_below_header(
    above: Sequence[Sequence[str]],
    header: Sequence[str],
    columns: Sequence[pl.Series],
    first_row: int,
) -> Table:
    """The table whose header follows the rows `above`."""
    titles = sum(any(row) for row in above)
    if above and sum(map(bool, above[-1])) > 1:
        # In a header two rows deep, a merged cell keeps its text at its upper left.
        upper = [*above[-1], *[""] * len(header)]
        counts = collections.Counter(filter(None, header))
        if sum(count for count in counts.values() if count > 1) >= 4:
            spanning = itertools.accumulate(upper, lambda left, cell: cell or left)
            pairs = zip(spanning, header, strict=False)
            header = [f"{group} {cell}" if counts[cell] > 1 else cell for group, cell in pairs]
            titles -= 1
        header = [cell or upper[place] for place, cell in enumerate(header)]
    table = make_table(header, columns, first_row)
    table.captions = [cell for row in above for cell in row if cell]
    if titles:
        table.notes.insert(0, f"Left out {counted(titles, 'title row')} above the header.")
    return table
