"""Advice and forecasts for the terminal."""

import statistics
from collections.abc import Iterable

from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._text import printable
from ..advice._advice import CAVEAT, Advice, ProductAdvice
from ..advice._demo import Verdict
from ..calibration._forecast import Forecast
from ._numbers import count, describe_test, money, percent
from ._terminal import print_table, say

# Up to this many products, plans and price tests are printed too.
_DETAILED = 30


def print_advice(advice: Advice, console: Console) -> None:
    period, periods = advice.fit.sales.period, advice._rules.periods
    notes: dict[str, int] = {}
    rows = []
    for product in advice:
        sentences = filter(None, (product.reason, *product.warnings))
        marks = " ".join(str(notes.setdefault(note, len(notes) + 1)) for note in sentences)
        rows.append([product.product, money(product.current_price), *_figures(product), marks])
    header = ["Product", "Now", "Advised", "90% range", "Gain", "90% range", "Risk", "Notes"]
    print_table(console, header, rows, left=(0, 7))
    say(
        console,
        f"Gain: extra profit from the plan over the next {count(periods, period)}, against "
        "keeping the price as it is now. Risk: the chance that keeping it is better.",
    )
    if notes:
        console.print()
        numbered = Table.grid(padding=(0, 1))
        for note, number in notes.items():
            numbered.add_row(Text(f"{number}."), Text(printable(note)))
        console.print(numbered)
    console.print()
    if len(advice) <= _DETAILED:
        for product in advice:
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


def _figures(product: ProductAdvice) -> list[str]:
    if product.price_interval is None:
        return ["no advice", "", "", "", ""]
    low, high = (money(end, product.price) for end in product.price_interval)
    prices, gain = [money(product.price), f"{low}–{high}"], product.profit_gain
    if gain is None:
        return [*prices, money(product.extra_profit), "in money", ""]
    spread = " to ".join(map(percent, gain.interval))
    # The chance comes from a limited number of draws, so it is never shown as 0.
    risk = f"{gain.chance_of_loss:.0%}" if gain.chance_of_loss > 0.02 else "<2%"
    return [*prices, percent(gain.mean), spread, risk]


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


def print_forecasts(forecasts: Iterable[Forecast], console: Console) -> None:
    units = lambda value: f"{value:,.0f}" if value >= 100 else f"{value:.1f}"
    rows = [
        [row.product, str(row.time), money(row.price), units(row.units), units(row.median)]
        + ["–".join(map(units, row.interval))]
        for row in forecasts
    ]
    header = ["Product", "Time", "Price", "Mean units", "Median", "90% range"]
    print_table(console, header, rows, left=(0, 1))
