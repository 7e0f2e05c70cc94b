"""Puts filled values back in the kind of container that they came in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array


def refill(table: Any, values: Array) -> Any:
    """Return a container like `table` that holds `values`, given column by column."""
    if isinstance(table, Mapping):
        ends = np.cumsum([len(column) for column in table.values()])
        parts = np.split(values, ends[:-1])
        return {key: refill(table[key], part) for key, part in zip(table, parts, strict=True)}
    if isinstance(table, pd.Series):
        return _refill_series(table, values)
    if isinstance(table, pd.DataFrame):
        filled = table.copy()
        for position, column in enumerate(values.reshape(table.shape[::-1])):
            filled.isetitem(position, _refill_series(table.iloc[:, position], column).array)
        return filled
    array = values.reshape(np.shape(table)[::-1]).T.copy()
    if isinstance(table, list | tuple):
        return type(table)(array.tolist())
    dtype = np.asarray(table).dtype
    if dtype.kind in "fiub":
        # Whole numbers can hold a gap only under a mask.
        array = array.astype(dtype if dtype.kind == "f" or not np.ma.isMA(table) else float)  # type: ignore[no-untyped-call]
    return np.ma.masked_array(array) if isinstance(table, np.ma.MaskedArray) else array  # type: ignore[no-untyped-call]


def _refill_series(column: pd.Series, values: Array) -> pd.Series:
    if types.is_numeric_dtype(column) and not column.hasnans:
        return column.copy()
    filled = pd.Series(values, column.index, name=column.name)
    if types.is_float_dtype(column):
        return filled.astype(column.dtype)
    return filled.astype("Float64") if types.is_numeric_dtype(column) else filled
