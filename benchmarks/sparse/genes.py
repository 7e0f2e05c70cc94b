"""Fruit fly genes over 12 hours: train on one replicate and test on the other, both ways round.

The genes are those that vary most in the training replicate.
"""

import argparse
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks import datasets
from benchmarks.report import record
from benchmarks.sparse.fitting import fit, predict_table

HOURS = np.arange(12.0)
RUNS = {
    1000: [("convolution", method) for method in ("dtc", "fitc", "pitc", "pic", "vfe")],
    50: [("convolution", "exact"), ("lmc", "exact")],
}


def scores(
    train: Any, test: Any, kernel_name: str, method: str, num_points: int, latent: float | None
) -> tuple[float, float]:
    """Return SMSE and MSLL, averaged over the genes."""
    num_genes, centre, scale = train.shape[1], train.mean(axis=0), train.std(axis=0)
    train, test = (train - centre) / scale, (test - centre) / scale
    kernel: Any = mogp.kernels.Convolution(num_genes, 1, 1, latent_lengthscales=latent)
    gpflow.set_trainable(kernel.latent_lengthscales, latent is None)
    if kernel_name == "lmc":
        kernel = mogp.kernels.SLFM(num_genes, [gpflow.kernels.SquaredExponential()])
    points = mogp.inducing.LatentInducingPoints(np.linspace(-0.5, 11.5, num_points))
    gpflow.set_trainable(points, False)
    model = fit(mogp.stack(HOURS, train), kernel, method, points, 0, max_iter=200)
    mean, variance = predict_table(model, HOURS)
    msll = mogp.metrics.msll(test, mean, variance, y_train=train)
    return float(np.mean(mogp.metrics.smse(test, mean))), float(np.mean(msll))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=int, nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--methods", nargs="+", help="by default all")
    parser.add_argument("--points", type=int, default=8)
    parser.add_argument("--latent", type=float, help="fix the latent's lengthscale, in hours")
    arguments, expression = parser.parse_args(), datasets.genes()
    for count in arguments.genes:
        for seen, hidden in [(1, 2), (2, 1)]:
            chosen = np.argsort(-expression.loc[seen].var().to_numpy())[:count]
            train, test = (expression.loc[r].to_numpy()[:, chosen] for r in (seen, hidden))
            for kernel, method in RUNS[count]:
                if method not in (arguments.methods or [method]):
                    continue
                smse, msll = scores(train, test, kernel, method, arguments.points, arguments.latent)
                record(
                    "sparse_genes",
                    genes=count,
                    trained_on=seen,
                    kernel=kernel,
                    method=method,
                    points=arguments.points,
                    latent=arguments.latent,
                    smse=smse,
                    msll=msll,
                )


if __name__ == "__main__":
    main()
