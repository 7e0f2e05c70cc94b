"""Tables with causes, for the tests of responses to drivers."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def wander(rng, rows, memory):
    """Return an autoregression with a deviation of one."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rows + 300))[300:]


def remembered(values, memory):
    """Return a moving average with this time constant, in steps."""
    kept = np.exp(-1 / memory)
    return lfilter([1 - kept], [1, -kept], values)


def well(seed=0, rows=400, memory=15, noise=0.01):
    """Return daily rain, and a head that answers to it, also to that before the first row."""
    rng = np.random.default_rng(seed)
    rain = rng.gamma(0.8, 6, rows + 200) * (rng.random(rows + 200) < 0.4)
    head = 12 + 0.25 * remembered(rain, memory)[200:] + rng.normal(0, noise, rows)
    days = pd.date_range("2021", periods=rows)
    return pd.DataFrame({"rain": rain[200:], "head": head}, days)


def building(seed=0, rows=400):
    """Return hours of cold, holidays and modes, and a load that answers to all."""
    rng, hours = np.random.default_rng(seed), pd.date_range("2024-02-01", periods=rows, freq="h")
    table = pd.DataFrame({"outside": 12 + 6 * wander(rng, rows, 0.8)}, hours)
    table["shut"] = np.repeat(rng.random(rows) < 0.25, 5)[:rows]
    table["mode"] = np.repeat(rng.choice(["eco", "plain", "boost"], rows), 7)[:rows]
    table["load"] = 20 + 3 * np.maximum(15 - table.outside, 0) - 10 * table.shut
    table["load"] += table["mode"].map({"eco": -4, "plain": 0, "boost": 9}) + rng.normal(size=rows)
    return table


def without(table, name, rows):
    """Return a copy with a gap in one column."""
    table = table.copy()
    table.iloc[rows, table.columns.get_loc(name)] = np.nan
    return table


def held(ends, truth):
    """Return the share of values between a lower and an upper end."""
    lower, upper = map(np.asarray, ends)
    return np.mean((lower <= np.asarray(truth)) & (np.asarray(truth) <= upper))
