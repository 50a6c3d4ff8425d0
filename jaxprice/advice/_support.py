"""A plan stays where the history has been: in depth of cut and in frequency of cuts."""

import numpy as np
from jaxtyping import Bool
from numpy.lib.stride_tricks import sliding_window_view

from ..calibration._fit import Fit
from ..calibration.history._prices import LEAST_CUT, PROMOTION_WEEKS, in_periods
from ..control.periodic._plan_limits import Limits

# Fewer periods of cuts than this are odd weeks, and show nothing about a cycle of them.
_LEAST_CUTS = 3
# A cut may be as deep as any fall within this many weeks of the history.
_DEPTH_WEEKS = 26
# Between cuts a price may drift by this ratio in a period, which is too little to make a cycle.
_DRIFT = 1.02


def within_history(
    limits: Limits, fit: Fit, index: int, turn: int
) -> tuple[Limits, Bool[np.ndarray, "2 periods"]]:
    """One product's limits narrowed, and its `Shelf.drifts`.

    Its price may go both up and down only where its memory of past prices predicts held-out
    periods. Cuts then fall on an even calendar, as often as in the history. Products with
    different `turn`s cut in different periods.
    """
    always = np.ones((2, len(limits.lowest_ratio)), bool)
    remembers = fit.products[index].reference_effect != "none"
    if not (remembers and fit._memory_predicts(index)):
        is_ramp = limits.highest_ratio[0] <= 2
        return limits._replace(is_held=limits.is_held or not is_ramp), always
    history = fit._fitted[index][0].design.history
    log_price = np.log(np.clip(history.price[: history.end], *history.supported_range))

    def depths(weeks: int) -> np.ndarray:
        """How far each price lay below the highest of the weeks before it."""
        span = in_periods(weeks, fit.sales.periods_per_year)
        highest = sliding_window_view(np.pad(log_price, (span, 0), "edge"), span + 1).max(axis=1)
        return (highest - log_price)[history.learned_from]

    is_cut = depths(PROMOTION_WEEKS) > LEAST_CUT
    cuts = int(is_cut.sum())
    if cuts < _LEAST_CUTS:
        return limits, always

    share = min(cuts / len(is_cut), 0.5)
    counted = np.ceil(share * (np.arange(-1, len(limits.lowest_ratio) + 1) + turn))
    after_cut, may_cut = np.diff(counted)[:-1] > 0, np.diff(counted)[1:] > 0
    deepest = np.exp(depths(_DEPTH_WEEKS).max())
    drifts = ~np.stack([may_cut, after_cut])
    # The first move is free, and may overshoot: shoppers then get used to a rise all at once.
    drifts[:, :2] = False
    fall, rise = np.where(drifts, _DRIFT, deepest)
    fall[0] = rise[0] = np.inf
    return limits._replace(
        lowest_ratio=np.maximum(limits.lowest_ratio, 1 / fall),
        highest_ratio=np.minimum(limits.highest_ratio, rise),
    ), drifts
