"""Simulated units, for the tests of groups."""

import numpy as np
import pandas as pd

import gpflow_mogp as mogp


def herd(seed=0, units=30, steps=10, irregular=False):
    """Return a long table in which each unit grows at its own pace, and eats as it grows."""
    rng = np.random.default_rng(seed)
    day = np.arange(steps) + irregular * rng.uniform(0, 0.9, (units, steps))
    level, pace = rng.normal(size=(2, units, 1))
    weight = 50 + 20 * np.tanh(day / 5) + 3 * level + (2 + 0.5 * pace) * day
    feed = 30 + 0.2 * weight + 0.3 * rng.normal(size=(units, 1))
    noisy = np.array([weight, feed]) + [[[0.4]], [[0.2]]] * rng.normal(size=(2, units, steps))
    ids = np.repeat([f"u{n}" for n in range(units)], steps)
    columns = {"id": ids, "day": day.ravel(), "weight": noisy[0].ravel(), "feed": noisy[1].ravel()}
    return pd.DataFrame(columns)


def late(table, every=4):
    """Return the mask of the last three rows of some units."""
    units = table.groupby("id", sort=False)
    return ((units.ngroup() % every == 0) & (units.cumcount(ascending=False) < 3)).to_numpy()


def cut(table, rows, columns=("weight", "feed")):
    return table.assign(**{name: table[name].mask(rows) for name in columns})


def imputer(table, **options):
    options = {"inputs": "day", "groups": "id", "random_state": 0} | options
    return mogp.MOGPImputer(**options).fit(table)


def trial(seed=0, units=40, steps=16):
    """Return units whose level answers to a dose with a memory of two days, and grows by diet."""
    rng, day = np.random.default_rng(seed), np.arange(steps)
    dose, rich = rng.gamma(2, 1, (units, steps)), np.arange(units)[:, None] % 2
    effect = np.zeros(dose.shape)
    for t in day:
        effect[:, t] = 0.6 * (effect[:, t - 1] if t else 2.0) + 0.4 * dose[:, t]
    level = 3 * effect + 0.4 * rich * day + rng.normal(size=(units, 1))
    columns = {
        "id": np.arange(units)[:, None],
        "day": day,
        "diet": np.array(["plain", "rich"])[rich],
        "dose": dose,
        "level": level + 0.2 * rng.normal(size=dose.shape),
    }
    return pd.DataFrame(
        {name: np.broadcast_to(own, dose.shape).ravel() for name, own in columns.items()}
    )
