"""Shops with a planted test."""

import numpy as np

import jaxprice as jp

START, END = 41, 48


def chain(changes=(), *, stores=24, noise=0.03, seed=0, weeks=END, only=slice(None)):
    """Columns for three products of elasticity −2, with each store's change from week START."""
    random = np.random.default_rng(seed)
    store, product, week = np.indices((stores, 3, weeks))
    usual = (2 + product) * random.uniform(0.9, 1.1, (stores, 1, 1))
    relative = np.where(random.random((3, weeks)) < 0.2, 0.8, 1.0) * np.ones(store.shape)
    relative[: len(changes), only, START - 1 :] *= 1 + np.reshape(changes, (-1, 1, 1))
    level = random.normal(5, 0.5, (stores, 1, 1)) + random.normal(0, 0.2, (3, weeks))
    units = np.exp(level + noise * random.normal(size=store.shape)) * relative**-2
    columns = {"store": store, "product": np.array(["a", "b", "c"])[product], "week": week + 1}
    columns |= {"price": usual * relative, "units": units, "cost": 0.5 * (2 + product)}
    return {name: values.ravel() for name, values in columns.items()}


def where(columns, keep):
    return {name: values[keep] for name, values in columns.items()}


def by_store(arms, **columns):
    return {"store": list(range(len(arms))), "arm": list(arms), **columns}


def one_store(change, *, noise=0.02, seed=0, carry=0.0):
    """Weekly sales from 2024 of elasticity −2, which also remember last week's price."""
    random, step = np.random.default_rng(seed), np.log1p(change)
    drift = np.cumsum(random.normal(0, noise / 4, len(step)))
    log_units = -2 * step - carry * np.diff(step, prepend=0) + drift
    dates = np.datetime64("2024-01-01") + 7 * np.arange(len(step))
    units = 100 * np.exp(log_units + random.normal(0, noise, len(step)))
    columns = {"date": dates.astype(str), "price": 4 * (1 + change), "units": units}
    return jp.read_sales(columns, cost=2.0)


def holds(effect, truth):
    return effect.interval[0] <= truth <= effect.interval[1]
