"""The four-output toy of Álvarez and Lawrence 2011, whole and with a gap in the last output."""

import argparse
from typing import Any

import numpy as np
from scipy.stats import norm

import gpflow_mogp as mogp
from benchmarks.report import record, spread
from benchmarks.sparse.fitting import fit, predict_table

SENSITIVITY = np.array([1.0, 1.0, 5.0, 5.0])
PRECISION = np.array([50.0, 50.0, 300.0, 200.0])
LATENT_PRECISION = 100.0
# The paper lists fixed noise variances, but its figures come from this rule in the authors' code.
NOISE_SHARE = 0.1
METHODS = ["truth", "exact", "dtc", "fitc", "pitc", "vfe"]


def draw(seed: int) -> tuple[Any, Any, Any, Any]:
    """Return 500 inputs, tables of 200 training and 300 test values per output, and the noise.

    Each output's noise has a tenth of the standard deviation of its drawn curve.
    """
    rng = np.random.default_rng(seed)
    x = np.linspace(-1, 1, 500)
    inputs, p = np.tile(x, 4), np.repeat(np.arange(4), 500)
    width = np.sqrt(1 / PRECISION[p, None] + 1 / PRECISION[p] + 1 / LATENT_PRECISION)
    K = np.outer(SENSITIVITY[p], SENSITIVITY[p]) * norm.pdf(inputs[:, None], inputs, width)
    factor = np.linalg.cholesky(K + np.diag(1e-10 * K.diagonal()))
    curves = (factor @ rng.standard_normal(2000)).reshape(4, -1).T
    noise = NOISE_SHARE * curves.std(axis=0)
    table = curves + noise * rng.standard_normal(curves.shape)
    seen = rng.permuted(np.tile(np.arange(500)[:, None] < 200, 4), axis=0)
    return x, np.where(seen, table, np.nan), np.where(seen, np.nan, table), noise**2


def true_model(data: Any, noise_variance: Any) -> mogp.models.MOGPR:
    """Return the model that drew the data, which no fitted one can beat on average."""
    variance = SENSITIVITY**2 / np.sqrt(2 * np.pi * (2 / PRECISION + 1 / LATENT_PRECISION))
    kernel = mogp.kernels.Convolution(
        4,
        1,
        1,
        weights=np.sqrt(variance)[:, None],
        smoothing_lengthscales=PRECISION[:, None, None] ** -0.5,
        latent_lengthscales=LATENT_PRECISION**-0.5,
    )
    return mogp.models.MOGPR(data, kernel, noise_variance=noise_variance)


def scores(method: str, seed: int, gap: bool) -> tuple[Any, Any, Any]:
    """Return each output's SMSE, MSLL and coverage; with a gap, the last one's inside it."""
    x, train, test, noise_variance = draw(seed)
    if gap:
        inside = (x >= -0.8) & (x <= 0)
        train[inside, 3], test[~inside, 3] = np.nan, np.nan
    points = mogp.inducing.LatentInducingPoints(np.linspace(-1, 1, 30))
    data, kernel = mogp.stack(x, train), mogp.kernels.Convolution(4, 1, 1)
    if method == "truth":
        model = true_model(data, noise_variance)
    else:
        model = fit(data, kernel, method, points, seed, max_iter=200)
    mean, variance = predict_table(model, x)
    return (
        mogp.metrics.smse(test, mean),
        mogp.metrics.msll(test, mean, variance, y_train=train),
        mogp.metrics.coverage(test, mean, variance),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--gap", action="store_true", help="remove [-0.8, 0] from output 4")
    arguments = parser.parse_args()
    for method in arguments.methods:
        runs = np.array([scores(method, seed, arguments.gap) for seed in range(arguments.draws)])
        smse, msll, coverage = np.moveaxis(runs[..., 3:] if arguments.gap else runs, 1, 0)
        record(
            "sparse_toy",
            method=method,
            gap=arguments.gap,
            draws=arguments.draws,
            smse=spread(smse.mean(axis=1)),
            msll=spread(msll.mean(axis=1)),
            coverage=coverage.mean(),
            smse_by_output=smse.mean(axis=0),
            msll_by_output=msll.mean(axis=0),
            msll_by_draw=msll.mean(axis=1),
        )


if __name__ == "__main__":
    main()
