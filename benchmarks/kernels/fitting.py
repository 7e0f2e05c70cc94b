"""The kernels that the accuracy benchmarks compare, fitted with the defaults."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np

import gpflow_mogp as mogp
from gpflow_mogp import kernels


def squared_exponentials(count: int, input_dim: int) -> list[gpflow.kernels.Kernel]:
    """Return kernels with a lengthscale per dimension."""
    return [gpflow.kernels.RBF(lengthscales=np.ones(input_dim)) for _ in range(count)]


KERNELS: dict[str, Callable[[int, int], gpflow.kernels.Kernel]] = {
    "independent": lambda P, D: kernels.Independent(P, squared_exponentials(P, D)),
    "icm": lambda P, D: kernels.ICM(P, *squared_exponentials(1, D), rank=2, diagonal=False),
    "slfm": lambda P, D: kernels.SLFM(P, squared_exponentials(2, D)),
    "convolution-2": lambda P, D: kernels.Convolution(P, 2, D),
    "convolution": lambda P, D: kernels.Convolution(P, 5, D),
    "sm-lmc": lambda P, D: kernels.SLFM(P, [kernels.SpectralMixture(1, D) for _ in range(5)]),
    "csm": lambda P, D: kernels.CSM(P, 5, D),
    "mosm": lambda P, D: kernels.MOSM(P, 5, D),
    "mosm-1": lambda P, D: kernels.MOSM(P, 1, D),
}


def fitted(
    data: Any, kernel: Any, seed: int, mean: Any = None, **options: Any
) -> mogp.models.MOGPR:
    """Return the exact model of stacked data, started and trained."""
    model = mogp.models.MOGPR(data, kernel, mean_function=mean)
    mogp.initialize(model, seed=seed)
    mogp.train(model, seed=seed, **options)
    return model


def predict_table(model: Any, x: Any) -> Any:
    """Return the mean `[n, P]` of every output at the inputs x."""
    rows = mogp.stack(x, np.zeros((len(x), model.num_outputs)))[0]
    return model.predict_f(rows)[0].numpy().reshape(-1, len(x)).T


def fill_table(x: Any, table: Any, name: str, seed: int, **options: Any) -> tuple[Any, float]:
    """Return the mean `[n, P]` of a model of the standardised table, and its training loss."""
    x, table = np.reshape(x, (len(x), -1)), np.asarray(table)
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    kernel = KERNELS[name](table.shape[1], x.shape[1])
    model = fitted(mogp.stack(x, (table - centre) / scale), kernel, seed, **options)
    return centre + scale * predict_table(model, x), float(model.training_loss())
