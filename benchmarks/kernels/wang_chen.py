"""The simulations of Wang and Chen: a full ICM over constant + linear + squared exponential."""

import argparse
import itertools
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks.kernels.fitting import fitted, predict_table
from benchmarks.report import record

CURVES = {
    "related": lambda x: [
        3 * np.cos(x) + 4 * np.cos(2 * x),
        2 * np.cos(x + 1) + 3 * np.cos(2 * x + 1),
    ],
    "unrelated": lambda x: [2 * np.cos(x + 0.5) + 3 * np.cos(2 * x + 0.5), 1.5 * x],
    "gaps": lambda x: [3 * np.cos(x), 2 * np.cos(x + 0.3)],
}
PUBLISHED = {
    "related": {"joint": (0.312, 0.482), "independent": (0.350, 0.515)},
    "unrelated": {"joint": (0.660, 0.236), "independent": (0.590, 0.275)},
    "gaps": {"joint": (0.376, 0.447), "independent": (1.101, 0.833)},
}


def fit(x: Any, table: Any, kind: str, seed: int) -> mogp.models.MOGPR:
    """Fit the joint model by block coordinate descent, or the same kernel to each output alone."""

    def base() -> gpflow.kernels.Kernel:
        ones, stock = np.ones(x.shape[1]), gpflow.kernels
        return stock.Constant() + stock.Linear(ones) + stock.RBF(lengthscales=ones)

    data = mogp.stack(x, table)
    if kind == "joint":
        return fitted(data, mogp.kernels.ICM(2, base()), seed, optimizer="block", restarts=2)
    return fitted(data, mogp.kernels.Independent(2, [base(), base()]), seed, restarts=2)


def errors(case: str, kind: str, seed: int) -> Any:
    """Return the RMSE of both outputs against the true curves."""
    rng, curves = np.random.default_rng(seed), lambda x: np.transpose(CURVES[case](x))
    if case == "gaps":
        x, grid = np.linspace(-10, 10, 15), np.linspace(-10, 10, 50)
        table = curves(x) + 0.5 * rng.standard_normal((15, 2))
        table[(x >= -5) & (x <= -1), 0] = table[(x >= 4) & (x <= 8), 1] = np.nan
        return mogp.metrics.rmse(
            curves(grid), predict_table(fit(x[:, None], table, kind, seed), grid)
        )
    x = np.linspace(-5, 5, 20)
    table = curves(x) + [0.5, 0.4] * rng.standard_normal((20, 2))
    left_out, _ = fit(np.column_stack([x, x]), table, kind, seed).leave_one_out("input")
    return mogp.metrics.rmse(curves(x), left_out.numpy().reshape(2, -1).T)


def least_errors(case: str, draws: int = 1000) -> Any:
    """Return `[draws, 2]`: each output's RMSE alone, with the parameters that make it least.

    They are chosen against the truth, draw by draw, so no fit of separate GPs does much better.
    """
    x = np.linspace(-5, 5, 20)
    truth = np.transpose(CURVES[case](x))
    noise = [0.5, 0.4] * np.random.default_rng(0).standard_normal((draws, 20, 2))
    least, ratios = np.full((draws, 2), np.inf), np.geomspace(1e-3, 1e3, 4)
    for width, signal, constant, linear in itertools.product(
        np.geomspace(0.3, 3, 20), np.geomspace(1, 1e6, 25), ratios, ratios
    ):
        smooth = signal * np.exp(-0.5 * ((x[:, None] - x) / width) ** 2)
        precision = np.linalg.inv(smooth + constant + linear * np.outer(x, x) + np.eye(20))
        missed = noise - precision @ (truth + noise) / precision.diagonal()[:, None]
        least = np.minimum(least, np.sqrt(np.mean(missed**2, axis=1)))
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    least, published = least_errors("related"), PUBLISHED["related"]["independent"]
    reached = np.mean(least <= published, axis=0)
    record("wang_chen", model="oracle", median=np.median(least, axis=0), reach_published=reached)
    for case, published in PUBLISHED.items():
        for kind in published:
            runs = np.array([errors(case, kind, seed) for seed in range(arguments.seeds)])
            low, median, high = np.quantile(runs, [0, 0.5, 1], axis=0)
            record(
                "wang_chen",
                case=case,
                model=kind,
                median=median,
                low=low,
                high=high,
                published=published[kind],
            )


if __name__ == "__main__":
    main()
