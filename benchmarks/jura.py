"""Jura soil metals with each kernel, as `initialize` and `train` come, over repeated seeds."""

import argparse
import time
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from benchmarks import tasks
from benchmarks.report import record, spread
from gpflow_mogp import kernels


def squared_exponentials(count: int, input_dim: int) -> list[gpflow.kernels.Kernel]:
    """Return kernels with a lengthscale per dimension."""
    return [gpflow.kernels.RBF(lengthscales=np.ones(input_dim)) for _ in range(count)]


KERNELS: dict[str, Any] = {
    "independent": lambda P, D: kernels.Independent(P, squared_exponentials(P, D)),
    "icm": lambda P, D: kernels.ICM(P, *squared_exponentials(1, D), rank=2, diagonal=False),
    "slfm": lambda P, D: kernels.SLFM(P, squared_exponentials(2, D)),
    "convolution-2": lambda P, D: kernels.Convolution(P, 2, D),
    "convolution": lambda P, D: kernels.Convolution(P, 5, D),
    "sm-lmc": lambda P, D: kernels.SLFM(P, [kernels.SpectralMixture(1, D) for _ in range(5)]),
    "csm": lambda P, D: kernels.CSM(P, 5, D),
    "mosm": lambda P, D: kernels.MOSM(P, 5, D),
}

PUBLISHED = {
    "Cd": [
        0.5739,
        0.4608,
        0.4578,
        0.4552,
        "0.443 ± 0.006",
        "0.46 ± 0.01",
        "0.47 ± 0.02",
        "0.43 ± 0.01",
    ],
    "Cu": [16.5, None, None, None, "7.45 ± 0.2", "7.0 ± 0.1", "7.4 ± 0.3", "7.3 ± 0.1"],
}


def fit_and_predict(
    x: Any, table: Any, kernel: Any, seed: int, **options: Any
) -> tuple[Any, float]:
    """Return the mean `[n, P]` of a model of the standardised table, and its training loss."""
    table = np.asarray(table)
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    model = mogp.models.MOGPR(mogp.stack(x, (table - centre) / scale), kernel)
    mogp.initialize(model, seed=seed)
    result = mogp.train(model, seed=seed, **options)
    mean, _ = model.predict_f(mogp.stack(x, np.zeros(table.shape))[0])
    return centre + scale * mean.numpy().reshape(-1, len(table)).T, result.loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--metals", nargs="+", default=list(PUBLISHED), choices=list(PUBLISHED))
    parser.add_argument("--kernels", nargs="+", default=list(KERNELS), choices=list(KERNELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", action="store_true", help="model the logarithms")
    arguments = parser.parse_args()
    forward, back = (np.log, np.exp) if arguments.log else (np.asarray, np.asarray)
    for metal in arguments.metals:
        task = tasks.jura(metal)
        for name in arguments.kernels:
            errors, losses, start = [], [], time.perf_counter()
            for seed in range(arguments.seeds):
                kernel = KERNELS[name](task.train.shape[1], 2)
                mean, loss = fit_and_predict(task.x, forward(task.train), kernel, seed)
                errors.append(task.score(back(mean)))
                losses.append(loss)
            record(
                "jura",
                metal=metal,
                kernel=name,
                log=arguments.log,
                mae=spread(errors),
                published=dict(zip(KERNELS, PUBLISHED[metal], strict=True))[name],
                runs=errors,
                losses=losses,
                seconds_per_fit=(time.perf_counter() - start) / arguments.seeds,
            )


if __name__ == "__main__":
    main()
