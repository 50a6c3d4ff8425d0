"""The phrases that the reader's messages share."""

import shlex
from collections.abc import Iterable

from .._text import printable


def option(name: str, value: str = "") -> str:
    """An option as both the command line and Python spell it."""
    flag = f"--{name.replace('_', '-')} {value}".strip()
    return f"{flag} ({name}= in Python)"


def flag(name: str, value: str) -> str:
    """An option with a value from the file, quoted for a shell."""
    return option(name, printable(shlex.quote(value[:200])))


def quoted(value: object) -> str:
    text = str(value)
    return f'"{printable(text if len(text) <= 60 else text[:57] + "...")}"'


def listed(values: Iterable[object], last: str = "and", most: int = 12) -> str:
    values = list(values)
    words = [quoted(value) for value in values[:most]]
    if len(values) > most:
        words.append(f"{len(values) - most:,} more")
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('series') else 's'}"
