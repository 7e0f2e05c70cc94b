"""Whether the intervals of totals hold, what draws cost, and Rubin's rules on them.

python -m benchmarks.live.totals [stretches] [speed] [rubin] [--tables ...] [--seed 0]

The reported figures have seed 0. Rules are chosen on the stretches that other seeds hide.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.long import tables
from benchmarks.long.calendars import WEATHER, flux_gaps
from benchmarks.report import record

TABLES = [*datasets.SENSOR_FILES, "tharandt", "tharandt-drivers"]
_FLUXES, _DRAWS, _AT_ONCE = ["NEE", "LE", "H"], 300, 100


def task(name: str, seed: int) -> tuple[pd.DataFrame, np.ndarray, list[str] | None]:
    """Return the true table, a mask of stretches to hide, and the drivers."""
    if name in datasets.SENSOR_FILES:
        truth = datasets.sensors(name)
        return truth, tables.hide(truth.shape, seed), None
    truth, drivers = datasets.tharandt(), WEATHER if name.endswith("drivers") else None
    truth = truth[[*WEATHER, *_FLUXES]] if drivers else truth
    hidden = np.zeros(truth.shape, bool)
    for number, flux in enumerate(_FLUXES):
        hidden[:, truth.columns.get_loc(flux)] = flux_gaps(len(truth), 3 * seed + number)
    return truth, hidden, drivers


def stretches(name: str, seed: int) -> None:
    """Score the total of each hidden stretch, over the cells whose true value is known."""
    truth, hidden, drivers = task(name, seed)
    table, scored = truth.mask(hidden), hidden & truth.notna().to_numpy()
    starts = hidden & ~np.r_[hidden[:1] & False, hidden[:-1]]
    label = np.unique(np.cumsum(starts.T).reshape(-1, len(truth)).T[scored], return_inverse=True)[1]
    imputer = mogp.MOGPImputer(drivers=drivers, random_state=0).fit(table)
    sums = [
        np.bincount(label, draw.to_numpy()[scored])
        for batch in range(_DRAWS // _AT_ONCE)
        for draw in imputer.sample(table, _AT_ONCE, random_state=batch)
    ]
    lower, upper = np.quantile(sums, [0.025, 0.975], axis=0)
    true, lengths = np.bincount(label, truth.to_numpy()[scored]), np.bincount(label)
    held = (lower <= true) & (true <= upper)
    record(
        "live_totals",
        table=name,
        seed=seed,
        stretches=len(held),
        coverage=held.mean(),
        up_to_10=held[lengths <= 10].mean(),
        over_40=held[lengths > 40].mean(),
    )


def speed() -> None:
    """Time 200 draws of a year of half-hours beside its fit."""
    truth, hidden, _ = task("tharandt", 0)
    whole = truth.mask(hidden)
    mogp.MOGPImputer().fit(whole[:3000]).sample(whole[:3000], 2)  # compiles the loops
    for columns, drivers in [
        (list(whole), None),
        (_FLUXES, None),
        (["NEE"], None),
        ([*WEATHER, "NEE"], WEATHER),
        ([*WEATHER, *_FLUXES], WEATHER),
    ]:
        table, start = whole[columns], time.perf_counter()
        imputer = mogp.MOGPImputer(drivers=drivers, random_state=0).fit(table)
        fitted = time.perf_counter()
        imputer.sample(table, 200)
        drawn = time.perf_counter()
        imputer.totals(table, "MS")
        seconds = np.diff([start, fitted, drawn, time.perf_counter()])
        record(
            "live_draws",
            columns=len(columns),
            drivers=bool(drivers),
            fit_draws_totals=list(seconds),
            ratio=seconds[1] / seconds[0],
        )


def slope_is_held(seed: int, rows: int = 200, draws: int = 20) -> tuple[bool, bool]:
    """Return whether Rubin's interval holds a true slope, and whether that of one fill does."""
    rng = np.random.default_rng(seed)
    x = lfilter([1], [1, -0.9], rng.standard_normal(rows)) * 0.4
    table = pd.DataFrame({"x": x, "y": 1 + 0.7 * x + 0.5 * rng.standard_normal(rows)})
    for column in table:
        starts = rng.integers(0, rows - 10, 8)
        table.loc[(starts[:, None] + np.arange(10)).ravel(), column] = np.nan
    imputer = mogp.MOGPImputer(random_state=seed).fit(table)
    lines = [stats.linregress(own["x"], own["y"]) for own in imputer.sample(table, draws)]
    slopes, within = [line.slope for line in lines], np.mean([line.stderr**2 for line in lines])
    between = (1 + 1 / draws) * np.var(slopes, ddof=1)
    reach = stats.t.ppf(0.975, (draws - 1) * (1 + within / between) ** 2)
    single = stats.linregress(*imputer.transform(table).to_numpy().T)
    return (
        abs(np.mean(slopes) - 0.7) < reach * np.sqrt(within + between),
        abs(single.slope - 0.7) < 1.96 * single.stderr,
    )


def rubin(count: int = 200) -> None:
    held = np.mean([slope_is_held(seed) for seed in range(count)], axis=0)
    record("live_rubin", tables=count, by_draws=held[0], by_one_fill=held[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["stretches", "speed", "rubin"])
    parser.add_argument("--tables", nargs="*", default=TABLES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mogp.DataWarning)
    for name in options.tables if "stretches" in options.parts else []:
        stretches(name, options.seed)
    for part in {"speed": speed, "rubin": rubin}.items():
        if part[0] in options.parts:
            part[1]()
