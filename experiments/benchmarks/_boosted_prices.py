"""What a data scientist would write: LightGBM, a backtest, and a search over prices.

_boosted_prices.py SALES.csv
"""

import sys

import lightgbm
import numpy as np
import pandas as pd

PERIODS, PRICES, TREES = 13, 21, 300

sales = pd.read_csv(sys.argv[1]).dropna(subset=["price", "units"]).sort_values("week")
labels = [name for name in ("store", "product") if name in sales]
covariates = [name for name in ("deal", "feature") if name in sales]
sales = sales.astype(dict.fromkeys(labels, "category")).assign(log_units=np.log1p(sales["units"]))
series = sales.groupby(labels, observed=True)
sales["last_price"], sales["last_units"] = series["price"].shift(), series["log_units"].shift()
sales["season"] = sales["week"] % 52
features = [*labels, *covariates, "price", "last_price", "last_units", "season"]


def train(rows):
    data = lightgbm.Dataset(rows[features], rows["log_units"])
    return lightgbm.train({"objective": "regression", "verbose": -1}, data, TREES)


is_late = sales["week"] > sales["week"].max() - PERIODS
errors = train(sales[~is_late]).predict(sales.loc[is_late, features]) - sales["log_units"][is_late]
print(f"Backtest error {errors.abs().mean():.3f}")

model, series = train(sales), sales.groupby(labels, observed=True)
now, low, high = series.last().reset_index(), series["price"].min(), series["price"].max()
tried = np.linspace(low, high, PRICES, axis=1)
now[covariates], rows = 0.0, np.arange(len(now))
for _ in range(PERIODS):
    now = now.assign(last_price=now["price"], last_units=now["log_units"], week=now["week"] + 1)
    options = now.assign(season=now["week"] % 52).iloc[rows.repeat(PRICES)]
    log_units = model.predict(options.assign(price=tried.ravel())[features]).reshape(tried.shape)
    best = np.argmax((tried - now[["cost"]].to_numpy()) * np.expm1(log_units), axis=1)
    now = now.assign(price=tried[rows, best], log_units=log_units[rows, best])
print(now[[*labels, "price"]].to_csv(index=False))
