"""The options that say how to read a file, shared by every command that takes one."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from ..sales._questions import Question

COLUMNS = Group("Columns", sort_key=10)
_COST = Group("Cost", sort_key=11)
_FORMAT = Group("File format (detected unless given)", sort_key=12)
_DiscountKind = Literal["share", "percent", "total", "unit", "order", "paid"]


def working_commands(error: Exception, arguments: Sequence[str]) -> list[str]:
    """If the reader asked a question, the user's command again with each answer in it."""
    commands = []
    for answer in error.answers if isinstance(error, Question) else []:
        words = list(arguments)
        for name, value in answer.items():
            flag = f"--{name.replace('_', '-')}"
            if flag in words and name != "where":
                del words[words.index(flag) : words.index(flag) + 2]
            words = [word for word in words if name == "where" or not word.startswith(f"{flag}=")]
            if value is not None:
                words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
        commands.append(f"    {_join(['jaxprice', *words])}")
    heading = "This would work:" if len(commands) == 1 else "Each of these would work:"
    return [heading, *commands] if commands else []


def _join(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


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
    where: Annotated[list[str] | None, Parameter(group=COLUMNS, negative=())] = None
    """Keep only these rows, as in store=2,5, or all but some, as in status!=test. Repeatable."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class SalesOptions(FormatOptions):
    time: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of dates or period numbers, or its parts, as in year,week."""
    price: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of prices paid per unit."""
    revenue: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of each row's takings. The price is then revenue ÷ units."""
    discount: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of discounts to take off the price, or "none"."""
    discount_kind: Annotated[_DiscountKind | None, Parameter(group=COLUMNS)] = None
    """A share or percent of the price; an amount off the row's total, each unit or the whole
    order; or the share that was paid."""
    prices: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """A file or a sheet of prices, by product, store and the date from which they hold."""
    units: Annotated[str | None, Parameter(group=COLUMNS)] = None
    """The column of units sold, or "none" if each line is one unit."""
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
    blanks: Annotated[Literal["repeat", "unknown"] | None, Parameter(group=COLUMNS)] = None
    """Whether an empty price or name repeats the one before it."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class CostOptions(_Keywords):
    cost: Annotated[float | None, Parameter(group=_COST)] = None
    """The cost of one unit, for every product."""
    margin: Annotated[float | None, Parameter(group=_COST)] = None
    """The share of each product's median price that is profit, such as 0.3."""
    cost_column: Annotated[str | None, Parameter(group=_COST)] = None
    """The column of costs per unit."""
