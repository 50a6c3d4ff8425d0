"""A rules file, read and checked."""

import codecs
import difflib
import fnmatch
import math
import os
import tomllib
import unicodedata
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._text import printable

RulesSource = str | os.PathLike[str] | Mapping[str, Any]

_SHOP_KEYS = ("endings", "min_margin", "min_change", "max_changes", "max_average_change")
_PRODUCT_RULES = ("min_price", "max_price", "max_move", "min_margin", "endings", "fixed", "cost")
# For each kind of entry, the keys that name its products and then those that it may have.
_TABLES = {
    "product": (("match",), _PRODUCT_RULES),
    "same_price": (("match",), ()),
    "ladder": (("low", "high"), ("min_gap",)),
}
_SHARE = "a share from 0 to below 1, such as 0.1 for 10%", lambda value: 0 <= value < 1
_NUMBERS: dict[str, tuple[str, Callable[[float], bool]]] = {
    "min_margin": _SHARE,
    "min_change": _SHARE,
    "min_gap": _SHARE,
    "max_move": ("a share from 0 to 1, such as 0.1 for 10%", lambda value: 0 <= value <= 1),
    "max_average_change": ("a share between -1 and 1, such as 0.02", lambda value: abs(value) < 1),
    "max_changes": ("a whole number, 0 or above", lambda value: value >= 0 and value % 1 == 0),
    "min_price": ("a number, 0 or above", lambda value: value >= 0),
    "max_price": ("a number above 0", lambda value: value > 0),
    "cost": ("a number, 0 or above", lambda value: value >= 0),
}


class Entry(NamedTuple):
    """One `[[table]]` of the file. `name` is what messages call it."""

    name: str
    values: dict[str, Any]

    def matches(self, products: Collection[str], key: str = "match") -> set[str]:
        """The products that the patterns under `key` name. Each must name at least one."""
        found = set()
        for pattern in self.values[key]:
            # A name with brackets in it is a pattern that would not match itself.
            named = {pattern} if pattern in products else set()
            if not named or "*" in pattern:
                seen = _as_seen(pattern)
                fits = lambda name, seen=seen: name == seen or fnmatch.fnmatchcase(name, seen)
                named |= {name for name in products if fits(_as_seen(name))}
            if not named:
                nearest = difflib.get_close_matches(pattern, products, n=3, cutoff=0)
                raise InputError(
                    f"In the rules, {self.name}: {key} = {_quoted(pattern)} matches no product. "
                    "A pattern must fit the whole name, without its store; * stands for any text, "
                    f"and capitals count. The nearest names are {', '.join(map(_quoted, nearest))}."
                )
            found |= named
        return found


class RuleBook(NamedTuple):
    """The keys at the top of the file, and its entries in their order."""

    shop: dict[str, Any]
    product: list[Entry]
    same_price: list[Entry]
    ladder: list[Entry]


def read_rules(source: RulesSource | None) -> RuleBook:
    if source is None:
        source = {}
    if isinstance(source, str | os.PathLike):
        source = _load(Path(source))
    if not isinstance(source, Mapping):
        raise InputError(
            f"`rules` takes the path of a TOML file or a dict, not {type(source).__name__}."
        )
    _refuse_unknown(source, (*_SHOP_KEYS, *_TABLES), "In the rules")
    shop = {key: _checked(key, source[key], "In the rules") for key in _SHOP_KEYS if key in source}
    return RuleBook(shop, *(_entries(kind, source.get(kind, [])) for kind in _TABLES))


def _load(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the rules in {path}: {error.strerror}. Check the path."
        ) from error
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The rules in {path} are not valid TOML: {printable(str(error))}. Write text in "
            'straight quotes, as in match = "Tea*", and numbers plainly, as in min_margin = 0.1.'
        ) from error


def _entries(kind: str, tables: Any) -> list[Entry]:
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
        raise InputError(f"In the rules, write each {kind} entry under a line [[{kind}]].")
    needed, optional = _TABLES[kind]
    entries = []
    for number, table in enumerate(tables, 1):
        name = f"[[{kind}]] {number}"
        patterns = [_as_list(table.get(key)) for key in needed]
        if all(own and isinstance(own[0], str) for own in patterns):
            firsts = (_quoted(own[0]) + ", …" * (len(own) > 1) for own in patterns)
            name += f" ({' below '.join(firsts)})"
        place = f"In the rules, {name}"
        _refuse_unknown(table, needed + optional, place)
        for key in needed:
            if key not in table:
                raise InputError(f'{place}: {key} is missing. Add a line such as {key} = "Tea*".')
        entries.append(Entry(name, {key: _checked(key, table[key], place) for key in table}))
    return entries


def _refuse_unknown(table: Mapping[str, Any], known: tuple[str, ...], place: str) -> None:
    for key in table:
        if key in known:
            continue
        if key in _SHOP_KEYS:
            remedy = "It holds for the whole shop: move it above the first [[entry]]."
        elif key in _PRODUCT_RULES:
            remedy = 'It belongs in a [[product]] entry; match = "*" there names every product.'
        else:
            close = difflib.get_close_matches(str(key), known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
        raise InputError(f"{place}: unknown key {_quoted(str(key))}. {remedy}")


def _checked(key: str, value: Any, place: str) -> Any:
    items = _as_list(value)
    if key in _NUMBERS:
        wanted, holds = _NUMBERS[key]
        if _is_number(value) and holds(value):
            return float(value)
    elif key == "fixed":
        wanted = "true or false"
        if isinstance(value, bool | np.bool_):
            return bool(value)
    elif key == "endings":
        wanted = "a list of numbers, 0 or above, such as [0.49, 0.99]"
        if all(_is_number(item) and item >= 0 for item in items):
            return tuple(sorted(set(map(float, items))))
    else:
        wanted = 'a name or a pattern in quotes, such as "Tea*", or a list of them'
        if items and all(isinstance(item, str) for item in items):
            return tuple(items)
    raise InputError(f"{place}: {key} must be {wanted}, not {value!r}.")


def _as_seen(text: str) -> str:
    """One spelling for accents and spaces that look alike."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and -math.inf < value < 1e300  # pyright: ignore


def _quoted(text: str) -> str:
    return f'"{printable(text)}"'
