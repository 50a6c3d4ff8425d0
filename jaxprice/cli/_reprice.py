from json import dumps
from typing import Annotated, Literal

from cyclopts import Group, Parameter

from .._errors import InputError
from ._runtime import tell
from ._sales_options import COLUMNS, FormatOptions

_Column = Annotated[str | None, Parameter(group=COLUMNS)]
_Price = Annotated[float | None, Parameter(group=Group("Prices to consider", sort_key=8))]
_TIMING = Parameter(group=Group("Timing (detected unless given)", sort_key=9))


def reprice(
    log: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    cost: float | None = None,
    json: bool = False,
    discount_factor: float = 0.99,
    seed: int = 0,
    min_price: _Price = None,
    max_price: _Price = None,
    price_step: _Price = None,
    period: Annotated[float | None, _TIMING] = None,
    reaction_time: Annotated[float | None, _TIMING] = None,
    rival_seen: Annotated[Literal["before", "after"] | None, _TIMING] = None,
    time: _Column = None,
    price: _Column = None,
    rival_price: _Column = None,
    units: _Column = None,
    formats: FormatOptions = FormatOptions(),
) -> None:
    """Learn a rival's repricing rule from a log, and find the best answer to it.

    Args:
        log: One product's time, price, rival price and units sold, with a row for each period or
            for each price change.
        cost: The cost of one unit, with fees and shipping. Required.
        json: Print JSON in place of the tables.
        discount_factor: What money is worth one period earlier. At 0.99 about a hundred periods
            count.
        seed: Picks the draws behind the 90% ranges.
        min_price: Your lowest price. By default, your lowest in the log.
        max_price: Your highest price. By default, your highest in the log.
        price_step: The step between prices. By default, that of the log.
        period: The time between your moves: in days if the log has dates, or else in the time
            column's units.
        reaction_time: The share of a period, from 0 to 1, that the rival takes to reply.
        rival_seen: Whether a row shows the rival's price before or after its reply to your price
            on that row.
        time: The column of times, or a date and a time of day, as in date,clock.
        price: The column of your prices.
        rival_price: The column of the rival's prices.
        units: The column of units that you sold until the next row.
    """
    if cost is None:
        raise InputError("The best price depends on your cost. Give it per unit, as in --cost 3.")

    from rich.console import Console

    from ..report._reading import describe_reading
    from ..report._repricing_json import repricing_json
    from ..report._repricing_table import print_repricing
    from ..repricing import advise, fit_log
    from ..sales._log import read_log

    rows = read_log(
        log, time=time, price=price, rival_price=rival_price, units=units, **formats.keywords()
    )
    tell(describe_reading(rows))
    fit = fit_log(
        rows,
        min_price=min_price,
        max_price=max_price,
        price_step=price_step,
        period=period,
        reaction_time=reaction_time,
        rival_seen=rival_seen,
    )
    advice = advise(fit, cost=cost, discount_factor=discount_factor, seed=seed)
    if json:
        print(dumps(repricing_json(advice, min_price, max_price), allow_nan=False))
    else:
        print_repricing(advice, Console(highlight=False))
    tell(f"Warning: {warning}" for warning in advice.warnings)
