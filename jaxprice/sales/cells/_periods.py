"""Headers that name periods, as those of a wide table do."""

import re
from collections.abc import Sequence

import numpy as np

from .._headers import MEASURES, means_any
from ._times import is_time

# Fewer such headers could be a long table's own, such as "price 2023" beside "price 2024".
_FEWEST = 4
_JOINT = re.compile(r"[\s_:|/(-]+")


def splits(header: str) -> list[tuple[str, str]]:
    """Each way to cut a header into a measure and a key, with the longest key first."""
    pairs = []
    for joint in _JOINT.finditer(header[:100]):
        before, after = header[: joint.start()], header[joint.end() :]
        after = after.removesuffix(")") if "(" in joint[0] else after
        pairs += [(before, after), (after, before)] if before and after else []
    return sorted(pairs, key=lambda pair: -len(pair[1]))


def period_columns(headers: Sequence[str]) -> dict[int, tuple[str | None, str]]:
    """By place, the measure that a header names, if any, and its period. Empty for a long table."""
    numbered = [(place, one) for place, one in enumerate(headers) if re.search(r"\d", one)]
    if len(numbered) < _FEWEST:
        return {}
    found = {place: split for place, header in numbered if (split := _split(header))}
    periods = list(dict.fromkeys(period for _, period in found.values()))
    if len(periods) < _FEWEST:
        return {}
    if all(map(str.isdecimal, periods)):
        # Bare numbers are periods only if they come at even steps; they could be codes.
        steps = np.diff(np.sort(np.array(periods, float)))
        if (steps == np.median(steps)).mean() < 0.6:
            return {}
    return found


def _split(header: str) -> tuple[str | None, str] | None:
    if header.isdecimal() or is_time(header):
        return None, header
    for measure, period in splits(header):
        if not re.search(r"\d", measure) and (
            is_time(period) or (period.isdecimal() and means_any(measure, *MEASURES))
        ):
            return measure, period
    return None
