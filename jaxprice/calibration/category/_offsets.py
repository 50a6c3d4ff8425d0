"""What rivals, stocks and advertising add to each series' log demand, in the past and to come."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...markets._category import pull
from ..history._history import History
from ._columns import ADVERTISING, PRICE, PULL, own_columns, regular_prices, stored_paths
from ._groups import Group
from ._panel import Panel, sum_by, usual_price

Periods = Float[np.ndarray, " periods"]


class Surroundings(NamedTuple):
    """One series' shelf over the periods from its first, while the others keep their prices.

    Attributes:
        panel: The series alone, from the first period of its store's calendar.
        lead: How many of those periods precede the series.
        terms: The others' weighted terms in the pull.
        weight: Their weights.
        prices: The sum of their log prices.
        on_sale: Their number.
    """

    group: Group
    product: int
    history: History
    panel: Panel
    lead: int
    terms: Periods
    weight: Periods
    prices: Periods
    on_sale: Periods

    def at(self, prices: Periods | None = None) -> tuple[Periods, Periods]:
        """The log offset, and `stored` with one entry more. `prices` are in today's money."""
        group, panel = self.group, self.panel
        if prices is not None:
            rows = np.clip(np.arange(len(self.terms)) - self.lead, 0, len(prices) - 1)
            log_price = np.log(prices[rows] / usual_price(self.history))
            columns = panel.columns.copy()
            columns[..., PRICE:PULL] = own_columns(log_price[None], panel.layout.periods_per_year)
            panel = replace(panel, columns=columns)
        appeals, (substitution, stockpiling, _, shelf_price) = group.appeals, group.effects
        own = panel.columns[0][:, ADVERTISING] @ appeals.coefficients[self.product, ADVERTISING]
        own += self._misread(panel.columns[0, :, PRICE])
        if not group.competes:
            return own[self.lead :], np.zeros(len(own) - self.lead + 1)
        (term,), (weight,) = panel.terms(appeals)
        drawn = pull(self.terms + term, self.weight + weight, appeals.concentration)
        stored = stored_paths(drawn[None], np.array([group.retention]))[0, :, 0]
        taken = substitution * appeals.closeness[self.product] * drawn + stockpiling * stored[:-1]
        (price,), (on_sale,) = panel.prices_on_sale()
        own += shelf_price * (self.prices + price) / np.maximum(self.on_sale + on_sale, 1)
        return (own - taken)[self.lead :], stored[self.lead :]

    def _misread(self, log_price: Periods) -> Periods | float:
        """What came with past prices. It comes with future promotions, but not with a new regular
        price."""
        if self.group.misread is None:
            return 0.0
        regular = regular_prices(log_price[None], self.panel.layout.periods_per_year)[0]
        last = self.lead + self.history.end - 1
        start = regular[np.maximum(np.arange(len(regular)), last)]
        return self.group.misread[self.product] * (log_price - start)


def surroundings(
    group: Group, histories: list[History], stop: int, resting: list[float] | None = None
) -> Iterator[Surroundings]:
    """For each member, up to the period `stop` of the shared calendar.

    `resting` is as in `Panel.of`.
    """
    first = min(history.series.first_period for history in histories)
    panel = replace(Panel.of(histories, first, stop, resting), product=group.product)
    parts = np.stack([*panel.terms(group.appeals), *panel.prices_on_sale()], axis=1)
    others = sum_by(panel.store, parts)[panel.store] - parts
    # Rounding must not leave a term or a weight below 0.
    others[:, :2] = np.maximum(others[:, :2], 0)
    for row, history in enumerate(histories):
        lead = history.series.first_period - first
        product = int(group.product[row])
        yield Surroundings(group, product, history, panel.row(row), lead, *others[row])


def past_offsets(group: Group, histories: dict[int, History]) -> dict[int, tuple[Periods, float]]:
    """By series: the offset in each of its periods, and `stored` after its history.

    It is empty if all the offsets are 0.
    """
    if not group.has_effects():
        return {}
    found, own = {}, [histories[index] for index in group.members]
    stop = max(history.series.first_period + len(history.price) for history in own)
    for index, around in zip(group.members, surroundings(group, own, stop), strict=True):
        offset, stored = around.at()
        found[index] = offset[: len(around.history.price)], float(stored[around.history.end])
    return found
