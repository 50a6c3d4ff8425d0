"""The category and the price zone of each series."""

import polars as pl

from .._table import Table, cleaned_labels
from .._wording import counted, option, quoted
from ..columns._columns import Columns
from ._products import Products


def read_groups(columns: Columns, products: Products) -> dict[str, tuple[str, list[str | None]]]:
    """For "category" and "zone", if the file has them: the header, and each series' value."""
    table, groups = columns.table, {}
    count = range(len(products.labels))
    if header := columns.optional("category"):
        kin = [products.product(one) for one in count]
        groups["category"] = header, _one_each(table, header, products, kin)
        if columns.given("category") is None:
            table.notes.append(
                f"Took {quoted(header)} to say which products may compete. Name another column, "
                f'or "none" to price each alone, with {option("category")}.'
            )
    if header := columns.optional("zone"):
        kin = [products.store(one) or "" for one in count]
        groups["zone"] = header, _one_each(table, header, products, kin)
    return groups


def _one_each(table: Table, header: str, products: Products, kin: list[str]) -> list[str | None]:
    """Each series' commonest value, or failing that the commonest among those of its `kin`."""
    rows = pl.DataFrame({"series": products.series, "value": table.text(header)})
    counts = rows.group_by("series", "value").len()
    counts = counts.with_columns(value=cleaned_labels(counts["value"]))
    counts = counts.drop_nulls("value")
    series = pl.DataFrame({"kin": kin}).with_row_index("series").cast({"series": pl.Int64})
    counts = counts.join(series, on="series")

    def commonest(key: str) -> pl.DataFrame:
        totals = counts.group_by(key, "value").agg(pl.col("len").sum())
        ranked = totals.sort("len", "value", descending=[True, False])
        return series.join(ranked.unique(key, keep="first"), on=key, how="left").sort("series")

    values = commonest("series")["value"].fill_null(commonest("kin")["value"])
    if torn := len(counts.unique(["series", "value"])) - counts["series"].n_unique():
        table.notes.append(
            f"Took each series' commonest value under {quoted(header)}, in place of "
            f"{counted(torn, 'other')}."
        )
    if lacking := values.null_count():
        table.notes.append(
            f"Found nothing under {quoted(header)} for {counted(lacking, 'series')}."
        )
    return values.to_list()
