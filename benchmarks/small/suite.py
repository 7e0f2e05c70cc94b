"""The default regressor on small real tables, beside one scikit-learn GP per output.

python -m benchmarks.small.suite [--half reported|tuned] [--seed 0]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import gpflow_mogp as mogp
from benchmarks.report import record
from benchmarks.small.suite_tables import TABLES, hide


def separate_gps(x, table: pd.DataFrame) -> np.ndarray:
    """Return the predictions of a Matérn-3/2 with noise on each output."""
    x = np.reshape(x.asi8 if isinstance(x, pd.DatetimeIndex) else x, (len(table), -1))
    x, columns = (x - x.mean(axis=0)) / x.std(axis=0), []
    for y in table.to_numpy().T:
        kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=1.5)
        model = GaussianProcessRegressor(kernel + kernels.WhiteKernel(0.1), normalize_y=True)
        columns.append(model.fit(x[~np.isnan(y)], y[~np.isnan(y)]).predict(x))
    return np.column_stack(columns)


def task(name: str, seed: int):
    """Return the inputs, the table to fit, its true values, and the mask of the scored cells."""
    x, truth = TABLES[name]()
    hidden = hide(truth.shape, seed + list(TABLES).index(name)) & truth.notna().to_numpy()
    return x, truth.mask(hidden), truth.to_numpy(), hidden


def squared_error(truth: np.ndarray, hidden: np.ndarray, mean: np.ndarray) -> float:
    """Return the mean squared error, with each output in its own standard deviations."""
    return float(np.mean(((mean - truth) / np.nanstd(truth, axis=0))[hidden] ** 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=["reported", "tuned"], default="reported")
    parser.add_argument("--seed", type=int, default=0)
    options, ratios, inside = parser.parse_args(), [], []
    warnings.simplefilter("ignore")
    for name in list(TABLES)[options.half == "reported" :: 2]:
        x, table, truth, hidden = task(name, options.seed)
        start = time.perf_counter()
        regressor = mogp.MOGPRegressor(random_state=options.seed).fit(x, table)
        mean, (lower, upper) = regressor.predict(x), regressor.predict_interval(x)
        seconds = time.perf_counter() - start
        ours, theirs = (squared_error(truth, hidden, m) for m in (mean, separate_gps(x, table)))
        ratios.append(ours / theirs)
        inside.append(((lower <= truth) & (truth <= upper))[hidden])
        found = {"ratio": ratios[-1], "coverage": inside[-1].mean(), "seconds": seconds}
        record("suite", table=name, shape=table.shape, flagged=len(regressor.outliers_), **found)
    record(
        "suite",
        half=options.half,
        geometric_mean_ratio=np.exp(np.mean(np.log(ratios))),
        worst_ratio=max(ratios),
        pooled_coverage=np.concatenate(inside).mean(),
    )


if __name__ == "__main__":
    main()
