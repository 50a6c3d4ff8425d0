"""The options that say how to read a file, shared by every command that takes one."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

COLUMNS = Group("Columns", sort_key=10)
_COST = Group("Cost", sort_key=11)
_FORMAT = Group("File format (detected unless given)", sort_key=12)


class _Keywords:
    def keywords(self) -> dict[str, Any]:
        """The options that were given, as keyword arguments of the reader."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # pyright: ignore[reportArgumentType]
        return {name: value for name, value in values.items() if value is not None}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class FormatOptions(_Keywords):
    encoding: Annotated[str | None, Parameter(group=_FORMAT)] = None
    """Text encoding, such as utf-8, cp1252 or cp1251."""
    separator: Annotated[str | None, Parameter(group=_FORMAT)] = None
    """The character between cells, or "tab"."""
    decimal: Annotated[Literal["point", "comma"] | None, Parameter(group=_FORMAT)] = None
    """The decimal mark: 1,234.5 or 1.234,5."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, Parameter(group=_FORMAT)] = None
    """The order of day, month and year in dates such as 01/02/24."""
    sheet: Annotated[str | None, Parameter(group=_FORMAT)] = None
    """The name of the workbook's sheet to read."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class SalesOptions(FormatOptions):
    time: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of dates or period numbers, or its parts, as in year,week."""
    price: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of prices per unit."""
    units: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of units sold."""
    product: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The columns that tell one series from another, as in store,sku, or "none"."""
    covariates: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """Other columns that move demand, as in display,holiday, or "none"."""
    category: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column that says which products may compete; "none" prices each alone."""
    zone: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column that says which stores share one price list."""
    out_of_stock: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of flags for an empty shelf, or of its share of the period."""
    instruments: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """Columns that move the price but not demand, as in waves,fuel."""
    period: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The length of a period: day, week, month, quarter, year, or a multiple like "2 weeks"."""
    rows: Annotated[Literal["totals", "lines"] | None, Parameter(group=COLUMNS)] = None
    """Whether a row is a period's total or a single invoice line."""
    duplicates: Annotated[Literal["keep", "drop"] | None, Parameter(group=COLUMNS)] = None
    """Whether an invoice line that repeats another in every cell is a further sale."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class CostOptions(_Keywords):
    cost: Annotated[float | None, Parameter(group=_COST)] = None
    """The cost of one unit, for every product."""
    margin: Annotated[float | None, Parameter(group=_COST)] = None
    """The share of each product's median price that is profit, such as 0.3."""
    cost_column: Annotated[str | None, Parameter(group=_COST)] = None
    """The column of costs per unit."""
