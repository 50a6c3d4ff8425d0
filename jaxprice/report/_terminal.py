"""Tables and sentences for the terminal, in which nothing is read as markup."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._text import printable


def print_table(
    console: Console,
    header: list[str],
    rows: Iterable[list[str]],
    left: tuple[int, ...],
    title: str = "",
) -> None:
    """`left` lists the columns that hold words. The others hold figures."""
    if title:
        console.print(Text(title, style="bold"))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, name in enumerate(header):
        # Names and notes may wrap, but a figure is never cut or split.
        justify = "left" if place in left else "right"
        table.add_column(name, justify=justify, no_wrap=place not in left, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    width = console.width
    console.width = max(width, 80) if console.is_terminal else 1000
    console.print(table)
    console.width = width
    console.print()


def say(console: Console, sentence: str) -> None:
    console.print(Text(sentence))
