"""A plan stays where the history has been: in depth of cut and in frequency of cuts."""

import numpy as np

from ..calibration._fit import Fit
from ..calibration.category._columns import regular_prices
from ..control.periodic._plan_limits import Limits

# A smaller fall from the regular price, in logs, is no cut.
_LEAST_CUT = 0.05
# Fewer periods of cuts than this are odd weeks, and show nothing about a cycle of them.
_LEAST_CUTS = 3
# Between cuts a price may drift by this ratio in a period, which is too little to make a cycle.
_DRIFT = 1.02


def within_history(limits: Limits, fit: Fit, index: int, turn: int) -> tuple[Limits, bool]:
    """One product's limits narrowed, and whether its price may go both up and down.

    It may only where its memory of past prices predicts held-out periods. Cuts then fall on an even
    calendar, as often as in the history. Products with different `turn`s cut in different periods.
    """
    remembers = fit.products[index].reference_effect != "none"
    if not (remembers and fit._memory_predicts(index)):
        is_ramp = limits.highest_ratio[0] <= 2
        return limits._replace(is_held=limits.is_held or not is_ramp), False
    history = fit._fitted[index][0].design.history
    log_price = np.log(history.price[None, : history.end])
    depths = (regular_prices(log_price, fit.sales.periods_per_year) - log_price)[0]
    depths = np.sort(depths[history.learned_from])
    cuts = int(np.sum(depths > _LEAST_CUT))
    if cuts < _LEAST_CUTS:
        return limits, False

    share = min(cuts / len(depths), 0.5)
    counted = np.ceil(share * (np.arange(-1, len(limits.lowest_ratio) + 1) + turn))
    after_cut, may_cut = np.diff(counted)[:-1] > 0, np.diff(counted)[1:] > 0
    # The deepest cut may have been an odd one.
    deepest = np.exp(min(depths[-1], depths[-2] + _LEAST_CUT))
    fall, rise = np.where(may_cut, deepest, _DRIFT), np.where(after_cut, deepest, _DRIFT)
    # The first move is free, and may overshoot: shoppers then get used to a rise all at once.
    fall[:2] = rise[:2] = np.inf, deepest
    return limits._replace(
        lowest_ratio=np.maximum(limits.lowest_ratio, 1 / fall),
        highest_ratio=np.minimum(limits.highest_ratio, rise),
    ), True
