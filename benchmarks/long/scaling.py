"""Time and memory of fit, fill and intervals on simulated grids, each size in its own process.

python -m benchmarks.long.scaling
"""

import json
import resource
import sys
import time

import numpy as np
from scipy.signal import lfilter

from benchmarks.measure import run_worker
from benchmarks.report import record

SIZES = [(10_000, 10), (100_000, 10), (10_000, 200)]


def measure(rows: int, width: int) -> None:
    import gpflow_mogp as mogp
    from benchmarks.long.tables import hide

    rng, time_steps = np.random.default_rng(0), np.arange(rows)
    common = lfilter([0.15], [1, -0.99], rng.normal(size=(rows, 4)), axis=0)
    own = lfilter([0.1], [1, -0.9], rng.normal(size=(rows, width)), axis=0)
    daily = np.sin(2 * np.pi * time_steps[:, None] / 24 + rng.normal(size=width))
    truth = common @ rng.normal(size=(4, width)) + own + daily + rng.normal(0, 0.1, own.shape)
    hidden = hide(truth.shape)
    table = np.where(hidden, np.nan, truth)
    before, start = _peak_gigabytes(), time.perf_counter()
    regressor = mogp.MOGPRegressor(random_state=0).fit(time_steps, table)
    filled = regressor.impute(time_steps, table)
    lower, upper = regressor.predict_interval(time_steps)
    result = {
        "seconds": time.perf_counter() - start,
        "peak_gigabytes": _peak_gigabytes(),
        "added_gigabytes": _peak_gigabytes() - before,
        "error": float(np.sqrt(np.mean((filled - truth)[hidden] ** 2))),
        "coverage": float(np.mean(((lower <= truth) & (truth <= upper))[hidden])),
    }
    print(json.dumps(result))


def _peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*map(int, sys.argv[1:]))
    for size in [] if len(sys.argv) > 1 else SIZES:
        record("long_scaling", size=size, **run_worker(__spec__.name, *size))
