"""The simulations of Wang and Chen: a full ICM over constant + linear + squared exponential."""

import argparse
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks.fitting import fitted, predict_table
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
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
