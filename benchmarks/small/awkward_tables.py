"""`MOGPRegressor()` against separate GPs on wide, trending and barely related tables."""

import argparse
import time
from typing import Any

import numpy as np

import gpflow_mogp as mogp
from benchmarks.report import record


def smooth(rng: np.random.Generator, x: Any, lengthscales: Any) -> Any:
    """Return one draw `[n, len(lengthscales)]` of a squared exponential GP per lengthscale."""
    omega = rng.standard_normal((200, len(lengthscales))) / lengthscales
    return np.cos(x[:, None, None] * omega + rng.uniform(0, 2 * np.pi, omega.shape)).sum(1) / 10


def draw(kind: str, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    """Return inputs, a noisy table, and the mask of its hidden cells."""
    n, P = {"wide": (12, 30), "trending": (80, 3), "barely-related": (80, 4)}[kind]
    x, hidden = np.linspace(0, 1, n), np.zeros((n, P), bool)
    if kind == "wide":
        signal = smooth(rng, x, [0.15, 0.3]) @ rng.standard_normal((2, P))
        hidden = rng.random((n, P)) < 0.2
    elif kind == "trending":
        signal = (8 * x[:, None] + smooth(rng, x, [0.05])) * rng.uniform(0.5, 2, P)
        signal += 0.3 * smooth(rng, x, [0.1] * P)
        hidden[60:, 0] = True
    else:
        signal = smooth(rng, x, [0.03, 0.06, 0.1, 0.2]) + 0.15 * smooth(rng, x, [0.1])
        for p, start in enumerate(rng.integers(5, 65, P)):
            hidden[start : start + 10, p] = True
    return x, signal + 0.15 * rng.standard_normal((n, P)), hidden


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    for seed in range(parser.parse_args().seeds):
        for kind in ("wide", "trending", "barely-related"):
            x, table, hidden = draw(kind, np.random.default_rng(seed))
            for kernel in ("auto", "independent"):
                start = time.process_time()
                regressor = mogp.MOGPRegressor(kernel, random_state=seed)
                mean, std = regressor.fit(x, np.where(hidden, np.nan, table)).predict(x, True)
                errors = (table - mean)[hidden]
                record(
                    "awkward_tables",
                    table=kind,
                    seed=seed,
                    kernel=f"{kernel}: {regressor.kernel_name_}",
                    rmse=np.sqrt(np.mean(errors**2)),
                    coverage=np.mean(np.abs(errors) < 1.96 * std[hidden]),
                    cpu_seconds=time.process_time() - start,
                )


if __name__ == "__main__":
    main()
