"""Fit the groups of products that compete, and let explanations of their sales compete too.

    log units = own price, memory, advertising and covariates
                − substitution · pull − stockpiling · stored + the shelf's mean price
                + season + drift + shared shock

`pull` and `stored` are those of `CategoryMarket`. They depend on the products' own coefficients,
so the regression is repeated a few times. Its own-price terms are only a flexible stand-in: each
series is fitted in full afterwards, with what its rivals and advertising explain taken out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float, Int

from ...sales._sales import Sales
from ..history._history import History
from ._columns import (
    ADVERTISING,
    MEMORY,
    PRICE,
    PULL,
    SHELF_PRICE,
    STORED,
    Prior,
    full_prior,
    retentions,
)
from ._grouping import find_groups
from ._panel import Appeals, Panel
from ._regression import Regression, held_out_errors, regress
from ._whitening import BLOCKS, Whitened, whiten

# Beyond this many products in one category, memory grows and no rival's share can be seen.
_MOST_PRODUCTS = 1000
# The log prior odds that all compete: the products of a category that the user named, and those
# that merely share a store; and that some do, which a search picked out.
_NAMED_ODDS, _UNNAMED_ODDS, _PART_ODDS = 1.5, -1.5, -2.0
# All prices together may lose fewer sales than single cuts imply. These are the spread of that
# elasticity, and its log prior odds, which are low since it is costly to estimate.
_SHELF_PRICE_SPREAD, _SHELF_PRICE_ODDS = 0.7, -3.0
# How far products' substitutions may scatter, and the concentrations tried.
_SCATTERS = (0.0, 0.07, 0.18)
_CONCENTRATIONS = (1.0, 0.5, 0.1)
# The log odds against any but the first of each. Chosen by chance, they move rivals' prices apart,
# which more than doubled the regret on simulated shoppers.
_DEPARTURE_ODDS = np.array([0.0, -8.0, -8.0])
# A smaller share of sales from rivals, or a smaller lift from advertising, is taken for none.
_LEAST_EFFECT = 0.05
# Among a hundred unrelated products, a search finds some whose noise gives about 0.06.
_LEAST_SEARCHED = 0.12
# Advertising that no column records must stand this many standard errors above 0.
_ADVERTISING_SCORE = 2.5
# Memory must cut the held-out errors by this many standard errors over the blocks of time.
_MEMORY_SCORE = 1.0
# No form of demand is exactly right, and what the model leaves unexplained may move with the
# price. These are shares of the lasting response: always, for each unit of log noise, and at most.
_LEAST_DOUBT, _DOUBT_PER_NOISE, _MOST_DOUBT = 0.03, 0.25, 0.3
# Among rivals, how far the market fills up is in doubt too.
_RIVALS_DOUBT = 0.08


@dataclass(frozen=True, eq=False)
class Group:
    """Products that compete in each store that has them, or that all stand alone.

    Attributes:
        members: The series, as places in the sales.
        product: Each member's product, numbered within the group.
        competes: Whether the products take sales from each other.
        appeals: What their pull is made from.
        closeness_error: The standard error of each product's closeness.
        effects: The mean of (substitution, stockpiling, lift from advertising, response to the
            shelf's mean price).
        covariance: Of those.
        slope_response: How each product's elasticity moves with them.
        retention: Of shoppers' stocks, per period.
        memory_predicts: Whether a product's past prices help to predict held-out periods.
        doubt: By what share each product's lasting response may be off, beyond its standard error.
        misread: The part of each product's elasticity in the history that a price test refutes.
    """

    members: tuple[int, ...]
    product: Int[np.ndarray, " members"]
    competes: bool
    appeals: Appeals
    closeness_error: Float[np.ndarray, " products"]
    effects: Float[np.ndarray, " 4"]
    covariance: Float[np.ndarray, "4 4"]
    slope_response: Float[np.ndarray, "products 4"]
    retention: float
    memory_predicts: Bool[np.ndarray, " products"]
    doubt: Float[np.ndarray, " products"]
    misread: Float[np.ndarray, " products"] | None = None

    def has_effects(self) -> bool:
        """Whether anything but its own price and covariates moves a member's sales."""
        return bool(self.effects.any()) or self.misread is not None


def fit_groups(
    members: list[int], histories: dict[int, History], odds: float | None
) -> tuple[Group, ...]:
    """For one entry of `possible_rivals`. Every member ends in one group."""
    own = [histories[index] for index in members]
    first = min(history.series.first_period for history in own)
    stop = max(history.series.first_period + history.end for history in own)
    return tuple(_fit_range(Panel.of(own, first, stop), np.array(members), odds))


def possible_rivals(
    sales: Sales, histories: dict[int, History]
) -> Iterator[tuple[list[int], float | None]]:
    """The series that may compete, and the log odds that they all do; `None` if they may not."""
    ranges: dict[str | None, dict[str, list[int]]] = {}
    for index, history in histories.items():
        series = history.series
        products = ranges.setdefault(series.category, {})
        products.setdefault(series.product or series.name, []).append(index)
    for category, products in ranges.items():
        odds = _UNNAMED_ODDS if category is None else _NAMED_ODDS
        members = list(products.values())
        is_alone = sales.price_alone or len(members) > _MOST_PRODUCTS
        for first in range(0, len(members), _MOST_PRODUCTS):
            part = members[first : first + _MOST_PRODUCTS]
            yield sorted(index for own in part for index in own), None if is_alone else odds


def _fit_range(panel: Panel, members: np.ndarray, odds: float | None) -> Iterator[Group]:
    prior = full_prior(panel.layout)
    plain = prior.without(PULL, STORED, ADVERTISING)
    own = np.tile(plain.mean, (panel.product.max() + 1, 1))
    for _ in range(2):
        own = regress(whiten(panel, panel.errors(own)).grams.sum(1), plain).own
    whitened, alone = whiten(panel, panel.errors(own)), np.ones(len(own), bool)

    found = [] if odds is None else find_groups(panel, whitened, own, prior, odds)
    for products in found:
        alone[products] = False
    for products in sorted(found, key=len, reverse=True):
        if 0 < alone.sum() <= 2 * len(products):
            products = _with_followers(panel, own, products, np.flatnonzero(alone))
        rows, is_whole = members[np.isin(panel.product, products)], len(products) == len(own)
        part = panel.of_products(products)
        group = _fit_rivals(part, rows, own[products], odds if is_whole and odds else _PART_ODDS)
        alone[products] = group is None
        if group is not None:
            yield group
    if alone.any():
        whitened = Whitened(*(field[alone] for field in whitened))
        chosen = _with_advertising(whitened.grams.sum(1), prior.without(PULL, STORED))
        part = panel.of_products(np.flatnonzero(alone))
        yield _conclude(part, members[alone[panel.product]], whitened, chosen, 1.0)


def _with_followers(
    panel: Panel, own: np.ndarray, products: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """The group, with those of the `others` whose sales seem to follow its pull as its own do.

    The search misses a product with noisy sales, and pricing a rival alone is the costlier error.
    """
    everyone = np.union1d(products, others)
    inside, part = np.isin(everyone, products), panel.of_products(everyone)
    part = part.with_pull(Appeals(own[everyone], 1.0 * inside, 0.5))
    grams = whiten(part, part.errors(own[everyone])).grams
    free = full_prior(panel.layout).without(ADVERTISING, STORED, PULL).scattered(PULL, 1.0)
    fit = regress(grams.sum(1), free)
    response, variance = fit.own[:, PULL], fit.response[:, PULL, PULL]
    scattered = variance + _SCATTERS[-1] ** 2
    distance = (response - response[inside].mean()) ** 2 / scattered - response**2 / variance
    odds = np.log(len(products) / len(others)) - (distance + np.log(scattered / variance)) / 2
    return everyone[inside | (odds > 0)]


def _fit_rivals(panel: Panel, members: np.ndarray, own: np.ndarray, odds: float) -> Group | None:
    """The group, or `None` if its products turn out not to compete."""
    prior, appeals = full_prior(panel.layout), Appeals(own, np.ones(len(own)), 1.0)
    chosen = prior.without(ADVERTISING, STORED[::2])

    def refit(appeals: Appeals, prior: Prior) -> tuple[Appeals, Whitened]:
        pulled = panel.with_pull(appeals)
        whitened = whiten(pulled, pulled.errors(appeals.coefficients))
        return _appeals(regress(whitened.grams.sum(1), prior), appeals.concentration), whitened

    # The first fit of each product took its loss to the others for a weaker response to price.
    appeals, whitened = refit(appeals, chosen)
    for _ in range(2):
        grams = whitened.grams.sum(1)
        stocks = _likeliest(grams, _with_stocks(prior, panel))
        scattered = [stocks.scattered(PULL, size) for size in _SCATTERS]
        scatter = _likeliest(grams, scattered, _DEPARTURE_ODDS)
        chosen = _with_advertising(grams, scatter)
        appeals = _appeals(regress(grams, chosen), appeals.concentration)
        options = [appeals._replace(concentration=value) for value in _CONCENTRATIONS]
        tried = _under_each_pull(panel, appeals, options)
        evidence = regress(tried, chosen).log_evidence + _DEPARTURE_ODDS
        appeals, whitened = refit(options[int(np.argmax(evidence))], chosen)

    fit, unrelated = (regress(whitened.grams.sum(1), p) for p in (chosen, chosen.without(PULL)))
    least = _LEAST_SEARCHED if odds == _PART_ODDS else _LEAST_EFFECT
    if fit.log_evidence + odds < unrelated.log_evidence or -fit.common[PULL] < least:
        return None
    wider = chosen.freed(SHELF_PRICE, _SHELF_PRICE_SPREAD)
    apart = regress(whitened.grams.sum(1), wider)
    if apart.log_evidence + _SHELF_PRICE_ODDS > fit.log_evidence and apart.common[SHELF_PRICE] > 0:
        chosen = wider
    return _conclude(panel, members, whitened, chosen, appeals.concentration)


def _under_each_pull(panel: Panel, appeals: Appeals, options: list[Appeals]) -> np.ndarray:
    """The cross products under each option. One noise model serves all, so that they compare."""
    width, changed = panel.columns.shape[-1], np.append(PULL, STORED)
    wide = panel.with_pull(appeals, *options)
    errors = replace(wide, columns=wide.columns[..., :width]).errors(appeals.coefficients)
    grams, picked = whiten(wide, errors).grams.sum(1), np.tile(np.arange(width), (len(options), 1))
    picked[:, changed] = np.arange(width, grams.shape[-1]).reshape(len(options), -1)
    return np.array([grams[:, own[:, None], own] for own in picked])


def _appeals(fit: Regression, concentration: float) -> Appeals:
    common = min(fit.common[PULL], -_LEAST_EFFECT)
    closeness = np.maximum(1 + (fit.own[:, PULL] - fit.common[PULL]) / common, _LEAST_EFFECT)
    return Appeals(fit.own, closeness, concentration)


def _keeping(prior: Prior, columns: np.ndarray, kept: int) -> Prior:
    return prior.without(np.delete(columns, kept))


def _with_stocks(prior: Prior, panel: Panel) -> list[Prior]:
    """The prior with each of the retentions in turn."""
    is_stored = np.isin(np.arange(len(prior.mean)), STORED)
    every = Prior(*np.where(is_stored, full_prior(panel.layout), prior))
    return [_keeping(every, STORED, kept) for kept in range(len(STORED))]


def _likeliest(grams: np.ndarray, priors: list[Prior], odds: np.ndarray | float = 0.0) -> Prior:
    evidence = np.array([regress(grams, prior).log_evidence for prior in priors])
    return priors[int(np.argmax(evidence + odds))]


def _with_advertising(grams: np.ndarray, prior: Prior) -> Prior:
    """The prior with advertising from the likeliest depth of cut, or with none."""
    best = _likeliest(grams, [_keeping(prior, ADVERTISING, at) for at in range(len(ADVERTISING))])
    column, none = ADVERTISING[np.argmax(best.spread[ADVERTISING])], prior.without(ADVERTISING)
    fit = regress(grams, best)
    least = max(_LEAST_EFFECT, _ADVERTISING_SCORE * np.sqrt(fit.covariance[column, column]))
    return _likeliest(grams, [best, none]) if fit.common[column] > least else none


def _conclude(
    panel: Panel, members: np.ndarray, whitened: Whitened, prior: Prior, concentration: float
) -> Group:
    grams, competes = whitened.grams.sum(1), bool(prior.spread[PULL])
    errors, refits = held_out_errors(whitened.grams, prior)
    errors_without, refits_without = held_out_errors(whitened.grams, prior.without(MEMORY))
    gains = errors_without - errors
    predicts = _stands_out(gains) & (_stands_out(gains.sum(1)) or not competes)
    if competes and gains.sum() < 0:
        prior, refits = prior.without(MEMORY), refits_without
    fit = regress(grams, prior)

    picks = _picks(prior)
    effects, covariance, retention = picks @ fit.common, picks @ fit.covariance @ picks.T, 0.0
    if competes:
        effects, covariance, retention = _over_stocks(grams, prior, panel)
    error = prior.scatter[PULL] * np.sqrt(fit.response[:, PULL, PULL])
    forgetful = regress(grams, prior.without(MEMORY))
    return Group(
        members=tuple(members.tolist()),
        product=panel.product,
        competes=competes,
        appeals=_appeals(fit, concentration),
        closeness_error=error / max(effects[0], _LEAST_EFFECT),
        effects=effects,
        covariance=covariance,
        slope_response=-forgetful.response[:, PRICE] @ picks.T,
        retention=retention,
        memory_predicts=predicts,
        doubt=np.sqrt(
            _instability(fit, refits, picks[0] + picks[1], prior) ** 2
            + _LEAST_DOUBT**2
            + competes * _RIVALS_DOUBT**2
            + np.minimum(_DOUBT_PER_NOISE * whitened.noise, _MOST_DOUBT) ** 2
        ),
    )


def _picks(prior: Prior) -> Float[np.ndarray, "4 columns"]:
    """Rows that pick a `Group`'s effects out of the coefficients."""
    picks = np.zeros((4, len(prior.mean)))
    picks[0, PULL], picks[1, STORED], picks[2, ADVERTISING] = -1, -1, 1
    picks[3, SHELF_PRICE] = 1
    return picks * (prior.spread > 0)


def _over_stocks(
    grams: np.ndarray, prior: Prior, panel: Panel
) -> tuple[np.ndarray, np.ndarray, float]:
    """The effects' mean and covariance, and the mean retention, over the retentions and none.

    Stockpiling has even prior odds, and cannot be negative.
    """
    options, normal, found = _with_stocks(prior, panel), NormalDist(), []
    for own in (*options, prior.without(STORED)):
        fit, picks = regress(grams, own), _picks(own)
        mean, covariance = picks @ fit.common, picks @ fit.covariance @ picks.T
        odds = float(fit.log_evidence)
        if (variance := covariance[1, 1]) > 0:
            score, along = max(mean[1] / np.sqrt(variance), -5), covariance[1] / variance
            hazard = normal.pdf(score) / normal.cdf(score)
            mean = mean + along * (np.sqrt(variance) * (score + hazard) - mean[1])
            covariance = covariance - variance * hazard * (hazard + score) * np.outer(along, along)
            was_positive = normal.cdf(-own.mean[STORED].sum() / own.spread[STORED].sum())
            odds += np.log(normal.cdf(score) / was_positive / len(options))
        found.append((odds, mean, covariance + np.outer(mean, mean)))
    odds, means, squares = map(np.array, zip(*found, strict=True))
    chances = lambda odds: np.exp(odds - np.logaddexp.reduce(odds))
    mean = chances(odds) @ means
    retention = chances(odds[:-1]) @ retentions(panel.layout.periods_per_year)
    return mean, np.tensordot(chances(odds), squares, 1) - np.outer(mean, mean), float(retention)


def _stands_out(gains: Float[np.ndarray, "blocks *products"]) -> np.ndarray:
    return gains.mean(0) > _MEMORY_SCORE * gains.std(0, ddof=1) / np.sqrt(BLOCKS)


def _instability(fit: Regression, refits: Regression, taken: np.ndarray, prior: Prior) -> float:
    """By what share the lasting response moves as blocks are held out, beyond its own error."""
    slope, left = fit.own[:, PRICE].mean(), 1 - taken @ fit.common
    lasting = refits.own[..., PRICE].mean(-1) * (1 - refits.common @ taken)
    lasting += refits.common[:, SHELF_PRICE]
    response = fit.response[:, PRICE].mean(0)
    gradient = left * response - slope * taken + (np.arange(len(taken)) == SHELF_PRICE)
    departures = prior.scatter[PRICE] ** 2 * response[PRICE] * left**2 / len(fit.own)
    excess = (BLOCKS - 1) * lasting.var() - gradient @ fit.covariance @ gradient - departures
    return min(float(np.sqrt(max(excess, 0)) / max(abs(lasting.mean()), 0.5)), _MOST_DOUBT)
