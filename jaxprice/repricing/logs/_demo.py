import numpy as np


def demo_log(seed: int) -> dict[str, np.ndarray]:
    """A simulated log with a row for each of 20,000 periods, to be read with a cost of 3.

    The seller usually undercuts by 1 down to 20, and tries a random price in one period out of
    four. The rival undercuts by 1 down to 10, and takes 0.4 of a period to reply.
    """
    periods, delay = 20_000, 0.4
    random = np.random.default_rng(seed)
    trials = np.where(random.random(periods) < 0.25, random.integers(5, 101, periods), 0)
    price, rival = np.zeros(periods, int), np.full(periods + 1, 50)
    for period, trial in enumerate(trials):
        price[period] = trial or max(rival[period] - 1, 20)
        rival[period + 1] = max(price[period] - 1, 10)

    def rate(other: np.ndarray) -> np.ndarray:
        rank = 1.5 + np.sign(price - other) / 2
        utility = -3.82 - 0.56 * rank - 0.01 * (price - other) - 0.02 * (price + other) / 2
        return 100 / (1 + np.exp(-utility))

    units = random.poisson(delay * rate(rival[:-1]) + (1 - delay) * rate(rival[1:]))
    return {"time": np.arange(periods), "price": price, "rival_price": rival[:-1], "units": units}
