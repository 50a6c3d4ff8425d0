"""What the design and the result of a price test share."""

from typing import Any, NamedTuple

from ..._errors import InputError
from ...sales._wording import option
from ._panel import Panel

JSON_VERSION = 1
# Customers' memory of a price fades over about this many weeks.
MEMORY_WEEKS = 4


class Effect(NamedTuple):
    """An estimate from a price test, with its 90% interval."""

    mean: float
    interval: tuple[float, float]
    standard_error: float


def whole_number(name: str, value: Any, least: int, most: int = 10_000) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(
            f"{option(name)} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)


def washout_within(block: int, washout: int | None, panel: Panel) -> int:
    """The periods to leave out after each change of arm: by default half a block, or memory."""
    if washout is None:
        return min(block // 2, panel.periods_in(MEMORY_WEEKS))
    if whole_number("washout", washout, 0) >= block:
        raise InputError(
            f"{option('washout')} of {washout} leaves nothing of {block} periods. Shorten it."
        )
    return washout


def short_block_warnings(block: int, panel: Panel) -> list[str]:
    if block >= panel.periods_in(MEMORY_WEEKS):
        return []
    return [
        f"Blocks shorter than {MEMORY_WEEKS} weeks are within customers' memory. They show the "
        "response to a passing change of price, which is usually stronger than that to a lasting "
        "one. A longer test with longer blocks would show the lasting one."
    ]
