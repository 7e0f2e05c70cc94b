"""Scores of predictions. Each takes `[n, P]`, skips NaN in `y`, and gives one value per output.

A flat `y` is one output. An output with no observed value scores NaN.
"""

from typing import Any

import numpy as np
from scipy.stats import norm

from ._checks import as_floats, check_finite, check_level, check_positive
from ._types import Array

__all__ = ["coverage", "explained_variance", "mae", "msll", "nlpd", "rmse", "smse"]


def _table(values: Any, name: str, like: Any = None) -> Array:
    if hasattr(values, "columns") and hasattr(like, "columns"):
        names, wanted = list(values.columns), list(like.columns)
        if names != wanted and set(names) == set(wanted):
            values = values[wanted]
    table = as_floats(values, name)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must be [n, P] or [n], but has shape {list(table.shape)}.")
    return table[:, None] if table.ndim == 1 else table


def _aligned(y: Any, **predictions: Any) -> list[Array]:
    """Return y and the predictions as tables, all NaN where y is."""
    truth = _table(y, "y")
    check_finite(truth, "y", allow_nan=True)
    tables = [truth]
    for name, values in predictions.items():
        table = _table(values, name, like=y)
        if table.shape != truth.shape:
            raise ValueError(
                f"{name} must have y's shape, {list(truth.shape)}, but has {list(table.shape)}."
            )
        check_finite(
            np.where(np.isnan(truth), 0, table), name, remedy="Predict wherever y is known."
        )
        if name == "variance":
            check_positive(table[~np.isnan(truth)], name)
        tables.append(np.where(np.isnan(truth), np.nan, table))
    return tables


def _ratio(numerator: Array, denominator: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(numerator / denominator)


def _mean(table: Array) -> Array:
    return _ratio(np.nansum(table, axis=0), np.sum(~np.isnan(table), axis=0))


def _variance(table: Array) -> Array:
    return _mean((table - _mean(table)) ** 2)


def _training_table(y_train: Any, y: Any, width: int) -> Array:
    table = _table(y_train, "y_train", like=y)
    if table.shape[1] != width:
        raise ValueError(f"y_train must have {width} columns, as y has, but has {table.shape[1]}.")
    check_finite(table, "y_train", allow_nan=True)
    return table


def _gaussian_loss(y: Array, mean: Array, variance: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _mean(0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance))


def mae(y: Any, mean: Any) -> Array:
    """Return the mean absolute error."""
    y, mean = _aligned(y, mean=mean)
    return _mean(np.abs(y - mean))


def rmse(y: Any, mean: Any) -> Array:
    """Return the root mean squared error."""
    y, mean = _aligned(y, mean=mean)
    return np.asarray(np.sqrt(_mean((y - mean) ** 2)))


def smse(y: Any, mean: Any, *, y_train: Any = None) -> Array:
    """Return the mean squared error over that of the training mean, or over the variance of `y`."""
    truth, mean = _aligned(y, mean=mean)
    reference = truth if y_train is None else _training_table(y_train, y, truth.shape[1])
    return _ratio(_mean((truth - mean) ** 2), _mean((truth - _mean(reference)) ** 2))


def explained_variance(y: Any, mean: Any) -> Array:
    """Return one less the mean squared error over the variance of `y`, so a bias counts too."""
    return 1 - smse(y, mean)


def nlpd(y: Any, mean: Any, variance: Any) -> Array:
    """Return the mean negative log density of `y` under Gaussian predictions."""
    return _gaussian_loss(*_aligned(y, mean=mean, variance=variance))


def msll(y: Any, mean: Any, variance: Any, *, y_train: Any) -> Array:
    """Return `nlpd` less that of a Gaussian with each output's training mean and variance."""
    truth = _table(y, "y")
    train = _training_table(y_train, y, truth.shape[1])
    return nlpd(y, mean, variance) - _gaussian_loss(truth, _mean(train), _variance(train))


def coverage(y: Any, mean: Any, variance: Any, *, level: float = 0.95) -> Array:
    """Return the share of `y` inside the central Gaussian interval of this level."""
    check_level(level)
    y, mean, variance = _aligned(y, mean=mean, variance=variance)
    inside = np.abs(y - mean) <= norm.ppf(0.5 + level / 2) * np.sqrt(variance)
    return _mean(np.where(np.isnan(y), np.nan, inside))
