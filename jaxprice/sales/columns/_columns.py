"""Which column to take for what."""

import difflib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from .._headers import meaning_any, means, squashed, time_unit
from .._table import Table
from .._wording import listed, option, quoted
from ..cells._numbers import NumberReader, looks_numeric
from ..cells._times import looks_like_dates

Names = str | Sequence[str] | None

# A later group of meanings is tried only if no header has an earlier one.
_MEANINGS = {
    "price": (("charged price", "listed price"),),
    "rival_price": (("rival price",),),
    "units": (("units",), ("periodic sales", "sales")),
    "cost_column": (("cost",),),
    "category": (("category",), ("subcategory",), ("department",)),
    "zone": (),
    "out_of_stock": (),
}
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
        """The one column of numbers that has a role, if there is one."""
        if (given := self.given(role)) is not None:
            if len(given) > 1:
                raise InputError(f"{option(role)} takes one column, not {listed(given)}.")
            return given[0] if given else None
        for meanings in _MEANINGS[role]:
            candidates = meaning_any(self.free, *meanings)
            if role == "price" and meaning_any(candidates, "plain price"):
                candidates = meaning_any(candidates, "charged price")
            if len(candidates) > 1:
                numeric = [one for one in candidates if looks_numeric(self.table.column(one))]
                candidates = numeric or candidates
            if candidates and role in _SHARED:
                return self.claim(role, candidates[:1])[0]
            if candidates:
                return self._only(role, candidates)
        return None

    def required(self, role: str) -> str:
        header = self.optional(role)
        if header is None:
            raise self._missing(role)
        return header

    def time(self, with_clock: bool = False) -> list[str]:
        """The column of times, or the columns that hold their parts."""
        if (given := self.given("time")) is not None:
            if not given:
                raise self._missing("time")
            return given
        free = [h for h in self.free if self.table.column(h).null_count() < len(self.table)]
        counters = meaning_any(free, "day", "week", "month", "quarter", "year", "period")
        dated = meaning_any(free, "date") or [h for h in counters if self._is_dated(h)]
        if dated:
            header = self._only("time", dated)
            clocks = [h for h in counters if with_clock and h != header and self._is_clock(h)]
            return [header, *self.claim("time", [] if self._has_clock(header) else clocks[:1])]
        if counters:
            return self._counters(counters)
        if dated := [header for header in free if self._is_dated(header)]:
            return [self._only("time", dated)]
        raise self._missing("time")

    def _counters(self, headers: list[str]) -> list[str]:
        by_unit = {time_unit(header): header for header in headers}
        if len(by_unit) == len(headers) > 1 and "year" in by_unit and None not in by_unit:
            finest = next(unit for unit in ("day", "week", "month", "quarter") if unit in by_unit)
            header = by_unit[finest]
            numbers = self.table.text(header).str.extract_all(r"\d{1,9}").list.first()
            largest = max(map(int, numbers.drop_nulls().unique()), default=0)
            if largest > {"day": 366, "week": 53, "month": 12, "quarter": 4}[finest]:
                return self.claim("time", [header])  # It runs on from one year to the next.
            if finest != "day":
                return self.claim("time", [by_unit["year"], header])
            if "month" in by_unit and 7 < largest <= 31:
                return self.claim("time", [by_unit["year"], by_unit["month"], header])
        return [self._only("time", headers)]

    def _is_dated(self, header: str) -> bool:
        return looks_like_dates(self.table, header)

    def _is_clock(self, header: str) -> bool:
        sample = self.table.text(header).drop_nulls().head(50)
        return bool(sample.str.contains(r"^(?:1899-12-3[01] )?\d\d?:\d\d").all())

    def _has_clock(self, header: str) -> bool:
        sample = self.table.text(header).drop_nulls().head(50).str.strip_suffix(" 00:00:00")
        return bool(sample.str.contains(r"\d:\d\d").any())

    def _only(self, role: str, candidates: list[str]) -> str:
        first = self.table.column(candidates[0])
        if not all(first.equals(self.table.column(other)) for other in candidates[1:]):
            raise InputError(
                f"The columns {listed(candidates)} could each be the {_noun(role)}. Choose with "
                f"{option(role, 'COLUMN')}."
            )
        return self.claim(role, candidates[:1])[0]

    def _missing(self, role: str) -> InputError:
        hint = " A table needs a header row, and each product's figures in rows of their own."
        if role == "price" and any("revenue" in squashed(header) for header in self.free):
            hint = " Revenue divided by units is a poor price, since discounts for bulk bias it."
        return InputError(
            f"No {_noun(role)} column was found among {listed(self.table.headers, most=30)}. Name "
            f"it with {option(role, 'COLUMN')}, or add one to the file.{hint}"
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
        headers = [self._lookup(role, str(name).strip()) for name in names]
        return self.claim(role, list(dict.fromkeys(headers)))

    def _lookup(self, role: str, name: str) -> str:
        headers = self.table.headers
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


def require_units_not_money(
    columns: Columns, reader: NumberReader, header: str, price: Float[np.ndarray, " rows"]
) -> None:
    """Ask about a column called "sales", unless the numbers show that it counts units."""
    if columns.given("units") or means(header, "units"):
        return
    numbers = reader.read(header)
    known = (numbers.values > 0) & (price > 0)
    sales, price = numbers.values[known], price[known]
    for other in columns.free:
        if looks_numeric(columns.table.column(other)):
            try:
                revenue = reader.read(other).values[known]
            except InputError:
                continue
            if known.any() and np.isclose(revenue, sales * price, rtol=0.01).mean() > 0.9:
                return
    if means(header, "periodic sales") and known.any():
        has_currency = numbers.units is not None and numbers.units.any()
        in_cents = np.allclose(100 * sales, np.round(100 * sales), rtol=0, atol=1e-4)
        whole = (sales == np.round(sales)).all()
        # Takings lie on multiples of the price, to within their rounding, more often than chance.
        rounding = 0.5 if whole else 0.005
        on_multiple = np.abs(sales - price * np.round(sales / price)) <= rounding + 1e-9
        chance = np.minimum(np.where(price % 1 == 0, 1, 2 * rounding) / price, 1).mean()
        like_takings = on_multiple.mean() > (1 + chance) / 2
        if not (has_currency or like_takings or (in_cents and not whole)):
            columns.table.notes.append(
                f"Took {quoted(header)} as units, not money: it does not follow the prices' cents."
            )
            return
    raise InputError(
        f"The column {quoted(header)} could be money or units. If it counts units, give "
        f"{option('units', quoted(header))}. If it is money, add a column of the units sold."
    )
