"""The nearest-neighbour engine on real maps and irregular times.

python -m benchmarks.maps.surveys [satellite] [gpboost] [wells] [jura] [irregular]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import gpflow_mogp as mogp
from benchmarks import datasets, tasks
from benchmarks.long.tables import error, task
from benchmarks.report import record


def _score(name: str, method: str, truth, mean, lower, upper, seconds: float) -> None:
    record(
        "maps",
        task=name,
        method=method,
        mae=np.abs(mean - truth).mean(),
        rmse=np.sqrt(np.mean((mean - truth) ** 2)),
        coverage=np.mean((lower <= truth) & (truth <= upper)),
        seconds=seconds,
    )


def _fit_first_output(name: str, x, table, hidden, truth) -> None:
    start = time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=0).fit(x, table)
    asked = {regressor.output_names_[0]: x[hidden]}
    ends = regressor.predict_interval(asked)
    found = [next(iter(part.values())) for part in (regressor.predict(asked), *ends)]
    _score(name, regressor.inference_, truth[hidden], *found, time.perf_counter() - start)


def satellite() -> None:
    table = datasets.satellite()
    x, given = table[["Lon", "Lat"]].to_numpy(), table["MaskTemp"].to_numpy()
    _fit_first_output("satellite", x, given[:, None], np.isnan(given), table["TrueTemp"].to_numpy())


def gpboost() -> None:
    from gpboost import GPModel

    table = datasets.satellite()
    x, y, hidden = (
        table[["Lon", "Lat"]].to_numpy(),
        table["TrueTemp"].values,
        table["MaskTemp"].isna().values,
    )
    start, ones = time.perf_counter(), np.ones((len(x), 1))
    model = GPModel(
        gp_coords=x[~hidden], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=y[~hidden], X=ones[~hidden])
    found = model.predict(gp_coords_pred=x[hidden], X_pred=ones[hidden], predict_var=True)
    mean, reach = found["mu"], 1.96 * np.sqrt(found["var"])
    _score(
        "satellite",
        "GPBoost",
        y[hidden],
        mean,
        mean - reach,
        mean + reach,
        time.perf_counter() - start,
    )


def wells() -> None:
    x, truth = datasets.wells()
    hidden, table = (
        (np.random.default_rng(0).random(len(x)) < 0.5) & ~np.isnan(truth[:, 0]),
        truth.copy(),
    )
    table[hidden, 0] = np.nan
    _fit_first_output("wells", x, table, hidden, truth[:, 0])


def jura() -> None:
    soil = tasks.jura("Cd")
    for inference in ("exact", "neighbors"):
        regressor = mogp.MOGPRegressor(inference=inference, random_state=0).fit(soil.x, soil.train)
        record("maps", task="jura", method=inference, mae=soil.score(regressor.predict(soil.x)))


def irregular() -> None:
    """The transformer table with half its rows dropped, and its times jittered by half a step."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    (table, truth, scored), rng = task("transformer"), np.random.default_rng(0)
    kept = rng.random(len(table)) < 0.5
    times = np.flatnonzero(kept) + rng.uniform(-0.5, 0.5, kept.sum())
    table, start = table[kept].set_axis(pd.Index(times)), time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=0).fit(times, table)
    fills = {regressor.inference_: regressor.impute(times, table)}
    seconds, (lower, upper) = time.perf_counter() - start, regressor.predict_interval(times)
    fills["lines"] = table.interpolate("index", limit_direction="both")
    with warnings.catch_warnings(action="ignore"):
        standard = IterativeImputer(random_state=0).fit_transform(
            (table - table.mean()) / table.std()
        )
    fills["IterativeImputer"] = standard * table.std().values + table.mean().values
    truth, scored = truth[kept], scored[kept]
    errors = {method: error("transformer", truth, scored, fill) for method, fill in fills.items()}
    inside = (lower <= truth) & (truth <= upper)
    record("maps", task="irregular", **errors, coverage=inside[scored].mean(), seconds=seconds)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["satellite", "wells", "jura", "irregular"]:
        globals()[name]()
