"""The default regressor on seven long sensor tables, beside what a user would otherwise pick.

python -m benchmarks.long.tables [--peers] [--forecast] [table ...]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.report import record

TABLES = [*datasets.SENSOR_FILES, "beijing"]


def hide(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """Return a mask of a tenth of each column, in stretches of 2 to 100 rows."""
    rng, hidden = np.random.default_rng(seed), np.zeros(shape, bool)
    for p in range(shape[1]):
        while hidden[:, p].mean() < 0.1:
            length = int(np.exp(rng.uniform(np.log(2), np.log(101))))
            start = rng.integers(0, shape[0] - length)
            hidden[start : start + length, p] = True
    return hidden


def task(name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the table to fill, its true values, and the mask of the cells that are scored."""
    if name == "beijing":
        given, truth = datasets.beijing()
        months = truth.index.month.isin([3, 6, 9, 12])[:, None]
        return given, truth.to_numpy(), (truth.notna() & given.isna()).to_numpy() & months
    truth = datasets.sensors(name)
    hidden = hide(truth.shape) & truth.notna().to_numpy()
    return truth.mask(hidden), truth.to_numpy(), hidden


def error(name: str, truth: np.ndarray, scored: np.ndarray, filled: np.ndarray) -> float:
    """Return Beijing's MAE, and otherwise the RMSE in each column's standard deviations."""
    misses = np.asarray(filled) - truth
    if name == "beijing":
        return float(np.abs(misses[scored]).mean())
    return float(np.sqrt(np.mean((misses / np.nanstd(truth, axis=0))[scored] ** 2)))


def fill(name: str, seed: int) -> None:
    table, truth, scored = task(name)
    start = time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=seed).fit(table.index, table)
    fitted = time.perf_counter()
    filled = regressor.impute(table.index, table)
    solved = time.perf_counter()
    lower, upper = regressor.predict_interval(table.index)
    end = time.perf_counter()
    record(
        "long_tables",
        table=name,
        method=regressor.inference_,
        error=error(name, truth, scored, filled),
        coverage=np.mean(((lower <= truth) & (truth <= upper))[scored]),
        flagged=len(regressor.outliers_),
        transforms=sorted(set(regressor.summary().outputs["transform"])),
        seconds=end - start,
        fit_fill_intervals=[fitted - start, solved - fitted, end - solved],
    )


def peers(name: str) -> None:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    table, truth, scored = task(name)
    table, centre, scale = table.reset_index(drop=True), table.mean().values, table.std().values
    lines = table.interpolate(limit_direction="both")
    record("long_tables", table=name, method="lines", error=error(name, truth, scored, lines))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filled = IterativeImputer(random_state=0).fit_transform((table - centre) / scale)
        miss = error(name, truth, scored, filled * scale + centre)
        record("long_tables", table=name, method="IterativeImputer", error=miss)
        start = time.perf_counter()
        model = DynamicFactorMQ(table, factors=min(4, table.shape[1] // 2), factor_orders=2)
        result = model.fit(maxiter=50, disp=False)
        seconds = time.perf_counter() - start
        miss = error(name, truth, scored, result.predict(information_set="smoothed"))
    record("long_tables", table=name, method="DynamicFactorMQ", error=miss, seconds=seconds)


def forecast() -> None:
    """Forecast two days of the transformer table from 20 origins in its last fifth."""
    table, misses, inside = datasets.sensors("transformer"), [], []
    for origin in np.linspace(0.8 * len(table), len(table) - 48, 20).astype(int):
        past, future = table[:origin], table[origin : origin + 48].to_numpy()
        ahead = mogp.MOGPRegressor(random_state=0).fit(past.index, past).forecast(48)
        centre, lower, upper = ahead.to_numpy().reshape(48, -1, 3).transpose(2, 0, 1)
        last_day = np.tile(past[-24:], (2, 1))
        misses.append([(guess - future) / table.std().values for guess in (centre, last_day)])
        inside.append((lower <= future) & (future <= upper))
    ours, repeated = np.sqrt(np.mean(np.square(misses), axis=(0, 2, 3)))
    record("long_tables", task="forecast", error=ours, last_day=repeated, coverage=np.mean(inside))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--forecast", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.forecast:
        forecast()
    for name in [] if options.forecast else options.tables:
        fill(name, options.seed)
        if options.peers:
            peers(name)
