import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from gpflow_mogp import metrics

Y = np.array([[1.0, np.nan], [3.0, 2.0], [np.nan, 6.0]])
MEAN = np.array([[2.0, np.nan], [3.0, 5.0], [9.0, 5.0]])
VARIANCE = np.array([[1.0, 1.0], [4.0, 1.0], [1.0, 1.0]])
TRAIN = np.array([[-1.0, 1.0], [1.0, 5.0], [np.nan, np.nan]])


def test_errors_skip_gaps():
    assert_allclose(metrics.mae(Y, MEAN), [0.5, 2])
    assert_allclose(metrics.rmse(Y, MEAN), np.sqrt([0.5, 5]))
    assert_allclose(metrics.smse(Y, MEAN), [0.5, 1.25])
    assert_allclose(metrics.smse(Y, MEAN, y_train=TRAIN), [0.1, 1])
    assert_allclose(metrics.explained_variance(Y, MEAN), [0.5, -0.25])


def test_densities():
    loss = -np.nanmean(norm.logpdf(Y, MEAN, np.sqrt(VARIANCE)), axis=0)
    trivial = -np.nanmean(norm.logpdf(Y, [0, 3], [1, 2]), axis=0)
    assert_allclose(metrics.nlpd(Y, MEAN, VARIANCE), loss)
    assert_allclose(metrics.msll(Y, MEAN, VARIANCE, y_train=TRAIN), loss - trivial)
    assert_allclose(metrics.coverage(Y, MEAN, VARIANCE), [1, 0.5])


def test_frames_are_matched_by_name():
    y, mean = pd.DataFrame(Y, columns=["a", "b"]), pd.DataFrame(MEAN, columns=["a", "b"])
    assert_allclose(metrics.mae(y, mean[["b", "a"]]), [0.5, 2])


def test_an_output_without_values_scores_nan():
    assert_allclose(metrics.mae(Y[:1], MEAN[:1]), [1, np.nan])


def test_bad_predictions():
    with pytest.raises(ValueError, match="y's shape"):
        metrics.mae(Y, MEAN[:, 0])
    with pytest.raises(ValueError, match="mean must be finite"):
        metrics.mae(Y, MEAN[::-1])
    with pytest.raises(ValueError, match="variance must be positive"):
        metrics.nlpd(Y, MEAN, 0 * VARIANCE)


def test_crps_is_the_squared_distance_between_distribution_functions():
    t = np.arange(-30, 30, 1e-3)[:, None, None] + 5e-4
    squares = (norm.cdf(t, MEAN, np.sqrt(VARIANCE)) - (t >= Y)) ** 2
    integrals = np.where(np.isnan(Y), np.nan, 1e-3 * squares.sum(axis=0))
    assert_allclose(metrics.crps(Y, MEAN, VARIANCE), np.nanmean(integrals, axis=0), rtol=1e-5)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_tables_of_other_libraries_are_matched_by_name(table):
    y, mean = {"a": Y[:, 0], "b": Y[:, 1]}, {"b": MEAN[:, 1], "a": MEAN[:, 0]}
    assert_allclose(metrics.mae(table(y), table(mean)), [0.5, 2])
