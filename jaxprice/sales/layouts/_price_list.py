"""Prices kept in a table of their own, by product, store and the date from which they hold."""

from dataclasses import replace

import numpy as np
import polars as pl

from ..._errors import InputError
from .._headers import (
    ITEMS,
    MEASURES,
    PRICES,
    REVENUES,
    TIMES,
    meaning_any,
    means,
    means_any,
    squashed,
)
from .._questions import Question
from .._table import Table, cleaned_labels, holds, is_few
from .._wording import counted, listed, option, quoted
from ..cells._numbers import looks_numeric
from ..cells._times import Times, holds_dates, read_times
from ..columns._columns import Columns, Names
from ..columns._time import choose_time, optional_time


def join_prices(
    sales: Table, prices: Table, time: Names, named: tuple[str, ...], date_order: str | None
) -> None:
    """Give each row of sales the cells of the price list's row that held at its time."""
    start, end = _validity(prices)
    keys = _keys(sales, prices, [*start, *end], named)
    brought = [one for one in prices.headers if one not in (*start, *end, *keys)]
    values = _price_headers(prices, brought, named)
    prices.leave_out(
        np.all([holds(prices.column(one).is_null()) for one in values], axis=0),
        "row",
        "with no price",
    )
    sold, listing = {}, {}
    for place, (theirs, ours) in enumerate(keys.items()):
        sold[f"key {place}"], listing[f"key {place}"] = _labels(sales, ours, prices, theirs)
    sold["time"], listing["time"] = np.zeros(len(sales)), np.zeros(len(prices))
    listing["end"] = np.full(len(prices), np.inf)
    if start:
        ours = choose_time(Columns(sales, time=time))
        sold["time"], listing["time"] = _times(sales, ours, prices, start, date_order)
        undated = np.all([holds(prices.column(one).is_null()) for one in start], axis=0)
        listing["time"] = np.where(undated, -np.inf, listing["time"])
        if end:
            last = _times(sales, ours, prices, end, date_order)[1]
            listing["end"] = np.nan_to_num(np.floor(last) + 1, nan=np.inf)
    # A period's takings, unlike a price, do not hold for the next. An "amount" may be either.
    are_takings = prices.is_reshaped and means_any(values[0], *REVENUES)
    if are_takings:
        listing["end"] = np.nextafter(listing["time"], np.inf)
    listing = _unambiguous(prices, pl.DataFrame(listing).with_row_index("row"), values)
    optional = [f"key {p}" for p, one in enumerate(keys) if not means_any(one, *ITEMS)]
    rows = _as_of(pl.DataFrame(sold), listing, optional)
    found = rows.drop_nulls()
    if are_takings and (found.is_duplicated().any() or 2 * len(found) < len(sales)):
        raise InputError(
            f"The table of {quoted(values[0])} does not have one cell for each row of sales. Give "
            "both the same products, stores and periods."
        )

    replaced = meaning_any(sales.headers, *PRICES)
    sales.cells = pl.DataFrame(
        [one for one in sales.cells.get_columns() if one.name not in replaced]
    )
    for header in brought:
        if header not in sales.headers and not means(header, "index"):
            is_unnamed = values == [header] and not (are_takings or means_any(header, *PRICES))
            is_unnamed = is_unnamed and squashed(header) not in map(squashed, named)
            sales.put("price" if is_unnamed else header, prices.column(header).gather(rows))
    sales.is_reshaped = True
    sales.has_exact_numbers |= prices.has_exact_numbers
    sales.notes += [f"In the price list: {note}" for note in prices.notes]
    by = f" by {listed(keys.values())}" if keys else ""
    since = f", each from its {listed(start)} until the next" if start else ""
    taken, since = ("takings", " and period") if are_takings else ("prices", since)
    instead = f", in place of {listed(replaced)}" if replaced else ""
    sales.notes.append(
        f"Took the {taken} from the price list{by}{since}{instead}. For another list, give "
        f"{option('prices')}."
    )
    if len(lacking := np.flatnonzero(holds(rows.is_null()))) == len(sales):
        raise InputError("No row of sales has a price in the price list. Check its dates.")
    if len(lacking):
        count, where = counted(len(lacking), "row"), sales.where(lacking)
        sales.notes.append(f"The price list has no price for {count} ({where}).")


def _validity(prices: Table) -> tuple[list[str], list[str]]:
    """The columns that say from when a price holds, and until when."""
    filled = [one for one in prices.headers if not means_any(one, *MEASURES)]
    is_time = lambda one: holds_dates(prices, one) or looks_numeric(prices.column(one))
    starts = [one for one in meaning_any(filled, "start") if is_time(one)][:1]
    ends = [one for one in meaning_any(filled, "end") if starts or not means_any(one, *TIMES)][:1]
    columns = Columns(prices)
    columns.claim("end", ends)
    return starts or optional_time(columns), ends


def _keys(sales: Table, prices: Table, times: list[str], named: tuple[str, ...]) -> dict[str, str]:
    """For each label of the price list, the column of sales whose cells it shares most."""
    free = [one for one in prices.headers if one not in times and not prices.is_empty(one)]
    texts = lambda table, headers: [one for one in headers if not looks_numeric(table.column(one))]
    items = meaning_any(free, *ITEMS)
    families = [
        (
            items or texts(prices, free),
            meaning_any(sales.headers, *ITEMS) + texts(sales, sales.headers),
        ),
        (meaning_any(free, "store"), meaning_any(sales.headers, "store", "place")),
        *(
            ([theirs], [ours])
            for theirs in free
            for ours in sales.headers
            if squashed(theirs) == squashed(ours) and not means_any(theirs, *MEASURES, *ITEMS)
            if means_any(theirs, "place", "variation") or squashed(ours) in map(squashed, named)
        ),
    ]
    keys: dict[str, str] = {}
    for candidates, counterparts in families:
        shares = {
            (theirs, ours): _share_listed(*_labels(sales, ours, prices, theirs))
            for theirs in candidates
            for ours in dict.fromkeys(counterparts)
            if theirs not in keys and ours not in keys.values()
        }
        if shares and shares[best := max(shares, key=shares.__getitem__)][0] > 0:
            keys[best[0]] = best[1]
    ours = [one for one in meaning_any(sales.headers, *ITEMS) if not sales.is_empty(one)]
    needs_key = ours and (items or sales.column(ours[0]).n_unique() > 1)
    if needs_key and not set(keys) & set(items or free):
        raise InputError(
            f"No column of the price list ({listed(prices.headers)}) has the products under "
            f"{quoted(ours[0])}, such as {listed(sales.sample(ours[0], 1))}. Name them alike."
        )
    return keys


def _share_listed(ours: pl.Series, theirs: pl.Series) -> tuple[float, int]:
    """The share of rows that a label finds in the list, and then how finely it divides them."""
    found = holds(ours.is_in(theirs.drop_nulls().unique().implode())).mean()
    return (round(found, 1) or found), theirs.n_unique()


def _labels(sales: Table, ours: str, prices: Table, theirs: str) -> tuple[pl.Series, pl.Series]:
    """Both columns, without case or leading zeros unless those tell some labels apart."""
    labels = [cleaned_labels(sales.text(ours)), cleaned_labels(prices.text(theirs))]
    folded = [one.str.to_lowercase().str.replace(r"^0+(.)", "$1") for one in labels]
    is_safe = all(a.n_unique() == b.n_unique() for a, b in zip(labels, folded, strict=True))
    return (folded[0], folded[1]) if is_safe else (labels[0], labels[1])


def _price_headers(prices: Table, brought: list[str], named: tuple[str, ...]) -> list[str]:
    numeric = [one for one in brought if looks_numeric(prices.column(one))]
    found = meaning_any(brought, *PRICES) or [
        h for h in numeric if squashed(h) in map(squashed, named)
    ]
    others = [one for one in numeric if not means_any(one, "index", "cost", *ITEMS)]
    if not found and len(others) != 1:
        raise InputError(
            f"No price column was found in the price list, among {listed(prices.headers)}. Name it "
            f"with {option('price', 'COLUMN')}."
        )
    return found or others


def _times(
    sales: Table, ours: list[str], prices: Table, theirs: list[str], date_order: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Both tables' times on one scale."""

    def read(table: Table, headers: list[str]) -> Times:
        return read_times(replace(table, notes=[]), headers, date_order=date_order, decimal=None)

    if prices.is_empty(theirs[0]):
        return read(sales, ours).values, np.full(len(prices), np.nan)
    if len(ours) == len(theirs):
        # Together, the many dates of the sales settle how the few of the list are to be read.
        pairs = zip(ours, theirs, strict=True)
        cells = pl.DataFrame({a: pl.concat([sales.text(a), prices.text(b)]) for a, b in pairs})
        both = Table(cells, np.concatenate([sales.row_numbers, prices.row_numbers]))
        try:
            times = np.split(read(both, ours).values, [len(sales)])
            written = (sales.column(ours[0]).count(), prices.column(theirs[0]).count())
            if all(np.isfinite(one).sum() > 0.9 * n for one, n in zip(times, written, strict=True)):
                return times[0], times[1]
        except Question:
            raise
        except InputError:
            pass
    sold, listing = read(sales, ours), read(prices, theirs)
    if sold.dated != listing.dated:
        raise InputError(
            f"One of {listed(ours)} in the sales and {listed(theirs)} in the price list holds "
            "dates, and the other period numbers. Write both in one way."
        )
    return sold.values, listing.values


def _unambiguous(prices: Table, listing: pl.DataFrame, values: list[str]) -> pl.DataFrame:
    """The list, with no row to take where two give different prices from the same time."""
    unreadable = holds(listing["time"].is_nan())
    prices.note_left_out(np.flatnonzero(unreadable), "row", "whose time cannot be read")
    same = [name for name in listing.columns if name != "row"]
    cells = pl.DataFrame({str(place): prices.column(one) for place, one in enumerate(values)})
    listing = listing.with_columns(price=cells.hash_rows()).filter(~unreadable)
    listing = listing.with_columns(clashes=pl.col("price").n_unique().over(same) > 1)
    clashing = listing.filter("clashes")["row"].to_numpy()
    if len(clashing):
        clash = f"different prices for the same product and time ({prices.where(clashing)})"
        if not is_few(len(clashing) // 2, len(listing)):
            raise InputError(
                f"The price list has {clash}. Remove some, or give the sales the column that "
                f"tells them apart, such as the store, and name it in {option('product')}."
            )
        prices.notes.append(f"Took as unknown the {clash}.")
    return listing.with_columns(listed=True, row=pl.when(~pl.col("clashes")).then("row"))


def _as_of(sold: pl.DataFrame, listing: pl.DataFrame, optional: list[str]) -> pl.Series:
    """Each sale's row of the list.

    A price with an end, such as a promotion's, gives way to the last one without. A price with no
    store holds in every store that has none of its own.
    """
    keys = [name for name in sold.columns if name != "time"]
    rows, found = pl.Series([None] * len(sold), dtype=pl.UInt32), np.zeros(len(sold), bool)
    sold = sold.with_row_index("sale").filter(pl.col("time").is_not_nan()).sort("time")
    scopes = [(keys, listing)]
    if optional:
        general = listing.filter(pl.all_horizontal(pl.col(optional).is_null()))
        scopes.append(([key for key in keys if key not in optional], general.drop(optional)))
    for by, scope in scopes:
        for part in (scope.filter(pl.col("end") < np.inf), scope.filter(pl.col("end") == np.inf)):
            if len(part):
                matches = sold.join_asof(
                    part.sort("time"), on="time", by=by or None, check_sortedness=False
                ).filter("listed", pl.col("time") < pl.col("end"))
                matches = matches.filter(~found[matches["sale"].to_numpy()])
                rows.scatter(matches["sale"], matches["row"])
                found[matches["sale"].to_numpy()] = True
    return rows
