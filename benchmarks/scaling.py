"""Time and memory of the one call on large and awkward simulated tables, each in its own process.

python -m benchmarks.scaling [case ...]

A case is stopped when it passes the caps on time or memory.
"""

import json
import os
import sys
import threading
import time
from functools import partial

import numpy as np
import psutil
from scipy.signal import lfilter

from benchmarks.measure import run_worker
from benchmarks.report import record

MOST_SECONDS, MOST_GIGABYTES = 900, 6


def series(rows: int, width: int, rng: np.random.Generator):
    from benchmarks.long.tables import hide

    steps = np.arange(rows)
    common = lfilter([0.15], [1, -0.99], rng.normal(size=(rows, 4)), axis=0)
    own = lfilter([0.1], [1, -0.9], rng.normal(size=(rows, width)), axis=0)
    daily = np.sin(2 * np.pi * steps[:, None] / 24 + rng.normal(size=width))
    truth = common @ rng.normal(size=(4, width)) + own + daily + rng.normal(0, 0.1, own.shape)
    return steps, truth, hide(truth.shape) if rows > 200 else rng.random(truth.shape) < 0.1


def field(sites: int, width: int, dimensions: int, rng: np.random.Generator):
    """Two rough random fields, mixed, with a tenth of the values hidden."""
    x, latent = rng.random((sites, dimensions)), np.zeros((sites, 2))
    for _ in range(200):
        frequency = 8 / dimensions * rng.normal(size=(dimensions, 2)) / np.sqrt(rng.chisquare(2, 2))
        latent += np.cos(x @ frequency + rng.uniform(0, 2 * np.pi, 2)) / 10
    truth = latent @ rng.normal(size=(2, width)) + rng.normal(0, 0.1, (sites, width))
    return x, truth, rng.random(truth.shape) < 0.1


TABLES = {
    "grid-10000x10": partial(series, 10_000, 10),
    "grid-100000x10": partial(series, 100_000, 10),
    "grid-10000x200": partial(series, 10_000, 200),
    "grid-5000x3": partial(series, 5000, 3),
    "grid-50000x3": partial(series, 50_000, 3),
    "map-33000x3": partial(field, 33_400, 3, 2),
    "map-333000x3": partial(field, 334_000, 3, 2),
    "map-5000x3": partial(field, 5000, 3, 2),
    "map-50000x3": partial(field, 50_000, 3, 2),
    "inputs10-4000x3": partial(field, 4000, 3, 10),
    "short-5x1000": partial(series, 5, 1000),
    "short-24x1000": partial(series, 24, 1000),
    "short-10x10000": partial(series, 10, 10_000),
}
# A case is a table, and after a colon "samples" or an inference to use with the LMC kernel.
CASES = [
    *(name for name in TABLES if not name.endswith(("-5000x3", "-50000x3"))),
    *(f"{kind}-{rows}x3:samples" for kind in ("grid", "map") for rows in (5000, 50_000)),
    "inputs10-4000x3:vfe",
    "short-24x1000:pitc",
]


def measure(case: str) -> None:
    import gpflow_mogp as mogp

    name, _, option = case.partition(":")
    x, truth, hidden = TABLES[name](np.random.default_rng(0))
    table, process = np.where(hidden, np.nan, truth), psutil.Process()
    sparse = {"kernel": "lmc", "inference": option} if option not in ("", "samples") else {}
    sizes, start = [process.memory_info().rss / 1e9], time.perf_counter()

    def watch() -> None:
        while sizes[-1] < MOST_GIGABYTES and time.perf_counter() - start < MOST_SECONDS:
            sizes.append(process.memory_info().rss / 1e9)
            time.sleep(0.02)
        print(
            json.dumps({"stopped_at": time.perf_counter() - start, "peak": max(sizes)}), flush=True
        )
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    regressor = mogp.MOGPRegressor(random_state=0, **sparse).fit(x, table)
    filled = regressor.impute(x, table)
    lower, upper = regressor.predict_interval(x)
    if option == "samples":
        regressor.sample_y(x, 10)
    result = {
        "inference": regressor.inference_,
        "seconds": time.perf_counter() - start,
        "peak_gigabytes": max(sizes),
        "added_gigabytes": max(sizes) - sizes[0],
        "error": float(np.sqrt(np.mean((filled - truth)[hidden] ** 2))),
        "coverage": float(np.mean(((lower <= truth) & (truth <= upper))[hidden])),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        measure(sys.argv[2])
    else:
        for case in sys.argv[1:] or CASES:
            record("scaling", case=case, **run_worker(__spec__.name, "--here", case))
