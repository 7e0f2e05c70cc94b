"""The hidden ends of real panels, countries as columns, and the cost of a ward.

python -m benchmarks.panels [ends] [others] [columns] [ward] [--draw 0]

With a draw above zero, other cells are hidden and other countries drawn. Rules are chosen on those.
"""

import argparse
import json
import resource
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from statsmodels.regression.mixed_linear_model import MixedLM

import gpflow_mogp as mogp
from benchmarks.measure import run_worker
from benchmarks.panels import tables
from benchmarks.report import record


def _error(truth: np.ndarray, hidden: np.ndarray, filled: np.ndarray) -> float:
    """Return the root mean square error, each column in its own deviations."""
    return float(np.sqrt(np.mean(((filled - truth) / np.nanstd(truth, axis=0))[hidden] ** 2)))


def _mixed_model(table: pd.DataFrame) -> np.ndarray:
    """For each output, a cubic in time for all, and a random level and slope for each unit."""
    time, unit = table["time"].to_numpy(), table["unit"].to_numpy()
    powers, columns = np.vander((time - time.mean()) / time.std(), 4, increasing=True), []
    for y in table.iloc[:, 2:].to_numpy().T:
        seen, centre, scale = ~np.isnan(y), np.nanmean(y), np.nanstd(y)
        model = MixedLM((y[seen] - centre) / scale, powers[seen], unit[seen], powers[seen, :2])
        fit = model.fit(method=["lbfgs", "powell"])
        own = np.array([fit.random_effects.get(u, np.zeros(2)) for u in range(unit.max() + 1)])
        columns.append(
            centre + scale * (powers @ fit.fe_params + np.sum(powers[:, :2] * own[unit], 1))
        )
    return np.column_stack(columns)


def _hidden_ends(names: list[str], draw: int) -> None:
    errors, held = [], []
    for name in names:
        table = tables.panel(name)
        truth, (ends, scattered) = table.iloc[:, 2:].to_numpy(copy=True), tables.hide(table, draw)
        table.iloc[:, 2:] = np.where(ends | scattered, np.nan, truth)
        start = time.perf_counter()
        imputer = mogp.MOGPImputer(inputs="time", groups="unit", random_state=0).fit(table)
        answers = imputer.transform(table), *imputer.interval(table)
        seconds, (filled, lower, upper) = time.perf_counter() - start, np.array(answers)[..., 2:]
        carried = table.groupby("unit").ffill().fillna(table.mean()).to_numpy()[:, 1:]
        errors.append([_error(truth, ends, own) for own in (filled, _mixed_model(table), carried)])
        held.append(((lower <= truth) & (truth <= upper))[ends])
        scores = dict(zip(("ours", "mixed", "carried"), errors[-1], strict=True))
        more = {"coverage": held[-1].mean(), "scattered": _error(truth, scattered, filled)}
        record("panels", table=name, draw=draw, **scores, **more, seconds=seconds)
    scores = dict(zip(("ours", "mixed", "carried"), np.exp(np.log(errors).mean(0)), strict=True))
    record("panels", table="all", draw=draw, **scores, coverage=np.concatenate(held).mean())


def ends(draw: int) -> None:
    """Fill the ends of a fifth of the units, beside a mixed model and the last value."""
    _hidden_ends(tables.REPORTED, draw)


def others(draw: int) -> None:
    """Do the same on the panels that the rules were chosen on."""
    _hidden_ends(tables.OTHERS, draw)


def _alone(rates: np.ndarray) -> np.ndarray:
    """Return the last twelve years under a Matérn-3/2 GP of the first forty."""
    kernel = kernels.ConstantKernel() * kernels.Matern(10.0, nu=1.5) + kernels.WhiteKernel(
        1e-3, (1e-8, 1)
    )
    model = GaussianProcessRegressor(kernel, normalize_y=True)
    return model.fit(tables.YEARS[:40, None], rates[:40]).predict(tables.YEARS[40:, None])


def columns(draw: int) -> None:
    """Continue six of sixty countries, given as columns with no option, beside separate GPs."""
    for number in range(10 * draw, 10 * draw + 10):
        truth = tables.countries(number).T
        table, cut = truth.copy(), truth[:, ::10]
        table[40:, ::10] = np.nan
        start = time.perf_counter()
        regressor = mogp.MOGPRegressor(random_state=0).fit(tables.YEARS, table)
        ours = regressor.predict(tables.YEARS)[40:, ::10]
        seconds, alone = time.perf_counter() - start, np.column_stack(list(map(_alone, cut.T)))
        # Each country's squared error counts against that of its own earlier mean.
        plain = np.mean((cut[40:] - cut[:40].mean(axis=0)) ** 2, axis=0)
        squares = np.array([np.mean((own - cut[40:]) ** 2, axis=0) for own in (ours, alone)])
        scaled, raw = np.mean(squares / plain, axis=1), squares.mean(axis=1)
        scores = {"ours": scaled[0], "separate": scaled[1], "ratio": scaled[0] / scaled[1]}
        more = {"raw_ratio": raw[0] / raw[1], "kernel": regressor.kernel_name_, "seconds": seconds}
        record("panels", table="columns", draw=number, **scores, **more)


def _measure_ward(units: int) -> None:
    mogp.MOGPImputer(max_iter=1).fit(small := tables.ward(20, 8, 3)[1]).interval(small)
    (truth, seen), marks = tables.ward(units), [time.perf_counter()]
    imputer = mogp.MOGPImputer(random_state=0).fit(seen)
    marks.append(time.perf_counter())
    filled = imputer.transform(seen)
    marks.append(time.perf_counter())
    lower, upper = imputer.interval(seen)
    marks.append(time.perf_counter())
    found = dict(zip(("fit", "fill", "intervals"), np.diff(marks), strict=True))
    found["seconds"] = marks[-1] - marks[0]
    found["gigabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    gaps = np.isnan(seen)
    found["error"] = np.mean((np.abs(filled - truth) / truth.std(axis=(0, 1)))[gaps])
    found["coverage"] = np.mean(((lower <= truth) & (truth <= upper))[gaps])
    found["outliers"] = len(imputer.outliers_)
    print(json.dumps(found))


def ward(draw: int) -> None:
    """Fit, fill and bound 400 and 4000 units of 48 steps and 35 outputs, each in a new process."""
    small, large = (run_worker("benchmarks.panels", "--units", units) for units in (400, 4000))
    record("panels", table="ward", units=400, **small)
    record("panels", table="ward", units=4000, **large, ratio=large["seconds"] / small["seconds"])


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (ends, others, columns, ward)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--draw", type=int, default=0)
    parser.add_argument("--units", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.units:
        _measure_ward(options.units)
    for task in [] if options.units else options.tasks:
        tasks[task](options.draw)
