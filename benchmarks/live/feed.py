"""What a row and the next forecast cost in a feed, and the memory of one that forgets.

python -m benchmarks.live.feed [cost] [fleet] [memory] [--updates 100000]
"""

import argparse
import copy
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scipy.signal import lfilter

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.long.calendars import WEATHER
from benchmarks.report import record

_HORIZON, _FITTED, _FED, _FED_TO_PEERS = 24, 2000, 300, 30
_KEPT, _FORGET_EVERY = 2000, 1000
PEERS = {
    "level": {"level": "local level"},
    "daily": {
        "level": "local level",
        "autoregressive": 1,
        "freq_seasonal": [{"period": 24, "harmonics": 3}],
    },
}


def sensors(rows: int, count: int, seed: int = 0) -> pd.DataFrame:
    """Return hourly sensors that share a daily wave and a slow drift."""
    rng = np.random.default_rng(seed)
    drifts = lfilter([0.3], [1, -0.95], rng.standard_normal((count + 1, rows))).T
    shared = drifts[:, :1] + np.sin(2 * np.pi * np.arange(rows) / 24)[:, None]
    values = shared + 0.3 * drifts[:, 1:] + 0.1 * rng.standard_normal((rows, count))
    return pd.DataFrame(values, pd.date_range("2024", periods=rows, freq="h")).add_prefix("s")


def _seconds(step: Callable[[int], object], rows: range) -> np.ndarray:
    found = []
    for row in rows:
        start = time.perf_counter()
        step(row)
        found.append(time.perf_counter() - start)
    return np.array(found)


def _peer(table: pd.DataFrame, history: int, drivers: list[str], options: dict) -> float:
    """Return the median seconds of extending a filter per output, and forecasting an interval."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    past, filters = slice(max(history - _FITTED, 0), history), {}
    given = table[drivers].ffill() if drivers else None

    def exog(rows: slice) -> pd.DataFrame | None:
        return None if given is None else given[rows]

    for name in table.columns.drop(drivers):
        model = UnobservedComponents(table[name][past], exog=exog(past), **options)
        filters[name] = model.smooth(model.start_params)

    def step(row: int) -> None:
        new, ahead = slice(row, row + 1), slice(row + 1, row + 1 + _HORIZON)
        for name, own in filters.items():
            filters[name] = own.extend(table[name][new], exog=exog(new))
            filters[name].get_forecast(_HORIZON, exog=exog(ahead)).conf_int()

    return float(np.median(_seconds(step, range(history, history + _FED_TO_PEERS))))


def _fed(name: str, table: pd.DataFrame, history: int, drivers: list[str]) -> None:
    regressor = mogp.MOGPRegressor(drivers=drivers or None, random_state=0)
    regressor.fit(table.index[:_FITTED], table[:_FITTED])
    regressor.update(table.index[_FITTED:history], table[_FITTED:history])
    at_once, end = copy.deepcopy(regressor), history + _FED

    def forecast(model: mogp.MOGPRegressor, row: int) -> pd.DataFrame:
        ahead = table[drivers][row : row + _HORIZON] if drivers else None
        return model.forecast(_HORIZON, drivers=ahead)

    def step(row: int) -> None:
        new = table[row : row + 1]
        forecast(regressor.update(new.index, new), row + 1)

    first = _seconds(step, range(history, history + 1))[0]
    seconds = _seconds(step, range(history + 1, end))
    peers = {key: _peer(table, history, drivers, own) for key, own in PEERS.items()}
    fed = forecast(regressor, end)
    apart = fed - forecast(at_once.update(table.index[history:end], table[history:end]), end)
    widths = fed.xs("upper", axis=1, level=1) - fed.xs("lower", axis=1, level=1)
    record(
        "live_feed",
        table=name,
        history=history,
        first_seconds=first,
        median_ms=1e3 * np.median(seconds),
        mean_ms=1e3 * seconds.mean(),
        **{f"{key}_ms": 1e3 * own for key, own in peers.items()},
        ratio=np.median(seconds) / peers["daily"],
        apart_in_widths=apart.abs().div(widths.where(widths > 0), level=0).max().max(),
    )


def cost() -> None:
    """Feed rows one by one after histories of several lengths, beside statsmodels' filters."""
    for count, histories in ((3, [2100, 20_000]), (6, [2100, 20_000])):
        for history in histories:
            _fed(f"{count} sensors", sensors(21_000, count), history, [])
    for history in (2100, 16_000):
        _fed("transformer", datasets.ett().asfreq("h"), history, [])
        _fed("tharandt", datasets.tharandt()[[*WEATHER, "NEE"]], history, WEATHER)


def fleet(units: int = 10, fed: int = 30) -> None:
    """Do as `cost` for a fit with groups, to which each step brings a row of every unit."""
    for history in (2100, 8400):
        each = {f"u{n}": sensors(history + 100, 3, n) for n in range(units)}
        table = pd.concat(each, names=["id", "time"]).sort_index(level="time")
        regressor = mogp.MOGPRegressor(groups="id", random_state=0)
        first, later = table[: units * _FITTED], table[units * _FITTED : units * history]
        regressor.fit(first.index, first).update(later.index, later).forecast(_HORIZON)

        def step(row: int, table: pd.DataFrame = table, fit: Any = regressor) -> None:
            new = table[units * row : units * (row + 1)]
            fit.update(new.index, new).forecast(_HORIZON)

        ours = np.median(_seconds(step, range(history, history + fed)))
        wide = pd.concat([own.add_prefix(name) for name, own in each.items()], axis=1)
        peer = _peer(wide, history, [], PEERS["daily"])
        record(
            "live_fleet",
            history=history,
            median_ms=1e3 * ours,
            daily_ms=1e3 * peer,
            ratio=ours / peer,
        )


def memory(updates: int) -> None:
    """Feed so many rows, forget the old ones now and then, and watch the process's memory."""
    table, process, start = sensors(_KEPT + updates, 3), psutil.Process(), time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=0).fit(table.index[:_KEPT], table[:_KEPT])
    for done, row in enumerate(range(_KEPT, len(table)), 1):
        regressor.update(table.index[row : row + 1], table[row : row + 1])
        if not done % _FORGET_EVERY:
            regressor.forget(table.index[row - _KEPT]).forecast(_HORIZON)
        if not done % (updates // 10):
            each, start = (time.perf_counter() - start) / (updates // 10), time.perf_counter()
            megabytes = process.memory_info().rss / 1e6
            record("live_memory", updates=done, megabytes=megabytes, update_ms=1e3 * each)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cost", "fleet", "memory"])
    parser.add_argument("--updates", type=int, default=100_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if "cost" in options.parts:
        cost()
    if "fleet" in options.parts:
        fleet()
    if "memory" in options.parts:
        memory(options.updates)
