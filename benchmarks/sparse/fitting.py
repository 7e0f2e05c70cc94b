"""What the accuracy benchmarks of the sparse models share."""

import warnings
from typing import Any

import numpy as np

import gpflow_mogp as mogp


def fit(data: Any, kernel: Any, method: str, points: Any, seed: int, **options: Any) -> Any:
    """Return the exact model, or a sparse one, as `initialize` and `train` leave it.

    :param method: `"exact"`, an approximation, or `"pic"` for PITC with local prediction.
    :param options: `max_iter`, and further arguments of the model.
    """
    max_iter = options.pop("max_iter", None)
    model: Any
    if method == "exact":
        model = mogp.models.MOGPR(data, kernel, **options)
    else:
        options |= {"local_prediction": True} if method == "pic" else {"approximation": method}
        model = mogp.models.SparseMOGPR(data, kernel, points, **options)
    mogp.initialize(model, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mogp.ConvergenceWarning)  # max_iter is in the protocol
        mogp.train(model, max_iter=max_iter, progress=False)
    return model


def predict_table(model: Any, x: Any) -> tuple[Any, Any]:
    """Return the mean and variance `[n, P]` of observations of every output at `x`."""
    rows, _ = mogp.stack(x, np.zeros((len(x), model.num_outputs)))
    mean, variance = (np.reshape(part, (-1, len(x))).T for part in model.predict_y(rows))
    return mean, variance
