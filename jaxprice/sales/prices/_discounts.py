"""Whether a file's discounts are still to come off the price, and the price once they have."""

import numpy as np

from ..._errors import InputError
from .._headers import means_any
from .._wording import counted, flag, option, quoted
from ._discount_kinds import KINDS, Basis, Discount, likeliest
from ._money import Column, Money


def discounted(
    money: Money, source: str, price: Column, kind: str | None, is_asked: bool
) -> Column | None:
    """The price less the discounts, unless there are none or `source` has them off already."""
    columns = money.columns
    headers = [columns.required("discount")] if is_asked else columns.fitting("discount")
    if not headers:
        return None
    basis = Basis(price, money.rows.units, money.orders)
    each_column = [one for header in headers if (one := _readings(money, basis, header, kind))]
    if not each_column:
        return None
    totals = money.revenues().values()
    proven = [
        reading
        for readings in each_column
        for reading in readings
        if any(basis.explains(reading, total) for total in totals)
    ]
    is_before = is_asked or proven or means_any(source, "list price", "gross revenue")
    if not is_before and any(_is_off(money, source, price, one) for one in each_column[0]):
        money.note(
            f"Took {quoted(source)} to be after the discounts. To take them off it, give "
            f"{flag('discount', each_column[0][0].header)}."
        )
        return None
    of_orders = [readings[0] for readings in each_column if readings[0].kind == "order"]
    of_lines = [readings for readings in each_column if readings[0].kind != "order"]
    chosen = proven[:1] or [*(likeliest(one, basis.units) for one in of_lines[:1]), *of_orders[:1]]
    share = basis.with_rest_of_order(*chosen) if len(chosen) > 1 else chosen[0].share
    for one in chosen:
        money.take(one.header, "discount")
    money.headers["discount"] = ", ".join(one.header for one in chosen)
    how = " and ".join(f"{quoted(one.header)} as {KINDS[one.kind]}" for one in chosen)
    money.note(
        f"Lowered the price in {counted((share > 0).sum(), 'row')}, taking {how}. If that is "
        f"wrong, give {option('discount_kind')} or --discount none."
    )
    return (price * (1 - share)).round(10)


def _readings(money: Money, basis: Basis, header: str, kind: str | None) -> list[Discount]:
    is_named = header in money.columns.named("discount")
    if is_named:
        money.reader.read_required(header, "discount")
    elif money.reader.values_if_plain(header) is None:
        return []
    numbers = money.reader.read(header)
    sizes = np.abs(np.nan_to_num(numbers.values))
    if not sizes.any() or (np.isin(sizes, (0, 1)).all() and not is_named):
        return []
    has_signs = numbers.units is not None and bool(numbers.units.any())
    in_percent = has_signs and money.columns.table.text(header).str.contains("%").any()
    if in_percent or kind is not None:
        # A cell such as 10% has been read as 0.1.
        kind = "share" if in_percent and kind != "paid" else kind
        return [basis.read(header, numbers.values, str(kind))]
    readings = basis.readings(header, numbers.values, is_money=has_signs)
    if is_named and not readings:
        raise InputError(
            f"However {quoted(header)} is read, it takes off more than the price. Check "
            f"{option('discount')} and --price."
        )
    return readings


def _is_off(money: Money, source: str, price: Column, discount: Discount) -> bool:
    """Whether the price already falls with the discount. Where that is unclear, its name decides.

    The slope of log price on log(1 − discount) is 1 if it does, and 0 if not.
    """
    moves, cuts = money.neighbours.changes(price, 1 - discount.share)
    if (weight := cuts @ cuts) < 1e-12:
        return True
    slope = moves @ cuts / weight
    doubt = 2 * np.sqrt(np.mean((moves - slope * cuts) ** 2) / weight)
    if means_any(source, "paid price", "net revenue"):
        return bool(slope + doubt > 0.5)
    return bool(slope > max(0.5, doubt))
