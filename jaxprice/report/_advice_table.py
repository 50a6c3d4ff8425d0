"""Advice and forecasts for the terminal."""

import statistics
from collections.abc import Iterable

from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._text import printable
from ..advice._advice import CAVEAT, Advice, Gain, ProductAdvice
from ..advice._demo import Verdict
from ..calibration._forecast import Forecast
from ._numbers import count, describe_rules, describe_test, describe_total, money, percent
from ._terminal import print_table, say

# Up to this many products, plans and price tests are printed too.
_DETAILED = 30
# On a screen the total must stay in sight. A file or a pipe gets every row.
_ON_SCREEN = 20


def print_advice(advice: Advice, console: Console) -> None:
    """The total, each category, and then the products from the change that matters most down."""
    period = advice.fit.sales.period
    span = count(advice._rules.periods, period)
    most = _ON_SCREEN if console.is_terminal and len(advice) > _DETAILED else None
    if advice.total.profit_gain is not None:
        console.print(Text(describe_total(advice.total, span), style="bold"), end="\n\n")
    if advice.rules is not None:
        say(console, describe_rules(advice.rules) + "\n")
    _print_categories(advice, most, console)

    ranked = sorted(advice, key=lambda own: -own._importance)
    notes: dict[str, int] = {}
    rows, promoted = [], any(own.current_price < own.regular_price for own in ranked[:most])
    for product in ranked[:most]:
        sentences = filter(None, (product.reason, *product.warnings))
        marks = " ".join(str(notes.setdefault(note, len(notes) + 1)) for note in sentences)
        prices = [money(product.current_price), money(product.regular_price)][: 1 + promoted]
        rows.append([product.product, *prices, *_figures(product), marks])
    header = ["Product", "Now", "Regular"][: 2 + promoted]
    header += ["Advised", "90% range", "Gain", "90% range", "Risk", "Notes"]
    print_table(console, header, rows, left=(0, len(header) - 1))
    if rest := ranked[len(rows) :]:
        without = sum(product.price is None for product in rest)
        say(console, f"And {len(rest):,} more that matter less, of which {without:,} lack advice.")
    say(
        console,
        f"Gain: extra profit from a product's plan over the next {span}, against keeping its price "
        "as it is now. It counts the products that it competes with, and is a share of the profit "
        "of them all. Risk: the chance that keeping the price is better.",
    )
    if notes:
        console.print()
        numbered = Table.grid(padding=(0, 1))
        for note, number in notes.items():
            numbered.add_row(Text(f"{number}."), Text(printable(note)))
        console.print(numbered)
    console.print()
    if len(advice) <= _DETAILED:
        for product in ranked:
            if details := _details(product, period):
                console.print(Text.assemble((printable(product.product), "bold"), f": {details}"))
    else:
        say(console, "Each product's plan and price test are in --report, --output and --json.")
    backtests = [product.fit.backtest for product in advice if product.fit.backtest]
    console.print()
    if backtests:
        say(
            console,
            "Backtest: on recent sales that it had not seen, the model's mean error in log units "
            f"was {statistics.fmean(test.error for test in backtests):.2f}, against "
            f"{statistics.fmean(test.baseline_error for test in backtests):.2f} for a log-log "
            "regression.",
        )
    say(console, CAVEAT)


def _print_categories(advice: Advice, most: int | None, console: Console) -> None:
    """A category of one series would only repeat that series' row."""
    shown = [own for own in advice.categories if len(own.products) > 1 and own.profit_gain]
    rows = [
        [own.category, f"{len(own.products):,}", *_gain(own.profit_gain)]
        + [percent(own.average_price_change or 0), percent(own.units_change or 0)]
        + [f"{own.elasticity.mean:.1f}" if own.elasticity else ""]
        for own in shown[:most]
    ]
    if rows:
        header = [
            "Category",
            "Series",
            "Gain",
            "90% range",
            "Risk",
            "Prices",
            "Units",
            "Elasticity",
        ]
        print_table(console, header, rows, left=(0,))
    if len(shown) > len(rows):
        say(console, f"And {len(shown) - len(rows):,} more categories.\n")


def _figures(product: ProductAdvice) -> list[str]:
    if product.price_interval is None:
        return ["no advice", "", "", "", ""]
    low, high = (money(end, product.price) for end in product.price_interval)
    gain = _gain(product.profit_gain) or [money(product.extra_profit), "in money", ""]
    return [money(product.price), f"{low}–{high}", *gain]


def _gain(gain: Gain | None) -> list[str]:
    if gain is None:
        return []
    # The chance comes from a limited number of draws, so it is never shown as 0.
    risk = f"{gain.chance_of_loss:.0%}" if gain.chance_of_loss > 0.02 else "<2%"
    return [percent(gain.mean), " to ".join(map(percent, gain.interval)), risk]


def _details(product: ProductAdvice, period: str) -> str:
    sentences = []
    prices = [money(price, product.price) for price in product.plan]
    if len(set(prices)) > 1:
        shown = " ".join(prices[:13]) + " …" * (len(prices) > 13)
        sentences.append(f"{'High-low plan' if product.is_cycle else 'Plan'} {shown}.")
        constant = f"The best constant price is {money(product.constant_price)}"
        if product.profit_gain and product.constant_gain:
            given_up = product.profit_gain.mean - product.constant_gain.mean
            constant += f", which gives up {100 * given_up:.1f} points of the gain"
        sentences.append(constant + ".")
    if product.price_test:
        sentences.append(describe_test(product.price_test, period))
    if sentences and (backtest := product.fit.backtest):
        sentences.append(
            f"Backtest error {backtest.error:.2f}, regression {backtest.baseline_error:.2f}."
        )
    return " ".join(sentences)


def print_verdicts(advice: Advice, verdicts: dict[str, Verdict], console: Console) -> None:
    console.print()
    say(console, "The shop is simulated, so the advice can be set beside the truth:")
    rows = [
        [name, money(advice[name].price), money(best_price), f"{share:.1%}"]
        for name, (best_price, share) in verdicts.items()
    ]
    header = ["Product", "Advised", "Truly best", "Share of the best profit"]
    print_table(console, header, rows, left=(0,))
    say(console, "The colas compete, so their share is that of all three together.")


def print_forecasts(forecasts: Iterable[Forecast], console: Console) -> None:
    units = lambda value: f"{value:,.0f}" if value >= 100 else f"{value:.1f}"
    rows = [
        [row.product, str(row.time), money(row.price), units(row.units), units(row.median)]
        + ["–".join(map(units, row.interval))]
        for row in forecasts
    ]
    header = ["Product", "Time", "Price", "Mean units", "Median", "90% range"]
    print_table(console, header, rows, left=(0, 1))
