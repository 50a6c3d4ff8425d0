"""Repricing advice as JSON."""

from dataclasses import asdict
from typing import Any

from ..repricing.logs._advice import Advice


def repricing_json(advice: Advice, low: float | None, high: float | None) -> dict[str, Any]:
    """The advice, with the arrays over the grid cut to the limits that the user gave."""
    fit = advice.fit
    shown = (low is None) | (fit.prices >= fit.price_bounds[0])
    shown &= (high is None) | (fit.prices <= fit.price_bounds[1])
    return {
        "format_version": 1,
        "prices": fit.prices[shown].tolist(),
        "strategy": advice.strategy[shown].tolist(),
        "value": advice.value[shown].tolist(),
        "rival_reply": fit.rival_reply[shown].tolist(),
        "rival_reply_probability": fit.reply_probabilities.max(1)[shown].tolist(),
        "inferred": fit.inferred[shown].tolist(),
        "reaction_time": fit.reaction_time.estimate,
        "reaction_time_standard_error": fit.reaction_time.standard_error,
        "reaction_time_source": fit.reaction_time_source,
        "period": fit.period,
        "time_unit": fit.time_unit,
        "rival_seen": fit.rival_seen,
        "rival_rule": [asdict(line) for line in fit.rival_rule],
        "predictability": fit.predictability,
        "demand": {name: number._asdict() for name, number in fit.coefficients.items()},
        "ranges": [asdict(line) for line in advice.ranges],
        "ranges_loss": advice.ranges_loss,
        "rival_price": advice.rival_price,
        "price": advice.price,
        "profit": advice.profit,
        "gain_over_undercutting": asdict(advice.gain_over_undercutting),
        "gain_over_log": asdict(advice.gain_over_log),
        "warnings": list(advice.warnings),
    }
