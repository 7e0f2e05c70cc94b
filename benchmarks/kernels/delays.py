"""Parra's signal with its derivative and a delayed copy, and the recovery of a lag."""

import argparse
from typing import Any

import numpy as np

import gpflow_mogp as mogp
from benchmarks.kernels.fitting import KERNELS, fitted, predict_table
from benchmarks.report import record, spread

FREQUENCY, LENGTHSCALE, DELAY, NOISE_STD = 0.25, 2.0, 2.0, 0.2
PUBLISHED = {
    "mosm-1": (0.223, 0.146),
    "csm": (0.262, 0.368),
    "sm-lmc": (0.747, 0.398),
    "convolution": (0.759, 0.524),
}


def draw_signal(rng: np.random.Generator, frequency: float, lengthscale: float) -> Any:
    """Return a draw from a unit spectral mixture GP, as a function of x and derivative order."""
    omega = rng.normal(2 * np.pi * frequency, 1 / lengthscale, 2000)
    weights = rng.standard_normal((2000, 2)) @ [1, 1j] / np.sqrt(2000)
    return lambda x, order=0: np.real(
        np.exp(1j * np.outer(x, omega)) @ (weights * (1j * omega) ** order)
    )


def synthetic_errors(name: str, seed: int) -> Any:
    """Return the MAE on [0, 20] of the derivative and of the delayed copy."""
    rng = np.random.default_rng(seed)
    signal = draw_signal(rng, FREQUENCY, LENGTHSCALE)
    curves = {0: signal, 1: lambda x: signal(x, 1), 2: lambda x: signal(x - DELAY)}
    x = {0: rng.uniform(-20, 20, 500), 1: rng.uniform(-20, 0, 400), 2: rng.uniform(-20, 0, 400)}
    y = {p: curves[p](x[p]) + NOISE_STD * rng.standard_normal(len(x[p])) for p in x}
    model, grid = fitted(mogp.stack(x, y), KERNELS[name](3, 1), seed), np.linspace(0, 20, 200)
    truth = np.column_stack([curve(grid) for curve in curves.values()])
    return mogp.metrics.mae(truth, predict_table(model, grid))[1:]


def lag_error(seed: int) -> float:
    """Return the relative error of a lag of one to five lengthscales, of alternating sign."""
    rng = np.random.default_rng(seed)
    signal, lag = draw_signal(rng, rng.uniform(0, 0.4), 1.0), (-1) ** seed * rng.uniform(1, 5)
    x = {p: rng.uniform(0, 50, 200) for p in (0, 1)}
    y = {p: signal(x[p] - p * lag) + 0.1 * rng.standard_normal(200) for p in x}
    delays = fitted(mogp.stack(x, y), KERNELS["mosm-1"](2, 1), seed).kernel.delays.numpy().ravel()
    return float(abs((delays[1] - delays[0]) / lag - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernels", nargs="*", default=list(PUBLISHED), choices=list(PUBLISHED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lags", type=int, default=20)
    arguments = parser.parse_args()
    if arguments.lags:
        errors = np.array([lag_error(seed) for seed in range(arguments.lags)])
        record("delays", within_5_percent=np.sum(errors < 0.05), of=len(errors), errors=errors)
    for name in arguments.kernels:
        errors = np.array([synthetic_errors(name, seed) for seed in range(arguments.seeds)])
        derivative, delayed = map(spread, errors.T)
        record(
            "delays",
            kernel=name,
            derivative=derivative,
            delayed=delayed,
            published=PUBLISHED[name],
            runs=errors,
        )


if __name__ == "__main__":
    main()
