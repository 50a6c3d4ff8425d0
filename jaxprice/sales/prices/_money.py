"""A table's columns of money, with what is needed to tell them apart."""

import functools
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from .._headers import means
from ..cells._numbers import NumberReader, distinct_cells
from ..columns._columns import Columns
from ..columns._roles import order_column
from ..histories._rows import Rows
from ._totals import Evidence, Neighbours, is_for_whole_orders

Column = Float[np.ndarray, " rows"]


@dataclass
class Money:
    """What the search for the price and the cost works from, and what it has taken so far.

    Attributes:
        rows: One for each row of the table.
        units_header: The column of units, unless they were counted or implied.
        headers: What was taken for "price", "discount" and "cost".
        sources: The columns that were read for them.
    """

    columns: Columns
    reader: NumberReader
    rows: Rows
    lines: bool
    units_header: str | None
    headers: dict[str, str] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.rows)

    @functools.cached_property
    def orders(self) -> Int[np.ndarray, " rows"] | None:
        table = self.columns.table
        header = order_column(table, self.columns.free)
        return None if header is None else distinct_cells(table.column(header))[1]

    def note(self, sentence: str) -> None:
        self.columns.table.notes.append(sentence)

    def values(self, header: str) -> Column:
        return self.reader.read(header).values

    def take(self, header: str, role: str) -> Column:
        """Read a column for good, and claim it unless the user or an earlier step has."""
        if header in self.columns.free:
            self.columns.claim(role, [header])
        self.sources.append(header)
        return self.reader.read_required(header, role).values

    def weigh(self, header: str) -> Evidence:
        return self.neighbours.weigh(self.values(header))

    def revenues(self) -> dict[str, Column]:
        """The unused totals that are for single rows, best first."""
        found = {}
        for rank in self.columns.ranked("revenue"):
            plain = {h: v for h in rank if (v := self.reader.values_if_plain(h)) is not None}
            # Tax and shipping only add to a total, and discounts only take from it.
            for header in sorted(plain, key=lambda header: np.nansum(plain[header])):
                if means(header, "of a line") or not is_for_whole_orders(
                    plain[header], self.orders, self.rows.series
                ):
                    found[header] = plain[header]
        return found


def mostly(holds: np.ndarray, among: np.ndarray) -> bool:
    return bool(among.any() and holds[among].mean() > 0.95)
