"""Scores of predictions. Each takes `[n, P]`, skips NaN in `y`, and gives one value per output.

A flat `y` is one output. An output with no observed value scores NaN.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

from ._checks import as_floats, check_finite, check_level, check_positive
from ._types import Array
from .calibration.validation import gaussian_crps
from .tables.frames import Table, as_pandas

__all__ = ["coverage", "crps", "explained_variance", "mae", "msll", "nlpd", "rmse", "smse"]


def _table(values: Table, name: str, like: Table = None) -> Array:
    values, like = as_pandas(values), as_pandas(like)
    if isinstance(values, pd.DataFrame) and isinstance(like, pd.DataFrame):
        names, wanted = list(values.columns), list(like.columns)
        if names != wanted and set(names) == set(wanted):
            values = values[wanted]
    table = as_floats(values, name)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must be [n, P] or [n], but has shape {list(table.shape)}.")
    return table[:, None] if table.ndim == 1 else table


def _aligned(y: Table, **predictions: Table) -> list[Array]:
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


def _training_table(y_train: Table, y: Table, width: int) -> Array:
    table = _table(y_train, "y_train", like=y)
    if table.shape[1] != width:
        raise ValueError(f"y_train must have {width} columns, as y has, but has {table.shape[1]}.")
    check_finite(table, "y_train", allow_nan=True)
    return table


def _gaussian_loss(y: Array, mean: Array, variance: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _mean(0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance))


def mae(y: Table, mean: Table) -> Array:
    """Return the mean absolute error."""
    truth, centre = _aligned(y, mean=mean)
    return _mean(np.abs(truth - centre))


def rmse(y: Table, mean: Table) -> Array:
    """Return the root mean squared error."""
    truth, centre = _aligned(y, mean=mean)
    return np.asarray(np.sqrt(_mean((truth - centre) ** 2)))


def smse(y: Table, mean: Table, *, y_train: Table = None) -> Array:
    """Return the mean squared error over that of the training mean, or over the variance of `y`."""
    truth, centre = _aligned(y, mean=mean)
    reference = truth if y_train is None else _training_table(y_train, y, truth.shape[1])
    return _ratio(_mean((truth - centre) ** 2), _mean((truth - _mean(reference)) ** 2))


def explained_variance(y: Table, mean: Table) -> Array:
    """Return one less the mean squared error over the variance of `y`, so a bias counts too."""
    return 1 - smse(y, mean)


def nlpd(y: Table, mean: Table, variance: Table) -> Array:
    """Return the mean negative log density of `y` under Gaussian predictions."""
    return _gaussian_loss(*_aligned(y, mean=mean, variance=variance))


def crps(y: Table, mean: Table, variance: Table) -> Array:
    """Return the continuous ranked probability score of Gaussian predictions, in the units of `y`.

    It is `E|f - y| - E|f - f'| / 2` for two draws f and f': an absolute error that also charges
    for too wide or too narrow a spread.
    """
    truth, centre, spread = _aligned(y, mean=mean, variance=variance)
    return _mean(gaussian_crps(truth - centre, np.sqrt(spread)))


def msll(y: Table, mean: Table, variance: Table, *, y_train: Table) -> Array:
    """Return `nlpd` less that of a Gaussian with each output's training mean and variance."""
    truth = _table(y, "y")
    train = _training_table(y_train, y, truth.shape[1])
    return nlpd(y, mean, variance) - _gaussian_loss(truth, _mean(train), _variance(train))


def coverage(y: Table, mean: Table, variance: Table, *, level: float = 0.95) -> Array:
    """Return the share of `y` inside the central Gaussian interval of this level."""
    check_level(level)
    truth, centre, spread = _aligned(y, mean=mean, variance=variance)
    inside = np.abs(truth - centre) <= norm.ppf(0.5 + level / 2) * np.sqrt(spread)
    return _mean(np.where(np.isnan(truth), np.nan, inside))
