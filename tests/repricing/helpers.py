import json
from pathlib import Path

import numpy as np

from jaxprice import repricing as rp

# Values from an independent NumPy solver, and the tables of Schlosser and Boissier as printed.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
PRICES = np.arange(1.0, 101)
BETA = (-3.89, -0.56, -0.01, 0.07, -0.02)
UNDERCUT = np.maximum(PRICES - 1, 3)
AT_50 = 49


def paper_game(**changes):
    defaults = {"prices": PRICES, "demand": rp.LogitDemand(BETA), "cost": 3}
    return rp.Duopoly(**defaults | changes)


def spelled_out(summary):
    """The strategy that a line such as "1-42:66 43-67:p-1 68-100:66" stands for."""
    replies = []
    for part in summary.split():
        span, reply = part.split(":")
        ends = [int(end) for end in span.split("-")]
        replies += [p - 1 if reply == "p-1" else int(reply) for p in range(ends[0], ends[-1] + 1)]
    return np.array(replies, dtype=float)


def logit_sales(price, rival_price, beta=BETA, market_size=1.0):
    gap = price - rival_price
    features = (1, 1.5 + np.sign(gap) / 2, gap, 1, (price + rival_price) / 2)
    return market_size / (1 + np.exp(-sum(b * x for b, x in zip(beta, features, strict=True))))


def undercutter(price, random=None):
    return np.maximum(price - 1, 3)


def period_log(
    seed, periods=4000, rival=undercutter, prices=PRICES, delay=0.5, market_size=100.0, **options
):
    """A row per period, with our prices drawn at random and the rival's seen before its reply.

    Options: `follow`, how often we undercut instead; `attention`, how often the rival looks;
    `hold`, for how many periods we keep a price.
    """
    random = np.random.default_rng(seed)
    hold = options.get("hold", 1)
    price = np.repeat(random.choice(prices, periods // hold), hold)
    other = np.append(prices[len(prices) // 2], rival(price, random))
    if "follow" in options or "attention" in options:
        for row in range(periods):
            if random.random() < options.get("follow", 0):
                price[row] = other[row] - 1 if other[row] > 20 else 70
            looks = random.random() < options.get("attention", 1)
            other[row + 1] = rival(price[row : row + 1], random)[0] if looks else other[row]
    first, last = (logit_sales(price, p, market_size=market_size) for p in (other[:-1], other[1:]))
    units = random.poisson(delay * first + (1 - delay) * last).astype(float)
    time = np.arange(periods, dtype=float)
    return {"time": time, "price": price, "rival_price": other[:-1], "units": units}


def change_log(seed, moves=2000, delay=0.3, gaps=None):
    """A row per price change. `gaps(random, count)` draws the time from the reply to our move."""
    random = np.random.default_rng(seed)
    ours = random.choice(PRICES[9:], moves)
    price = np.repeat(ours, 2)
    other = np.append(50, np.repeat(undercutter(ours), 2)[:-1])
    waits = np.full(moves, 1 - delay) if gaps is None else gaps(random, moves)
    duration = np.stack([np.full(moves, delay), waits], axis=1).ravel()
    units = random.poisson(duration * logit_sales(price, other, market_size=100)).astype(float)
    time = np.cumsum(duration) - duration
    return {"time": time, "price": price, "rival_price": other, "units": units}
