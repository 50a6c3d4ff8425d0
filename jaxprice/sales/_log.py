from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ._read import load


@dataclass(frozen=True, eq=False)
class PriceLog:
    """Our price, a rival's price and our sales, row by row in time order."""

    time: Float[np.ndarray, " rows"]
    price: Float[np.ndarray, " rows"]
    rival_price: Float[np.ndarray, " rows"]
    units: Float[np.ndarray, " rows"]
    columns: dict[str, str]
    unused_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_log(
    source: Any,
    *,
    time: str | None = None,
    price: str | None = None,
    rival_price: str | None = None,
    units: str | None = None,
) -> PriceLog:
    """Read a log of our price, a rival's price and our sales."""
    given = {"time": time, "price": price, "rival_price": rival_price, "units": units}
    columns = {role: header or role for role, header in given.items()}
    frame = load(source).sort(columns["time"], maintain_order=True)
    arrays = {role: frame[header].to_numpy().astype(float) for role, header in columns.items()}
    unused = tuple(header for header in frame.columns if header not in columns.values())
    return PriceLog(**arrays, columns=columns, unused_columns=unused)
