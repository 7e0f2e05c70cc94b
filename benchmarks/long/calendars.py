"""Week-ahead forecasts, coverage by the hour, and the breaks in tables that are taken to be clean.

python -m benchmarks.long.calendars [ett] [hours] [power] [breaks] [--earlier 0]

With `--earlier 1` the forecasts are of the twenty weeks before those that are reported, and other
cells are hidden. Rules are chosen on those.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.accuracy.cases import GROUPS
from benchmarks.long import tables
from benchmarks.report import record

_WEEK, _WEEKS = 168, 20
_LEVELS = np.arange(1, 10)[:, None, None] / 10
WEATHER, BRIGHT = ["Rg", "Tair", "Tsoil", "VPD"], 500  # W/m²
_DRAWS = 5  # of a flux's gaps; one has only about 70 values at each hour, from a few spells


def quantile_loss(
    regressor: mogp.MOGPRegressor, past: pd.DataFrame, future: pd.DataFrame
) -> np.ndarray:
    """Return fev-bench's loss of each output: of nine deciles, over that of the day before."""
    pairs = [regressor.predict_interval(future.index, level) for level in (0.8, 0.6, 0.4, 0.2)]
    middle = regressor.predict(future.index)
    misses = future.to_numpy() - [*(p[0] for p in pairs), middle, *(p[1] for p in pairs[::-1])]
    scale = past.diff(24).abs().mean().to_numpy()
    return 2 * np.mean(misses * (_LEVELS - (misses < 0)), axis=(0, 1)) / scale


def ett(earlier: int) -> None:
    """Forecast each of the last twenty weeks of both transformers from a fit to all before it."""
    losses, seconds = [], []
    for table in map(datasets.ett, (1, 2)):
        for origin in len(table) - _WEEK * (_WEEKS * earlier + np.arange(_WEEKS, 0, -1)):
            past, start = table[:origin], time.perf_counter()
            regressor = mogp.MOGPRegressor(random_state=0).fit(past.index, past)
            losses.append(quantile_loss(regressor, past, table[origin : origin + _WEEK]).mean())
            seconds.append(time.perf_counter() - start)
    each = np.reshape(losses, (2, -1)).mean(axis=1)
    record("calendars", task="ett", loss=each.mean(), each=each, seconds=np.mean(seconds))


def flux_gaps(length: int, seed: int) -> np.ndarray:
    """Return a mask of 15% of the rows, in stretches of an hour to twelve days."""
    rng, hidden = np.random.default_rng(seed), np.zeros(length, bool)
    while hidden.mean() < 0.15:
        size = int(np.exp(rng.uniform(np.log(2), np.log(577))))
        start = rng.integers(0, length - size)
        hidden[start : start + size] = True
    return hidden


def _held(truth: pd.DataFrame, hidden: np.ndarray, hour: np.ndarray) -> pd.DataFrame:
    """Return for each hidden cell its hour, the light, and whether its interval holds it."""
    table, hidden = truth.mask(hidden), hidden & truth.notna().to_numpy()
    lower, upper = mogp.MOGPImputer(random_state=0).fit(table).interval(table)
    row, inside = np.nonzero(hidden)[0], ((lower <= truth) & (truth <= upper)).to_numpy()[hidden]
    light = truth["Rg"].to_numpy()[row] if "Rg" in truth else np.nan
    return pd.DataFrame({"hour": np.asarray(hour)[row], "light": light, "inside": inside})


def _record_hours(name: str, draws: list[pd.DataFrame]) -> None:
    cells = pd.concat(draws)
    inside, by_hour = cells["inside"], cells.groupby("hour")["inside"].mean()
    found = {"coverage": inside.mean(), "least": by_hour.min(), "most": by_hour.max()}
    found["least_in_one_draw"] = min(own.groupby("hour")["inside"].mean().min() for own in draws)
    if cells["light"].notna().any():
        found["bright"] = inside[cells["light"] > BRIGHT].mean()
        found["dark"] = inside[cells["light"] == 0].mean()
    record("calendars", task="hours", table=name, **found)


def hours(earlier: int) -> None:
    """Give the least and the most that 95% intervals cover at any hour of the day."""
    numbered, dated = datasets.sensors("transformer"), datasets.ett()
    hidden = tables.hide(dated.shape, earlier)
    _record_hours("transformer", [_held(numbered, hidden, numbered.index % 24)])
    _record_hours("transformer, dated", [_held(dated, hidden, dated.index.hour)])
    tower = datasets.tharandt()
    for flux in ("NEE", "LE", "H"):
        truth = tower[[flux, *WEATHER]]
        known = truth[WEATHER].notna().all(axis=1).to_numpy()
        gaps = [flux_gaps(len(truth), earlier + 10 * draw) & known for draw in range(_DRAWS)]
        masks = [np.outer(own, truth.columns == flux) for own in gaps]
        _record_hours(f"Tharandt {flux}", [_held(truth, own, truth.index.hour) for own in masks])


def power(earlier: int) -> None:
    """Count the simulated series of 300 values, of 40, in which just the one step is found."""
    rows = np.arange(300)
    for name, memory in (("noise", 0.0), ("AR(0.9)", 0.9), ("random walk", 1.0)):
        counts = dict.fromkeys((0, 5, 10, 20), 0)
        for size, seed in itertools.product(counts, range(40)):
            rng = np.random.default_rng([earlier, seed])
            y, at = lfilter([1], [1, -memory], rng.standard_normal(300)), rng.integers(20, 280)
            found = mogp.MOGPRegressor(max_iter=1).fit(rows, y + size * (rows >= at)).breaks_
            counts[size] += found.iloc[:, 0].round().tolist() == [at] * (size > 0)
        record("calendars", task="power", series=name, sizes=[*counts], right=[*counts.values()])


def breaks(earlier: int) -> None:
    """Count the breaks in the tables of the accuracy benchmark that have one input."""
    for group in ("tuned", "unseen", "published", "long"):
        found, outputs = {}, 0
        for name, make in GROUPS[group].items():
            case = make(earlier)
            if np.shape(case.x)[1:] in ((), (1,)):
                regressor = mogp.MOGPRegressor(random_state=0).fit(case.x, case.table)
                found[name], outputs = len(regressor.breaks_), outputs + case.table.shape[1]
        where = [f"{name} {count}" for name, count in found.items() if count]
        totals = {"tables": len(found), "outputs": outputs, "breaks": sum(found.values())}
        record("calendars", task="breaks", group=group, **totals, where=where)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (ett, hours, power, breaks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--earlier", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mogp.DataWarning)
    warnings.simplefilter("ignore", mogp.ConvergenceWarning)
    for task in options.tasks:
        tasks[task](options.earlier)
