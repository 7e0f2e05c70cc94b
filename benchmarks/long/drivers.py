"""Wells simulated from the weather, gaps in a tower's fluxes, useless drivers, and the cost.

python -m benchmarks.long.drivers [wells] [tower] [useless] [growth] [--earlier 0]

With `--earlier 1` the reported cells are left out altogether, and others are hidden: the last
quarter of each well's fitted heads, and other stretches of the fluxes. Rules are chosen on those.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.long import tables
from benchmarks.long.calendars import BRIGHT, WEATHER, flux_gaps
from benchmarks.measure import print_measurement, run_worker
from benchmarks.report import record

_SHIFT = 7000  # rows by which the fluxes' hidden stretches move with `--earlier`
Task = tuple[str, pd.DataFrame, pd.Series]
"""A name, a table whose last column responds to the others, and its hidden values."""


def _wells(earlier: int) -> Iterator[Task]:
    for name in ("Netherlands", "Sweden_2"):
        weather, known, later = datasets.groundwater(name)
        if earlier:
            known, later = known[: -len(known) // 4], known[-len(known) // 4 :]
        yield name, weather.assign(head=known), later


def _fluxes(earlier: int) -> Iterator[Task]:
    tower = datasets.tharandt()
    gaps, measured = flux_gaps(len(tower), 0), tower[WEATHER].notna().all(axis=1)
    for name in ("NEE", "LE", "H"):
        flux = tower[name].mask(gaps & measured & bool(earlier))
        hidden = np.roll(gaps, _SHIFT * earlier) & measured
        yield name, tower[WEATHER].assign(**{name: flux.mask(hidden)}), flux[hidden].dropna()


def _predicted(table: pd.DataFrame, at: pd.Index, drivers: list[str] | None) -> pd.DataFrame:
    """Return the last column's prediction and interval, and the seconds of the fit."""
    start = time.perf_counter()
    regressor = mogp.MOGPRegressor(drivers=drivers, random_state=0).fit(table.index, table)
    seconds = time.perf_counter() - start
    parts = [regressor.predict(at), *regressor.predict_interval(at)]
    found = pd.DataFrame(np.stack(parts, -1)[:, -1], at, ["prediction", "lower", "upper"])
    return found.assign(seconds=seconds)


def _rmse(found: pd.Series | np.ndarray, truth: pd.Series) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2)))


def _scores(found: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    """The interval score is Gneiting and Raftery's, at 95%."""
    outside = (found.lower - truth).clip(lower=0) + (truth - found.upper).clip(lower=0)
    return {
        "rmse": (error := _rmse(found.prediction, truth)),
        "efficiency": 1 - error**2 / truth.var(ddof=0),
        "coverage": (outside == 0).mean(),
        "interval_score": (found.upper - found.lower + 2 / 0.05 * outside).mean(),
        "seconds": found.seconds.iloc[0],
    }


def _both(name: str, table: pd.DataFrame, truth: pd.Series) -> None:
    for drivers in (None, list(table.columns[:-1])):
        found = _predicted(table, truth.index, drivers)
        scores = _scores(found, truth)
        if "Rg" in table:
            bright = truth.index[table.Rg[truth.index] > BRIGHT]
            scores["bright"] = _scores(found.loc[bright], truth[bright])["coverage"]
        record("drivers", table=name, method="drivers" if drivers else "no drivers", **scores)


def wells(earlier: int) -> None:
    """Simulate the years after the fitted heads from the weather alone."""
    for task in _wells(earlier):
        _both(*task)


def tower(earlier: int) -> None:
    """Fill each flux, beside boosted trees and, if the peers are installed, the towers' own way."""
    for name, table, truth in _fluxes(earlier):
        _both(name, table, truth)
        hours = table.index.hour + table.index.minute / 60
        inputs, flux = table[WEATHER].assign(hour=hours, day=table.index.dayofyear), table[name]
        trees = HistGradientBoostingRegressor(random_state=0).fit(
            inputs[flux.notna()], flux.dropna()
        )
        error = _rmse(trees.predict(inputs.loc[truth.index]), truth)
        record("drivers", table=name, method="boosted trees", rmse=error)
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "table.csv")
            try:
                filled = run_worker("benchmarks.peers.mds", path, peer=True)["filled"]
            except FileNotFoundError:
                continue
        error = _rmse(pd.Series(filled, table.index)[truth.index], truth)
        record("drivers", table=name, method="MDS", rmse=error)


def _with_noise(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Return the table after three columns that are white, slow and slower."""
    rng = np.random.default_rng(seed)
    noise = {
        f"noise {a}": lfilter([1], [1, -a], rng.normal(size=len(table))) for a in (0, 0.9, 0.99)
    }
    return pd.DataFrame(noise, table.index).join(table)


def useless(earlier: int) -> None:
    """Give the error with three useless drivers, over that without them."""
    for name, table, truth in [*_wells(earlier), *_fluxes(earlier)]:
        errors = [
            _rmse(_predicted(own, truth.index, list(own.columns[:-1])).prediction, truth)
            for own in (table, _with_noise(table, earlier))
        ]
        record("drivers", table=name, method="useless beside real", ratio=errors[1] / errors[0])
    for name in ("airq", "meteo", "transformer"):
        truth = datasets.sensors(name)
        table, errors = truth.mask(hidden := tables.hide(truth.shape, earlier)), []
        for own in (table, _with_noise(table, earlier)):
            drivers = [column for column in own if column not in table]
            filled = mogp.MOGPImputer(drivers=drivers, random_state=0).fit_transform(own)
            misses = ((filled[table.columns] - truth) / truth.std()).to_numpy()[hidden]
            errors.append(np.sqrt(np.nanmean(misses**2)))
        record("drivers", table=name, method="useless alone", ratio=errors[1] / errors[0])


def _simulated(rows: int) -> pd.DataFrame:
    """Return hours of rain with a few gaps, of warmth, and of a level that answers to both."""
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.8, 6, rows) * (rng.random(rows) < 0.4)
    warmth = np.sin(2 * np.pi * np.arange(rows) / 24) + lfilter(
        [0.2], [1, -0.98], rng.normal(size=rows)
    )
    level = np.sqrt(lfilter([0.03], [1, -0.97], rain)) - 0.1 * np.maximum(warmth, 0)
    level += lfilter([0.01], [1, -0.9], rng.normal(size=rows)) + rng.normal(0, 0.01, rows)
    table = pd.DataFrame(
        {"rain": rain, "warmth": warmth, "level": level},
        pd.date_range("2000", periods=rows, freq="h"),
    )
    return table.mask(tables.hide(table.shape, 0) & (rng.random(table.shape) < [0.1, 0, 1]))


def _measure(rows: int) -> None:
    """Print the cost of a fit, a fill and intervals, after a small one has loaded all code."""

    def run(table: pd.DataFrame) -> None:
        imputer = mogp.MOGPImputer(drivers=["rain", "warmth"], random_state=0).fit(table)
        imputer.transform(table), imputer.interval(table)

    table = _simulated(rows)
    run(table[:1000])
    print_measurement(lambda: lambda: run(table) or 0.0)


def growth(earlier: int) -> None:
    """Give the time and memory of 100,000 rows over those of 10,000."""
    small, large = (run_worker("benchmarks.long.drivers", "--rows", n) for n in (10_000, 100_000))
    for name in ("seconds", "megabytes"):
        sizes = {"small": small[name], "large": large[name], "ratio": large[name] / small[name]}
        record("drivers", table="simulated", method=name, **sizes)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (wells, tower, useless, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--earlier", type=int, default=0)
    parser.add_argument("--rows", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mogp.DataWarning)
    if options.rows:
        _measure(options.rows)
    for task in [] if options.rows else options.tasks:
        tasks[task](options.earlier)
