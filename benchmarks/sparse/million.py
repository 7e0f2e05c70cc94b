"""Fits `MOSVGP` to a million rows over 20 outputs, and reports the whole process's peak memory."""

import argparse
import resource
import sys
import time

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks.report import record
from benchmarks.sparse.data import NOISE_STD, NUM_OUTPUTS, NUM_ROWS, noisy_rows, signal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", default="natgrad", choices=["natgrad", "adam"])
    optimizer = parser.parse_args().optimizer
    data, start = noisy_rows(NUM_ROWS, NUM_OUTPUTS), time.perf_counter()
    kernel = mogp.kernels.SLFM(NUM_OUTPUTS, [gpflow.kernels.SquaredExponential() for _ in range(3)])
    points = mogp.inducing.kmeans(data[0], kernel, 32, on="latents", seed=0)
    model = mogp.models.MOSVGP(kernel, mogp.OutputGaussian(NUM_OUTPUTS), points, num_data=NUM_ROWS)
    mogp.initialize(model, data, seed=0)
    result = mogp.train(model, data, optimizer=optimizer, batch_size=1024, seed=0)
    seconds = time.perf_counter() - start
    X, Y = noisy_rows(100_000, NUM_OUTPUTS, seed=1)
    mean, variance = (moment.numpy() for moment in model.predict_y(X))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record(
        "sparse_million",
        optimizer=optimizer,
        seconds=seconds,
        steps=len(result.history),
        converged=result.converged,
        peak_gigabytes=peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        error_from_signal=np.sqrt(np.mean((mean - signal(X)) ** 2)),
        noise_std=NOISE_STD,
        coverage=mogp.metrics.coverage(Y, mean, variance)[0],
    )


if __name__ == "__main__":
    main()
