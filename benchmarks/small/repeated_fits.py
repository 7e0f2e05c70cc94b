"""The first small fit of a process, then two hundred whose time and memory should stay level."""

import time

import numpy as np
import pandas as pd
import psutil

import gpflow_mogp as mogp
from benchmarks.report import record


def readme_table() -> float:
    """Return the seconds to fit and fill the README's hundred values, and give their intervals."""
    wave = np.sin(np.arange(60) / 5) + np.random.default_rng(0).normal(0, 0.05, (2, 60))
    columns = {"level": wave[0], "flow": 40 - 9 * wave[1]}
    table, start = pd.DataFrame(columns, pd.date_range("2024", periods=60)), time.perf_counter()
    table.iloc[20:40, 1] = np.nan
    imputer = mogp.MOGPImputer(random_state=0)
    imputer.fit_transform(table)
    imputer.interval(table)
    return time.perf_counter() - start


def main() -> None:
    record("repeated_fits", first_call=readme_table(), second_call=readme_table())
    rng, x = np.random.default_rng(0), np.linspace(0, 6, 20)
    for done in range(50, 201, 50):
        start = time.process_time()
        for _ in range(50):
            table = np.sin(x[:, None] + [0, 0.5]) + 0.1 * rng.standard_normal((20, 2))
            mogp.MOGPRegressor(random_state=0).fit(x, table)
        record(
            "repeated_fits",
            fits=done,
            cpu_seconds_per_fit=(time.process_time() - start) / 50,
            megabytes=psutil.Process().memory_info().rss / 1e6,
        )


if __name__ == "__main__":
    main()
