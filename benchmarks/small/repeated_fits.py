"""Two hundred fits in one process, whose time and memory should stay level."""

import time

import numpy as np
import psutil

import gpflow_mogp as mogp
from benchmarks.report import record


def main() -> None:
    rng, x = np.random.default_rng(0), np.linspace(0, 6, 20)
    for done in range(50, 201, 50):
        start = time.process_time()
        for _ in range(50):
            table = np.sin(x[:, None] + [0, 0.5]) + 0.1 * rng.standard_normal((20, 2))
            mogp.MOGPRegressor("icm-rough", random_state=0).fit(x, table)
        record(
            "repeated_fits",
            fits=done,
            cpu_seconds_per_fit=(time.process_time() - start) / 50,
            megabytes=psutil.Process().memory_info().rss / 1e6,
        )


if __name__ == "__main__":
    main()
