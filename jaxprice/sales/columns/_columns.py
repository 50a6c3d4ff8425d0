"""Which column to take for what."""

import difflib
from collections.abc import Sequence

from ..._errors import InputError
from .._headers import squashed
from .._questions import Question, either
from .._table import Table
from .._wording import listed, option, quoted
from ._roles import fitting, ranked

Names = str | Sequence[str] | None

# These only group the series, so their columns may have another role too.
_SHARED = ("category", "zone")


def mentioned(*options: Names) -> tuple[str, ...]:
    """Every header that some options might be naming."""
    names = []
    for given in options:
        if isinstance(given, Sequence) and not isinstance(given, str):
            names.extend(map(str, given))
        elif given is not None:
            names.extend({str(given), *str(given).split(",")})
    return tuple(name for name in names if squashed(name))


class Columns:
    """Hands out a table's columns, each to one role."""

    def __init__(self, table: Table, **given: Names) -> None:
        self.table = table
        self._roles: dict[str, str] = {}
        self._shared: set[str] = set()
        self._given = {
            role: self._claim_named(role, names)
            for role, names in given.items()
            if names is not None
        }

    @property
    def free(self) -> list[str]:
        return [header for header in self.table.headers if header not in self._roles]

    @property
    def unused(self) -> list[str]:
        return [header for header in self.free if header not in self._shared]

    def given(self, role: str) -> list[str] | None:
        """The columns that the user named for a role."""
        return self._given.get(role)

    def named(self, *roles: str) -> list[str]:
        return [header for role in roles for header in self._given.get(role, [])]

    def ranked(self, role: str) -> list[list[str]]:
        """The free columns that suit a role, best first. None do if the user said "none"."""
        return [] if self.given(role) == [] else ranked(self.table, role, self.free)

    def fitting(self, role: str) -> list[str]:
        return [] if self.given(role) == [] else fitting(self.table, role, self.free)

    def claim(self, role: str, headers: Sequence[str]) -> list[str]:
        if role in _SHARED:
            self._shared.update(headers)
            return list(headers)
        for header in headers:
            if header in self._roles:
                raise InputError(
                    f"The column {quoted(header)} is named for both {option(self._roles[header])} "
                    f"and {option(role)}. Give each column one role."
                )
            self._roles[header] = role
        return list(headers)

    def optional(self, role: str) -> str | None:
        """The one column that has a role, if there is one."""
        if (given := self.given(role)) is not None:
            if len(given) > 1:
                raise InputError(f"{option(role)} takes one column, not {listed(given)}.")
            return given[0] if given else None
        if role in _SHARED:
            return next(iter(self.claim(role, self.fitting(role)[:1])), None)
        # A column that only its name speaks for is still the one to cite in a message.
        ranks = self.ranked(role) or ranked(self.table, role, self.free, suiting=False)
        return self.only(role, ranks[0]) if ranks else None

    def required(self, role: str) -> str:
        header = self.optional(role)
        if header is None:
            raise self.missing(role)
        return header

    def only(self, role: str, candidates: list[str]) -> str:
        """Claim the first of some equally good columns, or ask if they differ."""
        first = self.table.column(candidates[0])
        if not all(first.equals(self.table.column(other)) for other in candidates[1:]):
            raise Question(
                f"The columns {listed(candidates)} could each be the {_noun(role)}. Choose with "
                f"{option(role, 'COLUMN')}.",
                either(role, candidates),
            )
        return self.claim(role, candidates[:1])[0]

    def missing(self, role: str) -> InputError:
        others = ""
        if role == "price":
            others = " name a row's total with --revenue, give a price list with --prices,"
        return InputError(
            f"No {_noun(role)} column was found among {listed(self.table.headers, most=30)}. Name "
            f"it with {option(role, 'COLUMN')},{others} or add one to the file."
        )

    def _claim_named(self, role: str, names: str | Sequence[str]) -> list[str]:
        if isinstance(names, str) or not isinstance(names, Sequence):
            names = str(names)
            if "," in names and names.strip() in self.table.headers:
                names = [names]
            elif names.strip().lower() == "none" and names not in self.table.headers:
                names = []
            else:
                names = [name for name in names.split(",") if name.strip()]
        headers = [find_column(self.table, role, str(name).strip()) for name in names]
        return self.claim(role, list(dict.fromkeys(headers)))


def find_column(table: Table, role: str, name: str) -> str:
    """The header that an option names, in any case and spelling."""
    headers = table.headers
    if name in headers:
        return name
    for fold in (str.casefold, squashed):
        alike = [header for header in headers if fold(header) == fold(name)]
        if len(alike) == 1:
            return alike[0]
    close = difflib.get_close_matches(name[:100], [header[:100] for header in headers], 1)
    guess = f" Did you mean {quoted(close[0])}?" if close else ""
    raise InputError(
        f"The file has no column {quoted(name)}, which {option(role)} names.{guess} Its "
        f"columns are {listed(headers, most=30)}."
    )


def _noun(role: str) -> str:
    return role.removesuffix("_column").replace("_", " ")
