"""Dated tables with steps and calendars, for the tests of what a series has beside the mixture."""

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from mixture_support import sensors


def hours(count, start="2024-01-01", **options):
    return pd.date_range(start, periods=count, freq="h", **options)


def fit(table, **options):
    return mogp.MOGPRegressor(random_state=0, **options).fit(table.index, table)


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


def stepped(rng, rows, **steps):
    """Return three hourly sensors; `a=(row, size)` moves the first one's level from that row on."""
    table = pd.DataFrame(sensors(rng, rows), hours(rows), list("abc"))
    for name, (row, size) in steps.items():
        table[name] += size * (np.arange(rows) >= row)
    return table


def office(times):
    """Return a load with two peaks on working days, and one at the weekend."""
    hour = times.hour.to_numpy()
    working = 60 * np.exp(-((hour - 8) ** 2) / 3) + 70 * np.exp(-((hour - 17) ** 2) / 4)
    return 20 + np.where(times.dayofweek < 5, working, 35 * np.exp(-((hour - 13) ** 2) / 14))
