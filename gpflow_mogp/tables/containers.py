"""Long tables in, and filled values back out in the kind of container that they came in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from .columns import refuse_cells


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


def from_long(
    table: pd.DataFrame, inputs: Any, output: Any, value: Any
) -> tuple[dict[Any, pd.DataFrame], dict[Any, pd.Series]]:
    """Return the dicts `(X, Y)` for `MOGPRegressor`, with outputs in order of first appearance.

    :param inputs: the name of the input column, or a list of names.
    :param output: the name of the column that says which output a row belongs to.
    :param value: the name of the column of values.

    >>> table = pd.DataFrame({"hour": [0, 1, 0], "gauge": ["a", "a", "b"], "level": [3, 4, 9]})
    >>> X, Y = from_long(table, "hour", "gauge", "level")
    >>> Y["a"].tolist()
    [3, 4]
    """
    inputs = inputs if isinstance(inputs, list) else [inputs]
    for name in (*inputs, output, value):
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}, only {list(table.columns)}.")
    unnamed = table[output].isna().to_numpy()
    refuse_cells(unnamed, table[output], f"Column {output!r}", "Every row must name its output.")
    groups = dict(iter(table.groupby(output, sort=False, observed=True)))
    return (
        {name: rows[inputs] for name, rows in groups.items()},
        {name: rows[value] for name, rows in groups.items()},
    )
