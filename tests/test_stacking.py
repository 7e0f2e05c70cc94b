import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpflow_mogp as mogp

NAN = np.nan


@pytest.mark.parametrize(
    "y",
    [
        [[1, None], [2, 3]],
        pd.DataFrame({"a": [1, 2], "b": pd.array([pd.NA, 3], "Int64")}),
        np.ma.masked_equal([[1, -9], [2, 3]], -9),
        np.array([[1, NAN], [2, 3]], np.float32),
    ],
)
def test_gaps_are_dropped_and_numbers_cast(y):
    X, Y = mogp.stack([[5, 6], [7, 8]], y)
    assert_array_equal(X, [[5, 6, 0], [7, 8, 0], [7, 8, 1]])
    assert_array_equal(Y, [[1], [2], [3]])
    assert X.dtype == Y.dtype == np.float64


def test_dicts_are_matched_by_key():
    X, Y = mogp.stack({"b": [9], "a": [1, 2]}, {"a": [3, NAN], "b": [4]})
    assert_array_equal(np.hstack([X, Y]), [[1, 0, 3], [9, 1, 4]])


def test_an_empty_output_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="Output 'a' has no observations"):
        X, _ = mogp.stack({"a": [], "b": [[1, 2]]}, {"a": [], "b": [3]})
    assert_array_equal(X, [[1, 2, 1]])


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, 2], [[1, 2]], r"x has 2 rows, so y must be \[2, P\]"),
        ([1, NAN], [1, 2], "x must be finite, but holds NaN at position"),
        ([1, 2], [[1, 2], [3, np.inf]], "y of output 1 must be finite"),
        ([1, 2], [[1, 2], [3]], "rows differ in length"),
        ({"a": [1, 2]}, {"a": [1]}, "Output 'a' has 2 inputs"),
        ({"a": [1]}, {"b": [1]}, "same keys"),
        ({"a": [1], "b": [[1, 2]]}, {"a": [1], "b": [1]}, "same number of input columns"),
        ([1], {"a": [1]}, "two dicts"),
        (["1,5"], [1], "real numbers"),
        (pd.date_range("2020", periods=1), [1], "MOGPRegressor, which reads dates"),
        ([1], [1j], "real numbers"),
    ],
)
def test_bad_tables(x, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mogp.stack(x, y)


@pytest.mark.parametrize("p", [0.5, -1, "a"])
def test_at_output_needs_a_whole_number(p):
    with pytest.raises((TypeError, ValueError), match="output index"):
        mogp.at_output([1.0], p)
